"""Making one table of a record from others, without holding any of them in memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchassim._runtime import disk
from torchassim._runtime.memory import row_blocks


def by_blocks(rows: Callable[[slice], Tensor], count: int) -> Tensor:
    """The table of `count` rows that `rows` gives for any slice. A large one on the CPU is made in a temporary file."""
    none = rows(slice(0, 0))
    shape = torch.Size((count, *none.shape[1:]))
    is_plain = none.device.type == "cpu" and not none.requires_grad and none.dtype in (torch.float32, torch.float64)
    if not is_plain or shape.numel() * none.element_size() <= disk.MOST_BYTES_IN_MEMORY:
        return rows(slice(0, count))
    table = torch.from_numpy(disk.scratch(shape, none.numpy().dtype))
    for block in row_blocks(shape):
        table[block] = rows(block)
    return table


def with_gaps(table: Tensor, cycles: Tensor, count: int) -> Tensor:
    """`count` rows, with those of `table` at the increasing `cycles` and NaN elsewhere."""

    def rows(block: slice) -> Tensor:
        own = slice(*torch.searchsorted(cycles, cycles.new_tensor([block.start, block.stop])).tolist())
        blank = table.new_full((block.stop - block.start, *table.shape[1:]), torch.nan)
        return blank.index_copy_(0, (cycles[own] - block.start).to(table.device), table[own])

    return by_blocks(rows, count)
