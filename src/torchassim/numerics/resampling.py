"""Choosing equally weighted particles from weighted ones."""

import math

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.numerics.matrices import DenseMatrix, take_rows, weighted_anomalies

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def effective_size(log_weights: Tensor) -> Tensor:
    """1 / sum w^2 for the normalised weights, `(*batch,)`."""
    return 1 / log_weights.softmax(-1).square().sum(-1)


def is_uneven(effective: Tensor, count: int, threshold: float) -> Tensor:
    """Whether the `effective` size of `count` particles is at most this fraction of them, `(*batch, 1)`."""
    # Equal weights, as in a cycle without observations, have nothing to gain from resampling.
    return (effective <= min(threshold, 1 - 1e-6) * count).unsqueeze(-1)


def equal_log_weights(like: Tensor) -> Tensor:
    """Normalised log weights with the shape of `like`, `(*batch, particles)`."""
    return torch.full_like(like, -math.log(like.shape[-1]))


def choose(weights: Tensor, levels: Tensor) -> Tensor:
    """The particle at each of `levels`, in (0, 1), of the cumulative `weights`, which need not sum to one."""
    cumulative = weights.cumsum(-1)
    # Rounding can put a level past the last sum.
    return torch.searchsorted(cumulative, levels * cumulative[..., -1:]).clamp_max(weights.shape[-1] - 1)


def ancestors(log_weights: Tensor, scheme: str, random: Random) -> Tensor:
    """Sorted indices `(*batch, particles)`, in which particle i appears N w_i times on average.

    Source: Douc, Cappé and Moulines (2005), "Comparison of resampling schemes for particle filtering".
    """
    weights, count = log_weights.detach().softmax(-1), log_weights.shape[-1]
    slots = torch.arange(count, dtype=weights.dtype, device=weights.device)
    if scheme == "systematic":
        return choose(weights, (slots + random.uniform((*weights.shape[:-1], 1))) / count)
    levels = random.uniform(weights.shape)
    if scheme == "stratified":
        return choose(weights, (slots + levels) / count)
    if scheme == "multinomial":
        return choose(weights, levels).sort(-1).values
    whole = (weights * count * (1 + 4 * torch.finfo(weights.dtype).eps)).floor()
    certain = torch.searchsorted(whole.cumsum(-1), (slots + 0.5).expand(weights.shape).contiguous())
    return torch.where(certain < count, certain, choose((weights * count - whole).clamp_min(0), levels)).sort(-1).values


class Shrinkage:
    """The kernels N(a z_i + (1 - a) mean(z), (1 - a^2) cov(z)) of weighted `points` z, `(*batch, particles, d)`.

    Source: Liu and West (2001).
    """

    def __init__(self, points: Tensor, log_weights: Tensor, a: float) -> None:
        mean, anomalies = log_weights.softmax(-1).unsqueeze(-2) @ points, weighted_anomalies(points, log_weights)
        self.centres = mean + a * (points - mean)
        self.covariance = DenseMatrix((1 - a**2) * anomalies.mT @ anomalies)

    def sample(self, parents: Tensor, random: Random) -> Tensor:
        """A draw from the kernel of each of `parents`, `(*batch, particles)`."""
        return take_rows(self.centres, parents) + self.covariance.colour(random.normal(self.centres.shape))


def evenly(weights: Tensor, count: int = 32) -> Tensor:
    """`count` indices, `(*batch, count)`, that stand for `weights` with equal shares and without chance."""
    levels = (torch.arange(count, dtype=weights.dtype, device=weights.device) + 0.5) / count
    return choose(weights, levels.expand(*weights.shape[:-1], count).contiguous())
