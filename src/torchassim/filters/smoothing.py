"""How a smoother plugs into a filter."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchassim._runtime.memory import require_memory
from torchassim.cycle.record import Record
from torchassim.filters.estimates import Estimate
from torchassim.numerics.marginals import NormalMarginals


class ForwardPass(NamedTuple):
    """What was `kept`, stacked by cycle; the filter's `last` state; and the `record` and `start` that it had."""

    kept: Mapping[str, Tensor]
    last: Any
    record: Callable[[], Record]
    start: Tensor | None


class Smoothed(NamedTuple):
    """The `mean` and `spread` of each cycle's state given later data, `(cycles, *batch, state)`."""

    mean: Tensor
    spread: Tensor
    path: Tensor | None = None
    """One draw of the states, from time 0, for a sampler."""


class Smoothing(nn.Module):
    """A way to condition each state on later data. `Filter(..., smoothing=...)` adds its answer to the results.

    It holds only settings. What it `keep`s of each cycle is stored with the run's checkpoints.
    """

    lag = 0
    """How many past ensembles each analysis updates along with the members. They are in `state.past`."""

    def prepare(self, filter: Any) -> None:
        """Refuse, with the reason, a filter that it cannot follow."""

    def elements(self, filter: Any) -> int:
        """How many numbers `forward` holds in memory for each cycle of each run."""
        return 0

    def keep(self, before: Any, after: Any, step: Any) -> dict[str, Tensor]:
        """What to store of the cycle that led from the state `before` to the state `after`."""
        return {}

    def forward(self, filter: Any, passed: ForwardPass) -> Smoothed:
        raise NotImplementedError

    def estimate(self, filter: Any, passed: ForwardPass) -> Estimate:
        """The smoothed state, by cycle; and the signal too, if this smoother can give it."""
        mean, spread, *_ = self(filter, passed)
        return Estimate(NormalMarginals(mean, spread))


def require_room(filter: Any, cycles: int, batch: Sequence[int]) -> None:
    """Refuse a record that the filter's smoothing could not hold in memory, along with one copy."""
    if filter.smoothing is not None:
        require_memory(
            f"Smoothing all {cycles:,} cycles of {filter.model.size:,} variables",
            2 * cycles * math.prod(batch) * filter.smoothing.elements(filter),
            filter.model.like,
            "Use Smoother with a lag, or OnlineEM in place of BatchEM; for a large state, with LETKF.",
        )
