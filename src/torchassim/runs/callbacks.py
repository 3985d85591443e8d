"""The Lightning callbacks that every run has."""

from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm.auto import tqdm

from torchassim.runs.checkpoints import CheckpointFolder


class SaveCheckpoints(Callback):
    """Saves at every multiple of `checkpoint_every` cycles, and when the run ends or is asked to stop."""

    def __init__(self, folder: CheckpointFolder, resumed_from: int) -> None:
        self.folder = folder
        self.saved = resumed_from

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        if pl_module.cycle % pl_module.checkpoint_every == 0 or trainer.received_sigterm:
            self._save(trainer, pl_module.cycle)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module.cycle)

    def _save(self, trainer: Trainer, cycle: int) -> None:
        if cycle > self.saved:
            trainer.save_checkpoint(self.folder.path_for(cycle), weights_only=False)
            self.folder.prune()
            self.saved = cycle


class CycleProgress(ProgressBar):
    """A progress bar that counts cycles, where Lightning's would count chunks."""

    def __init__(self, total: int | None = None) -> None:
        super().__init__()
        self._total = total
        self._bar: Any = None
        self._shown = True

    def disable(self) -> None:
        self._shown = False

    def enable(self) -> None:
        self._shown = True

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._bar = tqdm(
            total=self._total or pl_module.total, initial=pl_module.cycle, unit=pl_module.unit, disable=not self._shown
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        metrics = trainer.callback_metrics
        shown = {
            name: f"{float(metrics[name]):.3g}"
            for name in ("rmse", "holdout_rmse", "chi_square", "val_loss")
            if name in metrics
        }
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update(pl_module.cycle - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()
