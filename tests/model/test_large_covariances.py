"""Covariances that are never formed, against the dense ones, on sites that are few enough for both."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import random, tensor
from torch.testing import assert_close

import torchassim as ta
from torchassim._runtime.random import Random
from torchassim.model.covariances import kernels, structures
from torchassim.model.geometry.regularity import find_grid
from torchassim.numerics import circulant
from torchassim.numerics.draws import draw_errors
from torchassim.numerics.implicit import ImplicitMatrix
from torchassim.numerics.matrices import DenseMatrix


def mesh(*axes):
    return torch.cartesian_prod(*map(tensor, axes))


def masked(points):
    """Four fifths of them, shuffled."""
    return points[random().uniform((len(points),)).argsort()[: len(points) * 4 // 5]]


def two_variables(points):
    sites = ta.Plane(points.repeat(2, 1))
    sites.variable_index = torch.arange(2).repeat_interleave(len(points))
    return sites


SITES = {
    "line": ta.Line(0.1 * np.arange(30)[::-1] + 7),
    "ring": ta.Ring(31, distance="chord"),
    "part of a ring": ta.Ring([98, 99, 0, 1, 3, 3, 4], 100, "chord"),
    "steps that do not divide the ring": ta.Ring(np.arange(20), 50.37, "chord"),
    "masked plane": ta.Plane(masked(mesh(0.7 * np.arange(8), 1.3 * np.arange(6)))),
    "cube": ta.Plane(mesh(range(4), range(5), [0, 2, 4])),
    "uneven levels": ta.Plane(masked(mesh(range(5), range(4), [0, 1, math.pi]))),
    "globe with poles": ta.Sphere(*mesh(np.arange(0, 360, 30), [-90, -50, 0, 20, 90]).T, radius=3),
    "across the date line": ta.Sphere(*masked(mesh(160 + 7 * np.arange(8), [10, 17, 24])).T, radius=9),
    "two variables": two_variables(mesh(range(4), range(3))),
}


class Basis:
    """In place of draws, each unit vector once: the results' outer products then sum to their exact covariance."""

    def __init__(self):
        self.used = 0

    def normal(self, shape):
        self.used, self.count = self.used + shape[-1], shape[-2]
        assert self.used <= shape[-2]
        return torch.eye(shape[-2], dtype=torch.float64)[:, self.used - shape[-1] : self.used].expand(shape)

    def branch(self, key):
        """Further unit vectors, given out a row at a time."""
        rows = []

        def normal(shape):
            if not rows:
                rows.extend(self.normal((*shape[:-2], self.count, shape[-1])).split(1, -2))
            return rows.pop(0)

        return SimpleNamespace(normal=normal)


@pytest.fixture
def both(monkeypatch):
    def build(covariance, sites):
        dense = covariance.on(sites)()
        with monkeypatch.context() as patch:
            for module in kernels, structures:
                patch.setattr(module, "MOST_DENSE", 0)
            implicit = covariance.on(sites)()
        assert isinstance(dense, DenseMatrix)
        assert isinstance(implicit, ImplicitMatrix)
        return implicit, dense

    monkeypatch.setattr(circulant, "_CELLS_PER_DRAW", 2**40)
    return build


def covariance_of_draws(matrix):
    size = matrix.diagonal().shape[-1]
    count = matrix.base.flat_index()[1] if hasattr(matrix, "base") else 2 * size
    draws = matrix.draw((*matrix.diagonal().shape[:-1], count, size), Basis())
    return draws.mT @ draws


def assert_same(implicit, dense):
    size = dense.diagonal().shape[-1]
    rows, index = random(1).normal((3, size)), (size * random(2).uniform((2, 4))).long()
    for view in (
        lambda matrix: matrix.diagonal(),
        lambda matrix: matrix.times(rows),
        lambda matrix: matrix.entries(index[:, :, None], index[:, None, :]),
        lambda matrix: matrix.entries(index[0], index),
        lambda matrix: matrix.rows(index[0]),
        lambda matrix: matrix.scaled(rows[0].square()).scaled(2.5).dense(),
        lambda matrix: matrix.is_valid(),
    ):
        assert_close(view(implicit), view(dense), rtol=0, atol=1e-9)
    assert_close(covariance_of_draws(implicit), dense.dense(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", SITES)
def test_draws_by_fft_have_exactly_the_kernels_covariance(name, both):
    sites = SITES[name]
    for kernel in ta.Exponential(2.0, 0.8), ta.Matern(0.5 + random().uniform((sites.size,)), 0.4, 1.5):
        implicit, dense = both(kernel, sites)
        assert not implicit.base.embedding.too_small
        assert_same(implicit, dense)


@pytest.mark.parametrize("sites", [ta.Line(9), ta.Ring(9), ta.Ring(4), ta.Sites(3)], ids=repr)
def test_bands_and_low_rank_too(sites, both):
    for covariance in ta.Banded([2, 0.5, -0.2]), ta.LowRank(random().normal((sites.size, 2)), 0.3):
        implicit, dense = both(covariance, sites)
        assert_same(implicit, dense)
        assert_close(implicit.log_det(), dense.log_det())


def test_variables_are_independent():
    matrix = ta.Exponential(2.0, 1.0).on(SITES["two variables"])().dense()
    assert_close(matrix, torch.block_diag(*[2 * torch.exp(-ta.Plane(mesh(range(4), range(3))).distances())] * 2))


def test_an_indefinite_embedding_grows_until_it_is_exact(both):
    implicit, dense = both(ta.Matern(1.0, 1.5, 1.5), ta.Plane(mesh(range(5), range(4))))
    assert implicit.base._embed((9, 8))[0].spectrum.min() < -0.01
    assert_same(implicit, dense)


def test_draws_hardly_move_when_the_embedding_doubles():
    """Otherwise the likelihood of an unknown length would jump there."""
    sites, shapes = ta.Plane(mesh(range(46), range(45))), set()
    for length in 4.2, 4.4, 5.0, 12.0:
        sources = random(), random()
        matrices = [ta.Matern(1.0, length, 1.5).on(sites)() for _ in sources]
        shapes.add(shape := matrices[0].base.embedding.shape)
        matrices[1].base.embedding = matrices[1].base._embed((2 * shape[0], 2 * shape[1]))[0]
        small, large = (each.draw((6, sites.size), source) for each, source in zip(matrices, sources, strict=True))
        assert (small - large).square().mean().sqrt() < 0.05  # independent draws give 1.4
        assert_close(*(source.normal((3,)) for source in sources))
    assert len(shapes) > 2


def test_the_cells_that_doublings_add_get_independent_noise():
    base = ta.Matern(1.0, 12.0, 1.5).on(ta.Plane(mesh(range(45), range(45))))().base
    source, count = random(), 2 * math.prod(base.embedding.shape)
    draws = torch.cat([noise.flatten() for _ in range(2) for noise in base.white_noise((2,), source)])
    assert len(draws) == 2 * count
    pairs = torch.complex(draws[::2].float(), draws[1::2].float()).view(torch.int64)
    assert len(pairs.unique()) == count  # single draws do repeat, in 24 bits


def test_blocks_do_not_grow_beyond_the_dense_matrix():
    sites = ta.Sphere(*mesh(np.arange(0, 355, 7), np.arange(-60, 60, 3)).T)  # 7 does not divide 360
    embedding = ta.Exponential(1.0, 500.0).on(sites)().base.embedding
    assert embedding.too_small
    assert embedding.shape[0] * 40**2 <= sites.size**2


def test_one_that_cannot_grow_enough_is_sampled_densely(both):
    implicit, dense = both(ta.Matern(1.0, 300.0, 1.5), ta.Plane(mesh(range(5), range(4))))
    assert implicit.base.embedding.too_small
    assert_close(implicit.draw((3, 20), random()), dense.draw((3, 20), random()), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("covariance", "sites"), [(ta.Matern(1, 400, 1.5), ta.Ring), (ta.Banded([1, 0.501]), ta.Line)])
def test_negative_eigenvalues_are_never_clipped(covariance, sites):
    assert covariance.on(sites(2500))().draw((2, 2500), random()).isnan().all()
    with pytest.raises(ValueError, match="model_error is not a valid covariance"):
        ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), "climatology", covariance, sites=sites(2500))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kernel", [ta.PoweredExponential(1, 6, 2), ta.Matern(1, 2, 6.0)], ids=repr)
def test_spectra_that_fall_below_rounding_need_no_larger_grid(kernel, dtype):
    matrix = kernel.on(ta.Plane(mesh(range(120), range(100)))).to(dtype)()
    assert matrix.base.embedding.shape == (240, 200)
    draws = matrix.draw((30, 12000), Random(0, like=torch.zeros((), dtype=dtype)))
    assert draws.dtype == matrix.diagonal().dtype == matrix.rows(torch.tensor([0])).dtype == dtype
    assert matrix.base.embedding.root.square().min() < 1e-5  # the white noise that stands in for rounding
    assert draws.square().mean() == pytest.approx(1, abs=0.1)  # about 3,000 independent values


@pytest.mark.parametrize("name", ["masked plane", "across the date line"])
def test_each_draw_of_the_numbers_has_its_own_covariance_and_gradient(name, both):
    numbers = tensor([[[1.0], [9.0]], [[0.3], [0.5]]]).requires_grad_()
    kernel = ta.Matern(1.0, 1.0, 1.2)
    kernel.variance, kernel.length = numbers
    implicit, dense = both(kernel, SITES[name])
    assert_same(implicit, dense)
    assert_close(implicit.averaged().dense(), dense.averaged().dense())
    errors = draw_errors(implicit, (400, SITES[name].size), random())
    assert_close(errors.square().unflatten(0, (2, -1)).mean((1, 2)), tensor([1, 9]), rtol=0.15, atol=0)

    def derivatives(matrix):
        (first,) = torch.autograd.grad(matrix.sin().sum(), numbers, create_graph=True)
        return first, torch.autograd.grad(first.sum(), numbers, retain_graph=True)

    for found in implicit.dense(), covariance_of_draws(implicit):
        assert_close(derivatives(found), derivatives(dense.dense()), rtol=1e-6, atol=1e-6)


def test_fine_steps_far_from_the_origin_are_not_taken_for_rounding(both):
    sites = ta.Plane(mesh(5e6 + 5 * np.arange(9), 5 * np.arange(4))).float()  # metres of a map projection
    implicit, dense = both(ta.Exponential(1.0, 10.0).float(), sites)
    assert_close(implicit.dense(), dense.dense())


def test_what_counts_as_a_grid():
    single = ta.Sphere(*mesh(np.arange(0, 360, 0.3, dtype=float), [0, 1]).float().T)
    assert find_grid(single)[0].axes[0][:2] == (1200, 1200)
    assert find_grid(SITES["across the date line"])[0].axes[0][:2] == (8, None)
    assert find_grid(ta.Plane(random().uniform((200, 2)))) is None
    assert find_grid(ta.Line(torch.arange(200) + 0.01 * random().uniform((200,)))) is None
    assert find_grid(ta.Line([0, 1, 1000])) is None
