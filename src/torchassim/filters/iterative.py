"""Methods that pass over the whole record again and again."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchassim.filters.base import SequentialFilter
from torchassim.filters.sweep import sweep
from torchassim.model.record import Record
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.modules import Assembly
from torchassim.numerics.trees import stack


class IterationState(NamedTuple):
    """All that changes from pass to pass. `cycle` counts the passes done."""

    values: dict[str, Tensor]
    seed: int
    cycle: int = 0


class Conclusion(NamedTuple):
    """What a whole-record method has found."""

    filter: SequentialFilter[Any]
    """To run once more, for the results by cycle."""
    summary: dict[str, Tensor]
    """Of each unknown, as `SequentialFilter.summary` has."""
    rows: Mapping[str, Tensor] = {}
    """Results by cycle that replace the filter's."""
    draws: Mapping[str, Tensor] = {}
    """From the posterior, `(*batch, chains, iterations, ...)`."""
    cautions: Sequence[str] = ()


class IterativeMethod(Assembly):
    """`assimilate` calls it `iterations` times, with checkpoints, and then runs its `final` filter for the results."""

    state_type = IterationState
    model: StateSpaceModel
    iterations: int

    def initialize(self, seed: int, record: Record, start: Tensor | None = None) -> IterationState:
        raise NotImplementedError

    def forward(
        self, state: IterationState, record: Record, start: Tensor | None = None
    ) -> tuple[IterationState, dict[str, Tensor]]:
        """One pass: the new state, and what to trace, each with the batch's leading shape."""
        raise NotImplementedError

    def final(
        self, state: IterationState, traces: Mapping[str, Tensor], record: Record, start: Tensor | None
    ) -> Conclusion:
        raise NotImplementedError


def forward_pass(filter: SequentialFilter[Any], state: Any, record: Record) -> tuple[Any, dict[str, Tensor], Tensor]:
    """The last state, what the filter keeps for its backward pass, and the log-likelihood."""
    kept, log_likelihood = [], 0
    for after, step in sweep(filter, state, record):
        kept.append(filter.keep(state, after, step))
        state, log_likelihood = after, log_likelihood + step.log_likelihood  # type: ignore[assignment]
    assert isinstance(log_likelihood, Tensor)
    return state, stack(kept), log_likelihood
