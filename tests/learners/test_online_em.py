import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import positive_definite, random, run, tensor, transect
from torch.testing import assert_close

import torchassim as ta

BOTH = ["model_error", "observation_error"]
Q, R, H = positive_definite(3, 1), positive_definite(2, 2) + 0.5, tensor([[1, 0.5, 0], [0, -1, 1]])
VALUES = tensor([[2.5, np.nan], [-1, 2], [np.nan, 0.5]])
pytestmark = pytest.mark.filterwarnings("ignore:With lag=0")


def exact_second_moments(lag):
    """E[w_1 w_1'] and E[v_1 v_1'] given the first lag + 1 cycles, by conditioning all the errors at once."""
    m, cycles = ta.Transect(3).transition(3, 1), lag + 1
    prior = torch.block_diag(3 * torch.eye(3), *[torch.block_diag(Q, R)] * cycles)
    pick = torch.eye(len(prior), dtype=torch.float64)
    state, mean, maps, means = pick[:3], tensor([1, 1, 1]), [], []
    for start in range(3, len(prior), 5):
        state, mean = m @ state + pick[start : start + 3], m @ mean
        maps.append(H @ state + pick[start + 3 : start + 5])
        means.append(H @ mean)
    y = VALUES[:cycles].flatten()
    a, e = torch.cat(maps)[~y.isnan()], (y - torch.cat(means))[~y.isnan()]
    gain = prior @ a.T @ torch.linalg.inv(a @ prior @ a.T)
    moment = prior - gain @ a @ prior + torch.outer(gain @ e, gain @ e)
    return moment[3:6, 3:6], moment[6:8, 6:8]


@pytest.mark.parametrize("diagonal", [False, True], ids=["full", "diagonal"])
@pytest.mark.parametrize(
    ("analysis", "expectation", "lag"),
    [
        *((ta.Stochastic(), "analytic", lag) for lag in (0, 1, 2)),
        *((ta.Stochastic(), "smoother", lag) for lag in (0, 1, 2)),
        (ta.ETKF(), "analytic", 1),
        (ta.Serial(), "smoother", 1),
        (ta.Stochastic(), "importance", 0),
        (ta.SIR(), "importance", 0),
    ],
    ids=repr,
)
def test_each_e_step_converges_to_the_exact_expectation(analysis, expectation, lag, diagonal, monkeypatch):
    if diagonal:
        monkeypatch.setitem(globals(), "Q", Q.diag().diag())
        monkeypatch.setitem(globals(), "R", R.diag().diag())
    q, r = (ta.Diagonal(each.diag()) if diagonal else ta.Full(each) for each in (Q, R))
    model, runs = transect(3, model_error=q, observation_error=r, operator=ta.MatrixOperator(H)), 16
    learner = ta.OnlineEM(BOTH, expectation, lag, step=0.5, shrinkage=0, samples=3)
    enkf = ta.Filter(model, 4000, analysis, learners=[learner])
    found = enkf.summary(run(enkf, VALUES[: lag + 1], batch=runs)[0])
    for estimate, first, exact in zip(found.values(), (Q, R), exact_second_moments(lag), strict=True):
        halfway = (first + exact) / 2
        error = estimate[..., 0] - (halfway.diag() if diagonal else halfway)
        assert error.std() < 0.04
        assert (error.mean(0).abs() < 5 * error.std(0) / runs**0.5 + 1e-3).all()


def test_step_sizes_and_averaging():
    # With no state, the E-step is y^2 itself.
    model = transect(1, model_error=None, observation_error=ta.Diagonal(1.0), initial=ta.Initial(0, ta.Diagonal(0)))
    iterates = [1.0]
    for k, y in enumerate((2, 3), start=1):
        iterates.append(iterates[-1] + (k + 1) ** -0.6 * (y**2 - iterates[-1]))
    for average, expected in (False, iterates[2]), (True, (iterates[1] + 3 * iterates[2]) / 4):
        enkf = ta.Filter(model, 4, learners=[ta.OnlineEM(["observation_error"], lag=0, average=average)])
        assert enkf.summary(run(enkf, tensor([[2], [3]]))[0])["observation_error.variance"].item() == pytest.approx(
            expected
        )


def test_irregular_steps_give_the_variance_per_interval():
    model = ta.StateSpaceModel(ta.AR1(1), ta.Diagonal(0.01), ta.Initial(0, ta.Diagonal(0)), ta.Diagonal(1.0), sites=30)
    times = (0.2 + 5 * random(1).uniform((100,))).cumsum(0)
    values = (2 * times.diff(prepend=times[:1] - 1).sqrt()[:, None] * random(2).normal((100, 30))).cumsum(0)
    result = ta.assimilate(
        ta.Filter(model, 60, learners=[ta.OnlineEM()]), ta.Observations(values, times, interval=1), progress=False
    )
    assert result.parameters["model_error.variance"]["mean"] == pytest.approx(4, rel=4 * (2 / 1500) ** 0.5)


@pytest.mark.parametrize(
    ("analysis", "expectation"),
    [(ta.Stochastic(), "analytic"), (ta.LETKF(), "analytic"), (ta.ETKF(), "smoother"), (ta.SIR(), "importance")],
    ids=repr,
)
def test_errors_are_divided_by_each_readings_own_sd(analysis, expectation):
    # With no state, the E-step is (y / sd)^2, and the first guess where y is missing.
    still = ta.Initial(0, ta.Diagonal(0))
    model = transect(3, model_error=None, observation_error=ta.Diagonal([2.0] * 3), initial=still)
    data = ta.Observations(tensor([[6, np.nan, 1]]), error_sd=tensor([[3, 5, 0.5]]))
    taper = ta.GaspariCohn(1) if isinstance(analysis, ta.LETKF) else None
    online = ta.Filter(
        model, 4, analysis, taper, learners=[ta.OnlineEM(["observation_error"], expectation, 0, step=0.5)]
    )
    for method, expected in (online, [3, 2, 3]), (ta.BatchEM(model, ["observation_error"], 1), [4, 2, 4]):
        found = ta.assimilate(method, data, progress=False).parameters["observation_error.variance"]["mean"]
        assert found == pytest.approx(expected)


@given(st.integers(0, 500), st.sampled_from([ta.Line(6), ta.Ring(6)]))
def test_fitted_structures_are_positive_definite(seed, sites):
    vector = random(seed).normal((1, 6)).cumsum(-1)
    moment = vector.T @ vector + 1e-6 * torch.eye(6)
    for guess in ta.Banded([1, 0, 0]), ta.LowRank(random(1).normal((6, 2)), [1.0] * 6):
        fitted = type(guess)(**guess.on(sites).fit(guess.form.of_dense(moment)))
        assert torch.linalg.eigvalsh(fitted.on(sites)().dense())[0] > 0


def test_a_structure_is_a_fixed_point_of_its_own_fit():
    for covariance in ta.Banded([2, 0.5, -0.1]), ta.LowRank(random().normal((6, 2)), [1.0, 2, 3, 1, 2, 3]):
        placed = covariance.on(ta.Ring(6))
        for name, value in placed.fit(placed.form.of(placed())).items():
            assert_close(value, getattr(covariance, name))
    assert ta.Banded([2, 0.5]).on(ta.Ring(4))().dense()[0].tolist() == [2, 0.5, 0, 0.5]


def test_both_errors_without_a_lag_warns():
    with pytest.warns(UserWarning, match="cannot separate"):
        ta.Filter(transect(model_error=ta.Diagonal(1)), 4, learners=[ta.OnlineEM(BOTH, lag=0)])


@pytest.mark.parametrize(
    ("model_error", "message"),
    [
        (None, "first guess"),
        (ta.Exponential(1, 1), "use priors and Laplace"),
        (ta.Diagonal(ta.Gamma(1, 1)), "takes no prior"),
        (ta.Diagonal(0), "zero or singular"),
    ],
)
def test_what_it_cannot_start_from_is_refused(model_error, message):
    with pytest.raises(ValueError, match=message):
        ta.Filter(transect(model_error=model_error), 4, learners=[ta.OnlineEM()])


def test_shrinkage_takes_its_stated_fraction_of_the_off_diagonal_moments():
    error = ta.Full(torch.eye(2))
    model = transect(2, model_error=None, observation_error=error, initial=ta.Initial(0, ta.Diagonal(0)))
    enkf = ta.Filter(model, 4, learners=[ta.OnlineEM(["observation_error"], lag=0, step=0.25)])
    found = enkf.summary(run(enkf, tensor([[2, 3]]))[0])["observation_error.matrix"][..., 0]
    assert_close(found[0], tensor([0.75 + 0.25 * 4, 0.25 * 6 * (1 - 0.5 * (2 * 0.25) ** 2)]))


def test_pairings_that_would_mislead_are_refused_or_warned_of():
    model = transect(model_error=ta.Diagonal(1), observation_error=ta.Diagonal(ta.Gamma(1, 1)))
    with pytest.warns(UserWarning, match="different learners"):
        ta.Filter(model, 4, learners=[ta.OnlineEM(), ta.Grid()])
    with pytest.raises(ValueError, match="RelaxToPriorSpread"):
        ta.Filter(
            transect(model_error=ta.Diagonal(1)), 4, inflation=ta.RelaxToPriorSpread(0.5), learners=[ta.OnlineEM()]
        )
