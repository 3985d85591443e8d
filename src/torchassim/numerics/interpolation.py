"""Local polynomial interpolation."""

import math

import torch
from torch import Tensor


def lagrange_stencil(position: Tensor, nodes: int, width: int) -> tuple[Tensor, Tensor]:
    """Indices and weights, each `(*position.shape, width)`, of the `width` nodes nearest to `position`.

    Nodes lie at 0, 1, ..., `nodes - 1`. The weighted sum of a function's values at those indices is exact
    for polynomials of degree below `width`. Positions beyond the ends extrapolate.
    """
    first = (position.floor() - (width // 2 - 1)).clamp(0, nodes - width)
    offset = position - first
    weights = [
        math.prod([(offset - other) / (node - other) for other in range(width) if other != node], start=offset**0)
        for node in range(width)
    ]
    return first.long()[..., None] + torch.arange(width, device=position.device), torch.stack(weights, -1)


def resample(values: Tensor, position: Tensor) -> Tensor:
    """Log densities `(..., nodes)` at fractional node `position`s `(..., k)`, without ringing.

    Where the values are smooth this is cubic interpolation. Beside a cliff the curvature is limited, and
    beyond the ends it is never positive, so no false peak appears.
    """
    nodes = values.shape[-1]
    position = position.expand(*values.shape[:-1], -1)
    left = position.floor().clamp(0, nodes - 2).long()
    t = position - left
    bends = values.diff(n=2)
    bend_left, bend_right = (bends.gather(-1, (left + shift).clamp(0, nodes - 3)) for shift in (-1, 0))
    limit = 2 * torch.minimum(bend_left.abs(), bend_right.abs())
    bend = torch.lerp(bend_left, bend_right, (1 + t) / 3).clamp(-limit, limit)
    bend = torch.where((t < 0) | (t > 1), bend.clamp_max(0), bend)
    return torch.lerp(values.gather(-1, left), values.gather(-1, left + 1), t) - t * (1 - t) * bend / 2


def interpolate(knots: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """The line through (`knots`, `values`), each `(..., k)` with increasing knots, `at` `(..., j)`; flat outside."""
    above = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, knots.shape[-1] - 1)
    low, high = knots.gather(-1, above - 1), knots.gather(-1, above)
    fraction = ((at - low) / (high - low)).nan_to_num().clamp(0, 1)
    return torch.lerp(values.gather(-1, above - 1), values.gather(-1, above), fraction)
