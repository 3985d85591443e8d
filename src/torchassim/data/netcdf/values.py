"""The numbers and the times that a CF variable holds."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from torchassim._runtime import memory
from torchassim._runtime.disk import scratch
from torchassim.data.marks import blank_marks
from torchassim.data.netcdf import cf
from torchassim.data.netcdf.ranges import blank_outside_range
from torchassim.model.geometry.layout import Array

_MOST_VALUES_PER_BYTE = 1000  # about the best that NetCDF's compression does


def read_numbers(array: xr.DataArray, missing: Sequence[float] | None, time_axis: int = 0) -> Array:
    """`(times, cells)` in float64, with NaN for whatever is missing. A large table lies in a temporary file."""
    if not array.size:
        raise ValueError(f"{array.name} is empty: its dimensions are {dict(array.sizes)}")
    times = array.shape[time_axis]
    cf.require_small(array.size // times)
    _require_written(array)
    grid = scratch((times, *(size for axis, size in enumerate(array.shape) if axis != time_axis)))
    for slab in _slabs(array, time_axis):
        # xarray is slow to transpose what it has not read yet.
        stored = np.moveaxis(array.variable[slab].values, time_axis, 0)
        target = grid[slab[time_axis], *slab[:time_axis], *slab[time_axis + 1 :]]
        for rows in memory.row_blocks((len(stored), array.size // times)):
            block = stored[rows]
            target[rows] = (
                np.where(block, 1, np.nan) if block.dtype == bool else cf.mask_unwritten(block.astype(float), array)
            )
    table = grid.reshape(times, -1)
    is_whole = cf.stored_dtype(array).kind in "iu"
    packing = cf.packing(array) if is_whole else (1, 0)
    # Declared marks go first, so that they cast no doubt on the range; but only what the range leaves is questioned.
    blank_marks(torch.from_numpy(table), missing or (), str(array.name))
    blank_outside_range(table, array)
    if missing is None or packing != (1, 0):
        blank_marks(torch.from_numpy(table), missing, str(array.name), packing=packing)
    return table


def ever_present(table: Array) -> Array:
    """Whether each column has a value at some time."""
    present = np.zeros(table.shape[1], bool)
    for rows in memory.row_blocks(table.shape):
        present |= ~np.isnan(table[rows]).all(0)
    return present


def selected(tables: Sequence[tuple[Array, Array]], order: Array | None) -> Array:
    """Some columns of each of `tables`, side by side, with the rows in this `order`."""
    first, columns = tables[0]
    order = np.arange(len(first)) if order is None else order
    if len(tables) == 1 and all(map(np.array_equal, (order, columns), map(np.arange, first.shape))):
        return first
    joined = scratch((len(order), sum(len(columns) for _, columns in tables)))
    for rows in memory.row_blocks((len(order), max(joined.shape[1], *(table.shape[1] for table, _ in tables)))):
        joined[rows] = np.concatenate([table[order[rows]].take(columns, 1) for table, columns in tables], 1)
    return joined


def _slabs(array: xr.DataArray, time_axis: int) -> Iterator[tuple[slice, ...]]:
    """Parts of about a block, made of whole stored chunks, since a chunk is unpacked whole for any of its values."""
    chunks = array.encoding.get("preferred_chunks") or {}
    steps = [min(int(np.max(chunks.get(dim, 1))), size) for dim, size in array.sizes.items()]
    for axis in (*(axis for axis in reversed(range(array.ndim)) if axis != time_axis), time_axis):
        steps[axis] = min(steps[axis] * max(memory.BLOCK_ELEMENTS // math.prod(steps), 1), array.shape[axis])
    starts = itertools.product(*(range(0, size, step) for size, step in zip(array.shape, steps, strict=True)))
    return (tuple(slice(first, first + step) for first, step in zip(each, steps, strict=True)) for each in starts)


def _require_written(array: xr.DataArray) -> None:
    """A few bytes of NetCDF can declare more values than any disk holds."""
    is_whole = array.size > cf.MOST_VALUES and math.prod(array.encoding.get("original_shape", (0,))) == array.size
    if is_whole and (path := Path(str(array.encoding.get("source", "")))).is_file():
        stored = path.stat().st_size
        if array.size > _MOST_VALUES_PER_BYTE * stored:
            raise ValueError(
                f"{array.name} declares {array.size:,} values in {stored:,} bytes, so nearly all were never written, "
                f"and for such a file the limit is {cf.MOST_VALUES:,}. Select a part with xarray."
            )


def read_times(clock: xr.DataArray) -> tuple[Array, dict[str, str]]:
    """Dates if the units allow, else numbers; and the attributes to write them with."""
    times, units, calendar = clock.variable.to_base_variable(), cf.text(clock, "units"), cf.text(clock, "calendar")
    if clock.isnull().any():
        raise ValueError(f"some of the times in {clock.name} are missing")
    if times.dtype.kind == "m":
        return times.values / np.timedelta64(1, "h"), {"long_name": "hours"}
    if times.dtype.kind in "iuf":
        # A month or a year has no fixed length in most calendars, so such times stay counts.
        with suppress(ValueError, OverflowError):
            times = xr.coders.CFDatetimeCoder(time_unit="us").decode(times).load()
    if times.dtype.kind in "iuf":
        return times.values, {"long_name": units} if units else {}
    return times.values, {"calendar": calendar} if calendar else {}
