"""Filtering a window of cycles, and its loss."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim._runtime.sharding import Processes, own_share
from torchassim._runtime.tracing import eagerly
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
        rows, state = batch.rows(read, like, share), share.take(state) if share else state
        for place, row in enumerate(rows[: len(cycles)], 1):
            before = row.running(state)
            # Once sequences begin to end, each number of them would need graphs of its own.
            with eagerly(bool(batch.lengths) and cycles.start + place + lookahead > batch.lengths[-1]):
                state, step = row.assimilate(filter, before)
                if objective is not None:
                    ahead = rows[place : place + lookahead]
                    more, terms = objective(Assimilated(filter, before, state, step, row, ahead))
                    total, count = total + more, count + terms
    if share:
        state, totals, counts = share.gather((state, total.reshape(1), count.reshape(1)), "the sequences")
        total, count = totals.sum() + processes.size * (total - total.detach()), counts.sum()
    return state, total, count
