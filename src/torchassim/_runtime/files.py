"""Writing a file so that a crash leaves either the old one or the new one, and reading one that may be damaged."""

import io
import os
import pickle
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

DRAFT_PREFIX = ".draft-"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a sibling of `path` to write; on success it is synced to disk and takes the place of `path`."""
    draft = path.with_name(DRAFT_PREFIX + path.name)
    try:
        yield draft
        _sync(draft, os.O_RDWR)
        draft.replace(path)
    except RuntimeError:
        # HDF5 and torch.save hide why a write failed. If the disk is full, this says so.
        with draft.open("ab") as file:
            file.write(bytes(2**20))
        raise
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":
        _sync(path.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def load_safely(path: Path) -> dict[str, Any]:
    """The dict in a file of torch.save; empty if it is damaged, or holds more than tensors and plain values."""
    content = io.BytesIO(path.read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            if archive.testzip() is not None:  # torch.load does not look at the checksums
                return {}
        content.seek(0)
        loaded = torch.load(content, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, EOFError, ValueError, RuntimeError):
        return {}
    return loaded if isinstance(loaded, dict) else {}
