"""A job without gradients, which Lightning runs in steps and which appends rows to a history."""

import itertools
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.sharding import Share, own_share
from torchassim._runtime.trees import map_tensors
from torchassim.cycle.record import Record
from torchassim.cycle.rejections import Rejections
from torchassim.data.observations import Observations
from torchassim.data.sequences import as_record, for_each_run, runs_of, start_of
from torchassim.results.recorder import RunSettings
from torchassim.runs.checkpoints.fingerprint import (
    CURE,
    DataDigest,
    FileDigest,
    require_same_data,
)
from torchassim.runs.checkpoints.history import History
from torchassim.runs.checkpoints.job import Job

_SECONDS_PER_STEP = 2.0


class Resumable(Job):
    """Advances `state` through `total` units of work, and appends a row to `history` for each.

    Callbacks may read `state`, and `cycle`, the number of units done.
    """

    unit, trains = "cycle", False
    total: int
    can_be_saved = True
    rejections: Rejections | None = None

    def __init__(self, filter: Any, data: Observations, settings: RunSettings, history: History) -> None:
        super().__init__(filter, {"job": "assimilation"} | settings.describe())
        self.automatic_optimization = self.strict_loading = False
        self.data, self.settings, self.history = data, settings, history
        self.checkpoint_every = settings.checkpoint_every
        self._data_digest, self._history_digest = DataDigest(data), FileDigest(history.file)
        self._affordable = 1

    def first_state(self) -> Any:
        raise NotImplementedError

    def longest_step(self) -> int:
        """The most units that one call of `work` should do."""
        return 1

    def work(self, units: range) -> tuple[Any, dict[str, Tensor]]:
        """The state after `units`, and their rows. Neither may depend on how the units are cut into steps."""
        raise NotImplementedError

    def metrics(self, rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Single numbers for loggers and callbacks."""
        raise NotImplementedError

    def rows_used(self, done: int) -> int:
        """How much of the data the first `done` units depend on."""
        return done

    def split(self, share: Share, state: Any) -> Any:
        """The runs of `state` that are in `share`."""
        return share.take(state)

    def joined(self, share: Share, state: Any) -> Any:
        """The state of all runs, from each process's `state`."""
        return share.gather(state, "the replicates")

    @property
    def cycle(self) -> int:
        return 0 if self.state is None else int(self.state.cycle)

    @property
    def start(self) -> Tensor | None:
        return start_of(self.data, self.filter.model)

    def record(self, cycles: range) -> Record:
        """The data of `cycles`, on the device."""
        return as_record(self.data, cycles, self.settings.batch, self.filter.model.like)

    def rows(self, table: Tensor, cycles: range) -> Tensor:
        """Rows of `table` on the device, as `(cycles, *batch, columns)`."""
        return for_each_run(table, cycles, self.settings.batch, self.filter.model.like)

    def identity(self) -> dict[str, str]:
        return self._description | DataDigest(self.data).up_to(len(self.data))

    def has_its_history(self, saved: Mapping[str, Any]) -> bool:
        """Whether the rows that a checkpoint counts as its own are as they were written."""
        if "history" not in saved:
            return True  # it is another kind of job's, which `restore` says
        if (self.data.places is not None or "places" in saved["data"]) and not self._has_same_places(saved):
            return True  # the rows cannot be measured, and `restore` says why
        return bool(self._checksum(saved["state"]["cycle"], saved["layout"]) == saved["history"])

    def _has_same_places(self, saved: Mapping[str, Any]) -> bool:
        digests = DataDigest(self.data).up_to(min(saved["rows"], len(self.data)))
        return bool(saved["data"].get("places") == digests.get("places"))

    def resume_from(self, saved: Mapping[str, Any]) -> None:
        done, rows = saved["state"]["cycle"], saved["rows"]
        if rows > len(self.data):
            raise ValueError(f"This folder holds a run over {rows} cycles, but the data have {len(self.data)}. {CURE}")
        if rows != self.rows_used(done):
            raise ValueError(f"Rows were added, but every pass of this method covers the whole record. {CURE}")
        require_same_data(saved["data"], self._data_digest.up_to(rows), f"the {rows} cycles done in this folder")
        self.history.layout = saved["layout"]

    def progress(self) -> dict[str, Any]:
        self.history.sync()
        layout, rows = self.history.layout, self.rows_used(self.cycle)
        checksum = self._checksum(self.cycle, layout)
        return {"layout": layout, "history": checksum, "rows": rows, "data": self._data_digest.up_to(rows)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["state_dict"] = {}  # a run leaves the filter as it is, and these names are internal

    def _checksum(self, rows: int, layout: Any) -> int | None:
        return self._history_digest.up_to(self.history.size_of(rows, layout))

    def configure_optimizers(self) -> Any:
        return None

    def train_dataloader(self) -> Iterator[int]:
        # Lightning would replay, skip or read ahead in a real loader, so each batch is made when its turn comes.
        return itertools.repeat(0)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> range:
        """The next units. Steps end at the same places wherever a run was resumed, unless they are slow."""
        start, size, every = self.cycle, self.longest_step(), self.checkpoint_every
        if every is None:
            size = every = min(size, self._affordable)
        return range(start, min(start + size - start % every % size, start + every - start % every, self.total))

    @torch.no_grad()
    def on_fit_start(self) -> None:
        self.filter.eval()  # dropout would draw from the global generator
        state = self.first_state() if self.state is None else self.state
        self.state = map_tensors(lambda tensor: tensor.to(self.device), state)

    @torch.no_grad()
    def training_step(self, units: range) -> None:
        began = time.perf_counter()
        state, rows = self._shared_work(units)
        self.history.append(rows)
        # The clone is an ordinary tensor even after inference mode, and holds no larger tensor alive.
        self.state = map_tensors(Tensor.clone, state)
        spent = self.processes.exchange("a step", time.perf_counter() - began)[0]
        # A checkpoint or a signal has to wait for the end of a step.
        self.seconds, self._affordable = self.seconds + spent, max(int(len(units) * _SECONDS_PER_STEP / spent), 1)
        if self.settings.reports:
            metrics = self.metrics(rows)
            self.trainer.callback_metrics.update(metrics)
            for logger in self.loggers:
                logger.log_metrics({name: float(value) for name, value in metrics.items()}, step=self.cycle)
        # With no optimizer, this only advances global_step, which Lightning's callbacks rely on.
        self.optimizers().step()  # type: ignore[union-attr]
        if self.cycle == self.total:
            self.trainer.should_stop = True

    def _shared_work(self, units: range) -> tuple[Any, dict[str, Tensor]]:
        """`work`, on this process's replicates if they are split."""
        whole = self.state, self.data, self.settings
        with own_share("replicates", sum(self.settings.batch)) as share:
            if share is None:
                return self.work(units)
            try:
                self.state, self.data = self.split(share, self.state), runs_of(self.data, share.take)
                self.settings = replace(self.settings, batch=(share.length,))
                state, rows = self.work(units)
            finally:
                self.state, self.data, self.settings = whole
        return self.joined(share, state), share._replace(axis=1).gather(rows, "the rows")
