import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from support import tensor

from torchassim.numerics.interpolation import resample
from torchassim.numerics.optimize import maximise
from torchassim.numerics.special import log_bessel_k, matern_correlation, normal_below


def test_log_bessel_k_matches_scipy():
    order, x = np.meshgrid([1e-3, 0.1, 0.5, 1, 2.7, 10, 25], np.geomspace(1e-8, 3e3, 30))
    expected = np.log(scipy.special.kve(order, x)) - x
    np.testing.assert_allclose(log_bessel_k(tensor(order), tensor(x)), expected, rtol=1e-12, atol=1e-11)


def test_log_bessel_k_is_twice_differentiable():
    inputs = tensor([0.2, 1.0, 4.5]).requires_grad_(), tensor([0.05, 1.0, 9.0]).requires_grad_()
    assert torch.autograd.gradcheck(log_bessel_k, inputs)
    assert torch.autograd.gradgradcheck(log_bessel_k, inputs)


def test_the_derivatives_of_log_bessel_k_match_scipy():
    order, x = np.meshgrid([0.01, 0.3, 1, 1.7, 2.7, 10, 25], np.geomspace(1e-8, 500, 30))
    inputs = tensor(order).requires_grad_(), tensor(x).requires_grad_()
    by_order, by_x = torch.autograd.grad(log_bessel_k(*inputs).sum(), inputs)
    scaled = scipy.special.kve
    np.testing.assert_allclose(by_x, -(scaled(order - 1, x) + scaled(order + 1, x)) / 2 / scaled(order, x), rtol=1e-10)
    # SciPy has no derivative in the order, so this one is a difference of fourth order.
    near, far = (np.log(scaled(order + step, x) / scaled(order - step, x)) for step in (3e-4, 6e-4))
    np.testing.assert_allclose(by_order, (8 * near - far) / 36e-4, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("smoothness", [1e-3, 0.05, 0.5, 0.99, 1, 1.7, 3])
def test_matern_correlation_holds_from_sites_that_almost_coincide_to_the_far_tail(smoothness):
    x = np.concatenate([np.geomspace(1e-80, 1e-10, 8), np.geomspace(1e-9, 600, 60)])
    expected = x**smoothness * scipy.special.kv(smoothness, x) / 2 ** (smoothness - 1) / scipy.special.gamma(smoothness)
    inputs = tensor(smoothness).requires_grad_(), tensor(x).requires_grad_()
    found = matern_correlation(*inputs)
    np.testing.assert_allclose(found.detach(), expected, rtol=1e-11)
    assert all(each.isfinite().all() for each in torch.autograd.grad(found.sum(), inputs))


def test_resampling_is_exact_for_a_normal_log_density_even_beyond_the_ends():
    nodes, position = tensor(np.arange(7)), tensor([-1.5, 0.2, 2.5, 5.9, 8.0])
    torch.testing.assert_close(resample(-((nodes - 2.2) ** 2), position), -((position - 2.2) ** 2))


def test_resampling_makes_no_peak_beside_a_cliff():
    assert resample(tensor([0, 0, 0, 0, -1e6]), tensor(np.linspace(0, 4, 50))).max() <= 0


def test_each_batch_entry_finds_its_own_maximum_and_curvature():
    # a z - b exp(z) peaks at log(a / b), with second derivative -a.
    a, b = tensor([[1, 50], [400, 3]]), tensor([[200, 0.1], [1, 3]])
    identity = torch.eye(2, dtype=torch.float64).expand(2, 2, 2)
    mode, _, precision = maximise(lambda z: (a * z - b * z.exp()).sum(-1), torch.zeros_like(a), identity, 60)
    torch.testing.assert_close(mode, (a / b).log(), atol=2e-3, rtol=0)
    torch.testing.assert_close(precision, torch.diag_embed(a), rtol=0.04, atol=0)


def test_an_indefinite_hessian_keeps_the_old_precision():
    identity = torch.eye(2, dtype=torch.float64)
    mode, _, precision = maximise(lambda z: z[0] ** 2 - z[1] ** 2, tensor([0, 0]), identity, 5)
    assert mode.tolist() == [0, 0]
    assert torch.equal(precision, identity)


@pytest.mark.parametrize("bound", [-300, -40, -5.1, -4.9, 0, 12])
def test_truncated_normal_draws_hold_far_into_the_tail(bound):
    levels = tensor([1e-12, 0.01, 0.5, 0.99])
    np.testing.assert_allclose(
        normal_below(tensor(bound), levels), scipy.stats.truncnorm(-np.inf, bound).ppf(levels), atol=1e-6
    )
