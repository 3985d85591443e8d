import pytest
import torch
from support import positive_definite, random, tensor, transect
from torch.testing import assert_close

import torchassim as ta


def test_multiplicative_inflation_multiplies_the_anomalies():
    members = random().normal((6, 3))
    inflated = ta.Multiplicative(1.3)(members)
    assert_close(inflated.mean(0), members.mean(0))
    assert_close(inflated.T.cov(), 1.69 * members.T.cov())


def test_additive_inflation_adds_its_covariance_and_keeps_the_mean():
    covariance, count = positive_definite(3), 20_000
    model = transect(3, dynamics=ta.AR1(0, 2), sites=3, model_error=None)
    enkf = ta.Filter(model, count, inflation=ta.Additive(ta.Full(covariance)))
    state, _ = enkf(enkf.initialize(), [torch.nan] * 3)
    assert_close(state.mean, tensor([2, 2, 2]))
    assert_close(state.members.T.cov(), covariance, atol=4 * covariance.max() * (2 / count) ** 0.5, rtol=0)


def test_relaxation_blends_the_two_spreads_and_keeps_the_mean():
    filters = (
        ta.Filter(transect(model_error=None), 8, ta.ETKF(), inflation=each)
        for each in (None, ta.RelaxToPriorSpread(0.4))
    )
    (plain, step), (relaxed, _) = (enkf(enkf.initialize(), [1.0] * 5) for enkf in filters)
    assert_close(relaxed.mean, plain.mean)
    assert_close(relaxed.members.std(0), 0.6 * plain.members.std(0) + 0.4 * step.forecast.std(0))


def test_adaptive_inflation_finds_the_factor_that_the_model_lacks():
    # The filter's forecasts are fresh draws with sd 1, and the truth has sd 1.5.
    def fresh(x, random):
        return random.normal(x.shape)

    model = transect(dynamics=fresh, sites=20, model_error=None)
    values = (1.5**2 + 0.7) ** 0.5 * random().normal((500, 4, 20))
    result = ta.assimilate(ta.Filter(model, 300, inflation=ta.Adaptive()), values, progress=False)
    assert result.to_xarray()["inflation"][300:].mean() == pytest.approx(1.5, abs=0.04)


def test_adaptive_inflation_keeps_a_small_ensemble_on_lorenz96():
    model = ta.StateSpaceModel(ta.Lorenz96(), ta.Diagonal(1), ta.NearTruth(0.001))
    data = ta.simulate(model, 600, replicates=3)
    without, adaptive = (
        ta.assimilate(
            ta.Filter(model, 8, ta.LETKF(), ta.GaspariCohn(7), each), data, burn_in=200, progress=False
        ).scores["rmse"]
        for each in (None, ta.Adaptive())
    )
    assert adaptive < 0.26 < without


def test_inflation_cannot_have_a_prior():
    with pytest.raises(ValueError, match="Try Adaptive"):
        ta.Filter(transect(), 4, inflation=ta.Uniform(1, 1.2))
