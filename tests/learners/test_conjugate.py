import numpy as np
import pytest
from scipy import stats
from support import axis, exact_posterior, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta

SCALE = ta.Unknown("scale", ta.InverseGamma(4, 4))


def scaled(size=5, length=1.5, **changes):
    parts = {
        "model_error": ta.Exponential(2 * SCALE, length),
        "observation_error": ta.Diagonal(SCALE),
        "initial": ta.Initial(1, ta.Diagonal(3 * SCALE)),
    }
    return transect(size, **(parts | changes))


VALUES = with_gaps(ta.simulate(scaled(), 6, truth={"scale": 4}).values)


def test_the_exact_filter_matches_quadrature_over_kalman_filters():
    exact, grid = ta.KalmanFilter(scaled(), learners=[ta.ConjugateScale()]), axis(0.2, 80, 4000)
    state, evidence = run(exact, VALUES)
    each, log_likelihood = run(ta.KalmanFilter(scaled(), {"scale": grid}), VALUES)
    log_joint = log_likelihood + SCALE.log_prob({"scale": grid})
    weights = log_joint.softmax(0)
    assert evidence.item() == pytest.approx((log_joint.logsumexp(0) + (grid[1] - grid[0]).log()).item())
    assert_close(state.mean, weights @ each.mean)
    assert_close(exact.marginals(state).sd ** 2, weights @ each.covariance.diagonal(dim1=-2, dim2=-1))

    posterior = stats.invgamma(state.learners[0]["count"].item() / 2, scale=state.learners[0]["squares"].item() / 2)
    assert posterior.mean() == pytest.approx((weights @ grid).item())
    expected = [posterior.mean(), posterior.std(), *posterior.ppf([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(exact.summary(state)["scale"], expected, rtol=1e-3)


@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.Serial(), ta.SerialSquareRoot(), ta.ETKF()], ids=repr)
def test_every_form_converges_to_the_exact_joint_posterior(analysis):
    exact, runs = ta.KalmanFilter(scaled(), learners=[ta.ConjugateScale()]), 20
    expected, evidence = run(exact, VALUES)
    state, log_likelihood = run(ta.Filter(scaled(), 3000, analysis, learners=[ta.ConjugateScale()]), VALUES, batch=runs)
    found, posterior = state.learners[0], expected.learners[0]
    errors = [
        found["squares"] / posterior["squares"] - 1,
        state.mean - expected.mean,
        state.members.std(-2) / exact.marginals(expected).sd - 1,
        log_likelihood - evidence,
    ]
    for error in errors:
        assert error.std() < 15 / 3000**0.5  # small enough for the next line to mean something
        assert (error.mean(0).abs() < 4.5 * error.std(0) / runs**0.5).all()
    assert stats.kstest(found["chi_square"][0, :, 0], stats.chi2(posterior["count"].item()).cdf).pvalue > 1e-3
    # A member's anomaly goes with its own scale.
    standardised = (state.members - state.mean[:, None]).square().mean(-1) * found["chi_square"][..., 0]
    assert abs(np.corrcoef(standardised.flatten(), found["chi_square"].flatten())[0, 1]) < 0.02


def test_the_unbiased_correction_is_unbiased_where_all_of_s_is_sampled():
    model = scaled(3, dynamics=ta.AR1(1), sites=3, model_error=None, observation_error=ta.Diagonal(1e-9 * SCALE))
    y, gains = tensor([[7, -5, 4]]), {}
    for correction in None, "shrink", "unbiased":
        enkf = ta.Filter(model, 14, learners=[ta.ConjugateScale(correction=correction)])
        gains[correction] = run(enkf, y, batch=20_000)[0].learners[0]["squares"] - 8
    exact, error = ((y - 1) ** 2).sum() / 3, 4 * gains["unbiased"].std() / 20_000**0.5
    # Scaling each anomaly about the sample mean, and not the true one, leaves a bias of the order of 1 / N.
    assert abs(gains["unbiased"].mean() - exact) < error + exact / 14
    assert gains[None].mean() > 1.3 * exact
    assert_close(gains["shrink"], gains[None] * 13 / 14)


@pytest.mark.parametrize(
    ("arrange", "groups"),
    [
        (ta.Periodic, lambda y: (y[0::2], y[1::2])),
        (lambda p: ta.ByGroup(p, [0, 1, 1, 0]), lambda y: (y[:, [0, 3]], y[:, 1:3])),
    ],
    ids=["by time", "by site"],
)
def test_several_scales_each_take_their_own_observations(arrange, groups):
    error = ta.Diagonal(arrange(ta.InverseGamma([2, 3], [5, 7])))
    model = scaled(4, model_error=None, observation_error=error, initial=ta.Initial(0, ta.Diagonal(0)))
    values = with_gaps(random().normal((9, 4)))
    state, _ = run(ta.Filter(model, 5, learners=[ta.ConjugateScale()]), values)
    assert_close(
        state.learners[0]["count"], tensor([4, 6]) + tensor([part.isfinite().sum() for part in groups(values)])
    )
    assert_close(
        state.learners[0]["squares"], tensor([10, 14]) + tensor([part.square().nansum() for part in groups(values)])
    )


@pytest.mark.parametrize(("host", "tolerance"), [(ta.Grid, 0.02), (ta.Laplace, 0.25)])
def test_a_host_integrates_the_scale_out(host, tolerance):
    # Without memory in the dynamics the ensemble plays no part, so only the host's own approximation is left.
    model = scaled(12, ta.LogNormal(2, 0.7), dynamics=ta.AR1(0), sites=ta.Line(12))
    values = with_gaps(ta.simulate(model, 40, truth={"scale": 3, "model_error.length": 3}).values)
    exact = exact_posterior(model, values, {"scale": axis(1.6, 5), "model_error.length": axis(0.6, 9)})
    enkf = ta.Filter(model, 400, learners=[ta.ConjugateScale(["scale"]), host()])
    state, _ = run(enkf, values)
    for name, (mean, sd) in exact.items():
        np.testing.assert_allclose(enkf.summary(state)[name][:2], [mean, sd], atol=tolerance * sd)
    scales = state.learners[0]["relative"] * enkf.values(state)["scale"]
    assert scales.std().item() == pytest.approx(exact["scale"][1], rel=4 / 800**0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_error": ta.Diagonal(1)}, "must multiply all of model_error"),
        ({"observation_error": ta.Diagonal(SCALE + 1)}, "must multiply all of observation_error"),
        ({"observation_error": ta.Diagonal(SCALE * SCALE)}, "must multiply all of observation_error"),
        ({"dynamics": ta.Transect(5, SCALE)}, "only scale covariances"),
        ({"length": ta.Gamma(1, 1)}, "needs an InverseGamma prior"),
        ({"observation_error": ta.Diagonal(ta.InverseGamma(1, 1))}, "several scales"),
    ],
)
def test_a_model_that_is_not_conjugate_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        ta.Filter(scaled(**changes), 10, learners=[ta.ConjugateScale()])
