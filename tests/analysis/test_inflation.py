import numpy as np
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


def _half_read(size=14, **parts):
    parts = {"dynamics": ta.AR1(1.0), "model_error": None, "operator": ta.Selection([0, 1, 2, 4])} | parts
    return transect(size, sites=ta.Line(size), **parts)


@pytest.mark.parametrize(
    ("analysis", "half_width"),
    [(ta.LETKF(), 1.5), (ta.Stochastic(), 1.5), (ta.Serial(), 1.5), (ta.ETKF(), None), (ta.Stochastic(), None)],
    ids=repr,
)
def test_local_factors_take_andersons_step_pair_by_pair(analysis, half_width, monkeypatch):
    monkeypatch.setattr("torchassim._runtime.memory._CPU_CHUNK", 50)
    monkeypatch.setattr("torchassim.analysis.localization.neighbours._FREE_PADDING", 0)
    taper, read = half_width and ta.GaspariCohn(half_width), [0, 1, 2, 4]
    enkf = ta.Filter(_half_read(), 6, analysis, taper, ta.Adaptive(1.1, lower=0.5, local=True))
    members, y = random(1).normal((2, 6, 14)), tensor([[3, torch.nan, -2, 0.1], [0, 0.2, 40, torch.nan]])
    found = enkf(enkf.initialize(members=members), y)[0].memory["local_inflation"]

    for run, i in np.ndindex(2, 14):
        x, score, information = members[run].numpy(), 0, 0
        for value, j in zip(y[run].tolist(), read, strict=True):
            if not np.isnan(value):
                spread = 1.1**2 * x[:, j].var(ddof=1)
                weight = float(taper(tensor(abs(i - j)))) if taper else 1
                share = weight * abs(np.corrcoef(x[:, i], x[:, j])[0, 1]) * spread / (spread + 0.7)
                score += share * ((value - x[:, j].mean()) ** 2 / (spread + 0.7) - 1) / 2
                information += share**2 / 2
        # The mode of N(step; 0, 0.6^2) (1 + slope step): the root of a quadratic that is nearer to zero.
        slope = score / (1 + 0.6**2 * information)
        step = min(np.roots([slope, 1, -slope * 0.6**2]), key=abs)
        assert found[run, i] == pytest.approx((1.1 * np.exp(step / 2)) ** 0.9, rel=1e-9)


def test_local_factors_find_what_each_half_lacks():
    # The filter's forecasts are fresh draws with sd 1. The truth has sd 1.5 on one half, and 1 on the other.
    def fresh(x, random):
        return random.normal(x.shape)

    model, sd = transect(dynamics=fresh, sites=ta.Line(20), model_error=None), tensor([1.5] * 10 + [1] * 10)
    values = (sd**2 + 0.7).sqrt() * random().normal((300, 4, 20))
    inflation = ta.Adaptive(drift=0.25, lower=0.5, upper=3, local=True, pull=0)
    enkf = ta.Filter(model, 200, taper=ta.GaspariCohn(1), inflation=inflation)
    found = ta.assimilate(enkf, values, progress=False).to_xarray()["local_inflation"]
    assert found.dims == ("time", "replicate", "site")
    # Each mean rests on 8,000 readings, which give the factor to about 1.3%. The bounded step lowers it by a little.
    assert_close(tensor(found.values[100:]).view(-1, 2, 10).mean((0, 2)), tensor([1.5, 1]), rtol=0.06, atol=0)


def test_local_factors_die_away_in_a_gap_as_they_do_in_cycles_without_readings():
    enkf = ta.Filter(_half_read(), 6, ta.LETKF(), ta.GaspariCohn(1.5), ta.Adaptive(1.5, local=True))
    first = state = enkf.initialize()
    for _ in range(30):
        state, _ = enkf(state, [torch.nan] * 4)
    assert_close(state.memory["local_inflation"], torch.full_like(state.mean, 1.5 ** (0.9**30)))
    after_gap, _ = enkf(first, [torch.nan] * 4, elapsed=30)
    assert_close((after_gap.members, after_gap.memory), (state.members, state.memory))


@pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid(points=5), ta.ConjugateScale()], ids=repr)
def test_local_inflation_beside_letkf_and_a_learner_forms_no_dense_weights(learner, monkeypatch):
    monkeypatch.setattr("torchassim.analysis.localization.influence._over_all", None)
    scale = ta.Unknown("scale", ta.InverseGamma(4, 3))
    model = _half_read(dynamics=ta.AR1(0.8), model_error=ta.Diagonal(scale), observation_error=ta.Diagonal(scale))
    enkf = ta.Filter(model, 8, ta.LETKF(domain_size=2), ta.GaspariCohn(1.5), ta.Adaptive(local=True), [learner])
    state = enkf.initialize(batch=2)
    for y in 3 * random().normal((3, 2, 4)):
        state, _ = enkf(state, y)
    factors = state.memory["local_inflation"]
    assert_close(factors[:, 9:], torch.full_like(factors[:, 9:], 1.05 ** (0.9**3)))
    assert (factors[:, :5].amax(-1) > 1.05).all()


def test_a_component_without_spread_keeps_its_factor_and_the_gradient_finite():
    enkf = ta.Filter(_half_read(), 6, ta.LETKF(), ta.GaspariCohn(1.5), ta.Adaptive(local=True))
    members = random().normal((6, 14)).index_fill(-1, torch.tensor([1]), 0).requires_grad_()
    factors = enkf(enkf.initialize(members=members), [3, 3, 3, 3])[0].memory["local_inflation"]
    assert factors[1].item() == pytest.approx(1.05**0.9)
    assert torch.autograd.grad(factors.sum(), members)[0].isfinite().all()


@pytest.mark.parametrize("settings", [{"pull": 0.1}, {"local": True, "pull": 1}, {"local": True, "pull": -0.1}])
def test_a_pull_must_be_a_share_and_local(settings):
    with pytest.raises(ValueError, match="pull"):
        ta.Adaptive(**settings)
