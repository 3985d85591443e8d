"""Writing a file so that a crash leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
