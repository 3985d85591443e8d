"""The quasi-geostrophic twin of Sakov and Oke (2008), with the scores that DAPPER 1.7.1 lists for it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchassim as ta
from torchassim._runtime.memory import keep_freed_blocks
from torchassim._runtime.random import Random, Stream
from torchassim.reproductions.findings import Findings, Row, Target, near

READINGS, ERROR_VARIANCE = 300, 4.0
_BURN_IN = 50
_SPACING = 10  # intervals between the states that are kept of the free run
_GROSS_SHARE, _GROSS_SD = 0.01, 20.0


class Twin(NamedTuple):
    """The first members, and for each cycle the truth, the readings and their places."""

    dynamics: ta.QuasiGeostrophic
    members: Tensor
    truth: Tensor
    readings: Tensor
    places: Tensor


def free_run(dynamics: ta.QuasiGeostrophic, count: int) -> Tensor:
    """`count` states of one run from rest, after its spin-up. It is in float32, like the experiments."""
    states = [dynamics(torch.zeros(dynamics.size, dtype=torch.float32), dynamics.spin_up())]
    for _ in range(count):
        states.append(dynamics(states[-1], _SPACING))
    return torch.stack(states[1:])


def make_twin(dynamics: ta.QuasiGeostrophic, climate: Tensor, cycles: int, seed: int) -> Twin:
    """The truth starts from a random state of the `climate`, and the members from the others."""
    random, points = Random(seed, stream=Stream.SETUP, like=climate), dynamics.points
    shuffled = climate[random.uniform(climate.shape[:1]).argsort()]
    # Even steps through the flat index, in which x runs fastest, fall on slanting lines like a satellite's tracks.
    offsets = (random.uniform((cycles, 1)) * (dynamics.size // READINGS)).long()
    index = torch.arange(READINGS) * dynamics.size // READINGS + offsets
    places = torch.stack([index % points, index // points], -1)
    model = ocean(dynamics, ERROR_VARIANCE, ta.Initial(shuffled[-1], ta.Diagonal(0)))
    data = ta.simulate(model, cycles, seed, places=list(places))
    assert data.truth is not None and data.truth.states is not None
    return Twin(dynamics, shuffled[:-1], data.truth.states, data.values, places)


def with_gross_errors(twin: Twin, seed: int) -> Twin:
    """One reading in a hundred gets a further error of ten times the usual sd."""
    random, shape = Random(seed, 1, Stream.SETUP, like=twin.readings), twin.readings.shape
    errors = _GROSS_SD * random.normal(shape) * (random.uniform(shape) < _GROSS_SHARE)
    return twin._replace(readings=twin.readings + errors)


def ocean(dynamics: ta.QuasiGeostrophic, variance: Any, initial: Any = "climatology") -> ta.StateSpaceModel:
    return ta.StateSpaceModel(dynamics, ta.Diagonal(variance), initial, operator=ta.Interpolation()).float()


def letkf(dynamics: ta.QuasiGeostrophic, members: int, variance: Any = ERROR_VARIANCE, **options: Any) -> ta.Filter:
    """Domains of 2 x 2, and DAPPER's radius of 10 cells in 128."""
    taper = ta.GaspariCohn(18.2 * (dynamics.points - 1) / 128)
    return ta.Filter(ocean(dynamics, variance), members, ta.LETKF(domain_size=4), taper, **options)


def follow(enkf: ta.Filter, twin: Twin) -> tuple[float, ta.FilterState]:
    """The mean RMSE after the burn-in, and the last state."""
    keep_freed_blocks()
    state, errors = enkf.initialize(members=twin.members[: enkf.members]), []
    for truth, y, places in zip(twin.truth, twin.readings, twin.places, strict=True):
        state, _ = enkf(state, y, places=places)
        errors.append((state.mean - truth).square().mean().sqrt())
    return float(torch.stack(errors[_BURN_IN:]).mean()), state


def untuned(twin: Twin) -> tuple[float, float]:
    """The RMSE of 25 members that are told neither R nor an inflation, and the R that they learn."""
    prior, inflation = ta.LogNormal(median=1, scale=1), ta.Adaptive(local=True)
    enkf = letkf(twin.dynamics, 25, prior, inflation=inflation, learners=[ta.Laplace(window=1)], reject=4)
    rmse, state = follow(enkf, twin)
    return rmse, float(enkf.values(state)["observation_error.variance"].mean())


def quasi_geostrophic(quick: bool) -> Findings:
    """DAPPER's LETKF rows on a quasi-geostrophic ocean, and the same with gross errors and nothing tuned."""
    points, cycles, seeds = (65, 100, 1) if quick else (129, 300, 3)
    dynamics = ta.QuasiGeostrophic(points)
    climate = free_run(dynamics, 26 if quick else 150)
    twins = [make_twin(dynamics, climate, cycles, seed) for seed in range(seeds)]

    def tuned(members: int, inflation: float) -> list[float]:
        return [follow(letkf(dynamics, members, inflation=inflation), twin)[0] for twin in twins]

    clean = tuned(25, 1.02)  # it beats the published factor, so it is the harder one to match
    rows = [Row("RMSE: N = 25, inflation 1.02", clean, Target(high=ERROR_VARIANCE**0.5 / 2))]
    if not quick:  # nothing is published for the coarse grid
        rows += [
            Row("RMSE: N = 25, inflation 1.04", tuned(25, 1.04), near(0.64, 0.064), 0.64),
            Row("RMSE: N = 45, inflation 1.02", tuned(45, 1.02), near(0.52, 0.052), 0.52),
        ]
    rmse, variance = zip(*(untuned(with_gross_errors(twin, seed)) for seed, twin in enumerate(twins)), strict=True)
    ratios = [ours / best for ours, best in zip(rmse, clean, strict=True)]
    rows.append(Row("untuned, with gross errors: RMSE over the first row's", ratios, Target(high=1.15)))
    rows.append(Row("untuned, with gross errors: R", variance, near(ERROR_VARIANCE, ERROR_VARIANCE / 10)))
    return Findings(rows)
