"""Grid and Laplace against exact posteriors."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import axis, exact_posterior, random, run, tensor, transect, with_gaps

import torchassim as ta

PUBLISHED = [partial(ta.Grid, shared=True), partial(ta.Laplace, window=1)]


def moments(enkf, state):
    return {name: table[..., :2].tolist() for name, table in enkf.summary(state).items()}


@cache
def section_4_1_1(seed):
    beta, tau = ta.Unknown("beta", ta.TruncatedNormal(5, 10**0.5)), ta.Unknown("tau", ta.TruncatedNormal(2, 0.4))
    initial = {"mean": 0, "covariance": ta.Diagonal(1)}
    model = ta.StateSpaceModel(ta.Transect(20), ta.Diagonal(1), initial, ta.Exponential(beta, 1 / tau))
    values = ta.simulate(model, 100, seed, {"beta": 5, "tau": 1}).values
    return model, values, exact_posterior(model, values, {"beta": axis(3.6, 6.6, 19), "tau": axis(0.6, 1.6, 19)})


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
@pytest.mark.slow
def test_section_4_1_1_of_stroud_katzfuss_and_wikle(seed):
    model, values, exact = section_4_1_1(seed)
    for learner in *PUBLISHED, ta.Laplace:
        enkf = ta.Filter(model, 100, learners=[learner()])
        for name, (mean, sd) in moments(enkf, run(enkf, values, seed)[0]).items():
            assert abs(mean - exact[name][0]) < 0.5 * exact[name][1]
            assert sd == pytest.approx(exact[name][1], rel=0.15)


def noise_only(prior, size=4, **changes):
    """The state is all but zero, so the observations are the errors and the posterior has a closed form."""
    initial = {"mean": 0, "covariance": ta.Diagonal(0)}
    return transect(
        size, **({"initial": initial, "model_error": None, "observation_error": ta.Diagonal(prior)} | changes)
    )


@pytest.mark.parametrize("variance", [2.0, 5000.0], ids=["inside the prior", "far outside it"])
@pytest.mark.parametrize(
    ("learner", "tolerance"), [(ta.Grid, 0.02), (ta.Laplace, 0.2), (partial(ta.Laplace, window=25), 0.2)]
)
def test_the_inverse_gamma_posterior_and_evidence(learner, tolerance, variance):
    values = with_gaps(variance**0.5 * random().normal((60, 30)))
    count, squares = int(values.isfinite().sum()), float(values.square().nansum())
    exact = stats.invgamma(3 + count / 2, scale=4 + squares / 2)
    evidence = special.gammaln(3 + count / 2) - special.gammaln(3) + 3 * np.log(4) - count / 2 * np.log(2 * np.pi)
    evidence -= (3 + count / 2) * np.log(4 + squares / 2)

    enkf = ta.Filter(noise_only(ta.InverseGamma(3, 4), 30), 4, learners=[learner()])
    state, log_likelihood = run(enkf, values)
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(
        enkf.summary(state)["observation_error.variance"], expected, atol=tolerance * exact.std()
    )
    assert log_likelihood.item() == pytest.approx(evidence, abs=5 * tolerance)


@pytest.mark.parametrize("learner", [*PUBLISHED, partial(ta.Laplace, window=5, draws=400)])
def test_a_vector_unknown_in_the_operator_has_the_normal_posterior(learner):
    operator = ta.MatrixOperator(torch.eye(2), offset=ta.Normal([0, 1], 2))
    enkf = ta.Filter(noise_only(1.0, 2, operator=operator), 400, learners=[learner()])
    values = random().normal((8, 3, 2)) + 2
    state, _ = run(enkf, values)
    mean, sd = (values.sum(0) + tensor([0, 1]) / 4) / 8.25, 8.25**-0.5
    summary, draws = enkf.summary(state)["operator.offset"], enkf.values(state)["operator.offset"]
    np.testing.assert_allclose(summary[..., 0], mean, atol=1e-3)
    np.testing.assert_allclose(summary[..., 1], sd, rtol=1e-3)
    np.testing.assert_allclose(draws.mean(-2), mean, atol=4 * sd / 400**0.5)
    np.testing.assert_allclose(draws.std(-2), sd, rtol=4 / 800**0.5)


@pytest.mark.parametrize("learner", [*PUBLISHED, partial(ta.Grid, points=9, draws=50), partial(ta.Laplace, draws=50)])
def test_members_never_draw_an_indefinite_covariance(learner):
    error = ta.Matern(1, ta.LogNormal(3, 0.7), ta.LogNormal(1, 0.7))
    model = ta.StateSpaceModel(ta.AR1(0.5), error, "climatology", ta.Diagonal(1), sites=ta.Ring(12))
    truth = {"observation_error.length": 1.5, "observation_error.smoothness": 0.7}
    values, enkf = ta.simulate(model, 5, truth=truth).values, ta.Filter(model, 50, learners=[learner()])
    state = enkf.initialize()
    assert not model.part("observation_error", enkf.values(state)).is_valid().all()
    for y in values:
        state, _ = enkf(state, y)
        assert model.part("observation_error", enkf.values(state)).is_valid().all()


def test_two_learners_with_different_draws_share_the_unknowns():
    operator = ta.MatrixOperator(torch.eye(6), offset=ta.Normal(0, 3))
    learners = [ta.Grid(["operator.offset"], draws=2), ta.Laplace(draws=3)]
    enkf = ta.Filter(noise_only(ta.LogNormal(1, 1), 6, operator=operator), 12, learners=learners)
    values = 1 + 2 * random().normal((100, 6))
    found = moments(enkf, run(enkf, values)[0])
    for name, estimate in ("operator.offset", values.mean()), ("observation_error.variance", values.var()):
        assert abs(found[name][0] - estimate) < 0.5 * found[name][1]


def test_a_fixed_grid_stays_in_its_range_and_says_when_that_hurts():
    grid = ta.Grid(ranges={"observation_error.variance": (0.1, 1)}, points=5, refine=False)
    enkf = ta.Filter(noise_only(ta.LogNormal(1, 1)), 4, learners=[grid])
    state, _ = run(enkf, 3 * random().normal((20, 4)))
    points, _ = enkf.learners[0].posterior(state.learners[0])
    np.testing.assert_allclose(points["observation_error.variance"], np.geomspace(0.1, 1, 5))
    assert "edge of the grid" in enkf.cautions(state)[0]


@pytest.mark.parametrize(
    ("changes", "learners", "message"),
    [
        ({}, [], "Nothing learns model_error.variance"),
        ({}, [ta.Grid(), ta.Laplace()], "Give all but one"),
        ({}, [ta.Grid(["model_error.variance"]), ta.Laplace(["model_error.variance"])], "both Grid and Laplace"),
        ({}, [ta.Grid(["model_error.varience"])], "Did you mean 'model_error.variance'"),
        ({}, [ta.Laplace(draws=3)], "must divide"),
        ({}, [ta.Grid(ranges={"model_error.variance": (-1, 1)})], "within its prior"),
        ({"model_error": None}, [ta.Laplace()], "nothing to learn"),
        ({"dynamics": ta.Transect(5, ta.Normal(0, 1))}, [ta.Grid(shared=True)], "acts through the forecast"),
        (
            {"observation_error": ta.Diagonal(ta.Gamma([1] * 5, 1)), "model_error": ta.Diagonal(ta.Gamma([1] * 5, 1))},
            [ta.Grid()],
            "Use Laplace",
        ),
    ],
)
def test_a_bad_pairing_is_refused_when_the_filter_is_built(changes, learners, message):
    with pytest.raises(ValueError, match=message):
        ta.Filter(transect(**({"model_error": ta.Diagonal(ta.Gamma(2, 1))} | changes)), 4, learners=learners)


def test_laplace_learns_beside_a_site_without_error():
    model = transect(3, model_error=ta.Exponential(ta.Unknown("q", ta.LogNormal(1, 1)) * [1, 1, 0], 2))
    values = ta.simulate(model, 60, truth={"q": 10}).values
    enkf = ta.Filter(model, 100, learners=[ta.Laplace(draws=4, window=1)])
    mean, sd = exact_posterior(model, values, {"q": axis(4, 22)})["q"]
    assert abs(moments(enkf, run(enkf, values)[0])["q"][0] - mean) < 0.5 * sd


def test_laplace_reports_a_gradient_that_is_not_finite():
    variance = 1 + (ta.Unknown("q", ta.LogNormal(1, 1)) * 0) ** 0.5
    enkf = ta.Filter(transect(model_error=ta.Diagonal(variance)), 4, learners=[ta.Laplace(window=1)])
    with pytest.raises(ta.FilterError, match="no finite gradient"):
        enkf(enkf.initialize(), [0.0] * 5)
