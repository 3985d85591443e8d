"""What a job borrows, and gives back: its folder and its filter."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock

from torchassim.filters.base import SequentialFilter
from torchassim.filters.iterative import IterativeMethod


@contextmanager
def workspace(out: str | Path | None, writes: bool = True) -> Iterator[Path]:
    """The run's folder, which the process that `writes` locks against a second run; without `out`, a temporary one."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        try:
            if out is not None and writes:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_locked(folder))
            yield folder
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            cure = "Free some space, and run again to resume." if out else "Give the run a folder with `out`."
            raise OSError(error.errno, f"{folder} has no room for more ({error.strerror}). {cure}") from error


def _locked(folder: Path) -> AbstractContextManager[Any]:
    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"Another run is using {folder}. Wait for it, or use another output folder.") from None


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
