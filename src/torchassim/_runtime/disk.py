"""Tables larger than memory, which lie in temporary files and are mapped, so that they serve as any other array."""

import math
import mmap
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

MOST_BYTES_IN_MEMORY = 2**24
_MOST_BYTES_WITHOUT_A_DISK = 4 * 10**9
_MOST_BYTES_UNREMARKED = 2**28
_BYTES_PER_WAIT = 2**30
_CURE = "Set TMPDIR in the environment to a folder on a disk with room."

_maps: dict[int, "weakref.ref[mmap.mmap]"] = {}
_waited = 0


def scratch(shape: Sequence[int], dtype: Any = np.float64) -> np.ndarray[Any, Any]:
    """Zeros to be filled in. If there are many, they lie in a nameless file that lasts as long as they do."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MOST_BYTES_IN_MEMORY or not size:
        return np.zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile() as file:
            _reserve(file, size)
            mapped = mmap.mmap(file.fileno(), size)
    except OSError as error:
        problem = f"A table of {size / 1e9:,.2f} GB cannot be kept in a temporary file ({error})"
        if size > _MOST_BYTES_WITHOUT_A_DISK:
            raise MemoryError(f"{problem}. {_CURE}") from error
        warnings.warn(f"{problem}, so it is held in memory. {_CURE}", stacklevel=2)
        return np.zeros(shape, dtype)
    if size > _MOST_BYTES_UNREMARKED and _is_memory(folder := Path(tempfile.gettempdir())):
        warnings.warn(f"Large tables are kept in {folder}, which is itself held in memory. {_CURE}", stacklevel=1)
    key = id(mapped)
    _maps[key] = weakref.ref(mapped, lambda _: _maps.pop(key, None))
    return np.frombuffer(mapped, dtype).reshape(shape)


def release_pages() -> None:
    """Hand back to the system what has been touched of the `scratch` files. Their contents stay as they are.

    The system would take the pages when it needed them, but until then they count as this process's, and a scheduler
    may end it for that. The cost grows with the files, so for larger ones it is only done every so many calls.
    """
    global _waited
    if not _maps or not hasattr(mmap, "MADV_DONTNEED"):
        return
    maps = [mapped for each in list(_maps.values()) if (mapped := each()) is not None]
    _waited += 1
    if _waited > sum(map(len, maps)) // _BYTES_PER_WAIT:
        _waited = 0
        for mapped in maps:
            with suppress(OSError):  # locked pages stay
                mapped.madvise(mmap.MADV_DONTNEED)


def _reserve(file: IO[bytes], size: int) -> None:
    """Writing to a map of a full disk would end the process without a word."""
    if size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise OSError(f"{tempfile.gettempdir()} has {free / 1e9:,.2f} GB free")
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        file.truncate(size)


def _is_memory(folder: Path) -> bool:
    """Whether Linux says that `folder` lies on a file system in memory."""
    try:
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
    except (OSError, UnicodeError):
        return False
    kinds = {point: kind for point, kind in mounts if folder.resolve().is_relative_to(point)}
    return bool(kinds) and kinds[max(kinds, key=len)] in ("tmpfs", "ramfs")
