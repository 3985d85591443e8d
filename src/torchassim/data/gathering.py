"""Undoing CF's compression by gathering, which stores only some cells of a grid, as a list."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from torchassim.data import cf


def on_their_grids(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """`dataset` with each of the variables `names` on its full grid, and masked at the cells that were left out."""
    lists = {str(key): each for key, each in dataset.variables.items() if each.ndim == 1 and cf.text(each, "compress")}
    for key, index in lists.items():
        for name in names:
            if index.dims[0] in dataset[name].dims and not _is_placed(dataset[name], str(index.dims[0])):
                dataset = dataset.assign({name: _scattered(dataset, dataset.variables[name], key)})
    return dataset


def _is_placed(array: xr.DataArray, dim: str) -> bool:
    """Whether the list has positions of its own, and so needs no grid."""
    roles = {cf.role_of(str(name), each.variable) for name, each in array.coords.items() if each.dims == (dim,)}
    return roles >= {"lon", "lat"} or roles >= {"x", "y"}


def _scattered(dataset: xr.Dataset, array: xr.Variable, key: str) -> xr.Variable:
    index = dataset.variables[key]
    dims, cells = cf.text(index, "compress").split(), index.values
    if absent := [dim for dim in dims if dim not in dataset.dims]:
        raise ValueError(
            f"{key} lists cells of a grid with the axes {', '.join(dims)}, but there is no coordinate for {absent[0]}. "
            "Give the whole Dataset, with those coordinates, and choose from it with `variables`."
        )
    shape = [dataset.sizes[dim] for dim in dims]
    size = math.prod(shape)
    is_cell = (cells >= 0) & (cells < size) & (cells % 1 == 0)
    if not is_cell.all() or len(np.unique(cells)) < len(cells):
        raise ValueError(f"{key} must list cells of {', '.join(dims)} by numbers from 0 to {size - 1}, each once")
    array = array.transpose(..., index.dims[0])
    cf.require_small(math.prod(array.shape[:-1]) * size)
    grid = np.full((*array.shape[:-1], size), False if array.dtype == bool else np.nan)
    grid[..., cells.astype(np.int64)] = array.values
    return xr.Variable((*array.dims[:-1], *dims), grid.reshape(*array.shape[:-1], *shape), array.attrs, array.encoding)
