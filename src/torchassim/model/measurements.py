"""How a reading arises from h(x) and the observation error."""

import math

import torch
from torch import Tensor

from torchassim.model.component import POSITIVE, Component, Number
from torchassim.numerics.groups import by_draw, count_draws, draw_errors, per_member
from torchassim.numerics.matrices import NoiseMatrix
from torchassim.numerics.random import Random


class Measurement(Component):
    """The distribution of the readings y given `predicted` = h(x), `(*batch, members, m)`, and R.

    R has leading shape `(*batch, draws)` or none. The measurement's own unknowns have a value for each member.
    """

    is_gaussian = False

    def sample(self, predicted: Tensor, error: NoiseMatrix, random: Random) -> Tensor:
        """A reading for each member."""
        raise NotImplementedError

    def log_densities(self, y: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        """The log density of each component, if they are independent. `variance` is R's, for each member."""
        raise NotImplementedError

    def log_likelihood(self, y: Tensor, present: Tensor | None, predicted: Tensor, error: NoiseMatrix) -> Tensor:
        """log p(y | x) for each member, `(*batch, members)`. `y` and `present` are `(*batch, 1, m)`."""
        variance = per_member(error.diagonal(), predicted.shape[-2])
        if present is None:
            return self.log_densities(y, predicted, variance).sum(-1)
        return torch.where(present, self.log_densities(torch.where(present, y, 0), predicted, variance), 0).sum(-1)


class Gaussian(Measurement):
    """y = h(x) + v, with v ~ N(0, R)."""

    is_gaussian = True

    def sample(self, predicted: Tensor, error: NoiseMatrix, random: Random) -> Tensor:
        return predicted + draw_errors(error, predicted.shape, random)

    def log_likelihood(self, y: Tensor, present: Tensor | None, predicted: Tensor, error: NoiseMatrix) -> Tensor:
        residual, count = y - predicted, torch.full_like(y[..., 0], y.shape[-1])
        if present is not None:
            residual, count, error = (
                torch.where(present, residual, 0),
                present.sum(-1, dtype=y.dtype),
                error.restrict(present),
            )
        distance = by_draw(error.whiten, residual, count_draws(error.diagonal(), 1)).square().sum(-1)
        log_det = per_member(error.log_det().unsqueeze(-1), predicted.shape[-2]).squeeze(-1)
        return -(distance + log_det + count * math.log(2 * math.pi)) / 2


class StudentT(Measurement):
    """y_j = h_j(x) + sqrt(R_jj) t_j, with independent Student t errors of `df` degrees of freedom.

    R is diagonal, and holds the squared scales; the variance is larger, by df / (df - 2).
    """

    df: Tensor

    def __init__(self, df: Number) -> None:
        super().__init__()
        self.add_number("df", df, POSITIVE)

    def sample(self, predicted: Tensor, error: NoiseMatrix, random: Random) -> Tensor:
        precision = random.gamma((self.df / 2).expand(predicted.shape)) / (self.df / 2)
        return predicted + draw_errors(error, predicted.shape, random) * precision.rsqrt()

    def log_densities(self, y: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        df = self.df
        constant = torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2) - (math.pi * df * variance).log() / 2
        return constant - (df + 1) / 2 * torch.log1p((y - predicted).square() / (df * variance))
