import numpy as np
import pytest
import torch
from scipy import stats
from support import axis, positive_definite, run, tensor, transect, with_gaps

import torchassim as ta
from torchassim.numerics.resampling import SCHEMES


@pytest.mark.parametrize("scheme", SCHEMES)
def test_sir_converges_to_the_exact_filter(scheme):
    model, runs = transect(2, observation_error=ta.Full(2 * positive_definite(2))), 30
    values = with_gaps(ta.simulate(model, 8).values)
    exact, exact_log_likelihood = run(ta.KalmanFilter(model), values)
    enkf = ta.Filter(model, 5000, ta.SIR(scheme=scheme))
    state, log_likelihood = run(enkf, values, batch=runs)
    for error in (
        state.mean - exact.mean,
        enkf.marginals(state).sd ** 2 - exact.covariance.diag(),
        (log_likelihood - exact_log_likelihood).exp() - 1,
    ):
        assert error.std() < 15 / 5000**0.5
        assert (error.mean(0).abs() < 4.5 * error.std(0) / runs**0.5).all()


def scalar_model(**parts):
    return ta.StateSpaceModel(
        ta.AR1(0, 0.5), initial=ta.Initial(0, ta.Diagonal(1)), model_error=ta.Diagonal(1), sites=1, **parts
    )


@pytest.mark.parametrize(
    ("analysis", "members"), [(ta.SIR(), 40_000), (ta.VMPF(iterations=100), 300)], ids=["SIR", "VMPF"]
)
@pytest.mark.parametrize(
    ("parts", "density"),
    [
        ({"observation_error": ta.Diagonal(0.25), "measurement": ta.StudentT(2)}, lambda x: stats.t(2, x, 0.5).pdf(2)),
        ({"observation_error": ta.Diagonal(0.25), "operator": torch.exp}, lambda x: stats.norm(np.exp(x), 0.5).pdf(2)),
    ],
    ids=["student", "nonlinear"],
)
def test_a_non_gaussian_posterior_matches_quadrature(analysis, members, parts, density):
    x = axis(-6, 8, 2000).numpy()
    weights = stats.norm(0.5).pdf(x) * density(x)
    mean = np.average(x, weights=weights)
    sd = np.average((x - mean) ** 2, weights=weights) ** 0.5
    enkf = ta.Filter(scalar_model(**parts), members, analysis)
    found = enkf.marginals(run(enkf, tensor([[2.0]]))[0])
    assert (found.mean.item(), found.sd.item()) == pytest.approx((mean, sd), abs=1.5 * sd / 300**0.5)


def test_vmpf_follows_the_exact_filter_on_a_linear_model():
    model = transect(3, observation_error=ta.Full(positive_definite(3)))
    values = with_gaps(ta.simulate(model, 6).values)
    exact, _ = run(ta.KalmanFilter(model), values)
    state, _ = run(ta.Filter(model, 200, ta.VMPF()), values)
    sd = exact.covariance.diag().sqrt()
    assert ((state.mean - exact.mean).abs() < 3 * sd / 200**0.5).all()
    np.testing.assert_allclose(state.members.std(0), sd, rtol=3 / 400**0.5)


def test_jitter_moves_only_the_copies_by_the_stated_bandwidth():
    model, count = scalar_model(observation_error=ta.Diagonal(1)), 20_000
    plain, jittered = (
        run(ta.Filter(model, count, ta.SIR(1, jitter=each)), tensor([[2.0]]))[0].members[:, 0] for each in (0, 2)
    )
    is_copy = torch.diff(plain, prepend=tensor([np.inf])) == 0
    assert torch.equal(plain[~is_copy], jittered[~is_copy])
    assert (jittered - plain)[is_copy].std().item() == pytest.approx(2 * count**-0.2 * 0.5**0.5, rel=0.05)


def test_collapse_and_lost_diversity_are_reported():
    model = transect(30, observation_error=ta.Diagonal(0.01), dynamics=ta.Transect(30, ta.Normal(0.3, 0.1)))
    with pytest.warns(UserWarning):
        result = ta.assimilate(ta.Filter(model, 50, ta.SIR()), ta.simulate(model, 5), progress=False)
    assert "collapsed" in result.cautions[0]
    assert "distinct values" in result.cautions[1]
    assert result.to_xarray()["collapses"][-1] == 5


def test_liu_west_keeps_the_likelihood_unbiased_without_noise():
    model = transect(2, observation_error=ta.Diagonal(ta.LogNormal(2, 0.5)))
    values, grid = with_gaps(ta.simulate(model, 5).values), axis(0.05, 25, 1000)
    log_joint = run(ta.KalmanFilter(model, {"observation_error.variance": grid}), values)[1]
    log_joint = log_joint + model.unknowns["observation_error.variance"].log_prob({"observation_error.variance": grid})
    _, found = run(ta.Filter(model, 3000, ta.SIR(), learners=[ta.LiuWest(discount=1)]), values, batch=30)
    ratio = (found - log_joint.logsumexp(0) - (grid[1] - grid[0]).log()).exp()
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 30**0.5 < 0.2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ta.Filter(transect(), 4, ta.SIR(), ta.Wendland(1)), "cannot take a taper"),
        (lambda: ta.Filter(transect(), 4, ta.SIR(), inflation=1.1), "Use its jitter"),
        (lambda: ta.Filter(transect(model_error=None), 4, ta.VMPF()), "needs model error"),
        (lambda: ta.Filter(transect(measurement=ta.StudentT(2)), 4), "Stochastic needs a Gaussian measurement"),
        (lambda: ta.SIR(scheme="sistematic"), "Did you mean 'systematic'"),
    ],
)
def test_bad_pairings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_identical_particles_and_a_collapsed_look_ahead_count_as_collapse():
    still = transect(1, dynamics=ta.AR1(1), sites=1, model_error=None)
    state, _ = run(ta.Filter(still, 100, ta.SIR(1, "multinomial")), ta.simulate(still, 100).values)
    assert state.memory["effective_size"] > 50
    assert state.memory["collapses"] > 0

    model = transect(30, dynamics=ta.Transect(30, ta.Normal(0.3, 1e-3)), model_error=ta.Diagonal(1e-6))
    state, _ = run(ta.Filter(model, 100, ta.SIR(), learners=[ta.LiuWest()]), ta.simulate(model, 1).values)
    assert state.memory["effective_size"] > 50
    assert state.memory["collapses"] == 1


def test_liu_west_keeps_the_variance_of_an_unknown_that_the_data_say_nothing_about():
    model = transect(1, observation_error=ta.Diagonal(1e6 + ta.Unknown("a", ta.Normal(0, 1))))
    enkf = ta.Filter(model, 20_000, ta.SIR(), learners=[ta.LiuWest(discount=0.7)])
    assert enkf.summary(run(enkf, torch.zeros(5, 1))[0])["a"][1].item() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("variance", [1e-2, 1e-4])
def test_vmpf_converges_when_the_observations_are_far_sharper_than_the_model(variance):
    state, _ = run(
        ta.Filter(transect(4, model_error=ta.Diagonal(1), observation_error=ta.Diagonal(variance)), 100, ta.VMPF()),
        tensor([[3, -2, 0, 1]]),
    )
    np.testing.assert_allclose(state.mean, [3, -2, 0, 1], atol=variance**0.5 / 2)
    np.testing.assert_allclose(state.members.std(0), variance**0.5, rtol=0.25)
