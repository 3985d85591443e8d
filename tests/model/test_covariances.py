import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import random, tensor, transect
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchassim as ta


def scipy_matern(distance, length, smoothness):
    x = np.maximum(distance / length, 1e-300)
    with np.errstate(all="ignore"):
        value = (
            x**smoothness * scipy.special.kv(smoothness, x) / 2 ** (smoothness - 1) / scipy.special.gamma(smoothness)
        )
    return np.where(distance == 0, 1, value)


@pytest.mark.parametrize("count", [6, 60], ids=["direct", "tabulated"])
@pytest.mark.parametrize("smoothness", [0.2, 1.0, 2.5, 7.3])
def test_matern_matches_scipy(count, smoothness):
    sites = ta.Plane(10 * random().uniform((count, 2)))
    matrix = ta.Matern(3.0, 1.7, smoothness).on(sites)().dense()
    np.testing.assert_allclose(matrix, 3 * scipy_matern(sites.distances().numpy(), 1.7, smoothness), rtol=0, atol=1e-11)


def scattered_at_every_scale():
    return ta.Line(np.concatenate([[0], np.geomspace(1e-9, 1e3, 60)]))


@pytest.mark.parametrize("length", [1e-3, 1, 1e4])
@pytest.mark.parametrize("smoothness", [0.02, 0.5, 1.4, 15])
def test_a_tabulated_matern_and_its_gradient_hold_over_twelve_orders_of_distance(length, smoothness):
    sites, numbers = scattered_at_every_scale(), tensor([length, smoothness]).requires_grad_()
    kernel, distances = ta.Matern(1, *numbers).on(sites), sites.distances().numpy()
    assert kernel.nodes is not None
    matrix = kernel().dense()
    np.testing.assert_allclose(matrix.detach(), scipy_matern(distances, length, smoothness), rtol=0, atol=1e-11)

    def slope(at):  # in the logarithm of a number, by a difference of fourth order
        near, far = (at(np.exp(step)) - at(np.exp(-step)) for step in (1e-3, 2e-3))
        return (8 * near - far) / 12e-3

    by_length = slope(lambda factor: scipy_matern(distances[0], length * factor, smoothness))
    by_smoothness = slope(lambda factor: scipy_matern(distances[0], length, smoothness * factor))
    for site in range(1, 61, 4):
        (gradient,) = torch.autograd.grad(matrix[0, site], numbers, retain_graph=True)
        np.testing.assert_allclose(gradient * numbers.detach(), [by_length[site], by_smoothness[site]], atol=1e-9)


def test_a_very_smooth_matern_matches_its_closed_form():
    # At smoothness p + 1/2 it is exp(-x) times a polynomial, which holds where SciPy's K overflows.
    sites, p = ta.Plane(60 * random().uniform((40, 2))), 200
    x, k = sites.distances().numpy()[..., None], np.arange(p + 1)
    counts = scipy.special.gammaln([2 * p - k + 1, k + 1, p - k + 1]).T @ [1, -1, -1]
    expected = np.exp(counts - counts[0] + scipy.special.xlogy(k, 2 * x) - x).sum(-1)
    np.testing.assert_allclose(ta.Matern(1, 1, p + 0.5).on(sites)().dense(), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "build",
    [lambda v: ta.Exponential(1, v), lambda v: ta.Matern(1, 1, v), lambda v: ta.Banded(torch.stack([v, v / 4]))],
    ids=["exponential", "matern", "banded"],
)
def test_off_the_cpu_the_gradient_is_the_same_and_needs_no_atomic_addition(build, monkeypatch):
    sites, operations = ta.Line(random().uniform((30,)).cumsum(0)), set()

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            operations.add(operation.overloadpacket.__name__.rstrip("_"))
            return operation(*args, **(kwargs or {}))

    def gradient():
        number = tensor(1.3).requires_grad_()
        total = build(number).on(sites)().dense().sin().sum()
        operations.clear()
        with Noting():
            return torch.autograd.grad(total, number)

    atomic, expected = {"scatter_add", "index_add"}, gradient()
    assert operations & atomic
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    assert_close(gradient(), expected)
    assert not operations & atomic


def test_exponential_is_a_special_case_of_the_other_kernels():
    sites = ta.Line([0, 0.5, 2, 2, 7])
    expected = 2 * torch.exp(-sites.distances() / 3)
    for kernel in ta.Exponential(2, 3), ta.Matern(2, 3, 0.5), ta.PoweredExponential(2, 3, 1):
        assert_close(kernel.on(sites)().dense(), expected)
    assert_close(ta.PoweredExponential(1, 3, 2).on(sites)().dense(), torch.exp(-sites.distances().square() / 9))


@pytest.mark.parametrize("count", [4, 30])
def test_matern_is_twice_differentiable_in_all_its_numbers(count):
    sites = ta.Plane(random().uniform((count, 2)))

    def row(variance, length, smoothness):
        return ta.Matern(variance, length, smoothness).on(sites)().dense()[0, :4]

    inputs = tuple(tensor(value).requires_grad_() for value in (1.3, 0.4, 1.2))
    assert torch.autograd.gradcheck(row, inputs)
    assert torch.autograd.gradgradcheck(row, inputs)


@given(st.floats(0.1, 8), st.floats(0.1, 30))
def test_matern_on_chords_is_always_a_covariance(smoothness, length):
    assert ta.Matern(1, length, smoothness).on(ta.Ring(40, distance="chord"))().is_valid()


def test_an_indefinite_matern_on_arcs_is_refused_with_the_cure():
    assert torch.linalg.eigvalsh(ta.Matern(1, 5, 1.5).on(ta.Ring(40))().dense())[0] == pytest.approx(-0.009, abs=1e-3)
    with pytest.raises(ValueError, match="chord"):
        ta.StateSpaceModel(ta.Lorenz96(), ta.Matern(1, 5, 1.5), "climatology")


def test_a_variance_per_site_scales_rows_and_columns():
    matrix = ta.Exponential([1, 4], 1).on(ta.Line(2))().dense()
    assert_close(matrix, tensor([[1, 2 / np.e], [2 / np.e, 4]]))


def test_a_cached_matrix_follows_changes_to_its_numbers():
    covariance = ta.Exponential(2.0, 1.0).on(ta.Line(3))
    assert covariance() is covariance()
    covariance.variance.fill_(5)
    assert covariance().diagonal().tolist() == [5, 5, 5]
    assert covariance.float()().dense().dtype == torch.float32


def test_distances():
    assert ta.Ring(10).distances()[1].tolist() == [1, 0, 1, 2, 3, 4, 5, 4, 3, 2]
    assert ta.Ring(10, distance="chord").distances()[0, 5] == pytest.approx(10 / np.pi)
    assert ta.Plane([[0, 0], [3, 4]]).distances()[0, 1] == 5
    assert_close(ta.Sphere([0, 90, 360], [0, 0, 90]).distances()[0], tensor([0, 1, 1]) * 6371 * 2**0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ta.Diagonal(-1), "variance must be zero or positive, not -1"),
        (lambda: ta.Diagonal(float("nan")), "not nan"),
        (lambda: ta.Diagonal("1"), "must be a number"),
        (lambda: ta.Exponential(1, [1, 2]), "length must be a single number"),
        (lambda: ta.PoweredExponential(1, 1, 2.5), "at most 2"),
        (lambda: ta.Full([[1, 2], [0, 1]]), "symmetric"),
        (lambda: ta.Sphere([0], [120]), "swapped"),
        (lambda: ta.Line(2, names=["a", "a"]), "repeat: a"),
        (lambda: transect(2, model_error=ta.Full([[1, 2], [2, 1]])), "model_error is not a valid covariance"),
        (lambda: transect(3, observation_error=ta.Diagonal([1, 2])), "there are 3 sites"),
        (lambda: transect(3, observation_error=ta.Diagonal(ta.Normal(1, 1))), "LogNormal or TruncatedNormal"),
        (lambda: transect(3, dynamics=ta.Lorenz63()), "no coordinates"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
