"""Datasets larger than memory: tables that are read on demand, and NetCDF files written a block at a time."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from torch import Tensor
from xarray.core import indexing

from torchassim._runtime.disk import MOST_BYTES_IN_MEMORY
from torchassim._runtime.memory import row_blocks
from torchassim.model.geometry.layout import Array

_CHUNK_BYTES = 2**18
_CACHE_BYTES = 2**19  # for each variable of a file; the default would let memory grow with the record


class Table(xr.backends.BackendArray):
    """An array whose rows come from `read`, given a slice. Reading a row touches `width` numbers."""

    def __init__(self, read: Callable[[slice], Array], rows: int, width: int = 1) -> None:
        none = read(slice(0, 0))
        self.read, self.shape, self.dtype = read, (rows, *none.shape[1:]), none.dtype
        self.width = max(width, math.prod(none.shape[1:]))

    @staticmethod
    def of(tensor: Tensor) -> "Table":
        return Table(lambda rows: tensor[rows].numpy(force=True), len(tensor))

    def map(self, function: Callable[[Array], Array]) -> "Table":
        """With `function` applied to each block of rows."""
        return Table(lambda rows: function(self.read(rows)), self.shape[0], self.width)

    def ending(self, row: Array) -> "Table":
        """With `row` in place of the last one."""

        def read(rows: slice) -> Array:
            found = self.read(rows)
            return np.concatenate([found[:-1], row[None]]) if rows.start < rows.stop == self.shape[0] else found

        return Table(read, self.shape[0], self.width)

    def variable(self, dims: tuple[str, ...], attrs: Mapping[str, Any]) -> xr.Variable:
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs)

    def load(self) -> Array:
        return self._select((slice(None),) * len(self.shape))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._select)

    def _select(self, key: tuple[Any, ...]) -> Array:
        rows, within = range(self.shape[0])[key[0]], (slice(None), *key[1:])
        if isinstance(rows, int):
            return np.array(self.read(slice(rows, rows + 1))[within][0])
        found = np.empty((len(rows), *self.read(slice(0, 0))[within].shape[1:]), self.dtype)
        for block in row_blocks((len(rows), self.width * rows.step)):
            some = rows[block]
            found[block] = self.read(slice(some[0], some[-1] + 1))[:: rows.step][within]
        return found


def is_large(dataset: xr.Dataset) -> bool:
    """Whether it should stay on disk. Only POSIX keeps an open file's content when its name is reused."""
    return dataset.nbytes > MOST_BYTES_IN_MEMORY and os.name == "posix"


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """As `to_netcdf`, which would load each variable whole."""
    series = [name for name, array in dataset.data_vars.items() if array.dims[:1] == ("time",)]
    frame = dataset.drop_vars(series)
    try:
        # CF lets time come before replicates and stations only as the record dimension.
        frame.to_netcdf(path, engine="netcdf4", unlimited_dims=["time"])
        with netCDF4.Dataset(path, "a") as file:
            file.set_fill_off()
            for dim in dataset.sizes.keys() - file.dimensions.keys():
                file.createDimension(str(dim), dataset.sizes[dim])
            for name in series:
                _write_series(file, dataset[name])
    except RuntimeError as error:
        raise OSError(f"Could not write the results in {path.parent} ({error}). Is the disk full?") from error


def open_netcdf(path: Path) -> xr.Dataset:
    """The file's content as it is now, even if another file takes its name later."""
    # Given a path, xarray would close the file and open it again by name whenever it liked.
    file = netCDF4.Dataset(path)
    for variable in file.variables.values() if file.disk_format == "HDF5" else ():
        variable.set_var_chunk_cache(_CACHE_BYTES)
    store = xr.backends.NetCDF4DataStore(file)  # type: ignore[no-untyped-call]
    dates = xr.coders.CFDatetimeCoder(time_unit="us")
    dataset = xr.open_dataset(store, cache=False, decode_times=dates, decode_timedelta=False)
    if not is_large(dataset):
        with dataset:
            dataset.load()
    dataset.set_close(None)
    dataset.encoding.pop("unlimited_dims", None)  # or xarray would complain of saving one time alone
    return dataset


def _write_series(file: netCDF4.Dataset, array: xr.DataArray) -> None:
    fill = np.nan if array.dtype.kind == "f" else None
    # The rows are shared out evenly, since a last chunk that is nearly empty would take its full room on disk.
    count = math.ceil(array.nbytes / _CHUNK_BYTES) or 1
    chunk = [max(size, 1) for size in (math.ceil(len(array) / count), *array.shape[1:])]
    name, dims = str(array.name), tuple(map(str, array.dims))
    target = file.createVariable(name, array.dtype, dims, fill_value=fill, chunksizes=chunk, chunk_cache=_CACHE_BYTES)
    target.set_auto_maskandscale(False)
    labels = " ".join(str(name) for name in array.coords if name not in array.dims)
    target.setncatts(array.attrs | ({"coordinates": labels} if labels else {}))
    for rows in row_blocks(array.shape):
        target[rows] = array.variable[rows].values
