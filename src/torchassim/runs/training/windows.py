"""Filtering a window of cycles, and its loss."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.host import free_to_read
from torchassim._runtime.random import Random
from torchassim._runtime.sharding import Processes, Share, own_share
from torchassim._runtime.tracing import eagerly
from torchassim._runtime.trees import map_tensors
from torchassim.data.sequences import as_record, runs_of
from torchassim.filters.base import SequentialFilter
from torchassim.runs.training.batches import Batch
from torchassim.runs.training.losses import Assimilated, Objective


def run_window(
    filter: SequentialFilter[Any],
    state: Any,
    batch: Batch,
    cycles: range,
    objective: Objective | None,
    processes: Processes,
    random: Random | None = None,
) -> tuple[Any, Tensor, Tensor]:
    """The state after `cycles`, the total of the `objective` over them, and the number of terms in that.

    The total's mean gradient over the `processes` is the whole gradient.
    """
    like, lookahead = filter.model.like, 0 if objective is None else objective.lookahead
    read, data = range(cycles.start, cycles.stop + lookahead), batch.at(cycles.start)
    if batch.lengths:
        state = batch.rows(read[:1], like)[0].running(state)
    # Shares would shift where a sequence ends, and gradients cannot follow. So there each process does the whole.
    splits = data.batch and not getattr(filter, "batch", ()) and len(batch.stretches(read)) == 1
    total, count = like.new_zeros(()), like.new_zeros((), dtype=torch.long)
    with (
        processes.sharding(["replicates"]),
        own_share("replicates", data.batch[0] if splits else 1) as share,
        random.as_global() if share and random else nullcontext(),  # no two shares drop out alike
        torch.autocast(like.device.type, enabled=False),
    ):
        state = share.take(state) if share else state
        # Once sequences begin to end, each number of them would need graphs of its own.
        whole = batch.lengths[-1] if batch.lengths else math.inf
        scanned = _scanned(filter, state, batch, cycles, objective, share) if read.stop <= whole else None
        if scanned:
            state, total, count = scanned
        rows = [] if scanned else batch.rows(read, like, share)
        for place, row in enumerate(rows[: len(cycles)], 1):
            before = row.running(state)
            with eagerly(cycles.start + place + lookahead > whole):
                state, step = row.assimilate(filter, before)
                if objective is not None:
                    ahead = rows[place : place + lookahead]
                    more, terms = objective(Assimilated(filter, before, state, step, row, ahead))
                    total, count = total + more, count + terms
    if share:
        state, totals, counts = share.gather((state, total.reshape(1), count.reshape(1)), "the sequences")
        total, count = totals.sum() + processes.size * (total - total.detach()), counts.sum()
    return state, total, count


def _scanned(
    filter: SequentialFilter[Any],
    state: Any,
    batch: Batch,
    cycles: range,
    objective: Objective | None,
    share: Share | None,
) -> tuple[Any, Tensor, Tensor] | None:
    """The quick way, for a compiled filter and plain readings. If anything looks wrong, the loop finds out what."""
    data = batch.data if share is None else runs_of(batch.data, share.take)
    is_plain = data.forcing is None and data.error_sd is None and (data.elapsed[cycles.start : cycles.stop] == 1).all()
    if not (is_plain and filter.can_be_traced and (objective is None or objective.scores_stacks)):
        return None
    record = as_record(data, range(cycles.start, min(cycles.stop, len(data))), data.batch, filter.model.like)
    together = filter.scan(state, record.values, record._replace(start=state.time).time_steps())
    if together is None or not filter.seems_sound(*together):
        return None
    if free_to_read(record.values):
        filter.model.check_readings(record.values)
    (states, steps), zero = together, record.values.new_zeros(())
    total, count = (zero, zero.long()) if objective is None else objective.scored(steps, record.values)
    return map_tensors(lambda rows: rows[-1].clone(), states), total, count
