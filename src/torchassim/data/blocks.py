"""Going through a long table a block of rows at a time, so that no temporary is as large as the table."""

import math
from collections.abc import Iterator, Sequence

BLOCK_ELEMENTS = 2**18


def row_blocks(shape: Sequence[int], start: int = 0) -> Iterator[slice]:
    """Consecutive slices of the first axis of `shape`, from row `start`. Each has at least one row."""
    step = max(BLOCK_ELEMENTS // max(math.prod(shape[1:]), 1), 1)
    return (slice(first, min(first + step, shape[0])) for first in range(start, shape[0], step))
