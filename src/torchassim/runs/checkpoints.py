"""Atomic checkpoints, and finding the one to resume from."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO

from torchassim.runs.files import atomic

FORMAT_VERSION = 1
KEY = "torchassim"
_KEPT = 2


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer goes through the system's temporary folder and does not sync."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic(Path(path)) as draft:
            draft.write_bytes(buffer.getbuffer())

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        return checkpoint

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class CheckpointFolder:
    """The last two checkpoints of a run, named by the number of cycles done."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def path_for(self, cycle: int) -> Path:
        return self.path / f"cycle-{cycle:09d}.ckpt"

    def existing(self) -> list[Path]:
        """Newest first."""
        return sorted(self.path.glob("cycle-*.ckpt"), reverse=True)

    def prune(self) -> None:
        for stale in self.existing()[_KEPT:]:
            stale.unlink()

    def latest(self) -> tuple[Path, dict[str, Any]] | None:
        """The newest intact checkpoint and our part of it, or None if the run has not begun."""
        paths = self.existing()
        for path in paths:
            if not is_intact(path):
                warnings.warn(f"{path} is damaged, so it is passed over.", stacklevel=2)
                continue
            saved = AtomicCheckpointIO().load_checkpoint(path)[KEY]
            if saved["format_version"] > FORMAT_VERSION:
                raise ValueError(f"{path} has format {saved['format_version']}, which needs a newer torchassim.")
            return path, saved
        if paths:
            raise ValueError(f"Every checkpoint in {self.path} is damaged. Delete that folder to start again.")
        return None


def is_intact(path: Path) -> bool:
    """Whether the checksums that torch.save wrote still hold; torch.load does not look."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        return False
