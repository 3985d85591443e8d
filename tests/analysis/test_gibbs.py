import numpy as np
import pytest
import real_data
import torch
from scipy import stats
from support import REAL_DATA, axis, needs_real_data, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta

SD, PRIOR = 0.5, stats.multivariate_normal([0.2, 0.2], [[1, 0.8], [0.8, 1]])


def rain_density(y, x, power=3):
    return (
        stats.norm(x, SD).cdf(0) if y == 0 else stats.norm(x, SD).pdf(y ** (1 / power)) * y ** (1 / power - 1) / power
    )


CASES = {
    "student": (ta.StudentT(2), [0.3, 6.0], lambda y, x: stats.t(2, x, SD).pdf(y)),
    "rain": (ta.Threshold(3), [0.0, 2.0], rain_density),
    "dry": (ta.Threshold(3), [0.0, 0.0], rain_density),
    "binary": (ta.Threshold(binary=True), [1.0, 0.0], lambda y, x: stats.norm.cdf((2 * y - 1) * x / SD)),
}


def two_sites(measurement):
    return ta.StateSpaceModel(
        ta.AR1(0, 0.2), ta.Diagonal(SD**2), ta.Initial(0, ta.Diagonal(0)), ta.Full(PRIOR.cov), None, 2, measurement
    )


@pytest.mark.parametrize("analysis", [ta.Gibbs(12), ta.SIR()], ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_and_likelihood_match_quadrature(case, analysis):
    measurement, y, density = CASES[case]
    grid = torch.cartesian_prod(axis(-6, 8, 281), axis(-6, 8, 281)).numpy()
    weights = PRIOR.pdf(grid) * density(y[0], grid[:, 0]) * density(y[1], grid[:, 1])
    mean, sd = np.average(grid, 0, weights), np.cov(grid.T, aweights=weights).diagonal() ** 0.5
    enkf = ta.Filter(two_sites(measurement), 4000 if isinstance(analysis, ta.Gibbs) else 100_000, analysis)
    state, log_likelihood = run(enkf, tensor([y]))
    np.testing.assert_allclose(state.mean, mean, atol=4 * sd.max() / 4000**0.5)
    np.testing.assert_allclose(enkf.marginals(state).sd, sd, rtol=0.07)
    assert log_likelihood.item() == pytest.approx(np.log(weights.sum() * 0.05**2), abs=0.1)


@pytest.mark.parametrize("case", ["student", "rain", "binary"])
def test_simulated_readings_follow_the_density(case):
    measurement, _, density = CASES[case]
    readings = measurement.draw(torch.full((40_000,), 0.2, dtype=torch.float64), tensor(SD**2), random())
    edges = axis(0.1, 0.9, 400).numpy()
    inside = 0 if case == "binary" else np.trapezoid([density(y, 0.2) for y in edges], edges)
    assert ((readings > 0.1) & (readings < 0.9)).double().mean().item() == pytest.approx(inside, abs=0.01)
    assert (readings == 0).double().mean().item() == pytest.approx(
        0 if case == "student" else density(0, 0.2), abs=0.01
    )


def test_gibbs_learns_an_unknown_power_with_the_jacobian_in_it():
    model = ta.StateSpaceModel(
        ta.AR1(0, 0.2), ta.Diagonal(0.25), "climatology", ta.Diagonal(1), None, 6, ta.Threshold(ta.Uniform(1, 6))
    )
    values, powers = with_gaps(ta.simulate(model, 30, truth={"measurement.power": 3}).values), axis(1, 6, 500).numpy()
    wet = values[values > 0].numpy()[:, None]
    weights = np.exp(
        (stats.norm(0.2, 1.25**0.5).logpdf(wet ** (1 / powers)) + np.log(wet ** (1 / powers - 1) / powers)).sum(0)
    )
    mean = np.average(powers, weights=weights)
    enkf = ta.Filter(model, 10, ta.Gibbs(1))
    found = enkf.summary(run(enkf, values)[0])["measurement.power"]
    np.testing.assert_allclose(found[:2], [mean, np.average((powers - mean) ** 2, weights=weights) ** 0.5], atol=0.01)


def test_the_weights_find_the_bad_station():
    model = transect(
        8, model_error=ta.Exponential(2, 8), observation_error=ta.Diagonal(0.1), measurement=ta.StudentT(4)
    )
    values = with_gaps(ta.simulate(model, 20).values, 0.1)
    values[:, 5] += 15
    weights = ta.assimilate(ta.Filter(model, 40, ta.Gibbs()), values, progress=False).to_xarray()["observation_weight"]
    assert (weights.isnull() == values.isnan().numpy()).all()
    assert (weights.mean("time") < 0.1).values.tolist() == [site == 5 for site in range(8)]


def test_huber_treats_a_gross_error_as_one_at_the_clip():
    model = two_sites(None)
    limit = 0.2 + 2 * 1.25**0.5
    clipped, plain = (
        run(ta.Filter(model, 6, each), tensor([[0.5, y]]))[0].members for each, y in ((ta.Huber(2), 90), (None, limit))
    )
    assert_close(clipped, plain)


def test_impossible_readings_and_models_are_refused():
    with pytest.raises(ValueError, match="one is -1"):
        ta.assimilate(ta.Filter(two_sites(ta.Threshold(2)), 4, ta.Gibbs()), tensor([[1, -1]]))
    with pytest.raises(ValueError, match="needs a Diagonal"):
        transect(observation_error=ta.Exponential(1, 1), measurement=ta.StudentT(3))


@needs_real_data
@pytest.mark.filterwarnings("ignore::UserWarning")
class TestOnRealData:
    def test_student_t_shrugs_off_gross_errors_in_ozone(self):
        crps = real_data.outliers(REAL_DATA / "ozone", cycles=15, members=40)
        assert crps["spoilt, StudentT"] < 1.05 * crps["clean, Gaussian"] < crps["spoilt, Gaussian"]

    @pytest.mark.slow
    def test_threshold_beats_the_gaussian_filter_on_rain(self):
        found = real_data.rain(REAL_DATA / "precipitation", training=40, cycles=200, every=3)
        assert all(ours < theirs for ours, theirs in zip(found["Threshold"], found["Gaussian"], strict=True))


@pytest.mark.parametrize("df", [1, 4, 100])
def test_the_student_stand_in_has_the_right_density_at_any_distance(df):
    y = tensor([0, 0.3, 5, 1e3] + [1e7] * (df < 100))
    found = ta.StudentT(df).site(y, tensor(0), tensor(0), tensor(0.25)).log_density
    np.testing.assert_allclose(found, stats.t(df, 0, 0.5).logpdf(y), atol=0.01, rtol=1e-3)
