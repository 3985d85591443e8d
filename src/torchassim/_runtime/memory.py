"""How much fits in memory: the size of a chunk, and refusing work that cannot fit."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.disk import release_pages

_CPU_CHUNK = 2**19  # elements: about what the caches hold
_DEVICE_CHUNK = 2**25  # enough to hide the cost of launching a kernel
_DEVICE_BYTES_PER_ELEMENT = 512  # a chunk has some thirty temporaries in float64, and may take half of a GPU
_ALWAYS_FITS = 2**26  # bytes
_LARGEST_REUSED_BYTES = 31 * 2**20


def rows_per_chunk(elements_per_row: int, device: torch.device) -> int:
    """How many independent problems of that size to work on at once."""
    chunk = _CPU_CHUNK if device.type == "cpu" else min(_DEVICE_CHUNK, capacity(device) / _DEVICE_BYTES_PER_ELEMENT)
    return max(int(chunk) // max(elements_per_row, 1), 1)


def keep_freed_blocks() -> None:
    """Call it before a loop over cycles.

    Once glibc has seen a block this large freed, it stops handing smaller ones back to the system, to be faulted in
    again at every step. That would cost a third of a batched run.
    """
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)


def require_memory(what: str, elements: float, like: Tensor, instead: str) -> None:
    """Raise `MemoryError` if `what` needs more `elements`, with the dtype of `like`, than its device can hold."""
    needed = elements * like.element_size()
    if needed > _ALWAYS_FITS and needed > (held := capacity(like.device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, but the {like.device.type} device has {held / 1e9:,.1f} GB. "
            + instead
        )


def capacity(device: torch.device) -> float:
    """All the bytes that this process could have on `device`, and infinity where that is unknown.

    What is free at the moment plays no part, so the same job on the same machine always gets the same answer.
    """
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    limits = [torch.inf]
    if device.type == "cpu":
        with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += container_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return min(limits)


def container_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups and of their parents, which Docker and SLURM set."""
    for line in _read(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            if (limit := _read(mount / folder / name).strip()).isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


BLOCK_ELEMENTS = 2**18


def row_blocks(shape: Sequence[int], start: int = 0) -> Iterator[slice]:
    """Consecutive slices of the first axis of `shape`, from row `start`. Each has at least one row."""
    step = max(BLOCK_ELEMENTS // max(math.prod(shape[1:]), 1), 1)
    for first in range(start, shape[0], step):
        release_pages()
        yield slice(first, min(first + step, shape[0]))
