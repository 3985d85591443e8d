"""The numbers and the times that a CF variable holds."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.memory import row_blocks
from torchassim.data.marks import blank_marks
from torchassim.data.netcdf import cf
from torchassim.data.netcdf.ranges import blank_outside_range
from torchassim.model.geometry.layout import Array


def read_numbers(array: xr.DataArray, missing: Sequence[float] | None) -> Array:
    """`(times, cells)` in float64, with NaN for whatever is missing."""
    table = np.empty((len(array), math.prod(array.shape[1:])))
    if not table.size:
        raise ValueError(f"{array.name} is empty: its dimensions are {dict(array.sizes)}")
    for rows in row_blocks(table.shape):
        block = array.variable[rows].values.reshape(-1, table.shape[1])
        table[rows] = (
            np.where(block, 1, np.nan) if block.dtype == bool else cf.mask_unwritten(block.astype(float), array)
        )
    is_whole = cf.stored_dtype(array).kind in "iu"
    packing = cf.packing(array) if is_whole else (1, 0)
    # Declared marks go first, so that they cast no doubt on the range; but only what the range leaves is questioned.
    blank_marks(torch.from_numpy(table), missing or (), str(array.name))
    blank_outside_range(table, array)
    if missing is None or packing != (1, 0):
        blank_marks(torch.from_numpy(table), missing, str(array.name), packing=packing)
    return table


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
