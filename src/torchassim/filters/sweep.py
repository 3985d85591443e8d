"""The time loop."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchassim.filters.base import SequentialFilter, State, Step
from torchassim.model.functions import Moment

S = TypeVar("S", bound=State)


class Record(NamedTuple):
    """Consecutive cycles: `values`, `(cycles, *batch, m)`, the intervals `elapsed` before each, and any `forcing`."""

    values: Tensor
    elapsed: Sequence[float]
    forcing: Tensor | None = None

    def moments(self, start: float = 0.0) -> list[Moment]:
        moments = []
        for cycle, elapsed in enumerate(self.elapsed):
            moments.append(Moment(start, elapsed, None if self.forcing is None else self.forcing[cycle]))
            start += elapsed
        return moments


def sweep(filter: SequentialFilter[S], state: S, record: Record) -> Iterator[tuple[S, Step]]:
    """The state after each cycle of `record`, and the step that led to it."""
    for y, moment in zip(record.values, record.moments(), strict=True):
        state, step = filter(state, y, moment.elapsed, moment.forcing)
        yield state, step
