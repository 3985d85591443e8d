"""The shapes that one cycle's forcing may have: a number, a vector for all runs, or a vector for each run."""

import warnings
from typing import Any

from torch import Tensor

from torchassim.numerics.arrays import as_tensor


def read_forcing(given: Any, batch: tuple[int, ...], size: int, like: Tensor) -> Tensor:
    """A caller's forcing, for runs of shape `batch` and a state of `size` components."""
    forcing = given if type(given) is Tensor else as_tensor(given).to(like)
    for caution in ambiguity(tuple(forcing.shape), batch, size):
        warnings.warn(caution, stacklevel=1)
    is_common = forcing.ndim > 1 and forcing.shape[:-1].numel() == 1 and forcing.ndim <= len(batch) + 1
    return forcing.expand(*batch, -1) if is_common else forcing


def ambiguity(shape: tuple[int, ...], batch: tuple[int, ...], size: int) -> list[str]:
    """A caution if a cycle's forcing of this `shape` would fit the runs as well as the state."""
    if size == 1 or not shape == batch == (size,):
        return []
    return [
        f"A cycle's forcing has {size} values, and there are {size} runs and {size} components. It is taken as one "
        f"value for each component, the same in every run. For one value per run, give it shape ({size}, 1); to "
        f"confirm one per component, (1, {size})."
    ]


def for_members(forcing: Tensor, members: Tensor) -> Tensor:
    """`forcing` with an axis for the members, if it differs between runs."""
    if forcing.ndim <= 1:
        return forcing
    if forcing.shape[:-1] != members.shape[:-2]:
        raise ValueError(
            f"A cycle's forcing must be a number, a vector, or a vector for each run of the batch "
            f"{tuple(members.shape[:-2])}, but has shape {tuple(forcing.shape)}"
        )
    return forcing.unsqueeze(-2)
