"""The models of time series analysis, with their vague starts, exact readings and gaps."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def smooth(method, data, **options):
    return ta.assimilate(method, data, progress=False, **options).to_xarray()


def sds(covariances):
    return np.diagonal(covariances).clip(0) ** 0.5


@pytest.mark.parametrize("vague", [1e6, 1e10, 1e16])
def test_a_vague_start_gives_the_exact_diffuse_smoother(vague):
    generator, variances = np.random.default_rng(3), [2e-3, 1e-3, 1e-5, 5e-4]
    y = 3 + 0.01 * np.arange(45) + np.tile([0.2, 0.1, -0.3], 15) + generator.normal(0, 0.04, 45)
    y[[1, 20]] = np.nan
    right = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=3, use_exact_diffuse=True).smooth(variances)
    model = ta.StateSpaceModel(
        ta.Linear([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0]]),
        ta.Diagonal(variances[0]),
        ta.Initial(0, ta.Diagonal(vague)),
        ta.Diagonal([*variances[1:], 0]),
        ta.MatrixOperator([[1, 0, 1, 0]]),
    )
    found = smooth(ta.KalmanSmoother(model), y)
    np.testing.assert_allclose(found["smoothed_mean"], right.smoothed_state.T, atol=1e-5)
    np.testing.assert_allclose(found["smoothed_spread"], sds(right.smoothed_state_cov), rtol=1e-4)
    np.testing.assert_allclose(found["spread"][6:], sds(right.filtered_state_cov)[6:], rtol=1e-4)


def test_gaps_in_an_autoregression_that_is_read_without_error():
    y = np.random.default_rng(0).normal(size=40).cumsum() / 3
    y[[5, 11, 12, 13, 30]] = np.nan
    right = sm.tsa.SARIMAX(y, order=(2, 0, 0)).smooth([0.9, -0.4, 0.5])
    model = ta.StateSpaceModel(
        ta.Linear([[0.9, -0.4], [1, 0]]), ta.Diagonal(0.0), "climatology", ta.Diagonal([0.5, 0]), ta.Selection([0])
    )
    found = smooth(ta.KalmanSmoother(model), y)
    np.testing.assert_allclose(found["smoothed_mean"][:, 0], right.smoothed_state[0], atol=1e-7)
    np.testing.assert_allclose(found["smoothed_spread"][:, 0], sds(right.smoothed_state_cov)[:, 0], atol=1e-6)
    assert float(found["log_likelihood"].sum()) == pytest.approx(right.llf)


def test_a_coefficient_that_varies_in_time_acts_on_the_variance_too():
    model = ta.StateSpaceModel(
        ta.AR1(ta.Periodic([0.5, 2.0])), ta.Diagonal(1), ta.Initial(1, ta.Diagonal(4)), ta.Diagonal(1), sites=1
    )
    found = smooth(ta.KalmanFilter(model), [[np.nan], [np.nan], [np.nan], [0.0]])
    np.testing.assert_allclose(found["mean"][:3, 0], [0.5, 1, 0.5])
    np.testing.assert_allclose(found["spread"][:3, 0] ** 2, [2, 9, 3.25])


@pytest.mark.parametrize("gap", [30, 30.0001, 30.4])
def test_a_long_gap_ends_at_the_stationary_spread_whether_or_not_it_is_whole(gap):
    flow = ta.Flow(lambda x: -0.5 * x, 1.0, 0.25)
    model = ta.StateSpaceModel(flow, ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(2), sites=1)
    enkf = ta.Filter(model, 20_000)
    state, _ = enkf(enkf.initialize(), [np.nan], elapsed=gap)
    assert float(state.members.std()) == pytest.approx((2 / (1 - np.exp(-1))) ** 0.5, rel=4 / 40_000**0.5)


def test_the_backward_pass_improves_a_component_in_tiny_units():
    units = torch.tensor([1e5, 1e-7], dtype=torch.float64)
    noise = ta.Diagonal(units**2)
    model = ta.StateSpaceModel(ta.AR1(0.9), noise, ta.Initial(0, noise), noise, sites=2)
    data = ta.simulate(model, 20)
    found, right = smooth(ta.Smoother(model, 4000), data), smooth(ta.KalmanSmoother(model), data)
    np.testing.assert_allclose(found["smoothed_spread"], right["smoothed_spread"], rtol=0.06)
    assert (abs(found["smoothed_mean"] - right["smoothed_mean"]) / right["smoothed_spread"]).max() < 0.15


@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.ETKF()])
def test_the_backward_pass_through_a_perfect_model_that_forgets_a_direction(analysis):
    dynamics, start = ta.Linear([[0.6, 0.3], [0.3, 0.6]]), ta.Initial(0, ta.Diagonal(4))
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(1), start, operator=ta.Selection([0]))
    data = ta.simulate(model, 80)
    found, right = smooth(ta.Smoother(model, 2000, analysis=analysis), data), smooth(ta.KalmanSmoother(model), data)
    np.testing.assert_allclose(found["smoothed_spread"], right["smoothed_spread"], rtol=0.1)
    assert (abs(found["smoothed_mean"] - right["smoothed_mean"]) / right["smoothed_spread"]).max() < 0.2


def test_the_exact_filter_warns_when_its_gradient_loses_digits():
    dynamics = ta.Linear(torch.nn.Parameter(torch.tensor([[1.0, 1], [0, 1]])))
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1e6)), operator=ta.Selection([0]))
    kalman = ta.KalmanFilter(model).float()
    with pytest.warns(UserWarning, match="gradients lose their digits"):
        kalman(kalman.initialize(), [0.0])


def series(count=60):
    """A trend, a season of four, two covariates and gaps, of which some fall in the diffuse period."""
    generator = np.random.default_rng(5)
    x, time = generator.normal(size=(count, 2)) + np.array([0, 50]), np.arange(count)
    y = (
        100
        + 0.05 * time
        + np.array([0.3, -0.1, -0.4, 0.2])[time % 4]
        + x @ [0.5, -0.2]
        + generator.normal(0, 0.1, count)
    )
    y[[1, 2, 20, 21, 22, count - 1]] = np.nan
    return y, x


def structural(variances, **parts):
    matrix = np.zeros((5, 5))
    matrix[:2, :2], matrix[2, 2:], matrix[3, 2], matrix[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    errors = ta.Diagonal(variances[0]), "diffuse", ta.Diagonal([*variances[1:], 0, 0])
    return ta.StateSpaceModel(ta.Linear(matrix), *errors, ta.MatrixOperator([[1, 0, 1, 0, 0]]), **parts)


@pytest.mark.parametrize(("count", "unit"), [(60, 1), (600, 1), (60, 1e9), (60, 1e-9)])
def test_trend_season_and_regression_from_a_diffuse_start(count, unit):
    (y, x), variances = series(count), np.array([1e-2, 1e-3, 1e-5, 1e-3])
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, exog=x, mle_regression=False, use_exact_diffuse=True)
    right, ahead = peer.smooth(variances), x[:3] + 1
    model = structural((variances * unit**2).tolist(), regression=ta.Regression(["a", "b"], intercept=False))
    covariates = dict(zip("ab", np.r_[x, ahead].T, strict=True))
    result = ta.assimilate(
        ta.KalmanSmoother(model), ta.Observations(y * unit, covariates={"a": x[:, 0], "b": x[:, 1]}), progress=False
    )
    found = result.to_xarray()
    np.testing.assert_allclose(found["smoothed_mean"] / unit, right.smoothed_state[:5].T, atol=1e-6)
    # Its smoothed variances lose digits in the diffuse period.
    np.testing.assert_allclose(found["smoothed_spread"] / unit, sds(right.smoothed_state_cov)[:, :5], rtol=1e-3)
    np.testing.assert_allclose(found["spread"][12:] / unit, sds(right.filtered_state_cov)[12:, :5], rtol=1e-5)
    assert np.isinf(found["spread"][0]).all() and np.isnan(found["innovation"][:5]).all()
    free = np.isfinite(y).sum() - 7
    assert result.scores["log_likelihood"] + free * np.log(unit) == pytest.approx(right.llf, abs=1e-5)
    for name, mean, sd in zip("ab", right.smoothed_state[5:, -1], sds(right.filtered_state_cov)[-1, 5:], strict=True):
        posterior = result.parameters[f"regression.{name}"]
        assert [posterior["mean"] / unit, posterior["sd"] / unit] == pytest.approx([mean, sd], rel=1e-6)

    longer = ta.Observations(np.r_[y[:-1], [np.nan] * 4] * unit, covariates=covariates)
    ahead_found, forecast = smooth(ta.KalmanFilter(model), longer, forecast=4), right.get_forecast(3, exog=ahead)
    np.testing.assert_allclose(ahead_found["forecast_fitted_mean"][1:, 0] / unit, forecast.predicted_mean, rtol=1e-8)
    signal = (forecast.var_pred_mean - variances[0]) ** 0.5
    np.testing.assert_allclose(ahead_found["forecast_fitted_spread"][1:, 0] / unit, signal, rtol=1e-5)


def test_harmonics_and_a_trend_with_autoregressive_errors_are_generalised_least_squares():
    """A year's harmonics are all but collinear over the first days, and the covariate is a date in seconds."""
    time, generator = np.arange(1, 401), np.random.default_rng(0)
    waves = [wave(2 * np.pi * i * time / 365.25) for i in (1, 2) for wave in (np.cos, np.sin)]
    date = 1.7e9 + 86400.0 * (time + 20 * generator.normal(size=400))
    design = np.column_stack([time**0, date, time, *waves])
    y = design @ [1e5, 1e-6, 0.01, 3, -2, 1, 0.5] + generator.normal(size=400)
    seen = generator.random(400) > 0.1
    covariance = 0.7 ** abs(time[:, None] - time) * 0.5 / (1 - 0.7**2) + 0.3 * np.eye(400)
    centred = design - np.eye(7)[1] * 1.7e9  # which spares the peer
    right = sm.GLS(y[seen], centred[seen], covariance[np.ix_(seen, seen)]).fit()
    regression = ta.Regression(["date"], harmonics=2, period=365.25, trend=True)
    model = ta.StateSpaceModel(
        ta.AR1(0.7), ta.Diagonal(0.3), "stationary", ta.Diagonal(0.5), sites=1, regression=regression
    )
    result = ta.assimilate(
        ta.KalmanFilter(model), ta.Observations(np.where(seen, y, np.nan), covariates={"date": date}), progress=False
    )
    found = np.array([[each["mean"], each["sd"]] for each in result.parameters.values()])[1:]
    sd = np.diag(right.normalized_cov_params)[1:] ** 0.5
    assert np.abs((found[:, 0] - right.params[1:]) / sd).max() < 1e-3
    np.testing.assert_allclose(found[:, 1], sd, rtol=1e-4)


def test_the_variances_beside_a_diffuse_start_are_those_of_maximum_likelihood():
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    right = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False, pgtol=1e-10).params
    errors = [ta.Diagonal(ta.LogNormal(5000, 4)) for _ in "rq"]
    model = ta.StateSpaceModel(ta.AR1(1), errors[0], "diffuse", errors[1], sites=1)
    found = ta.assimilate(ta.KalmanFilter(model, learners=[ta.Laplace()]), y, progress=False).parameters
    medians = [found[f"{part}_error.variance"]["q500"] for part in ("observation", "model")]
    assert medians == pytest.approx(right, rel=0.08)  # the priors pull by a tenth of an sd


def test_an_intercept_beside_a_diffuse_level_is_named():
    model = structural([1e-2, 1e-3, 1e-5, 1e-3], regression=ta.Regression())
    result = ta.assimilate(ta.KalmanFilter(model), series()[0], progress=False)
    assert any("do not determine regression.intercept, the diffuse start" in each for each in result.cautions)
    alone = smooth(ta.KalmanFilter(structural([1e-2, 1e-3, 1e-5, 1e-3])), series()[0])["mean"][12:]
    np.testing.assert_allclose(result.to_xarray()["fitted_mean"][12:, 0], alone[:, 0] + alone[:, 2], atol=1e-6)
