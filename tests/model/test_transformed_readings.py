"""Transformed readings, against SciPy's distributions and quadrature."""

import numpy as np
import pytest
import torch
from generated.running import assimilate
from scipy import integrate, stats

import torchassim as ta


def undone(transform, mean, sd):
    return transform.undone(ta.NormalMarginals(*torch.tensor([[mean], [sd]], dtype=torch.float64)))


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1.0), (-1.0, 0.7), (6.0, 0.5), (1e3, 1e-3)])
@pytest.mark.parametrize("transform", [ta.Log(0.5), ta.SquareRoot(0.5)], ids=repr)
def test_moments_and_scores(transform, mean, sd):
    mean = min(mean, 20) if isinstance(transform, ta.Log) else mean
    inverse = (lambda z: np.exp(z) - 0.5) if isinstance(transform, ta.Log) else (lambda z: max(z, 0) ** 2 - 0.5)
    found, outcome = undone(transform, mean, sd), inverse(max(mean, 0) + 0.8 * sd)

    def expected(function):
        kinks = [np.clip(-mean / sd, -9, 9), 0.8 + max(-mean, 0) / sd]
        return integrate.quad(lambda u: function(inverse(mean + sd * u), u) * stats.norm.pdf(u), -10, 10, points=kinks)[
            0
        ]

    level = expected(lambda y, _: y)
    assert found.mean.item() == pytest.approx(level)
    assert found.sd.item() == pytest.approx(expected(lambda y, _: (y - level) ** 2) ** 0.5)
    crps = expected(lambda y, u: 2 * (y - outcome) * ((y > outcome) - stats.norm.cdf(u)))
    assert found.crps(torch.tensor([outcome], dtype=torch.float64)).item() == pytest.approx(crps, rel=1e-3)
    assert found.quantile(0.9).item() == pytest.approx(inverse(stats.norm.ppf(0.9, mean, sd)))


def independent(transform, mean=1.0, **parts):
    errors = ta.Diagonal(0.05), "stationary", ta.Diagonal(0.2)
    return ta.StateSpaceModel(ta.AR1(0, mean), *errors, sites=3, transform=transform, **parts)


def test_the_likelihood_and_the_innovations_are_those_of_the_readings():
    right = stats.lognorm(0.5, scale=np.e)
    y = right.rvs((20, 3), random_state=0)
    result = assimilate(ta.KalmanFilter(independent("log")), y, forecast=1)
    run = result.to_xarray()
    assert result.scores["log_likelihood"] == pytest.approx(right.logpdf(y).sum())
    np.testing.assert_allclose(run["innovation"], y - right.mean())
    np.testing.assert_allclose(run["innovation_sd"], right.std())
    np.testing.assert_allclose(run["forecast_q975"], stats.lognorm(0.2**0.5, scale=np.e).ppf(0.975))


@pytest.mark.slow
def test_the_evidence_chooses_the_scale():
    def evidence(transform, y):
        model = ta.StateSpaceModel(
            ta.AR1(0),
            ta.Diagonal(ta.LogNormal(1, 3)),
            "stationary",
            ta.Diagonal(1e-6),
            sites=5,
            regression={},
            transform=transform,
        )
        return assimilate(ta.KalmanFilter(model, learners=[ta.Laplace()]), y).scores["log_likelihood"]

    z = np.random.default_rng(0).normal(2.5, 0.7, (60, 5))
    assert evidence("log", np.exp(z)) > evidence("sqrt", np.exp(z)) + 5
    assert evidence("sqrt", z**2) > evidence("log", z**2) + 5


@pytest.mark.parametrize(("transform", "power"), [("log", 0), ("sqrt", 0.5)])
def test_the_choice_of_a_scale_does_not_depend_on_units(transform, power):
    def evidence(transform, unit, sd):
        errors = ta.Diagonal(sd**2), "stationary", ta.Diagonal(sd**2)
        regression = ta.Regression(harmonics=1, period=7, trend=True)
        model = ta.StateSpaceModel(ta.AR1(0.5), *errors, sites=2, regression=regression, transform=transform)
        return assimilate(ta.KalmanFilter(model), unit * y).scores["log_likelihood"]

    y = np.random.default_rng(0).lognormal(2, 0.3, (20, 2))
    small, large = (
        evidence(None, unit, 2 * unit) - evidence(transform, unit, 0.3 * unit**power) for unit in (1e-3, 1e3)
    )
    assert small == pytest.approx(large, abs=1e-5)


def test_large_stated_errors_draw_a_caution():
    y = 10 + np.random.default_rng(0).normal(size=(10, 3))
    for sd, is_said in (0.1, False), (2.0, True):
        cautions = assimilate(ta.KalmanFilter(independent("log", 2.3)), ta.Observations(y, error_sd=sd)).cautions
        assert any("stated errors" in each for each in cautions) == is_said


@pytest.mark.parametrize("method", ["exact", "ensemble", "particles"])
def test_twins_are_scored_on_the_readings_scale(method):
    model = independent("sqrt", mean=4.0)
    twin = ta.simulate(model, 300).hold_out(["2"])
    assert twin.truth.states.mean() == pytest.approx(16.2, abs=0.5)
    analysis = ta.SIR() if method == "particles" else None
    scores = assimilate(ta.KalmanFilter(model) if method == "exact" else ta.Filter(model, 300, analysis), twin).scores
    assert scores["holdout_rmse"] == pytest.approx((4 * 16 * 0.25 + 2 * 0.25**2) ** 0.5, rel=0.15)
    assert scores["holdout_coverage95"] == pytest.approx(0.95, abs=0.04)
    assert scores["rmse"] == pytest.approx(0.92 * (4 * 16 * (0.04 * 2 + 0.2) / 3) ** 0.5, rel=0.12)


@pytest.mark.parametrize(
    "method",
    [
        lambda model: ta.BatchEM(model, ["observation_error"], 3),
        lambda model: ta.BatchEM(model, ["observation_error"], 3, members=20),
        lambda model: ta.Smoother(model, 20, learners=[ta.OnlineEM(["model_error"])]),
        lambda model: ta.Filter(model.given({"model_error.variance": 0.3}), 20, ta.Serial(), inflation=ta.Adaptive()),
        lambda model: ta.Filter(
            ta.StateSpaceModel(
                model.dynamics,
                ta.Diagonal(ta.LogNormal(0.1, 1)),
                "stationary",
                ta.Diagonal(ta.LogNormal(0.1, 1)),
                sites=3,
                transform=model.transform,
            ),
            20,
            learners=[ta.Laplace(window=4)],
        ),
    ],
)
def test_a_transform_in_the_model_is_one_of_the_data(method):
    z = np.random.default_rng(0).normal(1, 0.5, (10, 3))
    inside, outside = assimilate(method(independent("log")), np.exp(z)), assimilate(method(independent(None)), z)
    np.testing.assert_allclose(inside.state.mean, outside.state.mean)
    assert inside.scores["log_likelihood"] == pytest.approx(outside.scores["log_likelihood"] - z.sum())
    for name, posterior in outside.parameters.items():
        assert inside.parameters[name] == pytest.approx(posterior)


@pytest.mark.parametrize(("transform", "bad"), [("log", 0.0), ("sqrt", -0.1), (ta.Log(1), -1.0)])
def test_a_reading_without_a_transform_is_refused(transform, bad):
    kalman = ta.KalmanFilter(independent(transform))
    with pytest.raises(ValueError, match="offset"):
        assimilate(kalman, [[1.0, 2.0, bad]])
    with pytest.raises(ValueError, match="offset"):
        kalman(kalman.initialize(), [1.0, 2.0, bad])


def test_many_zeros_draw_a_caution():
    y = np.random.default_rng(0).normal(0.2, 0.5, (30, 3)).clip(0) ** 2
    result = assimilate(ta.KalmanFilter(independent("sqrt", 0.2)), y)
    assert np.isfinite(result.scores["log_likelihood"]) and any("exactly 0" in each for each in result.cautions)
