"""The joint normal of a whole record, in NumPy. It shares no code with the package, and has no recursion of moments.

Every state, error and reading is written as `mean + loadings @ z`, for one long vector z of standard normals. To
condition on readings is to project z, which keeps its accuracy where variances differ by many orders of magnitude.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_discrete_lyapunov, solve_triangular

WIDE = 1e6
"""The sd that stands for a flat prior. It is wrong by about 1 / WIDE^2, and its rounding is about WIDE / 1e16."""


class Normal(NamedTuple):
    """The vector `mean + loadings @ z`."""

    mean: np.ndarray
    loadings: np.ndarray

    @property
    def sd(self):
        return np.linalg.norm(self.loadings, axis=-1)

    def second_moment(self):
        return np.outer(self.mean, self.mean) + self.loadings @ self.loadings.T

    def at(self, rows):
        return Normal(self.mean[rows], self.loadings[rows])


def root(covariance):
    """A factor of a positive semi-definite matrix, whose null directions are exactly zero."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return sd[:, None] * vectors * np.sqrt(np.where(values > 1e-13, values, 0))


def parts_of(elapsed):
    """A step is its fraction of an interval, and then its whole intervals."""
    whole = math.ceil(elapsed) - 1
    return [elapsed - whole] + [1] * whole


class Joint:
    """The `states`, `model_errors`, `observation_errors`, `signals` and `readings` of a case, as lists of `Normal`;
    and the `coefficients` of its regression, by name."""

    def __init__(self, case, run=0):
        size, count = case.size, case.observation_size
        width = size * (1 + sum(len(parts_of(each)) for each in case.elapsed)) + count * len(case.elapsed)
        priors = {} if case.mean is None else case.mean.priors(count)
        diffuse = {"diffuse": np.eye(size), "partly diffuse": np.eye(size)[:, :1]}.get(case.parts["start"])
        width += sum(len(mean) for mean, _ in priors.values()) + (0 if diffuse is None else diffuse.shape[1])
        fresh = iter(np.eye(width))

        def noise(covariance):
            return root(covariance) @ np.array([next(fresh) for _ in covariance])

        self.states, self.model_errors, self.observation_errors, self.readings = [], [], [], []
        mean, covariance, time, self.signals = case.initial_mean, case.initial.at(0), 0.0, []
        if case.parts["start"] == "stationary":
            matrix, offset, error = case.step(0, 1, 0, run)
            mean, covariance = np.linalg.solve(np.eye(size) - matrix, offset), solve_discrete_lyapunov(matrix, error)
        loadings = noise(covariance)
        self.coefficients = {name: Normal(centre, noise(spread)) for name, (centre, spread) in priors.items()}
        flat = [each.loadings for each in self.coefficients.values() if each.sd[0] == WIDE]
        flat += [] if diffuse is None else [noise(WIDE**2 * np.eye(diffuse.shape[1]))]
        self.is_flat = np.concatenate([np.zeros((1, width)), *flat]).any(0)
        for cycle, elapsed in enumerate(case.elapsed):
            for part in parts_of(elapsed):
                time += part
                matrix, offset, covariance = case.step(time, part, cycle, run)
                error = noise(covariance)
                mean, loadings = matrix @ mean + offset, matrix @ loadings + error
                self.model_errors.append(Normal(np.zeros(size), error))
            loadings = loadings + diffuse @ flat[-1] if diffuse is not None and not cycle else loadings
            self.states.append(Normal(mean, loadings))
            matrix, offset = case.operator.at(time), case.bias.at(time)
            error = noise(case.observation_error.at(time))
            self.observation_errors.append(Normal(np.zeros(count), error))
            sd = np.ones(count) if case.error_sd is None else case.error_sd[cycle, run]
            signal = Normal(matrix @ mean + offset, matrix @ loadings)
            for name, own in self.coefficients.items():
                term = case.mean.term(name.removeprefix("site_"), time, cycle, run) * np.ones(count)
                signal = Normal(signal.mean + term * own.mean, signal.loadings + term[:, None] * own.loadings)
            self.signals.append(signal)
            self.readings.append(Normal(signal.mean, signal.loadings + sd[:, None] * error))

    def draw(self, generator):
        """A record of readings."""
        z = generator.normal(size=self.states[0].loadings.shape[1]) / np.where(self.is_flat, WIDE, 1)
        return np.array([each.mean + each.loadings @ z for each in self.readings])

    def given(self, values):
        """The posterior after the first `len(values)` cycles' readings, of which NaN is missing."""
        seen = ~np.isnan(values).ravel()
        mean, loadings = (np.concatenate(each)[seen] for each in zip(*self.readings[: len(values)], strict=True))
        return Posterior(values.ravel()[seen] - mean, loadings)


class Posterior:
    """z, given that `loadings @ z == residual`. A call conditions a `Normal`."""

    def __init__(self, residual, loadings):
        count = len(residual)
        basis, triangle = qr(loadings.T)
        white = solve_triangular(triangle[:count].T, residual, lower=True) if count else residual
        self.mean, self.free = basis[:, :count] @ white, basis[:, count:]
        self.pivots = np.abs(np.diag(triangle))
        self.log_likelihood = -(count * np.log(2 * np.pi) + white @ white) / 2 - np.log(self.pivots).sum()

    def __call__(self, normal):
        return Normal(normal.mean + normal.loadings @ self.mean, normal.loadings @ self.free)


def answers(case, run=0, lag=None):
    """What a run's results should hold. With a `lag`, each state is smoothed by that many more cycles."""
    joint, values = Joint(case, run), case.values[:, run]
    posteriors = [joint.given(values[: cycle + 1]) for cycle in range(len(values))]
    last = len(values) - 1
    filtered = [posterior(state) for posterior, state in zip(posteriors, joint.states, strict=True)]
    smoothed = [posteriors[last if lag is None else min(t + lag, last)](x) for t, x in enumerate(joint.states)]
    return {
        "mean": np.array([each.mean for each in filtered]),
        "spread": np.array([each.sd for each in filtered]),
        "smoothed_mean": np.array([each.mean for each in smoothed]),
        "smoothed_spread": np.array([each.sd for each in smoothed]),
        "log_likelihood": np.diff([0, *(each.log_likelihood for each in posteriors)]),
    }
