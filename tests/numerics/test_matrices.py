import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import positive_definite, random, tensor
from torch.testing import assert_close

from torchassim.numerics.matrices import DenseMatrix, DiagonalMatrix, LowRankUpdate

sizes, seeds = st.integers(1, 7), st.integers(0, 1000)


def make(kind, size, seed):
    if kind == "diagonal":
        return DiagonalMatrix(random(seed).uniform((2, size)) + 0.1)
    dense = DenseMatrix(positive_definite(size, seed, (2,)))
    return dense if kind == "dense" else LowRankUpdate(dense, random(seed + 1).normal((2, 3, size)))


@given(st.sampled_from(["diagonal", "dense", "low rank"]), sizes, seeds)
def test_solve_whiten_and_log_det_agree_with_the_dense_inverse(kind, size, seed):
    matrix, rows = make(kind, size, seed), random(seed + 2).normal((2, 4, size))
    inverse = torch.linalg.inv(matrix.dense())
    assert_close(matrix.solve(rows), rows @ inverse)
    assert_close(matrix.whiten(rows) @ matrix.whiten(rows).mT, rows @ inverse @ rows.mT)
    assert_close(matrix.log_det(), matrix.dense().logdet())
    assert_close(matrix.diagonal(), matrix.dense().diagonal(dim1=-2, dim2=-1))


@given(st.sampled_from(["diagonal", "dense"]), sizes, seeds)
def test_restriction_equals_deleting_rows_and_columns(kind, size, seed):
    matrix, present = make(kind, size, seed), random(seed + 3).uniform((2, size)) < 0.6
    vector = random(seed + 4).normal((2, 1, size)) * present[:, None]
    restricted = matrix.restrict(present)
    for run, keep in enumerate(present):
        block, part = matrix.dense()[run][keep][:, keep], vector[run, 0, keep]
        assert_close(restricted.log_det()[run], block.logdet())
        assert_close(restricted.solve(vector)[run, 0, keep], torch.linalg.solve(block, part))


@pytest.mark.parametrize("kind", ["diagonal", "dense"])
def test_colouring_gives_the_covariance(kind):
    matrix = make(kind, 4, 0)
    root = matrix.colour(torch.eye(4, dtype=torch.float64))
    assert_close(root.mT @ root, matrix.dense())
    assert_close(matrix.rows(torch.tensor([3, 0])), matrix.dense()[:, [3, 0]])


def test_a_singular_matrix_can_be_sampled_and_an_indefinite_one_is_flagged():
    matrices = DenseMatrix(tensor([[[1, 1], [1, 1]], [[0, 0], [0, 0]], [[1, 2], [2, 1]]]))
    assert matrices.is_valid().tolist() == [True, True, False]
    assert matrices.log_det()[2].isnan()
