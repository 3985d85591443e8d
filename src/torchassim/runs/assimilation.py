"""The time loop, as a LightningModule."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter, Step
from torchassim.model.description import describe
from torchassim.numerics.host import is_foreign
from torchassim.numerics.trees import leaves, map_tensors
from torchassim.runs.checkpoints import FORMAT_VERSION, KEY
from torchassim.runs.fingerprint import DataDigest, differences
from torchassim.runs.history import History
from torchassim.runs.recorder import PARAMETER_PREFIX, record
from torchassim.runs.settings import RunSettings

_ELEMENTS_PER_CHUNK = 2**19
_LOGGED = ("log_likelihood", "chi_square", "rmse", "crps", "holdout_rmse", "holdout_crps")


class Assimilation(LightningModule):
    """Runs a filter over a record. A Lightning step costs as much as a small cycle, so each does a chunk.

    Callbacks may read `state`, the filter's state after the last chunk, and `cycle`.
    """

    def __init__(
        self, filter: SequentialFilter[Any], data: Observations, settings: RunSettings, history: History
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.filter = filter
        self.data = data
        self.settings = settings
        self.history = history
        self.state: Any = None
        self.seconds = 0.0
        self._without_gradients = torch.no_grad if _may_differentiate(filter) else torch.inference_mode
        self._digest = DataDigest(data)
        self._description = describe(filter) | settings.describe()

    @property
    def cycle(self) -> int:
        """The number of cycles done."""
        return 0 if self.state is None else int(self.state.cycle)

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from our part of a checkpoint, or refuse if it belongs to another run."""
        cycle, cure = saved["state"]["cycle"], "Undo the change to resume, or use another output folder."
        if changes := differences(saved["description"], self._description):
            raise ValueError(f"This folder holds a run with other settings: {changes}. {cure}")
        if cycle > len(self.data) or self._digest.up_to(cycle) != saved["data"]:
            raise ValueError(f"The data of the {cycle} cycles already done in this folder have changed. {cure}")
        if not self.history.holds(cycle, saved["layout"]):
            raise ValueError(f"The history of this run has fewer than its {cycle} cycles. Use another output folder.")
        self.history.rewind(cycle, saved["layout"])
        self.state, self.seconds = self.filter.state_type(**saved["state"]), saved["seconds"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history.sync()
        checkpoint[KEY] = {
            "format_version": FORMAT_VERSION,
            "state": self.state._asdict(),
            "seconds": self.seconds,
            "layout": self.history.layout,
            "description": self._description,
            "data": self._digest.up_to(self.cycle),
        }

    def configure_optimizers(self) -> Any:
        return None

    def train_dataloader(self) -> "_Chunks":
        return _Chunks(self)

    def chunks(self) -> Iterator[range]:
        """The cycles still to do. Where a chunk ends does not depend on where the run was resumed."""
        size = min(
            max(_ELEMENTS_PER_CHUNK // sum(tensor.numel() for tensor in leaves(self.state)), 1),
            10 if self.filter.model.unknowns else 100,
        )
        start, every = self.cycle, self.settings.checkpoint_every
        while start < len(self.data):
            stop = min(start + size - start % every % size, start + every - start % every, len(self.data))
            yield range(start, stop)
            start = stop

    @torch.no_grad()
    def on_fit_start(self) -> None:
        self.filter.eval()  # dropout would draw from the global generator
        if self.state is None:
            start = None if self.data.truth is None else self.data.truth.start
            self.state = self.filter.initialize(self.settings.seed, self.settings.batch, start)
        self.state = map_tensors(lambda tensor: tensor.to(self.device), self.state)
        if self.settings.compile:
            # Compile now, so that it is not counted as time spent on cycles.
            self._run(range(self.cycle, min(self.cycle + 2, len(self.data))))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    @torch.no_grad()
    def training_step(self, cycles: range) -> None:
        began = time.perf_counter()
        states, steps, y = self._run(cycles)
        truth = None if self.data.truth is None else self._rows(self.data.truth.states, cycles)
        held_out = None if self.data.held_out is None else self._rows(self.data.held_out, cycles)
        rows = record(self.filter, states, steps, y, truth, held_out, self.settings.scores)
        # The one look at the device's results in this chunk.
        if not (rows["mean"].sum() + rows["log_likelihood"].sum()).isfinite():
            for state, step, seen in zip(states, steps, y, strict=True):
                self.filter.check(state, step, seen)
        self.history.append(rows)
        # The clone is an ordinary tensor again, which callbacks and later training can use.
        self.state = map_tensors(Tensor.clone, states[-1])
        self.seconds += time.perf_counter() - began
        self._report(rows)
        # With no optimizer, this only advances global_step, which Lightning's callbacks rely on.
        self.optimizers().step()  # type: ignore[union-attr]
        if self.cycle == len(self.data):
            self.trainer.should_stop = True

    def _run(self, cycles: range) -> tuple[list[Any], list[Step], Tensor]:
        data, state, states, steps = self.data, self.state, [], []
        y = self._rows(data.values, cycles)
        forcing = [None] * len(cycles) if data.forcing is None else data.forcing[cycles.start : cycles.stop].to(y)
        gaps = data.elapsed[cycles.start : cycles.stop].tolist()
        with self._without_gradients():
            for seen, elapsed, inputs in zip(y, gaps, forcing, strict=True):
                state, step = self.filter(state, seen, elapsed, inputs)
                states.append(state)
                steps.append(step)
        return states, steps, y

    def _rows(self, table: Tensor, cycles: range) -> Tensor:
        """Rows of `table` on the device, as `(cycles, *batch, columns)`."""
        rows = table[cycles.start : cycles.stop].to(self.filter.model.like)
        return rows.movedim(0, -2).expand(*self.settings.batch, -1, -1).movedim(-2, 0).contiguous()

    def _report(self, rows: Mapping[str, Tensor]) -> None:
        if not self.settings.reports:
            return
        metrics = {name: rows[name].nanmean() for name in _LOGGED if name in rows}
        for name, table in rows.items():
            if name.startswith(PARAMETER_PREFIX) and table.ndim == len(self.settings.batch) + 2:
                metrics[name.removeprefix(PARAMETER_PREFIX)] = table[-1, ..., 0].mean()
        self.trainer.callback_metrics.update(metrics)
        for logger in self.loggers:
            logger.log_metrics({name: float(value) for name, value in metrics.items()}, step=self.cycle)


class _Chunks:
    """Unsized, and started from the module's own cursor: Lightning would replay or skip with a DataLoader."""

    def __init__(self, run: Assimilation) -> None:
        self.run = run

    def __iter__(self) -> Iterator[range]:
        yield from self.run.chunks()


def _may_differentiate(filter: SequentialFilter[Any]) -> bool:
    """Inference mode saves a quarter of a small cycle, but forbids autograd, which users' code may rely on."""
    return any(getattr(module, "differentiates", is_foreign(module)) for module in filter.modules())
