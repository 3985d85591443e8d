"""Posterior summaries on the natural scale."""

import torch
from torch import Tensor

from torchassim.numerics.marginals import SampleMarginals

STATISTICS = ("mean", "sd", "q025", "q500", "q975")
"""The last axis of a summary."""

PROBABILITIES = (0.025, 0.5, 0.975)


def summarise_density(values: Tensor, log_density: Tensor) -> Tensor:
    """The summary `(..., 5)` of a density that is tabulated at increasing `values`, `(..., nodes)`.

    The nodes are evenly spaced in whatever coordinate the density refers to.
    """
    weights = log_density.softmax(-1).expand(values.shape)
    mean = (weights * values).sum(-1, keepdim=True)
    sd = (weights * (values - mean).square()).sum(-1, keepdim=True).sqrt()
    cdf = (weights.cumsum(-1) - weights / 2).contiguous()
    levels = torch.stack([torch.full_like(mean[..., 0], level) for level in PROBABILITIES], -1)
    above = torch.searchsorted(cdf, levels).clamp(1, cdf.shape[-1] - 1)
    low, high = cdf.gather(-1, above - 1), cdf.gather(-1, above)
    fraction = ((levels - low) / (high - low)).clamp(0, 1)
    return torch.cat([mean, sd, torch.lerp(values.gather(-1, above - 1), values.gather(-1, above), fraction)], -1)


def summarise_sample(values: Tensor) -> Tensor:
    """The summary `(..., k, 5)` of the members' `values`, `(..., members, k)`."""
    sample = SampleMarginals(values)
    return torch.stack([sample.mean, sample.sd, *map(sample.quantile, PROBABILITIES)], -1)
