"""The Gaussian predictive likelihood, which every filter and learner shares."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.host import free_to_read
from torchassim.functional.kalman import innovation_log_likelihood
from torchassim.numerics.gaussian import Terms
from torchassim.numerics.matrices import Matrix, NoiseMatrix


class Observed(NamedTuple):
    """One cycle's observations `values`, `(*batch, 1, m)`, and which are `present`; None stands for all."""

    values: Tensor
    present: Tensor | None

    @staticmethod
    def of(y: Tensor) -> "Observed":
        """From `y`, `(*batch, m)`, where NaN is missing."""
        values = y.unsqueeze(-2)
        complete = free_to_read(y) and not math.isnan(y.sum().item())
        return Observed(values, None if complete else ~values.isnan())

    def mask(self, rows: Tensor) -> Tensor:
        """`rows`, `(*batch, k, m)`, with zeros at the missing components."""
        return rows if self.present is None else torch.where(self.present, rows, 0.0)

    def restrict(self, covariance: NoiseMatrix) -> NoiseMatrix:
        """`covariance`, with leading shape `(*batch, draws)`, at the present components."""
        return covariance if self.present is None else covariance.restrict(self.present)


class Innovation(NamedTuple):
    """How the observations fit their forecast N(y; mean, S), with leading shape `(*batch, draws)`.

    log_likelihood = -(count log 2 pi + log |S| + e' S^-1 e) / 2 with e = y - mean. Missing components have
    a zero `residual` and `whitened`. Source: Stroud, Katzfuss and Wikle (2016), equation 9.
    """

    residual: Tensor
    """e, with a last axis of observations."""
    variance: Tensor
    """The diagonal of S."""
    whitened: Tensor
    """One standardised innovation per observation; their squares sum to e' S^-1 e."""
    log_likelihood: Tensor

    @staticmethod
    def of(residual: Tensor, covariance: Matrix, observed: Observed) -> "Innovation":
        """From a masked `residual` and a restricted `covariance`."""
        log_likelihood, whitened = innovation_log_likelihood(residual, covariance, count_present(observed))
        return Innovation(residual, covariance.diagonal(), whitened, log_likelihood)

    @staticmethod
    def from_factor(residual: Tensor, factor: Tensor, whitened: Tensor, observed: Observed) -> "Innovation":
        """From the upper Cholesky `factor` of a restricted covariance."""
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return Innovation.from_parts(residual, factor.square().sum(-2), whitened, log_det, observed)

    @staticmethod
    def from_parts(
        residual: Tensor, variance: Tensor, whitened: Tensor, log_det: Tensor, observed: Observed
    ) -> "Innovation":
        """From innovations that are already whitened."""
        terms = Terms((whitened * whitened).sum(-1), log_det)
        return Innovation(residual, variance, whitened, terms.log_density(count_present(observed)))


def count_present(observed: Observed) -> Tensor | int:
    """The number of observations, `(*batch, 1)`."""
    if observed.present is None:
        return observed.values.shape[-1]
    return observed.present.sum(-1, dtype=observed.values.dtype)
