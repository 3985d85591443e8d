"""Sums of covariances, against NumPy and SciPy."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchassim as ta
from torchassim._runtime.random import Random
from torchassim.cli.builder import Builder
from torchassim.model.covariances.sums import Sum
from torchassim.model.description import describe
from torchassim.model.parameters.scales import is_scale
from torchassim.numerics.draws import draw_errors
from torchassim.numerics.implicit import ImplicitMatrix
from torchassim.numerics.matrices import DiagonalMatrix

PLACES = np.array([0.0, 1, 2.5, 6])
CORRELATION, IDENTITY = np.exp(-abs(PLACES - PLACES[:, None]) / 2), np.eye(4)
READINGS = np.random.default_rng(0).multivariate_normal(np.zeros(4), CORRELATION + IDENTITY, 12)
NUGGET = "observation_error.terms.1.variance"


def independent_cycles(observation_error, model_error=None, **options):
    """Each row of readings is N(0, Q + R)."""
    initial = {"mean": 0, "covariance": ta.Diagonal(1)}
    return ta.StateSpaceModel(ta.AR1(0), observation_error, initial, model_error, sites=ta.Line(PLACES), **options)


def log_likelihood(covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(READINGS).sum()


def run(layer):
    state, total = layer.initialize(), 0
    for y in torch.tensor(READINGS):
        state, step = layer(state, y)
        total = total + step.log_likelihood
    return state, total


def test_the_matrix_and_its_structure():
    total = (ta.Exponential(2, 2) + ta.Diagonal([1, 2, 3, 4]) + ta.Full(np.ones((4, 4)))).on(ta.Line(PLACES))
    assert len(total.terms) == 3
    assert_allclose(total().dense(), 2 * CORRELATION + np.diag([1, 2, 3, 4]) + 1)
    assert total() is total()
    assert total.float()().dense().dtype == torch.float32
    diagonal = Sum(ta.Diagonal(1), ta.Diagonal([1, 2])).on(ta.Sites(2))
    for each in diagonal, copy.deepcopy(diagonal), pickle.loads(pickle.dumps(diagonal)):
        assert isinstance(each, ta.Diagonal)
        assert isinstance(each(), DiagonalMatrix)
        assert each().variance.tolist() == [2, 3]
    assert not isinstance(diagonal + ta.Exponential(1, 1), ta.Diagonal)


def test_as_every_covariance_of_the_exact_filter():
    start = {"mean": 0, "covariance": ta.Exponential(3, 2) + ta.Diagonal(1)}
    errors = ta.Exponential(0.2, 2) + ta.Diagonal(0.3), start, ta.Exponential(1, 2) + ta.Diagonal(0.5)
    model = ta.StateSpaceModel(ta.AR1(0.5), *errors, sites=ta.Line(PLACES))
    times = np.arange(1, 13)
    weights, first = np.tril(0.5 ** (times[:, None] - times)), 0.5**times
    joint = np.kron(weights @ weights.T, CORRELATION + 0.5 * IDENTITY)
    joint += np.kron(np.outer(first, first), 3 * CORRELATION + IDENTITY)
    joint += np.kron(np.eye(12), 0.2 * CORRELATION + 0.3 * IDENTITY)
    exact = stats.multivariate_normal(cov=joint).logpdf(READINGS.ravel())
    assert_allclose(run(ta.KalmanFilter(model))[1], exact)
    assert_allclose(run(ta.Filter(model, 4000))[1], exact, atol=0.3)


@pytest.mark.parametrize(
    "learner", [ta.Laplace(), ta.Grid(), ta.Particles(particles=500)], ids=lambda each: type(each).__name__
)
def test_an_unknown_in_a_term(learner):
    model = independent_cycles(ta.Exponential(0.5, 2) + ta.Diagonal(ta.LogNormal(1, 0.5)), ta.Exponential(0.5, 2))
    assert list(model.unknowns) == [NUGGET]
    assert is_scale(model, NUGGET)
    logs = np.linspace(-2.5, 2.5, 101)
    density = np.exp([log_likelihood(CORRELATION + np.exp(u) * IDENTITY) - 2 * u**2 for u in logs])
    result = ta.assimilate(ta.KalmanFilter(model, learners=[learner]), READINGS, progress=False)
    assert_allclose(result.parameters[NUGGET]["mean"], np.average(np.exp(logs), weights=density), rtol=0.05)
    assert_allclose(run(ta.KalmanFilter(model.given({NUGGET: 2})))[1], log_likelihood(CORRELATION + 2 * IDENTITY))


def test_a_conjugate_scale_must_be_in_every_term():
    scale = ta.Unknown("scale", ta.InverseGamma(3, 2))
    model = independent_cycles(ta.Exponential(scale, 2) + ta.Diagonal(0.5 * scale))
    shape = np.kron(np.eye(12), CORRELATION + 0.5 * IDENTITY) * 2 / 3
    model = ta.StateSpaceModel(
        ta.AR1(0), model.observation_error, {"mean": 0, "covariance": ta.Diagonal(scale)}, sites=model.sites
    )
    exact = stats.multivariate_t(shape=shape, df=6).logpdf(READINGS.ravel())
    assert_allclose(run(ta.KalmanFilter(model, learners=[ta.ConjugateScale()]))[1], exact)
    with pytest.raises(ValueError, match="must multiply all of observation_error"):
        ta.Filter(independent_cycles(ta.Diagonal(scale) + ta.Diagonal(1)), 5, learners=[ta.ConjugateScale()])


def test_the_gradient_reaches_a_trained_term():
    variance = torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))
    layer = ta.KalmanFilter(independent_cycles(ta.Exponential(1, 2) + ta.Diagonal(variance)))
    for at in 0.7, 1.5:
        variance.data.fill_(at)
        above, below = (log_likelihood(CORRELATION + (at + step) * IDENTITY) for step in (1e-5, -1e-5))
        assert_allclose(torch.autograd.grad(run(layer)[1], variance)[0], (above - below) / 2e-5, rtol=1e-6)


def test_a_sum_of_diagonals_serves_where_one_is_needed():
    for measurement, options in [
        (None, {"analysis": ta.LETKF(), "taper": ta.GaspariCohn(2)}),
        (ta.StudentT(4), {"analysis": ta.Gibbs()}),
    ]:
        whole, summed = (
            run(ta.Filter(independent_cycles(error, ta.Diagonal(1), measurement=measurement), 10, **options))[0]
            for error in (ta.Diagonal(0.75), ta.Diagonal(0.5) + ta.Diagonal(0.25))
        )
        assert_allclose(summed.members, whole.members)


@pytest.mark.parametrize("first", [ta.Diagonal, lambda variance: ta.Exponential(variance, 1)])
def test_em_refuses_and_descriptions_differ(first):
    model, other = (independent_cycles(ta.Diagonal(1), first(v) + ta.Diagonal(1)) for v in (1, 2))
    assert describe(model) != describe(other)
    with pytest.raises(ValueError, match=r"can estimate Diagonal.*Sum"):
        ta.Filter(model, 5, learners=[ta.OnlineEM()])


def test_a_large_sum_is_never_formed(monkeypatch):
    monkeypatch.setattr(ImplicitMatrix, "formed", None)
    size, index = 2100, np.arange(2100)
    error = ta.Exponential(2, 3) + ta.Diagonal(ta.LogNormal(1, 1)) + ta.LowRank(np.full((size, 1), 0.5), 0)
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), {"mean": 0, "covariance": error}, sites=ta.Line(size))
    nuggets = np.array([0.5, 3])
    matrix = model.part("initial", {"initial.covariance.terms.1.variance": torch.tensor(nuggets)}).covariance()
    lag = abs(index[:3, None] - index)
    rows = 2 * np.exp(-lag / 3) + 0.25 + nuggets[:, None, None] * (lag == 0)
    assert matrix.is_valid().all()
    assert_allclose(matrix.rows(torch.arange(3)), rows)
    assert_allclose(matrix.entries(torch.arange(5), torch.arange(3)[:, None]), rows[..., :5])
    assert_allclose(matrix.scaled(2.0).times(torch.eye(3, size).double()), 2 * rows, atol=1e-9)
    assert_allclose(matrix.averaged().rows(torch.arange(3)), rows.mean(0, keepdims=True))
    draws = draw_errors(matrix, (600, size), Random(0, like=model.like)).numpy().reshape(2, 300, size)
    for gap in 0, 1, 50:
        assert_allclose((draws * np.roll(draws, gap, -1)).mean((1, 2)), rows[:, 0, gap], atol=0.08)


def test_config_and_refusals(tmp_path):
    kind, diagonal = f"{Sum.__module__}.Sum", {"type": "Diagonal", "variance": 2}
    built = Builder(tmp_path).build({"type": kind, "terms": [diagonal, diagonal]}, "error")
    assert built.on(ta.Sites(1))().diagonal() == 4
    for keys, message in [
        ({}, "at least one term"),
        ({"terms": diagonal}, r"error\.terms must be a list"),
        ({"term": [diagonal]}, "Did you mean 'terms'"),
        ({"terms": [diagonal, 3]}, "must be a covariance"),
        ({"terms": [{"type": "Diagonal"}]}, r"error\.terms\.0: the key 'variance'"),
    ]:
        with pytest.raises(ValueError, match=message):
            Builder(tmp_path).build({"type": kind, **keys}, "error")
    with pytest.raises(ValueError, match=r"observation_error.*not a valid covariance"):
        independent_cycles(ta.Banded([1, 2]) + ta.Diagonal(10))
