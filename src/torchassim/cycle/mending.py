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


def replace_failed_members(members: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """`members`, with those that blew up drawn afresh from N(mean, covariance) of the rest; and which they are.

    A member has blown up if it is not finite, or if it lies a million times farther from the median than most do.
    Copies of healthy members would stay copies in a square-root filter. Unless most are healthy, none is replaced.
    """
    count = members.shape[-2]
    distance = (members.detach() - members.detach().nanmedian(-2, keepdim=True).values).abs().sum(-1, keepdim=True)
    typical = distance.nan_to_num(torch.inf).kthvalue(count // 2 + 1, -2, keepdim=True).values
    failed = ~(distance <= torch.where(typical > 0, 1e6 * typical, torch.finfo(members.dtype).max))
    healthy = count - failed.sum(-2, keepdim=True, dtype=members.dtype)
    failed = failed & (2 * healthy > count)
    mean = torch.where(failed, 0, members).sum(-2, keepdim=True) / healthy
    anomalies = torch.where(failed, 0, members - mean) * (healthy - 1).rsqrt()
    fresh = mean + random.normal((*members.shape[:-1], count)) @ anomalies
    return torch.where(failed, fresh, members), failed.squeeze(-1)
