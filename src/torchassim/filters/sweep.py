"""The time loop."""

from collections.abc import Iterator
from typing import TypeVar

from torchassim.filters.base import SequentialFilter, State, Step
from torchassim.model.record import Record as Record

S = TypeVar("S", bound=State)


def sweep(filter: SequentialFilter[S], state: S, record: Record) -> Iterator[tuple[S, Step]]:
    """The state after each cycle of `record`, and the step that led to it."""
    for y, moment in zip(record.values, record.moments(), strict=True):
        state, step = filter(state, y, *moment[1:])
        yield state, step
