import numpy as np
import pytest
import torch
import xarray as xr

import torchassim as ta
from torchassim.cycle.tiling import tiling

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SITES = ta.Plane(np.random.default_rng(0).uniform(0, 10, (40, 2)))


def model_with(sites=SITES, dynamics=None, **parts):
    each = np.linspace(0.5, 1, sites.size)
    effects = {"intercept": ta.Exponential(0.5, 3) + ta.Diagonal(0.1), "harmonics": ta.Diagonal(0.2 * each)}
    own = {
        "observation_error": ta.Diagonal(0.2 * each),
        "initial": "stationary",
        "model_error": ta.Matern(each, 2, 1.2) + ta.Diagonal(0.05),
        "regression": {"covariates": ["z"], "harmonics": 1, "period": 5, "site_effects": effects},
    }
    return ta.StateSpaceModel(dynamics or ta.AR1(0.9 * each, each), sites=sites, **(own | parts))


def record(*shape):
    y, z, sd = torch.tensor(np.random.default_rng(1).uniform(0.5, 2, (3, *shape)))
    return y.where(z < 1.8, torch.nan), z, sd


def last(filter, y, z, sd, elapsed=1.0):
    state = filter.initialize(batch=y.shape[1:-1])
    for row, covariate, error_sd in zip(y, z, sd, strict=True):
        state, step = filter(state, row, elapsed, error_sd=error_sd, covariates={"z": covariate})
    fitted = filter.fitted(state, covariates={"z": z[-1]})
    withheld = filter.predictive(state, y[-1], sd[-1], covariates={"z": z[-1]})
    moments = [table for each in (filter.marginals(state), fitted, withheld) for table in (each.mean, each.sd)]
    return state, step, torch.stack([*moments, step.innovation.residual[..., 0, :]])


@pytest.mark.parametrize("dynamics", [None, ta.Drift(SITES, 0.8, 2, [1, 0], 0.3)], ids=["AR1", "Drift"])
def test_one_tile_is_the_exact_filter(dynamics):
    model, data = model_with(dynamics=dynamics, transform="sqrt"), record(6, 2, 40)
    exact, local = ta.KalmanFilter(model), ta.LocalKalmanFilter(model, tile_size=40)
    (state, step, right), (own_state, own_step, found) = (last(each, *data, elapsed=2.0) for each in (exact, local))
    torch.testing.assert_close(found, right, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(own_step.log_likelihood, step.log_likelihood, rtol=1e-6, atol=0)
    for name, row in local.summary(own_state).items():
        torch.testing.assert_close(row, exact.summary(state)[name], rtol=1e-5, atol=1e-6)


def test_each_site_has_the_exact_posterior_given_the_readings_in_its_tile(monkeypatch):
    monkeypatch.setattr("torchassim.filters.local_kalman.tiles_at_once", lambda *_: 5)
    model, (y, z, sd) = model_with(), record(6, 40)
    local = ta.LocalKalmanFilter(model, tile_size=12)
    found = last(local, y, z, sd, elapsed=1.5)[2]
    tiles = list(zip(local.tile_sites, local.own, strict=True))
    for sites, own in [*tiles[::4], tiles[-1]]:
        in_tile = torch.isin(torch.arange(40), sites)
        right = last(ta.KalmanFilter(model), y.where(in_tile, torch.nan), z, sd, elapsed=1.5)[2]
        torch.testing.assert_close(found[:, sites[own]], right[:, sites[own]], rtol=1e-6, atol=1e-6)


def test_it_stays_right_where_readings_crowd_at_a_pole():
    lon, lat = (each.ravel() for each in np.meshgrid(np.arange(0, 360, 6), np.arange(60, 90, 4)))
    model = ta.StateSpaceModel(
        ta.AR1(0.7), ta.Diagonal(0.07), "stationary", ta.Exponential(50, 3000), sites=ta.Sphere(lon, lat)
    )
    twin, found = ta.simulate(model, 2, missing=0.2), []
    for filter in ta.KalmanFilter(model), ta.LocalKalmanFilter(model):
        state = filter.initialize()
        for y in twin.values:
            state, _ = filter(state, y)
        found.append(filter.marginals(state))
    exact, local = found
    assert ((local.mean - exact.mean).abs() < 0.5 * local.sd).all()
    assert ((local.sd > 0.999 * exact.sd) & (local.sd < 1.05 * exact.sd)).all()


def test_tiles_own_each_site_once_and_keep_to_one_variable():
    sites = ta.Plane(np.concatenate([SITES.coordinates, np.zeros((9, 2))]))
    sites.variable_index = (torch.arange(49) >= 20).long()
    for size, core in (12, 3), (8, 8), (30, 7), (1, 1):
        index, own = tiling(sites, size, core)
        assert sorted(index[own].tolist()) == list(range(49))
        assert index.shape[1] <= size and all(len(set(tile)) == len(tile) for tile in index.tolist())
        assert (sites.variable_index[index] == sites.variable_index[index[:, :1]]).all()


def test_a_run_resumes_holds_out_and_forecasts(tmp_path):
    model = model_with(regression={"site_effects": ta.Exponential(0.5, 3)})
    y = record(8, 40)[0]

    def run(filter, cycles, out):
        data = ta.Observations(y[:cycles], sites=SITES).hold_out(0.2)
        return ta.assimilate(filter, data, out and tmp_path / out, forecast=2, progress=False)

    run(ta.LocalKalmanFilter(model, tile_size=32), 5, "run")
    resumed, whole = (run(ta.LocalKalmanFilter(model, tile_size=32), 8, out) for out in ("run", None))
    assert resumed.resumed_from_cycle == 5
    xr.testing.assert_equal(resumed.to_xarray(), whole.to_xarray())
    exact = run(ta.KalmanFilter(model), 8, None)
    assert whole.scores["holdout_rmse"] == pytest.approx(exact.scores["holdout_rmse"], rel=0.05)
    ours, right = whole.to_xarray(), exact.to_xarray()
    assert (abs(ours["forecast_mean"] - right["forecast_mean"]) < 0.3 * right["forecast_spread"]).all()


def test_it_follows_changed_and_trained_numbers_and_values_by_run():
    length = torch.nn.Parameter(torch.tensor(2.0).double())
    model = model_with(regression=None, model_error=ta.Exponential(ta.LogNormal(1, 1), length))
    gradients, y = [], record(40)[0]
    for filter in (
        kind(model, {"model_error.variance": [1.0, 3.0]}) for kind in (ta.KalmanFilter, ta.LocalKalmanFilter)
    ):
        with torch.no_grad():
            length.fill_(5)
            filter(filter.initialize(), y)
            length.fill_(2)
            plain = filter(filter.initialize(), y)[1].log_likelihood
        tracked = filter(filter.initialize(), y)[1].log_likelihood
        torch.testing.assert_close(plain, tracked.detach())
        gradients += torch.autograd.grad(tracked.sum(), length)
    torch.testing.assert_close(*gradients)
    assert filter.float()(filter.initialize(), y)[0].mean.dtype == torch.float32


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"dynamics": ta.Linear(0.5 * np.eye(40))}, "AR1 or Drift"),
        ({"operator": ta.Selection(range(40))}, "no operator"),
        ({"observation_error": ta.Exponential(1, 1)}, "Diagonal observation_error"),
        ({"model_error": ta.Diagonal(ta.Periodic([1, 2]))}, "vary in time"),
        ({"model_error": ta.Diagonal(ta.LogNormal(1, 1))}, "BatchLaplace"),
    ],
)
def test_it_refuses_what_it_cannot_take(parts, message):
    with pytest.raises(ValueError, match=message):
        ta.LocalKalmanFilter(model_with(**parts))


def test_a_tile_without_readings_is_a_caution_under_a_flat_prior():
    local = ta.LocalKalmanFilter(model_with(ta.Line(40), regression={}), tile_size=8)
    state, _ = local(local.initialize(), torch.ones(40).where(torch.arange(40) < 20, torch.nan))
    assert "do not determine" in local.cautions(state)[0]
    assert local.summary(state)["regression.intercept"].isfinite().all()
