"""Posterior summaries on the natural scale."""

import torch
from torch import Tensor

from torchassim.numerics.interpolation import interpolate
from torchassim.numerics.marginals import SampleMarginals

STATISTICS = ("mean", "sd", "q025", "q500", "q975")
"""The last axis of a summary. A point estimate has the first alone."""

PROBABILITIES = (0.025, 0.5, 0.975)


def summarise_density(values: Tensor, log_density: Tensor) -> Tensor:
    """The summary `(..., 5)` of a density that is tabulated at increasing `values`, `(..., nodes)`.

    The nodes are evenly spaced in whatever coordinate the density refers to.
    """
    weights = log_density.softmax(-1).expand(values.shape)
    mean = (weights * values).sum(-1, keepdim=True)
    sd = (weights * (values - mean).square()).sum(-1, keepdim=True).sqrt()
    levels = torch.stack([torch.full_like(mean[..., 0], level) for level in PROBABILITIES], -1)
    return torch.cat([mean, sd, interpolate(weights.cumsum(-1) - weights / 2, values, levels)], -1)


def summarise_sample(values: Tensor, log_weights: Tensor | None = None) -> Tensor:
    """The summary `(..., k, 5)` of the members' `values`, `(..., members, k)`."""
    sample = SampleMarginals(values, log_weights)
    return torch.stack([sample.mean, sample.sd, *map(sample.quantile, PROBABILITIES)], -1)
