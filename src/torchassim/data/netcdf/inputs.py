"""The variables and coordinates of a dataset that hold covariates or forcing."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.checks import abridge, suggest
from torchassim.data.inputs import Inputs, Wanted, by_level, coded
from torchassim.data.netcdf import cf
from torchassim.data.netcdf.values import ever_present, read_numbers, read_times, selected
from torchassim.model.geometry.layout import Array, Layout
from torchassim.model.geometry.sites import spelt_as


def find_inputs(dataset: xr.Dataset, wanted: Wanted) -> dict[str, str]:
    """The variable of each input. One that the dataset lacks is refused, unless it may be found elsewhere."""
    known = list(map(str, dataset.variables))
    spelt = dict(zip(wanted.names, spelt_as(wanted.names, known), strict=True))
    for name, own in spelt.items():
        if own not in known and not wanted.is_optional(name):
            raise ValueError(
                f"`{wanted.option(name)}` is {name!r}, but there is no such variable. {suggest(name, known)}"
            )
    return {name: own for name, own in spelt.items() if own in known}


def read_input(
    dataset: xr.Dataset,
    name: str,
    own: str,
    layout: Layout,
    time: str | None,
    missing: Sequence[float] | None,
    is_whole: bool = True,
) -> tuple[Inputs, Array | None]:
    """The variable `own` at the sites of `layout`, under `name`; and its times, in order, if it varies with them.

    Unless the dataset `is_whole`, it is one part of a record, and may have no value.
    """
    names = [variable.name for variable in layout.variables]
    source, levels = _as_numbers(dataset[own])
    # Under a name of its own, a coordinate goes the way of the data: onto their grid, and out of a ragged array.
    key = f"{own} as an input"
    dataset = cf.on_their_grids(dataset.assign({key: source}), [*names, key])
    source = dataset[key].variable
    clock = cf.choose_time(dataset[names[0]], time)
    if clock is not None and set(source.dims) == set(dataset[clock].dims):
        dataset = cf.as_rectangle(dataset, [*names, key], clock)
        source = dataset[key].variable
    elif clock is not None:
        dataset = cf.as_rectangle(dataset, names, clock)
    along = None if clock is None else dataset[clock].dims[0]
    array = xr.DataArray(source, name=own)
    array.encoding = source.encoding
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1 and dim != along])
    times = read_times(dataset[clock])[0] if along in array.dims else None
    array = array if times is not None else array.expand_dims(key)
    axis = 0 if times is None else array.dims.index(along)
    places = {dim: size for dim, size in array.sizes.items() if dim != array.dims[axis]}
    # No number is a mark among the codes of levels, or among positions.
    is_plain = levels or (own in dataset.coords and cf.role_of(own, source) not in (None, "z"))
    table = read_numbers(array, () if is_plain else missing, axis)
    columns = []
    for variable in layout.variables:
        sizes = {dim: size for dim, size in dataset[variable.name].sizes.items() if dim != along}
        if strange := [str(dim) for dim in places if dim not in sizes]:
            raise ValueError(
                f"{own} varies along {abridge(strange)}, but {variable.name} has the axes "
                f"{abridge(map(str, dataset[variable.name].dims))}. Select from it, or interpolate it onto those."
            )
        if array.ndim > 1:
            index = dict(zip(sizes, np.unravel_index(variable.cells, tuple(sizes.values())), strict=True))
            columns.append(np.ravel_multi_index([index[dim] for dim in places], tuple(places.values())))
    order = None if times is None else np.argsort(times, kind="stable")
    table = selected([(table, np.concatenate(columns) if columns else np.arange(1))], order)
    if is_whole and not ever_present(table).any():
        raise ValueError(f"{own} is missing at every site. Fill it, or leave it out.")
    times = None if times is None else times[order]
    return {key: torch.from_numpy(part) for key, part in by_level(name, table, levels).items()}, times


def _as_numbers(array: xr.DataArray) -> tuple[xr.Variable, list[str]]:
    """Text, and CF flags with their meanings, become positions among the levels, which are returned too."""
    variable, meanings = array.variable.to_base_variable(), cf.text(array, "flag_meanings").split()
    if array.dtype.kind == "b":
        return xr.Variable(array.dims, array.values.astype(float)), []
    if array.dtype.kind in "iuf":
        flags = np.ravel(array.attrs.get("flag_values", ()))
        if not meanings or len(flags) != len(meanings) or flags.dtype.kind not in "iuf":
            return variable, []
        cells = np.select([array.values == flag for flag in flags], meanings, "")
    elif all(isinstance(cell, str | bytes | float | None) for cell in array.values.ravel().tolist()) and (
        array.dtype.kind in "OSUT"
    ):
        cells = np.vectorize(_as_text, [object])(array.values)
    else:
        raise ValueError(f"{array.name} holds {array.dtype}, but an input needs real numbers or text. Convert it.")
    codes, levels = coded(str(array.name), np.asarray(cells))
    return xr.Variable(array.dims, codes), levels


def _as_text(cell: str | bytes | float | None) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, float) and cell == cell:
        raise ValueError(f"an input mixes text with numbers such as {cell}. Give it one type.")
    return cell if isinstance(cell, str) else ""
