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
