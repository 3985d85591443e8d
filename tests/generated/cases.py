"""Seeded linear Gaussian models that cross every part of a model and a record.

A case holds plain NumPy numbers, for the oracle, and states the same model in the package's own terms. To put a new
part into every test of this folder, add it to `CHOICES` and give it a branch here.
"""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from generated.oracle import WIDE, Joint
from scipy.special import gamma, kv

import torchassim as ta

KERNELS = ("Exponential", "PoweredExponential", "Matern")
CHOICES = {
    "clock": (None, "Periodic", "Schedule"),
    "dynamics": ("Linear", "AR1", "AR1 by site", "Transect", "function"),
    "model_error": ("Diagonal", "Full", "Banded", "LowRank", *KERNELS, "singular", "some zeros", None),
    "observation_error": ("Diagonal", "Full", "Banded", "LowRank", *KERNELS, "some zeros", "zero"),
    "start": ("Diagonal", "Full", "vague", "known"),
    "operator": ("all", "Selection", "MatrixOperator", "Interpolation", "function"),
    "times": ("regular", "absent rows", "irregular"),
    "gaps": (False, True),
    "error_sd": (False, True),
    "forcing": (None, "shared", "per run"),
    "runs": (1, 2),
    "written": ("whole", "by entry"),
}
SPELLINGS = ("written",)
"""Choices that change no number. They have draws of their own, so a seed gives the same problem with each."""
EXACT = {"dynamics": CHOICES["dynamics"][:-1], "operator": CHOICES["operator"][:-1]}
"""What the exact filter takes."""
NOISY = {"observation_error": CHOICES["observation_error"][:-2]}
"""What an analysis takes that divides by R."""

MEANS = {
    "regression": (None, "covariates", "season", "site effects", "all terms"),
    "transform": (None, None, "log", "sqrt"),
}
"""Parts that only some methods take, so a case has none unless it asks. They too have draws of their own."""
MORE = {
    "start": (*CHOICES["start"][:2], "known", "stationary", "diffuse", "partly diffuse"),
    "model_error": (*CHOICES["model_error"], "Sum"),
    "observation_error": (*NOISY["observation_error"], "Sum"),
}
"""Further choices, likewise."""

KNOTS = [0.5, 3.0, 6.5]


@dataclass(frozen=True)
class Number:
    """A number that goes through the three rows of `table` by its `clock`, or keeps the first."""

    table: np.ndarray
    clock: str | None = None

    def at(self, time):
        if self.clock == "Schedule":
            return np.tensordot([np.interp(time, KNOTS, unit) for unit in np.eye(3)], self.table, 1)
        return self.table[(round(time) - 1) % 3 if self.clock else 0]

    def stated(self, by_entry=False):
        """`by_entry`, one that varies is a list, and so is its first row. Items that keep their value are plain."""
        if by_entry and self.clock and self.table.ndim > 1:
            items = (Number(item, _clock_of(item, self)) for item in self.table.swapaxes(0, 1))
            return [item.stated(by_entry=place == 0) for place, item in enumerate(items)]
        if self.clock == "Schedule":
            return ta.Schedule(KNOTS, self.table)
        return ta.Periodic(self.table) if self.clock else self.table[0]

    def map(self, function):
        return Number(np.array([function(row) for row in self.table]), self.clock)


def constant(value):
    return Number(np.array([value] * 3, dtype=float))


@dataclass(frozen=True)
class Covariance:
    """One of the package's families, with its `numbers`, at sites along a line."""

    family: str
    numbers: dict
    positions: np.ndarray

    def at(self, time):
        given, size = {name: number.at(time) for name, number in self.numbers.items()}, len(self.positions)
        if self.family == "Sum":
            return given["nugget"] * np.eye(size) + Covariance("Exponential", self.numbers, self.positions).at(time)
        if self.family == "Full":
            return given["matrix"]
        if self.family == "Banded":
            return sum(band * np.eye(size, k=k) for k in (-1, 0, 1) for band in [given["bands"][abs(k)]])
        variance = given["variance"] * np.ones(size)
        if self.family not in KERNELS:
            return np.diag(variance) + (given["factor"] @ given["factor"].T if "factor" in given else 0)
        r = np.abs(self.positions[:, None] - self.positions) / given["length"]
        if self.family == "Matern":
            v, apart = given["smoothness"], np.where(r > 0, r, 1)
            correlation = np.where(r > 0, apart**v * kv(v, apart) / (2 ** (v - 1) * gamma(v)), 1)
        else:
            correlation = np.exp(-(r ** given.get("power", 1)))
        return correlation * np.sqrt(np.outer(variance, variance))

    def stated(self, factor=1, by_entry=False):
        """`factor`, which may be an unknown, multiplies the variance of a `Diagonal` or a kernel."""
        numbers = {name: number.stated(by_entry) for name, number in self.numbers.items()}
        if not isinstance(factor, int):
            numbers["variance"] = factor * numbers["variance"]
        if self.family == "Sum":
            return ta.Diagonal(numbers.pop("nugget")) + ta.Exponential(**numbers)
        return getattr(ta, self.family)(**numbers)

    def recast(self, scale, order):
        """The covariance of `(scale * error)[order]`."""
        changes = {
            "variance": lambda variance: (variance * scale**2)[order],
            "matrix": lambda matrix: (matrix * np.outer(scale, scale))[np.ix_(order, order)],
            "factor": lambda factor: (factor * scale[:, None])[order],
        }
        numbers = {name: number.map(changes.get(name, float)) for name, number in self.numbers.items()}
        return Covariance(self.family, numbers, self.positions[order])


@dataclass(frozen=True)
class Mean:
    """A regression on `terms`, some with `normals` as priors and some with `effects` by site.

    The `covariates` are `(cycles, runs, m)`, with length 1 along an axis where they do not vary.
    """

    terms: tuple
    covariates: dict
    normals: dict
    effects: dict
    period = 4.5

    def term(self, name, time, cycle, run):
        if name in self.covariates:
            table = self.covariates[name]
            return table[cycle % len(table), run % table.shape[1]]
        angle = 2 * np.pi * time / self.period
        return {"intercept": 1, "trend": time, "cos1": np.cos(angle), "sin1": np.sin(angle)}[name]

    def priors(self, count):
        """The mean and the covariance of each coefficient."""
        normals = {name: self.normals.get(name, (0, WIDE)) for name in self.terms}
        common = {name: (np.array([mean]), np.array([[sd**2]])) for name, (mean, sd) in normals.items()}
        return common | {f"site_{name}": (np.zeros(count), each.at(0)) for name, each in self.effects.items()}

    def stated(self):
        effects, has_waves = {name: each.stated() for name, each in self.effects.items()}, "cos1" in self.terms
        return ta.Regression(
            list(self.covariates),
            "intercept" in self.terms,
            int(has_waves),
            self.period if has_waves else None,
            "trend" in self.terms,
            effects["intercept"] if list(effects) == ["intercept"] else effects or None,
            {name: ta.Normal(*moments) for name, moments in self.normals.items()},
        )


@dataclass(frozen=True)
class Case:
    """x -> matrix x + offset + push u + w and y = operator x + bias + sd v. Records are `(cycles, runs, ...)`."""

    parts: dict
    positions: np.ndarray
    stations: np.ndarray
    matrix: Number
    offset: Number
    push: np.ndarray
    model_error: Covariance | None
    operator: Number
    bias: Number
    observation_error: Covariance
    initial_mean: np.ndarray
    initial: Covariance
    elapsed: np.ndarray
    forcing: np.ndarray | None
    error_sd: np.ndarray | None
    values: np.ndarray | None = None
    """On the model's scale."""
    mean: Mean | None = None

    def __repr__(self):
        return f"Case({self.parts})"

    @property
    def size(self):
        return len(self.positions)

    @property
    def observation_size(self):
        return len(self.stations)

    @property
    def runs(self):
        return self.parts["runs"]

    @property
    def by_entry(self):
        return self.parts["written"] == "by entry"

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def step(self, end, length, cycle, run):
        """M, b and Q for a step of at most one interval, which ends at time `end`."""
        matrix, offset = self.matrix.at(end), self.offset.at(end)
        covariance = np.zeros_like(matrix) if self.model_error is None else self.model_error.at(end)
        if self.parts["dynamics"].startswith("AR1"):  # an Ornstein-Uhlenbeck process, whose `offset` is its mean
            a = np.diag(matrix)
            stationary = covariance / (1 - np.outer(a, a))
            decay = np.diag(a**length)
            return decay, offset - decay @ offset, stationary - decay @ stationary @ decay
        if self.forcing is not None:
            offset = offset + self.push @ self.forcing[cycle, run]
        return np.eye(self.size) + length * (matrix - np.eye(self.size)), length * offset, length * covariance

    def model(self, **changes):
        parts = {
            "dynamics": self.dynamics(),
            "model_error": self.model_error and self.model_error.stated(by_entry=self.by_entry),
            "operator": self._operator(),
            "observation_error": self.observation_error.stated(by_entry=self.by_entry),
            "initial": self._initial(),
            "sites": ta.Line(self.positions),
            "regression": self.mean and self.mean.stated(),
            "transform": self.parts["transform"],
        }
        return ta.StateSpaceModel(**parts | changes)

    def _initial(self):
        if self.parts["start"] == "partly diffuse":
            return ta.Diffuse([0], self.initial_mean, self.initial.stated())
        is_word = self.parts["start"] in ("diffuse", "stationary")
        return self.parts["start"] if is_word else ta.Initial(self.initial_mean, self.initial.stated())

    def untransformed(self, z):
        return {None: lambda z: z, "log": np.exp, "sqrt": np.square}[self.parts["transform"]](z)

    def dynamics(self, offset=None):
        kind, offset = self.parts["dynamics"], self.offset.stated(self.by_entry) if offset is None else offset
        if kind == "Transect":
            entries = (self.matrix.map(lambda matrix, at=at: matrix[at]) for at in ((0, 0), (0, 1), (1, 0)))
            return ta.Transect(self.size, *(each.stated() for each in entries))
        if kind.startswith("AR1"):
            coefficient = self.matrix.map(np.diag if "site" in kind else lambda matrix: matrix[0, 0])
            return ta.AR1(coefficient.stated(self.by_entry), offset)
        if kind == "Linear":
            return ta.Linear(self.matrix.stated(self.by_entry), offset)

        def euler(x, time, elapsed, forcing=None):
            matrix, rate = (torch.tensor(each.at(float(time) + elapsed)) for each in (self.matrix, self.offset))
            rate = rate if forcing is None else rate + forcing @ torch.tensor(self.push).T
            return x + elapsed * (x @ matrix.T - x + rate)

        return euler

    def _operator(self):
        kind, sites = self.parts["operator"], ta.Line(self.stations)
        if kind == "MatrixOperator":
            return ta.MatrixOperator(self.operator.stated(self.by_entry), self.bias.stated(self.by_entry), sites)
        if kind == "function":

            def observe(x, time):
                matrix, bias = (torch.tensor(each.at(float(time))) for each in (self.operator, self.bias))
                return x @ matrix.T + bias

            return ta.Nonlinear(observe, sites)
        if kind == "Interpolation":
            return ta.Interpolation(sites)
        return ta.Selection(self.operator.table[0].argmax(1).tolist()) if kind == "Selection" else None

    def data(self, copies=1):
        """The record, with each run `copies` times over. One run alone has no batch axis."""

        def batched(table):
            table = None if table is None else table.repeat(copies, 1)
            return table[:, 0] if table is not None and table.shape[1] == 1 else table

        shared = self.forcing is not None and self.parts["forcing"] == "shared"
        rows = ~np.isnan(self.values).all((1, 2)) | (self.parts["times"] != "absent rows")
        rows[[0, -1]] = True
        values, sd = self.untransformed(self.values), self.error_sd
        if sd is not None and self.parts["transform"]:
            sd = self.untransformed(self.values + sd) - values
        covariates = {} if self.mean is None else self.mean.covariates
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return ta.Observations(
                batched(values)[rows],
                self.elapsed.cumsum()[rows],
                interval=1,
                forcing=self.forcing[:, 0] if shared else batched(self.forcing),
                error_sd=None if sd is None else batched(sd)[rows],
                covariates={name: batched(z.repeat(self.runs // z.shape[1], 1)) for name, z in covariates.items()},
            )

    def scaled(self, factor, parts=("model_error", "observation_error")):
        """The case with the covariances `parts` multiplied by `factor`."""
        sizes = {part: len(getattr(self, part).positions) for part in parts}
        return self.replace(
            **{part: getattr(self, part).recast(np.full(n, factor**0.5), np.arange(n)) for part, n in sizes.items()}
        )

    def readings_follow(self, by_site, order):
        """The number of each reading's nearest site, and the order of the readings."""
        nearest = np.abs(self.stations[:, None] - self.positions).argmin(1)
        return by_site[nearest], order if self.parts["operator"] == "all" else np.arange(self.observation_size)

    def recast(self, scale=None, shift=None, order=None):
        """The same problem for the state `(scale * x + shift)[order]`. Each reading follows its nearest component."""
        scale = np.ones(self.size) if scale is None else scale
        shift, order = 0 * scale if shift is None else shift, np.arange(self.size) if order is None else order
        (gain, columns), (zero, _) = self.readings_follow(scale, order), self.readings_follow(shift, order)
        matrix = self.matrix.map(lambda each: each * scale[:, None] / scale)
        operator = self.operator.map(lambda each: each * gain[:, None] / scale)
        offset, bias = self.offset.table * scale + shift, self.bias.table * gain + zero - operator.table @ shift
        if not self.parts["dynamics"].startswith("AR1"):
            offset = offset - matrix.table @ shift
        return self.replace(
            positions=self.positions[order],
            stations=self.stations[columns],
            matrix=matrix.map(lambda each: each[np.ix_(order, order)]),
            offset=Number(offset[:, order], self.offset.clock or _clock_of(offset, self.matrix)),
            push=(self.push * scale[:, None])[order],
            model_error=self.model_error and self.model_error.recast(scale, order),
            operator=operator.map(lambda each: each[np.ix_(columns, order)]),
            bias=Number(bias[:, columns], self.bias.clock or _clock_of(bias, self.operator)),
            observation_error=self.observation_error.recast(gain, columns),
            initial_mean=(self.initial_mean * scale + shift)[order],
            initial=self.initial.recast(scale, order),
            error_sd=None if self.error_sd is None else self.error_sd[..., columns],
            values=(self.values * gain + zero)[..., columns],
        )


def _clock_of(table, source):
    return source.clock if np.ptp(table, axis=0).any() else None


def generate(seed, cycles=7, size=None, **allowed):
    """A case and its data. `allowed` narrows the `CHOICES` of a part, to a tuple of them or to one."""
    generator = np.random.default_rng(seed)
    speller, own = generator.spawn(2)
    for _ in range(100):
        parts = {}
        for name, choices in (CHOICES | dict.fromkeys(MEANS) | allowed).items():
            choices = choices if isinstance(choices, tuple) else (choices,)
            parts[name] = choices[
                (speller if name in SPELLINGS else own if name in MEANS else generator).integers(len(choices))
            ]
        case = _Maker(generator, parts, size or int(generator.integers(3, 5))).case(cycles)
        case = case.replace(mean=_Maker(own, parts, case.size).mean(case))
        joints = [Joint(case, run) for run in range(case.runs)]
        values = np.stack([joint.draw(generator) for joint in joints], 1)
        values = np.abs(values) if parts["transform"] == "sqrt" else values
        if parts["gaps"]:
            values[generator.random(values.shape) < 0.25] = np.nan
        if parts["gaps"] or parts["times"] == "absent rows":
            values[2:4] = np.nan
        # A reading that the earlier ones fix exactly has no density.
        with np.errstate(all="ignore"):
            if all(_has_a_density(joint, values[:, run]) for run, joint in enumerate(joints)):
                return case.replace(values=values)
    raise AssertionError(f"No record with a density has the parts {allowed}")


def with_spread(seed, **allowed):
    """A case for an ensemble, which refuses a state that is known at all times."""
    case = generate(seed, **allowed)
    if case.parts["start"] == "known" and case.model_error is None:
        return generate(seed, **allowed | {"start": "Diagonal"})
    return case


def _has_a_density(joint, values):
    try:
        return joint.given(values).pivots.min() > 0.02
    except (np.linalg.LinAlgError, ValueError):
        return False


class _Maker:
    def __init__(self, generator, parts, size):
        self.generator, self.parts, self.size = generator, parts, size
        if parts["start"] == "stationary":  # which needs stable dynamics, and an error
            parts["model_error"], parts["clock"] = parts["model_error"] or "Diagonal", None
            parts["dynamics"] = parts["dynamics"] if parts["dynamics"].startswith("AR1") else "AR1 by site"
        if parts["dynamics"] != "function":
            parts["forcing"] = None
        if parts["dynamics"] in ("Linear", "Transect") and parts["times"] == "irregular":
            parts["times"] = "absent rows"
        if parts["dynamics"] == "function" and parts["times"] == "irregular":  # else it gets a long step whole
            parts["model_error"] = parts["model_error"] or "Diagonal"

    def mean(self, case):
        kind, normal, cycles, count = (
            self.parts["regression"],
            self.generator.normal,
            len(case.elapsed),
            len(case.stations),
        )
        if kind is None:
            return None
        shapes = {"by time": (cycles, 1, 1), "by site": (1, 1, count), "by both": (cycles, case.runs, count)}
        covariates = {name: normal(size=shape) for name, shape in shapes.items() if kind in ("covariates", "all terms")}
        season = ("trend", "cos1", "sin1") * (kind in ("season", "all terms"))
        terms = ("intercept",) * int(kind != "site effects" or self.generator.random() < 0.5) + (*covariates, *season)
        # So that a short record determines them all.
        proper = [name for name in terms if name[3:] != "1" and (kind == "all terms" or self.generator.random() < 0.4)]
        varying = {"site effects": ["intercept"], "all terms": ["intercept", "by time"]}.get(kind, [])
        families = self.generator.choice(["Diagonal", "Full", "Matern", "some zeros", "Sum"], 2)
        effects = {
            name: self.covariance(str(each), case.stations, False)
            for name, each in zip(varying, families, strict=False)
        }
        return Mean(terms, covariates, {name: (normal(), self.generator.uniform(0.5, 3)) for name in proper}, effects)

    def number(self, draw, varies=True):
        """Under a clock, two numbers in three vary."""
        if varies and self.parts["clock"] and self.generator.random() < 2 / 3:
            return Number(np.array([draw() for _ in range(3)]), self.parts["clock"])
        return constant(draw())

    def uniform(self, low, high, shape=(), varies=True):
        return self.number(lambda: self.generator.uniform(low, high, shape), varies)

    def covariance(self, kind, positions, varies=True):
        size, normal = len(positions), self.generator.normal
        by_site = (size,) if self.generator.random() < 0.5 else ()
        numbers = {"variance": self.uniform(0.4, 1.5, by_site, varies)}
        if kind in ("Full", "singular"):
            rank = size + 2 if kind == "Full" else size - 1

            def square():
                factor = normal(size=(size, rank))
                return factor @ factor.T / rank + (0.3 * np.eye(size) if kind == "Full" else 0)

            return Covariance("Full", {"matrix": self.number(square, varies)}, positions)
        if kind == "zero rows":  # not among `CHOICES`: to all but EM it is one more singular matrix
            some = np.arange(size) > 0
            matrix = self.covariance("Full", positions, varies).numbers["matrix"]
            return Covariance("Full", {"matrix": matrix.map(lambda each: each * np.outer(some, some))}, positions)
        if kind == "Banded":
            numbers = {"bands": self.uniform([0.8, -0.3], [1.5, 0.3], (2,), varies)}
        elif kind == "LowRank":
            numbers["factor"] = self.uniform(-0.7, 0.7, (size, 1), varies)
        elif kind == "Sum":
            numbers |= {name: self.uniform(0.3, 1.0, (), varies) for name in ("length", "nugget")}
        elif kind in KERNELS:
            numbers["length"] = self.uniform(0.5, 1.0, (), varies)
            extra = {"Matern": "smoothness", "PoweredExponential": "power"}.get(kind)
            numbers |= {extra: self.uniform(0.6, 1.4, (), varies)} if extra else {}
        elif kind != "Diagonal":
            some = np.arange(size) % 2
            factor = {"some zeros": some, "zero": 0, "known": 0, "vague": 10.0 ** self.generator.integers(6, 11)}[kind]
            kind, numbers = "Diagonal", {"variance": numbers["variance"].map(lambda variance: variance * factor)}
        return Covariance(kind, numbers, positions)

    def dynamics(self):
        kind, size = self.parts["dynamics"], self.size
        if kind.startswith("AR1"):
            # Sites that relax at different rates can share a singular Q over whole intervals only.
            if self.parts["model_error"] == "singular" and self.parts["times"] == "irregular":
                kind = self.parts["dynamics"] = "AR1"
            rates = self.uniform(0.5, 0.95, (size,) if "site" in kind else ())
            return rates.map(lambda a: np.diag(a * np.ones(size))), self.uniform(-2, 2, (size,), varies=False)
        if kind == "Transect":
            bands = self.uniform(0.1, 0.5, (3,))
            matrix = bands.map(lambda row: sum(b * np.eye(size, k=k) for b, k in zip(row, (0, 1, -1), strict=True)))
            return matrix, constant(np.zeros(size))
        matrix = self.number(lambda: 0.7 * np.eye(size) + self.generator.uniform(-0.3, 0.3, (size, size)))
        return matrix, self.uniform(-1, 1, (size,))

    def operator(self, positions):
        kind, size = self.parts["operator"], self.size
        if kind in ("all", "Selection"):
            rows = np.arange(size) if kind == "all" else self.generator.permutation(size)[:2]
            return positions[rows], constant(np.eye(size)[rows]), constant(np.zeros(len(rows)))
        stations = np.array([self.generator.uniform(0.1, 0.45), size - 1 - self.generator.uniform(0.1, 0.45)])
        if kind == "Interpolation":
            weights = np.array([np.interp(stations, positions, unit) for unit in np.eye(size)]).T
            return stations, constant(weights), constant(np.zeros(2))
        return stations, self.uniform(-1, 1, (2, size)), self.uniform(-1, 1, (2,))

    def case(self, cycles):
        parts, generator, positions = self.parts, self.generator, np.arange(float(self.size))
        (matrix, offset), (stations, operator, bias) = self.dynamics(), self.operator(positions)
        elapsed, runs = np.ones(cycles), parts["runs"]
        if parts["times"] == "irregular":
            elapsed[1:] = generator.choice([0.3125, 0.8125, 1, 1.375, 3.125], cycles - 1)
            # A `Periodic` changes its value half way between two whole times.
            elapsed += np.diff(np.cumsum(np.cumsum(elapsed) % 1 == 0.5), prepend=0) / 64
        forcing = parts["forcing"] and generator.normal(size=(cycles, runs if parts["forcing"] == "per run" else 1, 2))
        return Case(
            parts,
            positions,
            stations,
            matrix,
            offset,
            generator.normal(size=(self.size, 2)),
            parts["model_error"] and self.covariance(parts["model_error"], positions),
            operator,
            bias,
            self.covariance(parts["observation_error"], stations),
            generator.normal(size=self.size),
            self.covariance(parts["start"] if parts["start"] in CHOICES["start"] else "Diagonal", positions, False),
            elapsed,
            None if forcing is None else np.broadcast_to(forcing, (cycles, runs, 2)).copy(),
            generator.uniform(0.5, 2, (cycles, runs, len(stations))) if parts["error_sd"] else None,
        )
