"""With few members, the ensemble smoother is no worse than its filter, and no more overconfident."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import REAL_DATA, needs_real_data, transect

import torchassim as ta

PM10 = REAL_DATA / "pm10"
RUNS = 8
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def field(persistence, variance=None):
    start = ta.Initial(0, ta.Exponential(1 / (1 - persistence**2), 5))
    error = ta.Exponential(1 if variance is None else variance, 5)
    return ta.StateSpaceModel(ta.AR1(persistence), ta.Diagonal(0.2), start, error, sites=ta.Line(24))


def results(method, data, **options):
    return ta.assimilate(method, data, progress=False, **options).to_xarray()


def with_unread_sites(model, cycles=30):
    twin = ta.simulate(model, cycles, replicates=RUNS)
    values = torch.as_tensor(twin.values).clone()
    values[..., ::4] = torch.nan
    return values, np.asarray(twin.truth.states)


def errors(found, truth):
    """The mean squared error of each run, filtered and smoothed."""
    return (np.square(found[name].values - truth).mean((0, 2)) for name in ("mean", "smoothed_mean"))


def assert_no_worse(found, truth):
    filtered, smoothed = errors(found, truth)
    loss = smoothed - filtered
    assert loss.mean() < 4 * loss.std(ddof=1) / len(loss) ** 0.5
    # A smoother inherits its filter's overconfidence, and should add little to it.
    own = np.square(found["smoothed_spread"].values).mean() / smoothed.mean()
    assert own > 0.75**2 * min(np.square(found["spread"].values).mean() / filtered.mean(), 1)


@pytest.mark.parametrize(
    ("persistence", "members", "lag", "options"),
    [
        (0.7, 50, None, {}),
        (0.7, 20, 10, {}),
        pytest.param(0.7, 12, None, {}, marks=slow),
        pytest.param(0.2, 50, None, {"analysis": ta.ETKF()}, marks=slow),
        pytest.param(0.95, 20, None, {"taper": ta.GaspariCohn(4)}, marks=slow),
        pytest.param(0.2, 20, 1, {"analysis": ta.ETKF(rotate=True)}, marks=slow),
        pytest.param(0.7, 20, 25, {"analysis": ta.LETKF(), "taper": ta.GaspariCohn(4)}, marks=slow),
    ],
)
def test_the_smoother_is_no_worse_than_its_filter(persistence, members, lag, options):
    values, truth = with_unread_sites(model := field(persistence))
    assert_no_worse(results(ta.Smoother(model, members, lag, **options), values), truth)


@pytest.mark.parametrize("lag", [None, pytest.param(10, marks=slow)])
def test_with_a_taper_the_smoother_gains_and_has_nearly_the_exact_spread(lag):
    values, truth = with_unread_sites(model := field(0.9, 0.1))
    found = results(ta.Smoother(model, 40, lag, taper=ta.GaspariCohn(4)), values)
    exact = results(ta.KalmanSmoother(model), values)
    (filtered, smoothed), (exactly_filtered, exactly_smoothed) = errors(found, truth), errors(exact, truth)
    assert (filtered - smoothed).mean() > (exactly_filtered - exactly_smoothed).mean() / 2
    assert float(found["smoothed_spread"].mean()) == pytest.approx(float(exact["smoothed_spread"].mean()), rel=0.1)


@slow
@pytest.mark.parametrize("lag", [None, 10])
def test_beside_a_learner_of_the_model_error(lag):
    values, truth = with_unread_sites(field(0.7))
    smoother = ta.Smoother(field(0.7, ta.LogNormal(3, 1)), 50, lag, learners=[ta.Laplace()])
    assert_no_worse(results(smoother, values), truth)


@slow
@pytest.mark.parametrize("lag", [None, 25])
@pytest.mark.parametrize("error", [None, ta.Diagonal(0.05)], ids=["perfect", "with model error"])
def test_a_local_smoother_improves_on_chaos(error, lag):
    model = ta.StateSpaceModel(ta.Lorenz96(20), ta.Diagonal(1), ta.NearTruth(1.0), error)
    twin = ta.simulate(model, 50, replicates=RUNS)
    found = results(ta.Smoother(model, 12, lag, ta.LETKF(), ta.GaspariCohn(3), 1.04), twin)
    filtered, smoothed = errors(found, truth := np.asarray(twin.truth.states))
    assert (smoothed < filtered).all()
    assert_no_worse(found, truth)


@slow
@needs_real_data
@pytest.mark.parametrize("lag", [None, 10])
def test_at_stations_that_are_held_out(lag):
    table = pd.read_csv(PM10 / "observations.csv", index_col=0, parse_dates=True).iloc[120:180]
    data = ta.read_observations(table, sites=PM10 / "stations.csv").hold_out(0.2)
    start, error = ta.Initial(17.36, ta.Exponential(85, 229)), ta.Exponential(45, 229)
    model = ta.StateSpaceModel(ta.AR1(0.687, 17.36), ta.Diagonal(3.6), start, error, sites=data.sites)

    def loss(found):
        filtered, smoothed = (np.square(found[name] - found["held_out"]) for name in ("mean", "smoothed_mean"))
        return float(smoothed.mean() - filtered.mean())

    # The model is not the truth here, and even the exact smoother loses a little.
    exact = results(ta.KalmanSmoother(model), data)
    runs = [results(ta.Smoother(model, 100, lag), data, seed=seed) for seed in range(6)]
    losses = np.array([loss(each) for each in runs])
    assert losses.mean() < max(loss(exact), 0) + 4 * losses.std(ddof=1) / len(runs) ** 0.5
    assert float(runs[0]["smoothed_spread"].mean()) == pytest.approx(float(exact["smoothed_spread"].mean()), rel=0.05)


@pytest.mark.parametrize("lag", [None, 2])
@pytest.mark.parametrize("members", [2, 3])
def test_the_fewest_members_and_a_component_without_spread_stay_finite(members, lag):
    noise = ta.Diagonal([1.0, 0, 1])
    model = ta.StateSpaceModel(ta.AR1(0.9, 5), ta.Diagonal(1), ta.Initial(7, noise), noise, sites=3)
    found = results(ta.Smoother(model, members, lag), ta.simulate(model, 5), dtype="float32")
    assert np.isfinite(found["smoothed_spread"]).all()
    np.testing.assert_allclose(found["smoothed_mean"][:, 1], 5 + 2 * 0.9 ** np.arange(1, 6), rtol=1e-5)


@pytest.mark.parametrize(("members", "lag", "cautioned"), [(100, 20, True), (3000, 1, False)])
def test_particles_with_few_ancestors_are_cautioned(members, lag, cautioned):
    model = transect(3, observation_error=ta.Diagonal(4))
    result = ta.assimilate(ta.Smoother(model, members, lag, ta.SIR()), ta.simulate(model, 25), progress=False)
    assert any("descend from" in each for each in result.cautions) == cautioned
