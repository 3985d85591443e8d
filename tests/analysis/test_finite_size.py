"""Finite-size inflation, against a direct minimisation of its cost."""

import numpy as np
import pytest
import torch
from scipy.linalg import logm, sqrtm
from scipy.optimize import minimize
from support import random, run, tensor, transect

import torchassim as ta
from torchassim.functional.iterative import Minimum, finite_size_prior


def problem(members, size, surprise=1.0):
    predicted = random(members).normal((members, size))
    return predicted - predicted.mean(0), surprise * random(size).normal((1, size))


def least_cost(predicted, residual, confidence):
    """The weights that minimise the primal cost, and the precision that they imply."""
    y, d, count = np.asarray(predicted), np.asarray(residual)[0], len(predicted)
    unsettled = np.trace(np.linalg.inv(np.eye(count) + y @ y.T / (count - 1))) / count
    correction = ((count + 1) * (count - 1) / count**2) ** (unsettled / 2)
    c, e = confidence * count * correction, confidence * (1 + 1 / count) / correction
    weights = minimize(lambda w: np.sum((d - w @ y) ** 2) + c * np.log(e + w @ w), np.zeros(count), tol=1e-10).x
    return weights, c / (e + weights @ weights)


@pytest.mark.parametrize("confidence", [1, 2])
@pytest.mark.parametrize(("members", "size", "surprise"), [(6, 9, 1), (12, 3, 1), (6, 9, 8), (12, 3, 8)])
def test_the_analysis_has_the_least_cost(members, size, surprise, confidence):
    predicted, residual = problem(members, size, surprise)
    weights, precision = least_cost(predicted, residual, confidence)
    model = ta.StateSpaceModel(ta.AR1(1), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), sites=size)
    etkf = ta.Filter(model, members, ta.ETKF(), inflation=ta.FiniteSize(confidence))
    smoother = ta.IterativeSmoother(model, members, inflation=ta.FiniteSize(confidence))
    for method in [etkf, smoother] if (members - 1) / precision < 1.5**2 else [etkf]:  # the smoother's limit
        state, step = method(method.initialize(members=predicted), residual[0])
        np.testing.assert_allclose(state.mean, weights @ np.asarray(predicted), atol=1e-3)
        assert float(step.diagnostics["inflation"]) == pytest.approx(((members - 1) / precision) ** 0.5, rel=1e-3)
        posterior = predicted.T @ torch.linalg.solve(
            predicted @ predicted.T + precision * torch.eye(members), predicted
        )
        np.testing.assert_allclose(state.members.T.cov(), posterior, atol=1e-3)
        torch.testing.assert_close(step.log_likelihood, etkf(etkf.initialize(members=predicted), residual[0])[1][0])


def test_without_readings_it_does_not_inflate():
    assert float(finite_size_prior(torch.zeros(7, 3), torch.zeros(1, 3), 2).precision) == pytest.approx(6)


def test_the_terms_of_the_likelihood_and_their_gradients():
    def terms(predicted, residual):
        minimum = Minimum.of(predicted, residual, tensor([[4.0]]))
        return minimum.whitened(predicted, residual), minimum.log_diagonal(predicted)

    for shape in (5, 8), (8, 3):
        predicted, residual = problem(*shape)
        covariance = np.eye(shape[1]) + np.asarray(predicted.T @ predicted) / 4
        whitened, logs = terms(predicted, residual)
        np.testing.assert_allclose(whitened @ tensor(sqrtm(covariance)), residual, atol=1e-9)
        np.testing.assert_allclose(logs[0], np.diag(logm(covariance)), atol=1e-9)
        assert torch.autograd.gradcheck(terms, (predicted.requires_grad_(), residual), atol=1e-4, fast_mode=True)


def test_it_leaves_no_trace_in_the_state_but_its_factor():
    etkf = ta.Filter(transect(), 8, ta.ETKF(), inflation=ta.FiniteSize())
    assert run(etkf, ta.simulate(etkf.model, 2).values)[0].memory.keys() == etkf.initialize().memory.keys()


def test_other_analyses_are_refused():
    with pytest.raises(ValueError, match=r"cannot go with LETKF.*Adaptive"):
        ta.Filter(transect(), 8, ta.LETKF(), ta.GaspariCohn(1), ta.FiniteSize())
