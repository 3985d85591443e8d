"""Gauss-Newton in the space of an ensemble's weights, and the finite-size prior on those weights.

The state is mean + w X for anomalies X. `predicted` Y, `(*, N, m)`, are the anomalies of the predicted observations and
`residual` d, `(*, 1, m)`, is the innovation, both whitened by R. The cost is |d - w Y|^2 + z |w|^2, where the prior's
`precision` z, `(*, 1, 1)`, is N - 1 for an ensemble that is taken at its word.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.host import is_differentiated
from torchassim.functional.transforms import inverse_square_root
from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import DenseMatrix, add_identity

_NEWTON_STEPS = 4
_LEAST_SLOPE = 0.3  # The equation can have three roots. Short steps from above stop at the one that inflates least.


class FiniteSizePrior(NamedTuple):
    """The `precision` z, and minus twice the log of its hyperprior over that at the mode. Both are `(*, 1, 1)`."""

    precision: Tensor
    surprise: Tensor


def finite_size_prior(
    predicted: Tensor, residual: Tensor, confidence: float, most: float = math.inf
) -> FiniteSizePrior:
    """The z that solves z = c / (e + |w(z)|^2 / confidence), where w(z) minimises the cost.

    Here c = N k and e = (1 + 1 / N) / k. The factor k goes from 1, where the readings settle all directions, to the
    value that gives z = N - 1, where they say nothing. The inflation, sqrt((N - 1) / z), is at `most` so much.
    Source: Bocquet, Raanes and Hannart (2015).
    """
    count, size = predicted.shape[-2:]
    is_wide = count <= size
    gram, pull = (
        (predicted @ predicted.mT, residual @ predicted.mT) if is_wide else (predicted.mT @ predicted, residual)
    )
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)

    inverse_root = DenseMatrix(identity + gram / (count - 1)).whiten(identity)
    unsettled = (inverse_root.square().sum((-2, -1), keepdim=True) + count - len(identity)) / count
    correction = (1 - count**-2) ** (unsettled / 2)
    shape, rate = confidence * count * correction, confidence * (1 + 1 / count) / correction

    precision = mode = shape / rate
    for _ in range(_NEWTON_STEPS):  # in log z
        hessian = DenseMatrix(torch.addcmul(gram, precision, identity))
        solved = hessian.solve(pull)
        weighted = solved if is_wide else solved @ gram
        total = rate + solved @ weighted.mT
        slope = 1 - 2 * precision * (hessian.solve(solved) @ weighted.mT) / total
        precision = precision * (shape / (total * precision)) ** slope.clamp_min(_LEAST_SLOPE).reciprocal()
    precision = precision.clamp_min((count - 1) / most**2)
    ratio = precision / mode
    return FiniteSizePrior(precision, shape * (ratio - 1 - ratio.log()))


class Minimum(NamedTuple):
    """The cost's minimum. The members are mean + (1 w' + T) X, with T = sqrt(N - 1) (Y Y' + z I)^(-1/2).

    Source: Bocquet and Sakov (2014).
    """

    weights: Tensor
    """w, `(*, 1, N)`."""
    precision: Tensor
    hessian: Tensor
    """I + Y Y' / z."""
    root: Tensor
    """Its inverse square root."""

    @staticmethod
    def of(predicted: Tensor, residual: Tensor, precision: Tensor) -> "Minimum":
        scaled = predicted.mT / precision
        hessian = add_identity(predicted @ scaled)
        root = inverse_square_root(hessian)
        return Minimum(residual @ scaled @ root @ root, precision, hessian, root)

    @property
    def inflation(self) -> Tensor:
        """The factor on the prior's anomalies that z amounts to."""
        return ((self.root.shape[-1] - 1) / self.precision).sqrt()

    @property
    def transform(self) -> Tensor:
        """1 w' + T."""
        return torch.addcmul(self.weights, self.inflation, self.root)

    def undone(self, anomalies: Tensor) -> Tensor:
        """T^-1 `anomalies`: those that the prior's members would have, if the model were as linear as it is here."""
        return self.hessian @ (self.root @ anomalies) / self.inflation

    def remaining(self, predicted: Tensor, residual: Tensor) -> Tensor:
        """The squared length of the next step in posterior sds, `(*, 1, 1)`, from the Y and d of the new members."""
        slope = residual @ predicted.mT - self.precision * self.inflation * self.weights @ self.root
        return slope @ slope.mT / (slope.shape[-1] - 1)

    def whitened(self, predicted: Tensor, residual: Tensor) -> Tensor:
        """S^(-1/2) d, for S = I + Y' Y / z."""
        return residual - DenseMatrix(add_identity(self.root)).solve(self.weights) @ predicted

    def log_det(self) -> Tensor:
        """log |S|, `(*, 1)`."""
        return DenseMatrix(self.hessian).log_det().unsqueeze(-1)

    def log_diagonal(self, predicted: Tensor) -> Tensor:
        """The diagonal of log S, `(*, 1, m)`, which shares log |S| out among the readings. It has one derivative."""
        hessian = self.hessian.detach()
        values, vectors = eigh(hessian.nan_to_num(1, 1, 1))
        excess = (values - 1).clamp_min(1e-5).unsqueeze(-1)
        ratio, rotated = excess.log1p() / excess, vectors.mT @ predicted
        weighted = ratio * rotated
        if is_differentiated(self.hessian):  # by divided differences, since `eigh` has none at repeated eigenvalues
            gaps, slopes = excess - excess.mT, (1 / (1 + excess) - ratio) / excess
            is_close = gaps.abs() < 1e-5 * (1 + excess)
            differences = torch.where(is_close, slopes, (ratio - ratio.mT) / torch.where(is_close, 1, gaps))
            weighted = weighted + differences * (vectors.mT @ (self.hessian - hessian) @ vectors) @ rotated
        diagonal: Tensor = (rotated * weighted).sum(-2, keepdim=True) / self.precision
        return diagonal
