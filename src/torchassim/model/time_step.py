"""When a cycle happens, and the forcing that it has: a number, a vector for all runs, or a vector for each run."""

import math
import warnings
from typing import Any, NamedTuple

from torch import Tensor

from torchassim._runtime.checks import as_tensor
from torchassim.model.observation.places import CyclePlaces


class TimeStep(NamedTuple):
    """When a cycle happens. Time is counted in model intervals from the initial state."""

    start: float = 0.0
    elapsed: float = 1.0
    forcing: Tensor | None = None
    error_sd: Tensor | None = None
    """`(*batch, m)`: it multiplies each reading's error sd."""
    covariates: Tensor | None = None
    """`(*batch, covariates, m)`, in the order of the regression's."""
    places: CyclePlaces | None = None
    """Those of the readings, if they change from cycle to cycle."""

    @property
    def end(self) -> float:
        return self.start + self.elapsed

    def by_interval(self) -> list["TimeStep"]:
        """Steps of one interval that end where this one does, after any fraction that is left over.

        The fraction comes first, so that an analysis always follows a whole interval's model error if it can.
        """
        whole = math.ceil(self.elapsed - 1e-9) - 1
        if whole < 1:
            return [self]
        first = self._replace(elapsed=1.0 if self.elapsed - whole > 1 - 1e-9 else self.elapsed - whole)
        return [first, *(self._replace(start=self.end - left, elapsed=1.0) for left in range(whole, 0, -1))]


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
