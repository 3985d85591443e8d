import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as ReferenceFilter
from support import positive_definite, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta


def test_it_agrees_with_statsmodels_with_missing_values():
    m, h, b = 0.4 * random(0).normal((4, 4)), random(1).normal((3, 4)), random(2).normal((4,))
    q, r, p0, mean = positive_definite(4, 3), positive_definite(3, 4), positive_definite(4, 5), random(6).normal((4,))
    initial = {"mean": mean, "covariance": ta.Full(p0)}
    model = ta.StateSpaceModel(ta.Linear(m, b), ta.Full(r), initial, ta.Full(q), ta.MatrixOperator(h, offset=2))
    values = with_gaps(ta.simulate(model, 30).values)

    parts = {"design": h, "obs_cov": r, "transition": m, "state_cov": q, "state_intercept": b}
    reference = ReferenceFilter(
        3, 4, selection=np.eye(4), obs_intercept=np.full(3, 2.0), **{k: v.numpy() for k, v in parts.items()}
    )
    reference.bind(values.numpy().copy())
    reference.initialize_known((m @ mean + b).numpy(), (m @ p0 @ m.T + q).numpy())
    expected = reference.filter()

    kalman = ta.KalmanFilter(model)
    state = kalman.initialize()
    for t, y in enumerate(values):
        state, step = kalman(state, y)
        np.testing.assert_allclose(state.mean, expected.filtered_state[:, t], atol=1e-9)
        np.testing.assert_allclose(state.covariance, expected.filtered_state_cov[..., t], atol=1e-9)
        assert step.log_likelihood.item() == pytest.approx(expected.llf_obs[t], abs=1e-9)


def test_it_is_twice_differentiable():
    values = with_gaps(ta.simulate(transect(3), 5).values)

    def log_likelihood(upper, length, variance):
        changes = {"dynamics.upper": upper, "model_error.length": length, "observation_error.variance": variance}
        return run(ta.KalmanFilter(transect(3).given(changes)), values)[1]

    inputs = tuple(tensor(value).requires_grad_() for value in (0.5, 1.2, 0.8))
    assert torch.autograd.gradcheck(log_likelihood, inputs)
    assert torch.autograd.gradgradcheck(log_likelihood, inputs)


def test_a_batch_of_values_equals_one_filter_each():
    model = transect(dynamics=ta.Transect(5, ta.Normal(0, 1)), model_error=ta.Exponential(2, ta.Gamma(1, 1)))
    values = with_gaps(ta.simulate(transect(), 6).values)
    _, together = run(ta.KalmanFilter(model, {"dynamics.diagonal": [0.1, 0.4], "model_error.length": 3}), values)
    for diagonal, found in zip([0.1, 0.4], together, strict=True):
        alone = model.given({"dynamics.diagonal": diagonal, "model_error.length": 3})
        assert_close(found, run(ta.KalmanFilter(alone), values)[1])


def test_climatology_is_the_stationary_distribution():
    model = ta.StateSpaceModel(ta.AR1(0.6, 50), ta.Diagonal(1), "climatology", ta.Diagonal(2), sites=1)
    state = ta.KalmanFilter(model).initialize()
    assert (state.mean.item(), state.covariance.item()) == pytest.approx((50, 2 / 0.64))


def test_prediction_at_a_missing_site_is_the_gaussian_conditional():
    r = positive_definite(3)
    kalman, y = ta.KalmanFilter(transect(3, observation_error=ta.Full(r))), tensor([2.0, torch.nan, -1.0])
    forecast, _ = kalman(kalman.initialize(), [torch.nan] * 3)
    s, seen = forecast.covariance + r, [0, 2]
    weights = torch.linalg.solve(s[seen][:, seen], s[seen, 1])
    predictive = kalman.predictive(kalman(kalman.initialize(), y)[0], y)
    assert_close(predictive.mean[1], forecast.mean[1] + weights @ (y - forecast.mean)[seen])
    assert_close(predictive.sd[1] ** 2, s[1, 1] - weights @ s[seen, 1])


def test_it_refuses_what_it_cannot_do_exactly():
    with pytest.raises(ValueError, match="use Filter"):
        ta.KalmanFilter(transect(dynamics=ta.Lorenz96(5)))
    with pytest.raises(ValueError, match=r"needs values.*model_error\.variance"):
        ta.KalmanFilter(transect(model_error=ta.Diagonal(ta.Gamma(1, 1))))
