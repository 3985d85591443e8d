"""The baselines against plain NumPy, and the cautions that compare a run with them and with its own readings."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.stats import norm
from support import REAL_DATA, needs_real_data

import torchassim as ta
from torchassim._runtime import disk, memory
from torchassim.results import baselines, kriging, lazy
from torchassim.results.losses import loss

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIGNS = {"baseline": "simple baseline", "persistence": "to persistence", "misses": "misses its", "few": "too few for"}


def field(size=30, coefficient=0.5, length=0.3, noise=0.1, mean=0.0):
    sites = ta.Plane(np.random.default_rng(0).random((size, 2)))
    start, dynamics = ta.Initial(0, ta.Exponential(1.0, length)), ta.AR1(coefficient=coefficient, mean=mean)
    return ta.StateSpaceModel(dynamics, ta.Diagonal(noise), start, ta.Exponential(1.0, length), sites=sites)


def run(filter, data, out=None, **options):
    filter = ta.KalmanFilter(filter) if isinstance(filter, ta.StateSpaceModel) else filter
    return ta.assimilate(filter, data, out, progress=False, **options)


def signs(result):
    return {name for name, words in SIGNS.items() if any(words in caution for caution in result.cautions)}


def ordinary_kriging(points, row, targets, variance, length, nugget):
    """By generalised least squares, where the library borders the matrix."""
    seen = ~np.isnan(row)
    smooth = variance * (1 - nugget) * np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / length)
    inverse = np.linalg.inv(smooth[seen][:, seen] + variance * nugget * np.eye(seen.sum()))
    cross, level = smooth[targets][:, seen], inverse.sum(0) @ row[seen] / inverse.sum()
    left = variance - (cross @ inverse * cross).sum(1) + (1 - cross @ inverse.sum(0)) ** 2 / inverse.sum()
    return level + cross @ inverse @ (row[seen] - level), left**0.5


def scores_of(mean, sd, outcome):
    z = ((outcome - mean) / sd)[present := ~np.isnan(outcome)]
    sd = np.broadcast_to(sd, outcome.shape)[present]
    return {
        "holdout_rmse": np.mean((z * sd) ** 2) ** 0.5,
        "holdout_crps": np.mean(sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)),
        "holdout_coverage95": np.mean(abs(z) <= norm.ppf(0.975)),
    }


def holdout(scores):
    return {name: value for name, value in scores.items() if name.startswith("holdout")}


@pytest.mark.parametrize("local", [False, True])
def test_kriging_is_the_textbook_one_through_gaps(monkeypatch, local):
    kernel, model = kriging.Kernel(1.3, 0.4, 0.1), field(20)
    monkeypatch.setattr(baselines, "fit_kernel", lambda *_: kernel)
    monkeypatch.setattr(kriging, "_MOST_FOR_ALL", 0 if local else 99)
    data = ta.simulate(model, 15, missing=0.3).hold_out(0.25)
    points, every = model.sites.coordinates.numpy(), np.arange(20)
    mean, sd = np.stack([ordinary_kriging(points, row, every, *kernel) for row in data.values.numpy()[3:]], 1)
    expected = scores_of(mean, sd, data.held_out.numpy()[3:])
    assert holdout(run(model, data, burn_in=3).baselines) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("size", "cycles"), [(30, 80), (500, 4)])
def test_the_fitted_kriging_is_as_good_as_that_with_the_true_kernel(size, cycles):
    model = field(size, coefficient=0)
    data = ta.simulate(model, cycles).hold_out(0.3)
    points, every = model.sites.coordinates.numpy(), np.arange(size)
    mean, sd = np.stack([ordinary_kriging(points, row, every, 1.1, 0.3, 1 / 11) for row in data.values.numpy()], 1)
    result = run(model, data)
    assert holdout(result.baselines) == pytest.approx(scores_of(mean, sd, data.held_out.numpy()), rel=0.03)
    assert not signs(result)


def test_a_sample_of_many_held_out_sites_stands_for_them_all(monkeypatch):
    data = ta.simulate(model := field(100), 30).hold_out(0.5)
    whole = run(model, data).baselines
    monkeypatch.setattr(baselines, "_MOST_TARGETS", 30)
    assert run(model, data).baselines == pytest.approx(whole, rel=0.08)


def test_sites_without_geometry_get_the_mean_and_sd_of_their_time():
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(1), sites=12)
    data = ta.simulate(model, 20).hold_out(0.25)
    values, result = data.values.numpy(), run(model, data)
    sd = np.nanstd(values, 1, ddof=1, keepdims=True) * (1 + 1 / 9) ** 0.5
    expected = scores_of(np.nanmean(values, 1, keepdims=True), sd, data.held_out.numpy())
    assert holdout(result.baselines) == pytest.approx(expected)
    assert "spatial mean" in repr(result)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["constant", "one source", "a time without readings", "one cycle", "same place"])
def test_a_poor_record_still_gets_a_baseline(kind):
    values = np.ones((8, 4)) if kind == "constant" else np.random.default_rng(0).normal(size=(8, 4))
    if kind == "a time without readings":
        values[3, 1:] = np.nan
    sites = ta.Line([0.0, 1, 1, 0] if kind == "same place" else 4)
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(1), sites=sites)
    data = ta.Observations(values[:1] if kind == "one cycle" else values)
    result = run(model, data.hold_out(["0", "1", "2"] if kind == "one source" else ["0"]))
    assert np.isfinite(list(holdout(result.baselines).values())).sum() == 3
    np.testing.assert_array_equal(*(result.to_xarray()[f"{x}holdout_rmse"].isnull() for x in ("", "baseline_")))


@pytest.mark.parametrize("streamed", [False, True])
def test_the_one_step_errors_are_over_the_same_readings(monkeypatch, streamed):
    if streamed:
        for module in (disk, lazy):
            monkeypatch.setattr(module, "MOST_BYTES_IN_MEMORY", 0)
        monkeypatch.setattr(memory, "BLOCK_ELEMENTS", 17)
    data = ta.simulate(model := field(5), 30, missing=0.4)
    result = run(model, data, burn_in=2)
    readings, innovation = pd.DataFrame(data.values.numpy()), result.to_xarray()["innovation"].values
    change = (readings - readings.ffill().shift()).to_numpy()[2:]
    assert result.scores["one_step_rmse"] == pytest.approx(np.mean(innovation[2:][~np.isnan(change)] ** 2) ** 0.5)
    assert result.baselines == pytest.approx({"one_step_rmse": np.nanmean(change**2) ** 0.5})

    diffuse = result.to_xarray().compute().copy(deep=True)
    diffuse["innovation"][:10] = np.nan
    series = baselines.baseline_series(diffuse, model, data, baselines.Places.of(model, data))
    np.testing.assert_array_equal(series["one_step_count"][2:], [0] * 8 + [*np.isfinite(change[8:]).sum(1)])
    assert np.isnan(series["baseline_one_step_rmse"].values[:10]).all()


def test_each_variable_is_compared_apart():
    walk, noise = np.random.default_rng(0).normal(size=(2, 60, 3, 4))
    walk = walk.cumsum(0) / 1000
    noise[:, 0, 0] = np.nan
    dims, coords = ("time", "lat", "lon"), {"time": np.arange(60), "lat": [0.0, 1, 2], "lon": [0.0, 1, 2, 3]}
    source = xr.Dataset({"large": (dims, noise), "small": (dims, walk)}, coords)
    data = ta.read_observations(source, variables=["large", "small"]).hold_out(0.3)
    parts = ta.AR1(coefficient=0), ta.Diagonal(0.1), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(0.9)
    result = run(ta.StateSpaceModel(*parts, sites=data.sites), data)
    assert result.scores["one_step_rmse"] < result.baselines["one_step_rmse"]
    assert result.baselines["one_step_rmse.small"] == pytest.approx(1e-3, rel=0.1)
    assert "one-step error of small is" in " ".join(result.cautions)
    assert "one-step error of small" in [axes.get_title("left") for axes in result.plot().axes]


def test_baselines_are_saved_shown_and_selected(tmp_path):
    data = ta.simulate(model := field(8), 10).hold_out(0.3)
    result = run(model, data, tmp_path, scores=["holdout_rmse", "rmse"], replicates=2)
    assert result.baselines == pytest.approx({"holdout_rmse": run(model, data).baselines["holdout_rmse"]})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["baselines"] == ta.Result.load(tmp_path).baselines == result.baselines
    shown = [f"{each['holdout_rmse']:.6g}" for each in (result.scores, result.baselines)]
    assert ["holdout_rmse", *shown, "kriging"] in [line.split() for line in repr(result).splitlines()]

    # As the first release wrote them.
    old = xr.load_dataset(tmp_path / "results.nc")
    old.drop_vars([name for name in old if name.startswith(("baseline_", "one_step"))]).to_netcdf(
        tmp_path / "results.nc"
    )
    (tmp_path / "summary.json").write_text(json.dumps({key: summary[key] for key in summary.keys() - {"baselines"}}))
    loaded = ta.Result.load(tmp_path)
    assert (loaded.baselines, loaded.scores) == ({}, result.scores)
    assert "baseline" not in repr(loaded)
    assert len(loaded.plot().axes) == len(result.plot().axes) - 2


@pytest.mark.parametrize("coefficient", [0, 1])
def test_a_right_model_that_ties_is_silent(coefficient):
    model = field(coefficient=coefficient, noise=1e-4)
    assert not signs(run(model, ta.simulate(model, 60).hold_out(0.2)))


@pytest.mark.parametrize(
    ("truth", "used", "expected"),
    [
        ({}, {"length": 0.01}, {"baseline"}),
        ({"coefficient": 0.95}, {"coefficient": 0}, {"persistence"}),
        ({"coefficient": 0, "noise": 4}, {"coefficient": 0, "noise": 0.1, "length": 30}, {"misses"}),
    ],
)
def test_a_wrong_model_draws_its_caution(truth, used, expected):
    assert signs(run(field(**used), ta.simulate(field(**truth), 60).hold_out(0.2))) == expected


def test_a_loss_must_be_large_and_beyond_chance():
    def ratio(own):
        series = {"holdout_rmse": own, "baseline_holdout_rmse": np.ones(len(own)), "holdout_count": np.ones(len(own))}
        found = xr.Dataset({name: ("time", each) for name, each in series.items()}, attrs={"burn_in": 0})
        return loss(found, "holdout_rmse", "holdout_count")

    assert ratio(np.full(40, 1.2)) == pytest.approx(1.2)
    assert ratio(np.full(40, 1.05)) is ratio(np.r_[50, np.ones(39)]) is ratio(np.full(2, 3.0)) is None


def test_misses_in_one_corner_of_one_cycle_are_found_unless_their_own_error_allows_them():
    parts = ta.AR1(0.5), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(0.1)), ta.Diagonal(0.1)
    model, values = ta.StateSpaceModel(*parts, sites=200), torch.zeros(1, 200).double()
    values[0, :8] = 10
    assert signs(run(model, values)) == {"misses"}
    assert not signs(run(model, ta.Observations(values, error_sd=1 + values)))


@pytest.mark.parametrize(
    ("size", "coefficient", "options", "expected"),
    [
        (130, 0.95, {"members": 100}, True),
        (130, 0.95, {"members": 100, "taper": ta.GaspariCohn(0.3)}, False),
        (130, 0.5, {"members": 40}, False),
        (46, 0.95, {"members": 100}, False),
        (46, 0.5, {"members": 30, "analysis": ta.ETKF()}, True),
    ],
)
def test_too_few_members(size, coefficient, options, expected):
    model = field(size, coefficient, noise=0.05)
    assert ("few" in signs(run(ta.Filter(model, **options), ta.simulate(model, 20).hold_out(0.2)))) == expected


def test_a_small_ensemble_of_a_perfect_chaotic_model_is_healthy():
    model = ta.StateSpaceModel(ta.Lorenz96(), ta.Diagonal(1), {"near_truth": 0.1})
    assert not signs(run(ta.Filter(model, 24, ta.ETKF(), inflation=1.02), ta.simulate(model, 100)))


@needs_real_data
def test_kriging_of_real_stations_is_near_a_fitted_filter():
    data = ta.read_observations(REAL_DATA / "ozone/observations.csv", sites=REAL_DATA / "ozone/stations.csv")
    parts = ta.AR1(0.6, mean=50), ta.Diagonal(19), ta.Initial(50, ta.Diagonal(300)), ta.Exponential(192, 163)
    result = run(ta.StateSpaceModel(*parts, sites=data.sites), data.hold_out(0.2))
    assert holdout(result.baselines) == pytest.approx(holdout(result.scores), rel=0.04)
    assert not signs(result)
