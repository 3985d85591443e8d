"""What a job borrows, and gives back: its folder and its filter."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from torchassim.filters.base import SequentialFilter
from torchassim.filters.iterative import IterativeMethod


@contextmanager
def workspace(out: str | Path | None) -> Iterator[Path]:
    """The run's folder, locked against a second run; a temporary one if there is no `out`."""
    if out is None:
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary)
        return
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"Another run is using {folder}. Wait for it, or use another output folder.") from None
    try:
        yield folder
    finally:
        lock.release()


@contextmanager
def left_as_found(filter: SequentialFilter[Any] | IterativeMethod) -> Iterator[None]:
    """A run moves the filter between devices and puts it in evaluation mode; undo both."""
    device, modes = filter.model.like.device, [(module, module.training) for module in filter.modules()]
    try:
        yield
    finally:
        filter.to(device)
        for module, training in modes:
            module.training = training
