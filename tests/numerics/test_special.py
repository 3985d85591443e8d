import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from support import tensor

from torchassim.numerics.interpolation import resample
from torchassim.numerics.optimize import maximise
from torchassim.numerics.special import log_bessel_k, normal_below


def test_log_bessel_k_matches_scipy():
    order, x = np.meshgrid([1e-3, 0.1, 0.5, 1, 2.7, 10, 25], np.geomspace(1e-7, 3e3, 30))
    expected = np.log(scipy.special.kve(order, x)) - x
    np.testing.assert_allclose(log_bessel_k(tensor(order), tensor(x)), expected, rtol=1e-10, atol=1e-9)


def test_log_bessel_k_is_twice_differentiable():
    inputs = tensor([0.2, 1.0, 4.5]).requires_grad_(), tensor([0.05, 1.0, 9.0]).requires_grad_()
    assert torch.autograd.gradcheck(log_bessel_k, inputs)
    assert torch.autograd.gradgradcheck(log_bessel_k, inputs)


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
