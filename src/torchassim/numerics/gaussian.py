"""The two terms of a normal log density that depend on its covariance: e' S^-1 e and log |S|."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import DenseMatrix

LOG_TWO_PI = math.log(2 * math.pi)


class Terms(NamedTuple):
    """The squared `distance` e' S^-1 e, and `log_det`, log |S|. They are NaN where S is not positive definite."""

    distance: Tensor
    log_det: Tensor

    @staticmethod
    def joined(chunks: Iterable["Terms"]) -> "Terms":
        """The terms of independent blocks taken together. In each chunk they lie along the last axis."""
        return Terms(*(torch.cat(parts, -1).sum(-1) for parts in zip(*chunks, strict=True)))

    def log_density(self, count: Tensor | int) -> Tensor:
        """log N(e; 0, S), for `count` components."""
        if isinstance(count, Tensor):  # an integer tensor times a float is only float32
            count = count.to(self.distance.dtype)
        return torch.rsub(self.distance + self.log_det, count * (-LOG_TWO_PI / 2), alpha=0.5)


def normal_terms(covariance: Tensor, residual: Tensor) -> Terms:
    """The terms for S, `(*lead, m, m)`, and e, `(*lead, m)`, whose leading shapes broadcast."""
    covariance, rows = torch.broadcast_tensors(covariance, residual.unsqueeze(-2))
    return Terms(*_NormalTerms.apply(covariance, rows[..., 0, :]))  # type: ignore[no-untyped-call]


def normal_terms_between(first: Tensor, last: Tensor, fractions: Tensor, residual: Tensor) -> Terms:
    """The terms for each S = first + t (last - first), from one eigendecomposition, at O(m) for each t.

    With first = L L' and L^-1 last L^-T = U diag(v) U', S = L U diag(1 + t (v - 1)) U' L'. The matrices are
    `(*lead, m, m)`, and `first` must be positive definite. `fractions` t, `(*lead, k)`, give the result's shape.
    """
    base = DenseMatrix(first)
    values, vectors = eigh(base.whiten(base.whiten(last).mT).nan_to_num(0, 0, 0))  # it raises on NaN
    squares = (base.whiten(residual.unsqueeze(-2)) @ vectors).square()
    variances = 1 + fractions.unsqueeze(-1) * (values.unsqueeze(-2) - 1)
    return Terms((squares / variances).sum(-1), base.log_det().unsqueeze(-1) + variances.log().sum(-1))


class _NormalTerms(torch.autograd.Function):
    """Derivatives in closed form, which cost a third of those through a Cholesky factor, and hold to any order."""

    @staticmethod
    def forward(context: Any, covariance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        matrix = DenseMatrix(covariance)
        context.save_for_backward(covariance, residual, matrix.factor)
        return matrix.whiten(residual.unsqueeze(-2)).square().sum((-2, -1)), matrix.log_det()

    @staticmethod
    def backward(context: Any, by_distance: Tensor, by_log_det: Tensor) -> tuple[Tensor, Tensor]:
        covariance, residual, factor = context.saved_tensors
        if not hasattr(context, "inverse"):  # each row of a Hessian comes through here
            context.inverse = torch.cholesky_inverse(factor).mT
        inverse = _Inverse.apply(covariance, context.inverse)  # type: ignore[no-untyped-call]
        solved = residual.unsqueeze(-2) @ inverse
        pull = by_distance[..., None, None] * solved
        return torch.addcmul(by_log_det[..., None, None] * inverse, pull.mT, solved, value=-1), 2 * pull.squeeze(-2)


class _Inverse(torch.autograd.Function):
    """The `inverse` of a symmetric `matrix`, which is already known, with its derivative."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, inverse: Tensor) -> Tensor:
        result = inverse.view_as(inverse)
        context.save_for_backward(result)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (inverse,) = context.saved_tensors
        return -(inverse @ gradient @ inverse), None
