"""Sequences that are filtered side by side. One that has ended leaves the batch, so its padding is never read."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchassim._runtime.sharding import Processes, Share
from torchassim.cycle.record import Record
from torchassim.data.observations import Observations, Truth
from torchassim.data.sequences import as_record, for_each_run, runs_of
from torchassim.filters.base import SequentialFilter, Step
from torchassim.model.time_step import TimeStep

T = TypeVar("T")


class Row(NamedTuple):
    """One cycle of the sequences that have it: the readings `y`, `(*batch, m)`, and any `truth`, `(*batch, n)`."""

    y: Tensor
    time_step: TimeStep
    truth: Tensor | None
    is_ragged: bool = False
    """Whether a state may still hold sequences that have ended."""
    is_blank: bool = False

    def blank(self) -> "Row":
        """Without its readings."""
        return self._replace(y=torch.full_like(self.y, torch.nan), is_blank=True)

    def running(self, state: T) -> T:
        """The part of a filter's `state` that is of this row's sequences."""
        whole: Any = state
        return _first(len(self.y), len(whole.ensemble))(state) if self.is_ragged else state

    def assimilate(self, filter: SequentialFilter[Any], state: Any) -> tuple[Any, Step]:
        [found] = filter.run(self.running(state), Record.of(self.y, self.time_step))
        return found


class Batch(NamedTuple):
    """The sequences in `data`. If they are unequal, they come longest first and have these `lengths`."""

    data: Observations
    lengths: tuple[int, ...] = ()

    @staticmethod
    def of(records: Sequence[Observations]) -> "Batch":
        """From `records` without a batch axis. It has a truth if they all have."""
        records = sorted(records, key=len, reverse=True)
        if not all(np.allclose(each.elapsed, records[0].elapsed[: len(each)]) for each in records):
            raise ValueError(
                "Records with different steps in time cannot run side by side. Give them as DataLoader(records), "
                "which takes one at a time."
            )
        data, lengths = Observations.stack(records), tuple(map(len, records))
        if len(truths := [each.truth for each in records if each.truth is not None]) == len(records):
            states = pad_sequence([each.states for each in truths], padding_value=torch.nan)
            data.truth = Truth(torch.stack([each.start for each in truths]), states, {})
        return Batch(data, () if lengths[0] == lengths[-1] else lengths)

    def at(self, cycle: int) -> Observations:
        """The sequences that have this `cycle`."""
        if not self.lengths:
            return self.data
        return runs_of(self.data, _first(sum(length > cycle for length in self.lengths), len(self.lengths)))

    def stretches(self, cycles: range) -> list[range]:
        """Those of `cycles` that there are, cut wherever a sequence ends."""
        stop = min(cycles.stop, len(self.data))
        ends = sorted({length for length in self.lengths if cycles.start < length < stop})
        return list(itertools.starmap(range, itertools.pairwise([cycles.start, *ends, stop])))

    def rows(self, cycles: range, like: Tensor, share: Share | None = None) -> list[Row]:
        """Those of `cycles`, with the dtype and device of `like`. A `share` needs them to be one stretch."""
        rows: list[Row] = []
        for stretch in self.stretches(cycles):
            data = self.at(stretch.start) if share is None else runs_of(self.at(stretch.start), share.take)
            record = as_record(data, stretch, data.batch, like)
            truths: Any = [None] * len(stretch)
            if data.truth is not None:
                truths = for_each_run(data.truth.states, stretch, data.batch, like)
            found = zip(record.cycles(), truths, strict=True)
            rows += [Row(*cycle, truth, is_ragged=bool(self.lengths)) for cycle, truth in found]
        return rows


def _first(count: int, total: int) -> Callable[..., Any]:
    """It takes the first `count` of `total` sequences from a tree of tensors."""
    return Share(Processes(), 0, 0, count, total).take
