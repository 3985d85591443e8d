"""The rows of results so far, in a file that only grows."""

import os
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from torch import Tensor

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
            block[name] = arrays[name]
        self.file.write(block.tobytes())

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

    def read(self) -> dict[str, np.ndarray[Any, Any]]:
        """Each field, `(cycles, ...)`."""
        self.file.seek(0)
        rows = np.frombuffer(self.file.read(), dtype=self.layout)
        return {name: rows[name].copy() for name, _, _ in self.layout}
