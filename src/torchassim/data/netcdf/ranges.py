"""Valid ranges, which mark values as missing but may have outlived the values that they described."""

import warnings

import numpy as np
import xarray as xr

from torchassim._runtime.memory import row_blocks
from torchassim.data.netcdf import cf
from torchassim.model.geometry.layout import Array

_KEYS = ("valid_range", "valid_min", "valid_max")
_COMPUTED = "computed_in_memory"
_MOST_FLAGS = 10  # distinct values outside a range; more are readings
_LARGE_SHARE = 0.1
_SAMPLE = 1000


def with_origins(dataset: xr.Dataset) -> xr.Dataset:
    """A copy of `dataset` that notes which variables are no longer as a file stored them.

    Arithmetic keeps `attrs` and drops `encoding`. This must come before decoding, which fills the encoding in again.
    """
    dataset = dataset.copy()
    for array in dataset.variables.values():
        if "dtype" not in array.encoding and not {"scale_factor", "add_offset"} & set(array.attrs):
            array.encoding[_COMPUTED] = True
    return dataset


def blank_outside_range(table: Array, array: xr.DataArray) -> None:
    """Put NaN in `table`, the values of `array`, where they lie outside a valid range that still seems to hold."""
    stated = " and ".join(f"{key} {np.asarray(array.attrs[key]).tolist()}" for key in _KEYS if key in array.attrs)
    if not stated:
        return
    outside, inside = _Survey(), _Survey()
    for rows in row_blocks(table.shape):
        wrong = _is_outside(table[rows], array)
        outside.add(table[rows][wrong])
        inside.add(table[rows][~wrong & ~np.isnan(table[rows])])
    if not outside.count:
        return
    total, is_computed = outside.count + inside.count, _COMPUTED in array.encoding
    found = f"{outside.count:,} of {total:,} values of {array.name} lie outside its {stated}"
    cause = "It may no longer hold, since xarray keeps that attribute through arithmetic."
    cure = "If the values are real, remove the attribute."
    if is_computed and not _are_flags(outside, inside):
        message = f"{found}, and are kept. {cause} {cure} If they are not, make them NaN, or list them in `missing`."
        warnings.warn(message, stacklevel=2)
        return
    if not inside.count:
        raise ValueError(f"every value of {array.name} lies outside its {stated}. {cause} {cure}")
    if is_computed or outside.count > _LARGE_SHARE * total or len(outside.distinct) > _MOST_FLAGS:
        warnings.warn(f"{found}, and are read as missing. {cause} {cure}", stacklevel=2)
    for rows in row_blocks(table.shape):
        table[rows][_is_outside(table[rows], array)] = np.nan


class _Survey:
    """How many values there are, their extent, and enough of the distinct ones to tell few from many."""

    def __init__(self) -> None:
        self.count, self.low, self.high, self.distinct = 0, np.inf, -np.inf, np.empty(0)

    def add(self, values: Array) -> None:
        self.count += len(values)
        self.low, self.high = values.min(initial=self.low), values.max(initial=self.high)
        if len(self.distinct) < _SAMPLE:
            self.distinct = np.union1d(self.distinct, values)[:_SAMPLE]


def _are_flags(outside: _Survey, inside: _Survey) -> bool:
    """Flags take a few values that stand apart, whereas shifted readings run on from the others."""
    if len(outside.distinct) > min(_MOST_FLAGS, len(inside.distinct) / 3):
        return False
    gaps = np.maximum(inside.low - outside.distinct, outside.distinct - inside.high)
    return bool(gaps.min() > 0.1 * (inside.high - inside.low))


def _is_outside(values: Array, array: xr.DataArray) -> Array:
    stored, packed = cf.stored_dtype(array), cf.packed(values, array)
    low, high = np.ravel(array.attrs.get("valid_range", (None, None)))
    wrong = np.zeros(values.shape, bool)
    for key, bound, sign in ("valid_min", low, -1), ("valid_max", high, 1):
        if (bound := array.attrs.get(key, bound)) is not None:
            # A bound of the stored type is in packed units.
            is_packed = stored.kind == "f" or np.asarray(bound).dtype.kind in "iu"
            if is_packed and cf.text(array, "_Unsigned") == "true":
                bound = int(bound) % 256**stored.itemsize
            wrong |= sign * ((packed if is_packed else values) - float(bound)) > 1e-7 * abs(float(bound))
    return wrong
