"""The rows of results so far, in a file that only grows."""

import mmap
import os
import weakref
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from torch import Tensor

from torchassim.results.lazy import Table

Layout = list[tuple[str, str, tuple[int, ...]]]
"""The name, NumPy type and shape of each field of a row."""


class History:
    """One fixed-size binary row per cycle, so that a checkpoint need only note how many rows are its own."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.layout: Layout = []

    def append(self, rows: Mapping[str, Tensor]) -> None:
        """Add tensors whose first axis is the cycle."""
        arrays = {name: tensor.numpy(force=True) for name, tensor in rows.items()}
        if not self.layout:
            self.layout = [(name, array.dtype.str, array.shape[1:]) for name, array in arrays.items()]
        block = np.empty(len(next(iter(arrays.values()))), dtype=self.layout)
        for name, _, _ in self.layout:
            block[name] = arrays.get(name, 0)  # an earlier format may have kept what is no longer needed
        self.file.write(block.view(np.uint8).data)

    def sync(self) -> None:
        """Make the rows so far survive a crash."""
        self.file.flush()
        os.fsync(self.file.fileno())

    def holds(self, cycles: int, layout: Layout) -> bool:
        """Whether the file has at least `cycles` rows."""
        return self.file.seek(0, os.SEEK_END) >= cycles * np.dtype(layout).itemsize

    def rewind(self, cycles: int, layout: Layout) -> None:
        """Drop the rows after the first `cycles`: they were written after the last checkpoint."""
        self.layout = layout
        self.file.truncate(cycles * np.dtype(layout).itemsize)
        self.file.seek(0, os.SEEK_END)


def stored_tables(path: Path, layout: Layout, rows: int) -> dict[str, Table]:
    """Each field of the first `rows` rows, read on demand. They outlive the file's name."""
    file = _MappedRows(path, np.dtype(layout))
    return {name: Table(partial(file.read, name), rows, file.row.itemsize // 8) for name, _, _ in layout}


class _MappedRows:
    """Maps only the rows asked for, and only while they are in use, so that the pages read do not pile up."""

    def __init__(self, path: Path, row: np.dtype[Any]) -> None:
        self.row, self.descriptor = row, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.descriptor)

    def read(self, name: str, rows: slice) -> np.ndarray[Any, Any]:
        if rows.stop == rows.start:
            return np.empty(0, self.row)[name]
        first, stop = rows.start * self.row.itemsize, rows.stop * self.row.itemsize
        page = first - first % mmap.ALLOCATIONGRANULARITY
        content = mmap.mmap(self.descriptor, stop - page, access=mmap.ACCESS_READ, offset=page)
        return np.frombuffer(content, self.row, offset=first - page)[name]
