"""Per-component predictive distributions, and the scores that compare them with outcomes.

Every score has the shape of the outcome, `(*batch, n)`. Source: Gneiting and Katzfuss (2014),
"Probabilistic forecasting".
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchassim.numerics.matrices import centre
from torchassim.numerics.special import normal_cdf, normal_quantile


class Marginals(ABC):
    """The distribution of each component of a vector, with `mean` and `sd` of shape `(*batch, n)`."""

    mean: Tensor
    sd: Tensor

    @abstractmethod
    def quantile(self, probability: float) -> Tensor:
        """The value that an outcome falls below with this `probability`."""

    @abstractmethod
    def crps(self, outcome: Tensor) -> Tensor:
        """The continuous ranked probability score, E|X - y| - E|X - X'| / 2."""

    @abstractmethod
    def rank_cdf(self, outcome: Tensor, levels: Tensor) -> Tensor:
        """The probability that the outcome's relative rank is below each of `levels`, on a new last axis."""

    def covers(self, outcome: Tensor, level: float) -> Tensor:
        """Whether the central interval of probability `level` holds the outcome."""
        return (self.quantile((1 - level) / 2) <= outcome) & (outcome <= self.quantile((1 + level) / 2))

    def rank_histogram(self, outcome: Tensor, bins: int) -> Tensor:
        """Counts `(*batch, bins)` of relative ranks, flat for a calibrated forecast. NaN is skipped."""
        inner_edges = torch.arange(1, bins, dtype=outcome.dtype, device=outcome.device) / bins
        present = ~outcome.isnan()
        below = torch.where(present[..., None], self.rank_cdf(outcome, inner_edges), 0).sum(-2)
        total = present.sum(-1, keepdim=True).to(below.dtype)
        return torch.diff(below, prepend=torch.zeros_like(total), append=total)


class NormalMarginals(Marginals):
    """N(mean, sd^2) in each component."""

    def __init__(self, mean: Tensor, sd: Tensor) -> None:
        self.mean = mean
        self.sd = sd

    def quantile(self, probability: float) -> Tensor:
        return self.mean + self.sd * normal_quantile(self.sd.new_full((), probability))

    def crps(self, outcome: Tensor) -> Tensor:
        error, z = outcome - self.mean, self._standardise(outcome)
        twice_density = math.sqrt(2 / math.pi) * torch.exp(-z.square() / 2)
        return error * (2 * normal_cdf(z) - 1) + self.sd * (twice_density - 1 / math.sqrt(math.pi))

    def rank_cdf(self, outcome: Tensor, levels: Tensor) -> Tensor:
        return (normal_cdf(self._standardise(outcome))[..., None] < levels).to(levels.dtype)

    def _standardise(self, outcome: Tensor) -> Tensor:
        return (outcome - self.mean) / self.sd.clamp_min(torch.finfo(self.sd.dtype).tiny)


class SampleMarginals(Marginals):
    """The empirical distribution of `members`, `(*batch, members, n)`."""

    def __init__(self, members: Tensor) -> None:
        self.members = members
        self.count = members.shape[-2]
        mean, anomalies = centre(members)
        self.mean = mean.squeeze(-2)
        self.sd = ((anomalies * anomalies).sum(-2) / (self.count - 1)).sqrt()

    @cached_property
    def _sorted(self) -> Tensor:
        return self.members.mT.sort(-1).values

    def quantile(self, probability: float) -> Tensor:
        # The k-th smallest of N members exceeds a new draw with probability k / (N + 1).
        position = min(max(probability * (self.count + 1) - 1, 0), self.count - 1)
        below = min(int(position), self.count - 2)
        return torch.lerp(self._sorted[..., below], self._sorted[..., below + 1], position - below)

    def crps(self, outcome: Tensor) -> Tensor:
        errors = self._sorted - outcome[..., None]
        level = (torch.arange(self.count, dtype=errors.dtype, device=errors.device) + 0.5) / self.count
        return 2 * (errors * ((errors > 0).to(errors.dtype) - level)).mean(-1)

    def rank_cdf(self, outcome: Tensor, levels: Tensor) -> Tensor:
        # Spreading each rank over its share of (0, 1) keeps the histogram flat for any number of bins.
        outcome = outcome.unsqueeze(-2)
        below, tied = (self.members < outcome).sum(-2), (self.members == outcome).sum(-2)
        return ((levels * (self.count + 1) - below[..., None]) / (tied[..., None] + 1)).clamp(0, 1)
