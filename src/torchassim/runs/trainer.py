"""A Lightning Trainer, set up for filtering."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torchassim.numerics.compilation import compiled_kernels
from torchassim.numerics.trees import map_tensors
from torchassim.runs.callbacks import SaveCheckpoints
from torchassim.runs.checkpoints import AtomicCheckpointIO, CheckpointFolder
from torchassim.runs.conclusion import Finished
from torchassim.runs.history import History
from torchassim.runs.resumable import Resumable

# Advice meant for training networks, on choices that are deliberate here.
_IRRELEVANT = (
    ".*configure_optimizers.* returned `None`",
    ".*module\\(s\\) in eval mode",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*GPU available but not used",
    ".*LeafSpec.*",
)


class Driver(NamedTuple):
    """Where and how jobs run. Unless it `saves`, `folder` is temporary and gets no checkpoints."""

    folder: Path
    saves: bool
    device: torch.device
    callbacks: Sequence[Callback]
    loggers: Sequence[Logger]

    def finish(self, build: Callable[[History], Resumable], subfolder: str) -> Finished:
        """Start or resume a job, and take it to its end."""
        checkpoints = CheckpointFolder(self.folder / subfolder)
        checkpoints.path.mkdir(parents=True, exist_ok=True)
        with (checkpoints.path / "history.bin").open("a+b") as file:
            run = build(History(file))
            resume_from, saved = checkpoints.latest() or (None, None)
            if saved is None:
                run.history.rewind(0, [])
            else:
                run.restore(saved)
            resumed_from = run.cycle
            if run.cycle < run.total:
                callbacks = [*self.callbacks, *([SaveCheckpoints(checkpoints, resumed_from)] if self.saves else [])]
                with compiled_kernels(run.filter) if run.settings.compile else nullcontext():
                    fit(
                        run,
                        self.device,
                        callbacks,
                        self.loggers,
                        self.folder if self.saves else Path.cwd(),
                        resume_from,
                    )
            run.cpu()
            state, out = map_tensors(torch.Tensor.cpu, run.state), self.folder if self.saves else None
            return Finished(state, Path(file.name), run.history.layout, run.seconds, resumed_from, out)


def as_loggers(logger: Logger | Sequence[Logger] | None) -> list[Logger]:
    """A job's `logger` argument as a list."""
    return [logger] if isinstance(logger, Logger) else list(logger or ())


def fit(
    module: LightningModule,
    device: torch.device,
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger],
    root: Path,
    resume_from: Path | None,
    **options: Any,
) -> None:
    """Run `module` until it asks to stop. `options` go to the Trainer."""
    options.setdefault("max_epochs", -1)
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            logger=list(loggers) or False,
            callbacks=list(callbacks),
            plugins=[AtomicCheckpointIO()],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
            enable_model_summary=False,
            default_root_dir=root,
            **options,
        )
        try:
            trainer.fit(module, ckpt_path=resume_from)
        except SIGTERMException:
            # Lightning would exit with 0, which tells a scheduler that the job is finished.
            raise SystemExit(143) from None


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in _IRRELEVANT:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
