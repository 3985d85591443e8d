"""What a cycle does in place of failing. Each repair is counted in the ensemble's memory, and reaches the results."""

import torch
from torch import Tensor

from torchassim.analysis.base import Memory
from torchassim.numerics.random import Random

REPLACED = "replaced_members"
JITTERED = "jittered_cycles"


def without_mending(memory: Memory) -> Memory:
    """The memory for candidate values of the unknowns, which lose their weight if their members fail."""
    return {name: value for name, value in memory.items() if name not in (REPLACED, JITTERED)}


def failed_members(members: Tensor) -> Tensor:
    """Which members to replace, `(*batch, members)`: those that blew up, unless half of them did.

    A member has blown up if it is not finite, or if it lies a million times farther from the median than most do.
    """
    count = members.shape[-2]
    distance = (members.detach() - members.detach().nanmedian(-2, keepdim=True).values).abs().sum(-1, keepdim=True)
    typical = distance.nan_to_num(torch.inf).kthvalue(count // 2 + 1, -2, keepdim=True).values
    failed = ~(distance <= torch.where(typical > 0, 1e6 * typical, torch.finfo(members.dtype).max))
    return (failed & (2 * failed.sum(-2, keepdim=True) < count)).squeeze(-1)


def with_healthy_copies(table: Tensor, failed: Tensor) -> Tensor:
    """`table`, `(*batch, members or 1, ...)`, with a healthy member's entry at each that `failed`."""
    axis = failed.ndim - 1
    if table.shape[axis] == 1:
        return table
    failed = failed.reshape(failed.shape + (1,) * (table.ndim - failed.ndim))
    return torch.where(failed, table.take_along_dim(failed.byte().argmin(axis, keepdim=True), axis), table)


def replace_members(members: Tensor, failed: Tensor, random: Random) -> Tensor:
    """`members`, with those that `failed` drawn afresh from N(mean, covariance) of the rest.

    Copies of healthy members would stay copies in a square-root filter.
    """
    count, failed = members.shape[-2], failed.unsqueeze(-1)
    healthy = count - failed.sum(-2, keepdim=True, dtype=members.dtype)
    mean = torch.where(failed, 0, members).sum(-2, keepdim=True) / healthy
    anomalies = torch.where(failed, 0, members - mean) * (healthy - 1).rsqrt()
    fresh = mean + random.normal((*members.shape[:-1], count)) @ anomalies
    return torch.where(failed, fresh, members)
