"""The time loop."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, repeat
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchassim.filters.base import SequentialFilter, State, Step
from torchassim.model.functions import Moment

S = TypeVar("S", bound=State)


class Record(NamedTuple):
    """Consecutive cycles: `values` and any `error_sd`, `(cycles, *batch, m)`, the intervals `elapsed` before each, and
    any `forcing`."""

    values: Tensor
    elapsed: Sequence[float]
    forcing: Tensor | None = None
    error_sd: Tensor | None = None

    def moments(self, start: float = 0.0) -> list[Moment]:
        starts = accumulate(self.elapsed, initial=start)
        inputs = (repeat(None) if table is None else table for table in (self.forcing, self.error_sd))
        return list(map(Moment, starts, self.elapsed, *inputs))


def sweep(filter: SequentialFilter[S], state: S, record: Record) -> Iterator[tuple[S, Step]]:
    """The state after each cycle of `record`, and the step that led to it."""
    for y, moment in zip(record.values, record.moments(), strict=True):
        state, step = filter(state, y, *moment[1:])
        yield state, step
