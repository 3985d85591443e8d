"""Consecutive cycles, as a filter takes them."""

from collections.abc import Callable, Sequence
from itertools import accumulate, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.model.functions import Moment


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

    def by_step(self, steps_of: Callable[[Moment], list[Moment]]) -> tuple["Record", list[int]]:
        """The record with a cycle for each step of each forecast, and which of those cycles have the observations."""
        steps = [steps_of(moment) for moment in self.moments()]
        own = [end - 1 for end in accumulate(map(len, steps))]
        if own[-1] + 1 == len(steps):
            return self, own
        rows = [row for row, each in enumerate(steps) for _ in each]
        values = self.values.new_full((len(rows), *self.values.shape[1:]), torch.nan)
        values[own] = self.values
        forcing, error_sd = (None if table is None else table[rows] for table in (self.forcing, self.error_sd))
        return Record(values, [step.elapsed for each in steps for step in each], forcing, error_sd), own
