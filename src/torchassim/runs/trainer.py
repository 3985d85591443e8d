"""A Lightning Trainer, set up for filtering."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torchassim.runs.checkpoints import AtomicCheckpointIO

# Advice meant for training networks, on choices that are deliberate here.
_IRRELEVANT = (
    ".*configure_optimizers.* returned `None`",
    ".*module\\(s\\) in eval mode",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*GPU available but not used",
    ".*LeafSpec.*",
)


def fit(
    module: LightningModule,
    device: torch.device,
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger],
    root: Path,
    resume_from: Path | None,
) -> None:
    """Run `module` until it asks to stop."""
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            max_epochs=-1,
            logger=list(loggers) or False,
            callbacks=list(callbacks),
            plugins=[AtomicCheckpointIO()],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
            enable_model_summary=False,
            default_root_dir=root,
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
