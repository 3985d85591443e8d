"""A job that Lightning runs in steps, and that continues from a checkpoint as if it had never stopped."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchassim.data.observations import Observations
from torchassim.filters.sweep import Record
from torchassim.model.description import describe
from torchassim.numerics.trees import map_tensors
from torchassim.runs.checkpoints import FORMAT_VERSION, KEY
from torchassim.runs.fingerprint import DataDigest, differences
from torchassim.runs.history import History
from torchassim.runs.settings import RunSettings


class Resumable(LightningModule):
    """Advances `state` through `total` units of work, and appends a row to `history` for each.

    Callbacks may read `state`, and `cycle`, the number of units done.
    """

    unit = "cycle"
    total: int
    checkpoint_every: int

    def __init__(self, filter: Any, data: Observations, settings: RunSettings, history: History) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.filter = filter
        self.data = data
        self.settings = settings
        self.history = history
        self.state: Any = None
        self.seconds = 0.0
        self._digest = DataDigest(data)
        self._description = describe(filter) | settings.describe()

    def first_state(self) -> Any:
        raise NotImplementedError

    def chunks(self) -> Iterator[range]:
        """The units still to do, a step at a time."""
        raise NotImplementedError

    def work(self, units: range) -> tuple[Any, dict[str, Tensor]]:
        """The state after `units`, and their rows."""
        raise NotImplementedError

    def metrics(self, rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Single numbers for loggers and callbacks."""
        raise NotImplementedError

    def rows_used(self, done: int) -> int:
        """How much of the data the first `done` units depend on."""
        return done

    @property
    def cycle(self) -> int:
        return 0 if self.state is None else int(self.state.cycle)

    @property
    def start(self) -> Tensor | None:
        return None if self.data.truth is None else self.data.truth.start

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from our part of a checkpoint, or refuse if it belongs to another run."""
        done, cure = saved["state"]["cycle"], "Undo the change to resume, or use another output folder."
        if changes := differences(saved["description"], self._description):
            raise ValueError(f"This folder holds a run with other settings: {changes}. {cure}")
        if done > self.total or self._digest.up_to(self.rows_used(done)) != saved["data"]:
            raise ValueError(f"The data of the {done} {self.unit}s already done in this folder have changed. {cure}")
        if not self.history.holds(done, saved["layout"]):
            raise ValueError(
                f"The history of this run has fewer than its {done} {self.unit}s. Use another output folder."
            )
        self.history.rewind(done, saved["layout"])
        self.state, self.seconds = self.filter.state_type(**saved["state"]), saved["seconds"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history.sync()
        checkpoint[KEY] = {
            "format_version": FORMAT_VERSION,
            "state": self.state._asdict(),
            "seconds": self.seconds,
            "layout": self.history.layout,
            "description": self._description,
            "data": self._digest.up_to(self.rows_used(self.cycle)),
        }

    def configure_optimizers(self) -> Any:
        return None

    def train_dataloader(self) -> "_Chunks":
        return _Chunks(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    @torch.no_grad()
    def on_fit_start(self) -> None:
        self.filter.eval()  # dropout would draw from the global generator
        state = self.first_state() if self.state is None else self.state
        self.state = map_tensors(lambda tensor: tensor.to(self.device), state)

    @torch.no_grad()
    def training_step(self, units: range) -> None:
        began = time.perf_counter()
        state, rows = self.work(units)
        self.history.append(rows)
        # The clone is an ordinary tensor even after inference mode, and holds no larger tensor alive.
        self.state = map_tensors(Tensor.clone, state)
        self.seconds += time.perf_counter() - began
        if self.settings.reports:
            metrics = self.metrics(rows)
            self.trainer.callback_metrics.update(metrics)
            for logger in self.loggers:
                logger.log_metrics({name: float(value) for name, value in metrics.items()}, step=self.cycle)
        # With no optimizer, this only advances global_step, which Lightning's callbacks rely on.
        self.optimizers().step()  # type: ignore[union-attr]
        if self.cycle == self.total:
            self.trainer.should_stop = True

    def record(self, cycles: range) -> Record:
        """The data of `cycles`, on the device."""
        data, rows = self.data, slice(cycles.start, cycles.stop)
        y = self.rows(data.values, cycles)
        return Record(y, data.elapsed[rows].tolist(), None if data.forcing is None else data.forcing[rows].to(y))

    def rows(self, table: Tensor, cycles: range) -> Tensor:
        """Rows of `table` on the device, as `(cycles, *batch, columns)`."""
        rows = table[cycles.start : cycles.stop].to(self.filter.model.like)
        return rows.movedim(0, -2).expand(*self.settings.batch, -1, -1).movedim(-2, 0).contiguous()


class _Chunks:
    """Unsized, and started from the module's own cursor: Lightning would replay or skip with a DataLoader."""

    def __init__(self, run: Resumable) -> None:
        self.run = run

    def __iter__(self) -> Iterator[range]:
        yield from self.run.chunks()
