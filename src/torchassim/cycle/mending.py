"""What a cycle does in place of failing. Each repair is counted in the ensemble's memory, and reaches the results."""

import torch
from torch import Tensor

from torchassim._runtime.determinism import nanmedian
from torchassim._runtime.host import certainly_all, is_differentiated
from torchassim._runtime.random import Random
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.base import Memory
from torchassim.analysis.inflation import held
from torchassim.model.bounds import Bounds
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import Propagate
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import NoiseMatrix

REPLACED = "replaced_members"
JITTERED = "jittered_cycles"


def without_mending(memory: Memory) -> Memory:
    """The memory for candidate values of the unknowns, which lose their weight if their members fail."""
    return held({name: value for name, value in memory.items() if name not in (REPLACED, JITTERED)})


def run_and_mend(
    propagate: Propagate,
    members: Tensor,
    memory: Memory,
    values: Values,
    time_step: TimeStep,
    random: Random,
    bounds: Bounds,
) -> tuple[Tensor, Memory]:
    """`propagate`; and if the memory counts replaced members, with those that blew up replaced."""
    if REPLACED not in memory:
        return propagate(members, values, time_step, random), memory
    replay = random.copy() if torch.is_grad_enabled() else random
    propagated = propagate(members, values, time_step, random)
    failed = failed_members(propagated)
    if is_differentiated(propagated) and not certainly_all(~failed):
        # Zero times an infinite derivative is NaN, so a member that blew up must not be in the graph at all.
        healthy = map_tensors(lambda table: with_healthy_copies(table, failed), (members, values))
        propagated = propagate(*healthy, time_step, replay)
    if bounds:  # a member that blew up must have no say in where the others lie on the scale
        fresh = bounds.physical(replace_members(bounds.scaled(with_healthy_copies(propagated, failed)), failed, random))
        propagated = torch.where(failed.unsqueeze(-1), fresh, propagated)
    else:
        propagated = replace_members(propagated, failed, random)
    return propagated, memory | {REPLACED: memory[REPLACED] + failed.sum(-1)}


def count_jitter(memory: Memory, model_error: NoiseMatrix | None, observation_error: NoiseMatrix) -> Memory:
    """The memory after a cycle that drew from these covariances."""
    if JITTERED in memory:
        jittered = observation_error.was_jittered() | (model_error is not None and model_error.was_jittered())
        if isinstance(jittered, Tensor):
            return memory | {JITTERED: memory[JITTERED] + torch.atleast_1d(jittered).any(-1)}
    return memory


def failed_members(members: Tensor) -> Tensor:
    """Which members to replace, `(*batch, members)`: those that blew up, unless half of them did.

    A member has blown up if it is not finite, or if it lies a million times farther from the median than most do.
    """
    count = members.shape[-2]
    distance = (members.detach() - nanmedian(members.detach(), -2)).abs().sum(-1, keepdim=True)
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
