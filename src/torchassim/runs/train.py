"""A whole training job: split, train, resume, test."""

import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import Logger

from torchassim.data.observations import Observations
from torchassim.data.sequences import between
from torchassim.filters.base import SequentialFilter
from torchassim.numerics.checks import require_between, require_count, require_positive
from torchassim.runs.callbacks import CycleProgress
from torchassim.runs.checkpoints import KEY, AtomicCheckpointIO, CheckpointFolder
from torchassim.runs.evaluation import estimated, physics_baseline, scores_of
from torchassim.runs.job import assimilate
from torchassim.runs.result import Result, aligned
from torchassim.runs.settings import choose_device
from torchassim.runs.trainer import as_loggers, fit
from torchassim.runs.training import FilterTraining, Loss
from torchassim.runs.weights import save_weights, set_parameters
from torchassim.runs.workspace import left_as_found, workspace


class TrainingResult(NamedTuple):
    """`summary` is the content of summary.json. `test` is the trained filter's run over the test data."""

    summary: dict[str, Any]
    test: Result
    baseline: SequentialFilter[Any] | None
    """The physics alone with its best estimated Q, for a hybrid model."""

    def __repr__(self) -> str:
        scores, baseline = self.summary["scores"], self.summary["baseline"]
        rows = [
            [name, f"{value:.4g}", f"{baseline[name]:.4g}" if name in baseline else ""]
            for name, value in scores.items()
        ]
        heading = f"{self.summary['epochs']} epochs in {self.summary['seconds']:.0f} s"
        return "\n".join(
            [heading, "", *aligned([["on test data", "trained", "physics alone" if baseline else ""], *rows])]
        )


def train(
    filter: SequentialFilter[Any],
    data: Observations,
    out: str | Path | None = None,
    *,
    seed: int = 0,
    epochs: int = 10,
    window: int = 10,
    sequences: int = 1,
    burn_in: int = 10,
    loss: Loss = "likelihood",
    validation: float = 0.15,
    test: float = 0.15,
    optimizer: Callable[..., Any] | None = None,
    scheduler: Callable[..., Any] | None = None,
    clip: float | None = 1.0,
    patience: int | None = None,
    recompute: bool = False,
    checkpoint_every: int = 20,
    device: str | torch.device = "auto",
    progress: bool = True,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
) -> TrainingResult:
    """Train `filter` in place, keep the parameters of its best epoch, and test it. The same call again resumes.

    Args:
        filter: What to train.
        data: The whole record. It ends with the `validation` fraction and then the `test` fraction.
        out: The folder for checkpoints, weights.pt and the results on the test data.
        epochs: The most passes over the training data.
        clip: The largest norm of a gradient.
        patience: Stop after this many epochs without a lower validation loss.
        checkpoint_every: Windows between checkpoints.

    The other arguments are those of `FilterTraining` and `assimilate`.
    """
    validating, testing = (
        round(len(data) * require_between(name, share, 0.001, 0.9))
        for name, share in (("validation", validation), ("test", test))
    )
    ends = len(data) - testing - validating, len(data) - testing
    if min(ends[0], validating, testing) <= burn_in:
        raise ValueError(
            f"Training, validation and test get {ends[0]}, {validating} and {testing} cycles. "
            f"Each needs more than burn_in ({burn_in})."
        )
    if filter.model.depends_on_time:
        raise ValueError(
            "train restarts the clock for each part of the record, so the model must not use it. Use forcing."
        )
    earlier, later = between(data, 0, ends[0]), between(data, ends[1], len(data))
    module = FilterTraining(
        filter, earlier, between(data, *ends), window, sequences, burn_in, loss, optimizer, scheduler, recompute, seed
    )
    module.note_setting("clip", clip)
    total = require_count("epochs", epochs) * module.windows
    callbacks = [*callbacks, *([CycleProgress(total)] if progress else [])]
    if patience is not None:
        # It decides straight after validation, so that a checkpoint at the epoch's end holds the decision.
        wait = require_count("patience", patience)
        callbacks.append(EarlyStopping("val_loss", patience=wait, check_on_train_epoch_end=False))
    options = {
        "max_epochs": epochs,
        "gradient_clip_val": clip and require_positive("clip", clip),
        "num_sanity_val_steps": 0,
    }

    with workspace(out) as folder, left_as_found(filter):
        saver = _SaveTraining(
            CheckpointFolder(folder / "checkpoints"), require_count("checkpoint_every", checkpoint_every)
        )
        resume_from, saved = saver.folder.latest() or (None, {})
        if resume_from is not None:
            module.on_load_checkpoint(AtomicCheckpointIO().load_checkpoint(resume_from))
        resumed_from, saver.seconds = module.cycle, saved.get("seconds", 0.0)
        if not saved.get("stopped") and len(module.losses) < epochs:
            loggers = as_loggers(logger)
            fit(
                module,
                choose_device(device),
                [*callbacks, saver],
                loggers,
                folder,
                resume_from,
                log_every_n_steps=1,
                **options,
            )
        set_parameters(filter, module.best["parameters"])
        filter.cpu().eval()

        run: dict[str, Any] = {"seed": seed, "burn_in": burn_in, "device": device, "progress": False}
        result = assimilate(filter, later, **run)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the physics is wrong, which is known
            # Nothing that is scored may have seen the test data: unknowns are fixed at their estimates from before.
            before = between(data, 0, ends[1])
            known = assimilate(filter, before, **run)
            model = estimated(filter.model, known)
            summary = result.summary | {"scores": scores_of(model, result, later), "baseline": {}}
            baseline = physics_baseline(filter, known, before, **run)
            if baseline is not None:
                summary["baseline"] = scores_of(baseline.model, assimilate(baseline, later, **run), later)
        summary |= {"epochs": len(module.losses), "validation_loss": module.losses, "seconds": saver.seconds}
        summary["resumed_from_window"] = resumed_from
        del summary["resumed_from_cycle"]
        if out is not None:
            save_weights(filter, folder / "weights.pt")
            result.save(folder, summary)
    return TrainingResult(summary, result, baseline)


class _SaveTraining(Callback):
    """Saves every so many windows and at the end, with the time spent and whether training was stopped early."""

    def __init__(self, folder: CheckpointFolder, every: int) -> None:
        self.folder, self.every, self.seconds, self._since, self._due = folder, every, 0.0, 0.0, False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._since = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        self._due = pl_module.cycle % self.every == 0 or trainer.received_sigterm
        # Resumed after an epoch's last window, Lightning would skip its validation. That checkpoint waits.
        if self._due and pl_module.cycle % pl_module.windows:
            self._save(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._due:
            self._save(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(KEY, {}).update(seconds=self.seconds, stopped=bool(trainer.should_stop))

    def _save(self, trainer: Trainer, module: Any) -> None:
        now = time.perf_counter()
        self.seconds, self._since, self._due = self.seconds + now - self._since, now, False
        trainer.save_checkpoint(self.folder.path_for(module.cycle), weights_only=False)
        self.folder.prune()
