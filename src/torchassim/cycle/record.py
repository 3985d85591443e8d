"""Consecutive cycles, and the one loop over them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from itertools import accumulate, repeat
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchassim._runtime.host import setting
from torchassim._runtime.trees import map_tensors
from torchassim.cycle.rejections import Rejections
from torchassim.model.observation.places import CyclePlaces
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep

S = TypeVar("S")
R = TypeVar("R")


class Record(NamedTuple):
    """Consecutive cycles: `values` and any `error_sd`, `(cycles, *batch, m)`, the intervals `elapsed` before each, and
    any `forcing`."""

    values: Tensor
    elapsed: Sequence[float]
    forcing: Tensor | None = None
    error_sd: Tensor | None = None
    start: float = 0.0
    """The time of the state before the first of them."""
    covariates: Tensor | None = None
    """Those of a regression, `(cycles, *batch, covariates, m)`."""
    places: Sequence[CyclePlaces] | None = None
    """Those of each cycle, if they change. Its readings then come first in its row, and the rest is padding."""

    @staticmethod
    def of(y: Tensor, time_step: TimeStep) -> "Record":
        """One cycle."""
        start, elapsed, forcing, error_sd, covariates, places = time_step
        record = Record(y, [elapsed], forcing, error_sd, start, covariates, None if places is None else [places])
        return record.with_tables(lambda row: row[None])

    def with_tables(self, change: Callable[[Tensor], Tensor]) -> "Record":
        """With `change` applied to each table by cycle."""
        tables = {name: getattr(self, name) for name in ("values", "forcing", "error_sd", "covariates")}
        return self._replace(**map_tensors(change, tables))

    def on_scale_of(self, model: StateSpaceModel) -> "Record":
        """The record as a cycle takes it, after any transform."""
        values, error_sd = model.on_its_scale(self.values, self.error_sd)
        return self._replace(values=values, error_sd=error_sd)

    def time_steps(self) -> list[TimeStep]:
        return list(self._time_steps())

    def _time_steps(self) -> Iterator[TimeStep]:
        starts, tables = accumulate(self.elapsed, initial=self.start), (self.forcing, self.error_sd, self.covariates)
        steps = map(TimeStep, starts, self.elapsed, *(repeat(None) if table is None else table for table in tables))
        return steps if self.places is None else map(_at_places, steps, self.places)

    def cycles(self) -> Iterator[tuple[Tensor, TimeStep]]:
        """The readings of each, without padding, and its time step."""
        for y, time_step in zip(self.values, self._time_steps(), strict=True):
            yield y if time_step.places is None else y[..., : time_step.places.width], time_step

    def by_step(self, steps_of: Callable[[TimeStep], list[TimeStep]]) -> tuple["Record", list[int]]:
        """The record with a cycle for each step of each forecast, and which of those cycles have the observations."""
        steps = [steps_of(time_step) for time_step in self.time_steps()]
        own = [end - 1 for end in accumulate(map(len, steps))]
        if own[-1] + 1 == len(steps):
            return self, own
        rows = [row for row, each in enumerate(steps) for _ in each]
        values = self.values.new_full((len(rows), *self.values.shape[1:]), torch.nan)
        values[own] = self.values
        elapsed = [step.elapsed for each in steps for step in each]
        places = None if self.places is None else [self.places[row] for row in rows]
        return self.with_tables(lambda table: table[rows])._replace(values=values, elapsed=elapsed, places=places), own


def _at_places(time_step: TimeStep, places: CyclePlaces) -> TimeStep:
    error_sd = None if time_step.error_sd is None else time_step.error_sd[..., : places.width]
    return time_step._replace(error_sd=error_sd, places=places)


class Past(NamedTuple):
    """A whole record that can be read again: `read(cycles)`, and any mean that was given to its initial state."""

    read: Callable[[range], Record]
    start: Tensor | None = None
    rejections: Rejections | None = None
    """The readings that `read` leaves out. A filter adds those that it rejects."""


_LENT: ContextVar[Past | None] = ContextVar("past", default=None)


def lending(past: Past) -> AbstractContextManager[None]:
    """Within it, learners may read the whole record again. Elsewhere they have only the window that they keep."""
    return setting(_LENT, past)


lent_past = _LENT.get


def run_cycles(cycle: Callable[[S, Tensor, TimeStep], tuple[S, R]], state: S, record: Record) -> Iterator[tuple[S, R]]:
    """The time loop: the state after each `cycle(state, y, time_step)`, and what that cycle reports."""
    for y, time_step in record.cycles():
        state, report = cycle(state, y, time_step)
        yield state, report
