"""A filter's pass over a record, on Lightning."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter, Step
from torchassim.filters.sweep import Record, sweep
from torchassim.numerics.host import is_foreign
from torchassim.numerics.trees import leaves
from torchassim.runs.history import History
from torchassim.runs.recorder import PARAMETER_PREFIX, kept_rows, record
from torchassim.runs.resumable import Resumable
from torchassim.runs.settings import RunSettings

_ELEMENTS_PER_CHUNK = 2**19
_LOGGED = ("log_likelihood", "chi_square", "rmse", "crps", "holdout_rmse", "holdout_crps")


class Assimilation(Resumable):
    """A Lightning step costs as much as a small cycle, so each does a chunk of them."""

    def __init__(
        self, filter: SequentialFilter[Any], data: Observations, settings: RunSettings, history: History
    ) -> None:
        super().__init__(filter, data, settings, history)
        self.total, self.checkpoint_every = len(data), settings.checkpoint_every
        self._without_gradients = torch.no_grad if _may_differentiate(filter) else torch.inference_mode

    def first_state(self) -> Any:
        return self.filter.initialize(self.settings.seed, self.settings.batch, self.start)

    def chunks(self) -> Iterator[range]:
        """Where a chunk ends does not depend on where the run was resumed."""
        elements = sum(tensor.numel() for tensor in leaves(self.state))
        size = min(max(_ELEMENTS_PER_CHUNK // elements, 1), 10 if self.filter.model.unknowns else 100)
        start, every = self.cycle, self.checkpoint_every
        while start < self.total:
            stop = min(start + size - start % every % size, start + every - start % every, self.total)
            yield range(start, stop)
            start = stop

    @torch.no_grad()
    def on_fit_start(self) -> None:
        super().on_fit_start()
        if self.settings.compile:
            # Compile now, so that it is not counted as time spent on cycles.
            self._run(self.record(range(self.cycle, min(self.cycle + 2, self.total))))

    def _run(self, cycles: Record) -> tuple[tuple[Any, ...], tuple[Step, ...]]:
        with self._without_gradients():
            states, steps = zip(*sweep(self.filter, self.state, cycles), strict=True)
        return states, steps

    def work(self, units: range) -> tuple[Any, dict[str, Tensor]]:
        cycles, data = self.record(units), self.data
        states, steps = self._run(cycles)
        truth = None if data.truth is None else self.rows(data.truth.states, units)
        held_out = None if data.held_out is None else self.rows(data.held_out, units)
        rows = record(self.filter, states, steps, cycles.values, truth, held_out, self.settings.scores)
        # The one look at the device's results in this chunk.
        if not (rows["mean"].sum() + rows["log_likelihood"].sum()).isfinite():
            for state, step, y in zip(states, steps, cycles.values, strict=True):
                self.filter.check(state, step, y)
        return states[-1], rows | kept_rows(self.filter, self.state, states, steps)

    def metrics(self, rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
        metrics = {name: rows[name].nanmean() for name in _LOGGED if name in rows}
        for name, table in rows.items():
            if name.startswith(PARAMETER_PREFIX) and table.ndim == len(self.settings.batch) + 2:
                metrics[name.removeprefix(PARAMETER_PREFIX)] = table[-1, ..., 0].mean()
        return metrics


def _may_differentiate(filter: SequentialFilter[Any]) -> bool:
    """Inference mode saves a quarter of a small cycle, but forbids autograd, which users' code may rely on."""
    return any(getattr(module, "differentiates", is_foreign(module)) for module in filter.modules())
