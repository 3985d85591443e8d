"""EM keeps a variance that is stated as zero. `tests/generated` compares single iterations with the joint normal."""

import numpy as np
import pytest
import torch
from generated.running import assimilate, estimates
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import run, tensor

import torchassim as ta

BOTH = ["model_error", "observation_error"]
pytestmark = pytest.mark.filterwarnings("ignore:With lag=0")

# The last component is the first one a cycle ago, as in a companion form.
M = np.array([[0.5, 0.1, 0.2], [0, 0.6, 0], [1, 0, 0]])
Q = np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0]])
R = np.array([[0.3, 0, 0.1], [0, 0, 0], [0.1, 0, 0.4]])


def companion(q, r=None):
    return ta.StateSpaceModel(ta.Linear(M), r or ta.Diagonal(0.3), ta.Initial(0, ta.Diagonal(1)), q)


def log_likelihood(values, q, r):
    kalman = KalmanFilter(3, 3, design=np.eye(3), obs_cov=r, transition=M, selection=np.eye(3), state_cov=q)
    kalman.bind(np.ascontiguousarray(values))
    kalman.initialize_known(np.zeros(3), M @ M.T + q)
    return kalman.loglike()


def test_exact_em_ends_at_the_constrained_maximum_and_learns_a_correlation_from_zero():
    values = ta.simulate(companion(ta.Full(Q)), 40, missing=0.1).values.numpy()

    def matrix(x):
        root = np.array([[x[0], 0], [x[1], x[2]], [0, 0]])
        return root @ root.T

    best = minimize(lambda x: -log_likelihood(values, matrix(x), 0.3 * np.eye(3)), [1, 0, 1])
    result = assimilate(ta.BatchEM(companion(ta.Full(np.diag([1, 1, 0]))), iterations=14), values)
    (found,) = estimates(result)["model_error.matrix"]
    np.testing.assert_allclose(found, matrix(best.x), atol=2e-3)
    assert not found[2].any() and not found[:, 2].any()
    assert (np.diff(result.to_xarray()["trace.log_likelihood"]) > -1e-9).all()


def test_a_low_rank_fit_reaches_the_maximum_with_a_site_that_has_no_variance_of_its_own():
    sample = np.random.default_rng(0).normal(size=(200, 4)) + np.random.default_rng(1).normal(size=(200, 1))
    moment = np.pad(sample.T @ sample / 200, (0, 1))
    numbers = {"factor": tensor([[1], [1], [1], [1], [0]]), "variance": tensor([0, 1, 1, 1, 0])}
    for _ in range(50):
        numbers = ta.LowRank(**numbers).fit(tensor(moment))

    def matrix(x):
        return np.outer(x[:4], x[:4]) + np.diag([0, *np.exp(x[4:])])

    best = minimize(lambda x: -multivariate_normal(cov=matrix(x)).logpdf(sample).mean(), [1, 1, 1, 1, 0, 0, 0])
    found = ta.LowRank(**numbers).on(ta.Sites(5))().dense()
    np.testing.assert_allclose(found[:4, :4], matrix(best.x), atol=1e-3)
    assert not found[4].any() and numbers["variance"][0] == 0


def second_moments(values):
    """E[w w'] and E[v v'] of the first cycle given `values`, by conditioning all the errors at once."""
    prior = torch.block_diag(*map(tensor, [np.eye(3), *[Q, R] * len(values)])).numpy()
    pick = np.eye(len(prior))
    state, maps = pick[:3], []
    for start in range(3, len(prior), 6):
        state = M @ state + pick[start : start + 3]
        maps.append(state + pick[start + 3 : start + 6])
    seen = ~np.isnan(values).ravel()
    a, y = np.concatenate(maps)[seen], values.ravel()[seen]
    gain = np.linalg.solve(a @ prior @ a.T, a @ prior).T
    moment = prior - gain @ a @ prior + np.outer(gain @ y, gain @ y)
    return moment[3:6, 3:6], moment[6:9, 6:9]


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("expectation", ["analytic", "smoother"])
def test_an_online_step_is_the_exact_expectation(expectation, lag):
    values, runs = np.array([[2.0, -1, np.nan], [np.nan, 1, 0.5]])[: lag + 1], 16
    learner = ta.OnlineEM(BOTH, expectation, lag, step=0.5, shrinkage=0)
    enkf = ta.Filter(companion(ta.Full(Q), ta.Full(R)), 4000, learners=[learner])
    found = enkf.summary(run(enkf, tensor(values), batch=runs)[0])
    for estimate, first, exact in zip(found.values(), (Q, R), second_moments(values), strict=True):
        error = estimate[..., 0].numpy() - (first + exact) / 2
        assert error.std() < 0.04
        assert (np.abs(error.mean(0)) < 5 * error.std(0) / runs**0.5 + 1e-3).all()
        assert not estimate[:, first == 0].any()


GUESSES = {
    "Diagonal": lambda: ta.Diagonal([1, 0, ta.Trained(1)]),
    "Full": lambda: ta.Full(np.diag([1, 0, 1])),
    "LowRank": lambda: ta.LowRank([[0.5], [0], [0.5]], [1, 0, 1]),
}
METHODS = {
    "exact": lambda model: ta.BatchEM(model, BOTH, 2),
    "ensemble": lambda model: ta.BatchEM(model, BOTH, 2, 40),
    "analytic": lambda model: ta.Filter(model, 40, learners=[ta.OnlineEM(BOTH, lag=2)]),
    "smoother": lambda model: ta.Filter(model, 40, learners=[ta.OnlineEM(BOTH, "smoother")]),
    "importance": lambda model: ta.Filter(model, 40, ta.SIR(), learners=[ta.OnlineEM()]),
    "local": lambda model: ta.Filter(model, 40, ta.LETKF(), ta.GaspariCohn(2), learners=[ta.OnlineEM(BOTH)]),
}


@pytest.mark.parametrize("guess", GUESSES)
@pytest.mark.parametrize("method", METHODS)
def test_zeros_stay_through_gaps_and_irregular_times(method, guess):
    r = ta.Diagonal(1) if method in ("importance", "local") else ta.Full(np.diag([0, 1, 1]))
    start, sites = ta.Initial(0, ta.Diagonal(1)), ta.Line([0, 1, 2])
    model = ta.StateSpaceModel(ta.AR1([0.5, 0.9, 0.6]), r, start, GUESSES[guess](), sites=sites)
    values = ta.simulate(model, 8, replicates=2, missing=0.2).values
    data = ta.Observations(values, np.cumsum([1, 0.5, 1, 2.25, 1, 0.75, 1, 3]), interval=1)
    for name, found in estimates(assimilate(METHODS[method](model), data)).items():
        assert np.isfinite(found).all()
        if found.ndim > 1:
            zero = int(name.startswith("model_error"))
            assert not found[:, zero].any() and np.delete(found, zero, 1).any(1).any()
            assert not name.endswith("matrix") or not found[:, :, zero].any()


def test_a_short_step_leaves_no_nan_in_the_state():
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), ta.Full(Q), sites=3)
    enkf = ta.Filter(model, 10, learners=[ta.OnlineEM()])
    state, _ = enkf(enkf.initialize(), tensor([1, 2, 3]), 0.5)
    torch.testing.assert_close(state.learners, state.learners)  # NaN is not close to itself


def test_components_without_error_do_not_add_to_the_shrinkage():
    def correlation(size):
        guess = ta.Full(np.diag([1.0, 1.0] + [0.0] * (size - 2)))
        model = ta.StateSpaceModel(ta.AR1(0), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), guess, sites=size)
        enkf = ta.Filter(model, 10, learners=[ta.OnlineEM(lag=0)])
        return enkf.summary(run(enkf, torch.full((3, size), 2.0))[0])["model_error.matrix"][0, 1].item()

    assert correlation(6) == pytest.approx(correlation(2)) and correlation(2) > 0.1


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        (ta.Diagonal([0, 0, 0]), "leave it out of `estimate`"),
        (ta.Full([[1, 1, 0], [1, 1, 0], [0, 0, 0]]), "among its other components"),
        (ta.LowRank([[0.3], [0.7], [0]], [0, 0, 1]), "among its other components"),
        (ta.LowRank([[0], [0], [0]], [1, 0, 1]), "Change model_error.factor"),
        (ta.Diagonal([ta.LogNormal(1, 1), 0, 1]), "takes no prior"),
    ],
)
def test_a_guess_that_em_cannot_improve_is_refused(guess, message):
    with pytest.raises(ValueError, match=message):
        ta.Filter(companion(guess), 10, learners=[ta.OnlineEM()])


def test_importance_weights_refuse_a_reading_without_error():
    with pytest.raises(ValueError, match="one without error has none"):
        ta.Filter(companion(ta.Full(Q), ta.Full(R)), 10, learners=[ta.OnlineEM(BOTH, "importance")])
