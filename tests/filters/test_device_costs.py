"""Ceilings on the operations and synchronisations of a cycle, which set the speed of a small model on a GPU."""

import math

import pytest
import torch
from counting import UNREPEATABLE, counting

import torchassim as ta

# The operations and the waits of a mean cycle. `pytest -s` on this file prints these rows for the present code.
CEILINGS = {
    "plain": (71, 0),
    "reject": (123, 0),
    "replace_failed": (115, 0),
    "bounds": (642, 0),
    "regression": (276, 0),
    "dopri5": (200, 4),
    "Serial": (498, 0),
    "ETKF": (113, 1),
    "LETKF": (129, 3),
    "SIR": (105, 0),
    "KalmanFilter": (57, 1),
    "Smoother": (167, 0),
    "IterativeSmoother": (550, 7),
    "FourDVar": (832, 4),
    "Augmentation": (108, 0),
    "ConjugateScale": (156, 0),
    "OnlineEM": (184, 0),
    "Laplace": (899, 7),
    "Grid": (772, 4),
    "Particles": (346, 0),
    "training": (251, 0),
}
SIZE, WARM_UP, CYCLES = 40, 3, 4


def lorenz96(dynamics=None, **changes):
    parts = {"observation_error": ta.Diagonal(1.0), "initial": {"mean": 2.0, "covariance": ta.Diagonal(1.0)}}
    return ta.StateSpaceModel(dynamics or ta.Lorenz96(SIZE), **parts | changes)


def tapered(model=None, *analysis, **options):
    return ta.Filter(model or lorenz96(), 20, *analysis, taper=ta.GaspariCohn(4), **options)


def unknown_errors():
    return lorenz96(
        model_error=ta.Diagonal(ta.LogNormal(0.1, 0.5)), observation_error=ta.Diagonal(ta.LogNormal(1, 0.5))
    )


def unknown_forcing():
    return lorenz96(ta.Lorenz96(SIZE, ta.Normal(8, 1)))


METHODS = {
    "plain": tapered,
    "reject": lambda: tapered(reject=4),
    "replace_failed": lambda: tapered(replace_failed=True),
    "bounds": lambda: tapered(lorenz96(bounds=ta.Bounded(-50, 50))),
    "regression": lambda: tapered(lorenz96(regression=ta.Regression())),
    "dopri5": lambda: tapered(lorenz96(ta.Lorenz96(SIZE, method="dopri5"))),
    "Serial": lambda: tapered(None, ta.Serial()),
    "ETKF": lambda: ta.Filter(lorenz96(), 20, ta.ETKF()),
    "LETKF": lambda: tapered(None, ta.LETKF()),
    "SIR": lambda: ta.Filter(lorenz96(model_error=ta.Diagonal(0.1)), 20, ta.SIR()),
    "KalmanFilter": lambda: ta.KalmanFilter(lorenz96(ta.AR1(0.5), model_error=ta.Diagonal(1.0), sites=SIZE)),
    "Smoother": lambda: ta.Smoother(lorenz96(), 20, lag=2, taper=ta.GaspariCohn(4)),
    "IterativeSmoother": lambda: ta.IterativeSmoother(lorenz96(), 20, lag=2),
    "FourDVar": lambda: ta.FourDVar(lorenz96(), ta.Diagonal(1.0), lag=2),
    "Augmentation": lambda: tapered(unknown_forcing(), learners=[ta.Augmentation()]),
    "ConjugateScale": lambda: tapered(
        lorenz96(observation_error=ta.Diagonal(ta.InverseGamma(3, 2))), learners=[ta.ConjugateScale()]
    ),
    "OnlineEM": lambda: tapered(lorenz96(model_error=ta.Diagonal(0.1)), learners=[ta.OnlineEM()]),
    "Laplace": lambda: tapered(unknown_errors(), learners=[ta.Laplace()]),
    "Grid": lambda: tapered(unknown_errors(), learners=[ta.Grid(points=5)]),
    "Particles": lambda: tapered(unknown_errors(), learners=[ta.Particles(particles=8)]),
}


def costs_of(filter):
    values, state = ta.simulate(lorenz96(), WARM_UP + CYCLES).values, filter.initialize()
    with torch.no_grad():
        for cycles in values.split([WARM_UP, CYCLES]):  # the first cycles build tables
            with counting() as costs:
                for y in cycles:
                    state, step = filter(state, y)
    assert step.log_likelihood.isfinite() or isinstance(filter, ta.FourDVar)
    return costs


def hold_to_ceilings(name, costs):
    operations, waits = costs.operations.total() / CYCLES, costs.waits.total() / CYCLES
    print(f'\n    "{name}": ({math.ceil(1.05 * operations)}, {math.ceil(waits)}),')  # with room for another torch
    assert 0 < operations <= CEILINGS[name][0], costs.operations
    assert waits <= CEILINGS[name][1], costs.waits
    assert not UNREPEATABLE & costs.operations.keys()


@pytest.mark.parametrize("method", METHODS)
def test_a_cycle_keeps_to_its_ceilings(method):
    hold_to_ceilings(method, costs_of(METHODS[method]()))


@pytest.mark.parametrize("method", ["plain", "SIR", "OnlineEM", "FourDVar"])
def test_more_runs_take_no_more_operations(method):
    filter, counts = METHODS[method](), []
    for runs in 2, 2, 6:
        state, y = filter.initialize(batch=runs), torch.ones(runs, SIZE, dtype=torch.float64)
        with torch.no_grad(), counting() as costs:
            filter(state, y)
        counts.append((costs.operations.total(), costs.waits.total()))
    assert counts[1] == counts[2]
    assert not UNREPEATABLE & costs.operations.keys()


def test_a_training_step_keeps_to_its_ceilings():
    enkf = tapered(lorenz96(ta.Lorenz96(SIZE, ta.Trained(7.0)), model_error=ta.Diagonal(ta.Trained(0.1))))
    values, state, loss = ta.simulate(lorenz96(), CYCLES).values, enkf.initialize(), 0
    with counting() as costs:
        for y in values:
            state, step = enkf(state, y)
            loss = loss - step.log_likelihood
        loss.backward()
    assert all(each.grad.abs() > 0 for each in enkf.parameters())
    hold_to_ceilings("training", costs)


def test_the_counter_sees_operations_and_waits():
    x = torch.eye(3)
    with counting() as costs:
        y = (x + 1).T[:2]
        assert not y.is_cpu
        float(y.sum()), y.tolist(), y[y > 0], torch.linalg.cholesky(x), torch.linalg.cholesky_ex(x), x.median(0)
    assert costs.waits == {"_local_scalar_dense": 1, "tolist": 1, "index": 1, "_linalg_check_errors": 1}
    assert costs.operations["add.Tensor"] == 1 and "slice.Tensor" not in costs.operations
    assert UNREPEATABLE & costs.operations.keys()
