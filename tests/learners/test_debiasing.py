"""The bias that an ensemble gives a posterior is removed at its source, or measured on twins."""

import numpy as np
import pytest
import torch
from support import run, transect, with_gaps

import torchassim as ta

Q, R = "model_error.variance", "observation_error.variance"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def errors(filter, data, truth):
    """For each twin: the median's error from the true Q, and the posterior's sd, in logarithms."""
    table = ta.assimilate(filter, data, progress=False).to_xarray()[f"parameter.{Q}"].values[-1]
    low, median, high = np.log(table[:, 2:]).T
    return median - np.log(truth), (high - low) / 3.92


@pytest.mark.parametrize(
    "learner", [ta.Laplace, lambda **options: ta.Grid(points=11, **options)], ids=["Laplace", "Grid"]
)
def test_few_members_make_q_too_large_and_twins_with_the_same_gaps_remove_that(learner):
    initial, twins = ta.Initial(0, ta.Diagonal(1)), 16
    model = ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(1), initial, ta.Diagonal(ta.LogNormal(1, 1)), sites=12)
    data = with_gaps(ta.simulate(model, 70, truth={Q: 1}, replicates=twins).values, 0.4)
    (raw, raw_sd), (error, sd) = (
        errors(ta.Filter(model, 8, learners=[learner(debias=on)]), data, 1) for on in (False, True)
    )
    assert raw.mean() > 3 * raw_sd.mean()
    assert abs(error.mean()) < 3.5 * sd.mean() / twins**0.5
    assert 0.5 < (error / sd).std(ddof=1) < 1.6  # 3.3 standard errors


def test_with_members_to_spare_a_linear_model_loses_nothing_to_sampling():
    known = {"mean": 1.0, "covariance": ta.Diagonal(0)}  # so that the first members have no sampling error either
    model = transect(model_error=ta.Exponential(ta.LogNormal(2, 1), 1.5), initial=known)
    values = with_gaps(ta.simulate(model, 30).values)
    exact, right = run(ta.KalmanFilter(model, learners=[ta.Laplace()]), values)
    state, evidence = run(ta.Filter(model, 10, learners=[ta.Laplace()]), values)
    torch.testing.assert_close(state.learners[0].mean, exact.learners[0].mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(evidence, right, atol=1e-4, rtol=0)
    assert abs(run(ta.Filter(model, 10, learners=[ta.Laplace(debias=False)]), values)[1] - right) > 0.5


def test_twins_that_blow_up_are_reported():
    def unstable(x):  # the filter keeps it near zero, where the data are
        return torch.where(x.abs() > 8, torch.nan, 1.5 * x)

    model = ta.StateSpaceModel(
        unstable, ta.Diagonal(ta.LogNormal(0.1, 0.3)), ta.Initial(0, ta.Diagonal(0.1)), ta.Diagonal(0.1), sites=5
    )
    enkf = ta.Filter(model, 10, learners=[ta.Laplace()])
    state, _ = run(enkf, 0.3 * torch.randn(30, 5, generator=torch.Generator().manual_seed(0)))
    assert enkf.summary(state)[R].isfinite().all()
    assert any("could not measure the ensemble's bias" in each for each in enkf.cautions(state))


@pytest.mark.slow
def test_lorenz96_with_few_members():
    twins, unknown = 12, ta.Diagonal(ta.LogNormal(0.1, 1))
    model = ta.StateSpaceModel(ta.Lorenz96(40), ta.Diagonal(1), "climatology", unknown)
    data = ta.simulate(model, 260, truth={Q: 0.05}, replicates=twins)
    error, sd = errors(ta.Filter(model, 20, taper=ta.GaspariCohn(4), learners=[ta.Laplace()]), data, 0.05)
    assert abs(error.mean()) < 3.5 * sd.mean() / twins**0.5 and sd.mean() < 0.13  # without twins it is 0.3 too high


@pytest.mark.slow
def test_a_large_state_beside_letkf():
    initial, twins = ta.Initial(0, ta.Diagonal(1)), 4
    model = ta.StateSpaceModel(
        ta.AR1(0.95), ta.Diagonal(1), initial, ta.Diagonal(ta.LogNormal(0.5, 1)), sites=ta.Ring(2000)
    )
    data, parts = (
        ta.simulate(model, 16, truth={Q: 0.3}, replicates=twins),
        (10, ta.LETKF(domain_size=4), ta.GaspariCohn(3)),
    )
    (raw, raw_sd), (error, sd) = (
        errors(ta.Filter(model, *parts, learners=[ta.Laplace(debias=on)]), data, 0.3) for on in (False, True)
    )
    assert raw.mean() > 4 * raw_sd.mean() and abs(error.mean()) < 3.5 * sd.mean() / twins**0.5 and sd.mean() < 0.04
