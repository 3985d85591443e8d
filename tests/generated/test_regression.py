"""Regressions, transforms, sums and the stationary and diffuse starts, each beside all the other parts."""

import numpy as np
import pytest
import torch
from generated.cases import EXACT, MEANS, MORE, generate, with_spread
from generated.methods import ANALYSES
from generated.oracle import WIDE, Joint, Normal
from generated.running import assimilate, estimates, seeds, tables
from scipy.stats import norm

import torchassim as ta

PARTS = MEANS | MORE
Z, WEIGHTS = np.linspace(-12, 12, 4801), norm.pdf(np.linspace(-12, 12, 4801)) * 0.005
COPIES = 20


def on_readings_scale(case, normals):
    """The mean and sd, by quadrature; NaN where the data leave a value open, or nearly so."""
    mean, sd = (np.array(each) for each in zip(*((normal.mean, normal.sd) for normal in normals), strict=True))
    mean, sd = np.where(sd < 100, [mean, sd], np.nan)
    if (kind := case.parts["transform"]) is None:
        return mean, sd
    z = mean[..., None] + np.where(sd < 3, sd, np.nan)[..., None] * Z
    y = case.untransformed(z if kind == "log" else z.clip(0))
    return y @ WEIGHTS, np.sqrt((y - (y @ WEIGHTS)[..., None]) ** 2 @ WEIGHTS)


def answers(case, run):
    joint, values, kind = Joint(case, run), case.values[:, run], case.parts["transform"]
    posteriors = [joint.given(values[: cycle + 1]) for cycle in range(len(values))]
    is_field = case.parts["operator"] == "all" and case.mean is not None and case.parts["dynamics"] != "function"
    is_read = case.parts["operator"] in ("all", "Selection", "Interpolation")
    is_read = is_read and (case.mean is None or case.parts["dynamics"] == "function")
    plain, found = case.replace(parts=case.parts | {"transform": None}), {}
    for prefix, known in ("", posteriors), ("smoothed_", posteriors[-1:] * len(values)):
        states, signals = ([p(x) for p, x in zip(known, each, strict=True)] for each in (joint.states, joint.signals))
        field = on_readings_scale(case if is_field or is_read else plain, signals if is_field else states)
        found[f"{prefix}mean"], found[f"{prefix}spread"] = field
        if case.mean is not None or kind:
            found[f"{prefix}fitted_mean"], found[f"{prefix}fitted_spread"] = on_readings_scale(case, signals)
    slopes = {None: 0 * values, "log": -values, "sqrt": -np.log(2 * np.abs(values))}[kind]
    jacobian, rows = np.nansum(slopes), np.zeros((0, joint.is_flat.sum()))
    for reading, own in zip(joint.readings, slopes, strict=True):  # each flat direction uses up a reading
        before, rows = (
            np.linalg.matrix_rank(rows) if rows.size else 0,
            np.r_[rows, reading.loadings[~np.isnan(own)][:, joint.is_flat]],
        )
        jacobian -= (
            (np.linalg.matrix_rank(rows) - before) * np.nanmean(own) if rows.size and not np.isnan(own).all() else 0
        )
    total = posteriors[-1].log_likelihood + joint.is_flat.sum() * np.log(WIDE) + jacobian
    is_determined = (
        posteriors[-1](Normal(np.zeros(joint.is_flat.sum()), np.diag(joint.is_flat)[joint.is_flat])).sd < 1e-3
    )
    coefficients = {f"regression.{name}": posteriors[-1](each) for name, each in joint.coefficients.items()}
    return found, total if is_determined.all() else None, coefficients


def assert_exact(case):
    result = assimilate(ta.KalmanSmoother(case.model()), case.data())
    for run in range(case.runs):
        fields, total, coefficients = answers(case, run)
        for name, found in tables(result, fields).items():
            known = ~np.isnan(fields[name])
            np.testing.assert_allclose(found[run][known], fields[name][known], 2e-5, 2e-5, err_msg=f"{name} of {case}")
        if total is None:
            assert any("do not determine" in each for each in result.cautions), case
            continue
        assert tables(result, ["log_likelihood"])["log_likelihood"][run].sum() == pytest.approx(total, abs=1e-5), case
        for name, right in coefficients.items():
            found = [estimates(result, statistic)[name][run].ravel() for statistic in ("mean", "sd")]
            np.testing.assert_allclose(found, [right.mean, right.sd], 1e-5, 1e-5, err_msg=f"{name} of {case}")


@pytest.mark.parametrize("seed", seeds(30, 150))
def test_exact_filter_and_smoother(seed):
    assert_exact(generate(seed, cycles=10, **EXACT | PARTS))


@pytest.mark.parametrize("seed", seeds(0, 6))
def test_a_record_ten_times_as_long(seed):
    parts = {"runs": 1, "dynamics": ("AR1", "AR1 by site"), "regression": MEANS["regression"][1:]}
    assert_exact(generate(500 + seed, cycles=100, **EXACT | PARTS | parts))


@pytest.mark.parametrize("seed", seeds(3, 20))
def test_a_tile_that_holds_every_site(seed):
    parts = {"dynamics": ("AR1", "AR1 by site"), "operator": "all", "observation_error": "Diagonal", "clock": None}
    case = generate(seed, cycles=10, **PARTS | parts | {"start": MORE["start"][:4]})
    result = assimilate(ta.LocalKalmanFilter(case.model()), case.data())
    for run in range(case.runs):
        for name, found in tables(result, ["mean", "spread"]).items():
            right = answers(case, run)[0][name]
            np.testing.assert_allclose(found[run][~np.isnan(right)], right[~np.isnan(right)], 2e-5, 2e-5, err_msg=case)


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_the_mode_of_the_whole_record(seed):
    """`factor` multiplies Q, and has a standard normal logarithm."""
    parts = {"runs": 1, "model_error": ("Diagonal", "Matern"), "regression": ("covariates", "all terms")}
    case = generate(seed, cycles=15, **EXACT | PARTS | parts | {"start": MORE["start"][:4]})
    model = case.model(model_error=case.model_error.stated(ta.Unknown("factor", ta.LogNormal(1, 1))))
    found = assimilate(ta.BatchLaplace(model), case.data()).parameters["factor"]
    z, sd = np.log(found["q500"]), np.log(found["q975"] / found["q025"]) / 3.92
    low, middle, high = (
        answers(case.scaled(np.exp(at), ["model_error"]), 0)[1] - at**2 / 2 for at in (z - 0.05, z, z + 0.05)
    )
    curvature = (2 * middle - low - high) / 0.05**2
    assert abs(high - low) / 0.1 / curvature < 0.2 * sd and sd == pytest.approx(curvature**-0.5, rel=0.1), case


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_predictions_at_a_held_out_site(seed):
    case = generate(seed, cycles=10, **EXACT | PARTS | {"runs": 1, "error_sd": False, "operator": "all"})
    found = tables(assimilate(ta.KalmanFilter(case.model()), case.data().hold_out(["0"])), ["holdout_rmse"])
    joint, values = Joint(case), case.values[:, 0].copy()
    held, values[:, 0] = case.untransformed(values[:, 0].copy()), np.nan
    means = on_readings_scale(case, [joint.given(values[: t + 1])(y) for t, y in enumerate(joint.readings)])[0][:, 0]
    known = ~np.isnan(means)
    np.testing.assert_allclose(found["holdout_rmse"][0][known], np.abs(means - held)[known], 1e-4, 1e-4, err_msg=case)


@pytest.mark.parametrize("seed", seeds(1, 8))
@pytest.mark.parametrize("name", [name for name in ANALYSES if ANALYSES[name][0].is_kalman])
def test_ensemble_filters(name, seed):
    """The mean of independent runs is within its Monte Carlo error, and a bias of order 1 / members, of the answer."""
    (analysis, allowed), members = ANALYSES[name], 1000
    parts = {"regression": MEANS["regression"][1:], "start": MORE["start"][:4], "transform": (None, None, "sqrt")}
    case = with_spread([seed, len(name)], cycles=10, **PARTS | parts | allowed)
    method = ta.Filter(case.model(), members, analysis, ta.GaspariCohn(1e6) if name == "LETKF" else None)
    result = assimilate(method, case.data(COPIES))
    for run in range(case.runs):
        (fields, total, coefficients), runs = answers(case, run), slice(run * COPIES, (run + 1) * COPIES)
        found = tables(result, [*(each for each in fields if "smoothed" not in each), "log_likelihood"])
        # The noise of a likelihood grows with the misfit, which is large where a transform has folded the readings.
        totals = found.pop("log_likelihood").sum(1)
        checks = {"log_likelihood": (totals, total, 3 + abs(total) / 10)} if total else {}
        checks |= {key: (found[key], fields[key], fields[key.replace("mean", "spread")]) for key in found}
        for key, right in coefficients.items() if total else ():
            checks[key] = estimates(result)[key].reshape(-1, len(right.mean)), right.mean, right.sd
            checks[f"sd of {key}"] = estimates(result, "sd")[key].reshape(-1, len(right.mean)), right.sd, right.sd
        for key, (copies, right, sd) in checks.items():
            copies = np.where(np.isnan(right), np.nan, copies[runs])
            error = copies.std(0, ddof=1) / COPIES**0.5
            excess = np.abs(copies.mean(0) - right) - 6 * error - 20 * sd / members - 1e-4
            assert np.nanmax(excess) < 0, f"{key} of {case}"
            assert np.nanmedian(error - 0.03 * sd) < 1e-6, f"{key} of {case} is too noisy to show anything"


@pytest.mark.parametrize("seed", seeds(3, 20))
@pytest.mark.parametrize("kind", ["exact", "ensemble"])
def test_forecasts_and_their_members(kind, seed):
    """The last three rows have covariates and no readings. A total over their times and sites needs joint draws."""
    parts = {"runs": 1, "times": "regular", "transform": None, "regression": MEANS["regression"][1:], "gaps": False}
    case = with_spread(seed, cycles=13, **EXACT | PARTS | parts | {"start": MORE["start"][:4]})
    case.values[-3:], count = np.nan, 4000
    method = ta.KalmanFilter(case.model()) if kind == "exact" else ta.Filter(case.model(), count)
    data = case.data()
    if not data.covariates:
        data = ta.Observations(data.values[:-3], error_sd=None if data.error_sd is None else data.error_sd[:-3])
    run = assimilate(method, data, forecast=3, forecast_members=count).to_xarray()
    fields, joint = answers(case, 0)[0], Joint(case)
    for name in "mean", "spread", "fitted_mean", "fitted_spread":
        sd = fields[name.replace("mean", "spread")][-3:]
        assert (
            np.abs(run[f"forecast_{name}"].values - fields[name][-3:])
            <= sd * (1e-5 if kind == "exact" else 0.15) + 1e-5
        ).all(), case
    signals = joint.signals[-3:]
    total = joint.given(case.values[:, 0])(
        Normal(sum(s.mean.sum(keepdims=True) for s in signals), sum(s.loadings.sum(0, keepdims=True) for s in signals))
    )
    totals, error = run["forecast_fitted_members"].values.sum((0, 2)), (5 if kind == "exact" else 10) / count**0.5
    assert abs(totals.mean() - total.mean[0]) < error * total.sd[0], case
    assert totals.std() == pytest.approx(total.sd[0], rel=error), case


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_gradients_of_the_likelihood(seed):
    parts = {"model_error": "Exponential", "observation_error": "Diagonal", "regression": "all terms"}
    case = generate(seed, cycles=10, **EXACT | MEANS | parts | {"runs": 1, "times": "regular", "start": MORE["start"]})
    scale, data = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), case.data()
    model = case.model(model_error=case.model_error.stated(ta.Unknown("scale", ta.LogNormal(1, 1))))
    kalman, total = ta.KalmanFilter(model, {"scale": scale}), 0
    state = kalman.initialize()
    for cycle, y in enumerate(data.values):
        covariates = {name: table[cycle % len(table)] for name, table in data.covariates.items()}
        state, step = kalman(
            state, y, error_sd=None if data.error_sd is None else data.error_sd[cycle], covariates=covariates
        )
        total = total + step.log_likelihood
    up, down = (answers(case.scaled(1 + each, ["model_error"]), 0)[1] for each in (1e-3, -1e-3))
    assert torch.autograd.grad(total, scale)[0].item() == pytest.approx((up - down) / 2e-3, abs=1e-3), case
