"""The one reader of observations, and that of sites, for every kind of source."""

import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import torch

from torchassim.data.marks import as_marks, blank_marks
from torchassim.data.netcdf import is_netcdf
from torchassim.data.observations import Observations, as_rows
from torchassim.data.tables.cells import Table, frame_table
from torchassim.data.tables.delimited import read_table
from torchassim.data.tables.reader import Duplicates, table_observations, table_sites
from torchassim.model.geometry.sites import Sites

T = TypeVar("T")


def read_observations(
    observations: str | Path | Any,
    sites: str | Path | Sites | Any = None,
    interval: float | str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    site_column: str | None = None,
    error_sd: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    duplicates: Duplicates | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    vertical_scale: float | None = None,
) -> Observations:
    """Read a text table, a CF NetCDF file, a pandas or xarray object, an array or a tensor.

    A wide table has a column of times and one for each site. A long one has a row for each value: time, site,
    value, and perhaps its error sd and the site's coordinates. What the source leaves ambiguous is refused, with the
    place and the option that settles it. Every argument is also a key of a config's `data`.

    Args:
        observations: The file or the object.
        sites: `Sites`, or anything that `read_sites` takes. They match by name; a site without values is unobserved.
        interval: The time that one step of the model stands for, as a number or a duration such as "6h" or
            "1 month"; by default, the most common gap.
        time: The column or coordinate of times, or several columns to read in a row, such as year, month and day.
        variables: The columns, or NetCDF variables, that hold the values.
        site_column: The column of site names in a long table.
        error_sd: The column that holds the standard deviation of each value's error; in NetCDF, one for each variable.
        missing: Numbers or words that mean no value, besides NA and its like. Without it, a value such as -9999
            is refused; `[]` declares that there are none.
        duplicates: What to keep of values that share a time and a site.
        date_format: The dates' format for `strptime`, such as "%d/%m/%Y". It may leave out the time of day.
        timezone: The zone of dates that give no offset, such as "Europe/Paris". Zoned dates become UTC.
        decimal: The decimal mark.
        delimiter: The character between cells; " " stands for any run of white space.
        header_line: The line of the file that names the columns, counted from 1.
        encoding: The encoding of a file without a byte-order mark, such as "cp1251".
        vertical_scale: For NetCDF with levels, the horizontal distance that one unit of height stands for.
    """
    options = {name: value for name, value in locals().items() if value is not None}
    options.pop("observations", None)
    located = None if options.pop("sites", None) is None else read_sites(sites)
    if missing is not None:
        options["missing"] = as_marks(missing)
    if _is_table(observations):
        table = _table(observations, options)
        return _call(table_observations, (table, located), options, table.source)
    if isinstance(observations, str | os.PathLike) or _is_xarray(observations):
        from torchassim.data.netcdf.reader import read_netcdf

        data = _call(read_netcdf, (_source(observations),), options, "NetCDF data")
    elif isinstance(observations, Observations):
        data = _call(lambda: observations, (), options, "Observations")
    else:
        data = _call(_array_observations, (observations, located), options, "an array")
    return data if located is None else data.arranged_for(located)


def read_sites(
    path: str | Path | Any,
    *,
    site_column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    variables: str | Sequence[str] | None = None,
    time: str | None = None,
    missing: float | Sequence[float] | None = None,
    vertical_scale: float | None = None,
) -> Sites:
    """Read the grid or the stations of NetCDF data, or a table of names and coordinates, from a file or an object.

    A table has `lon` and `lat` in degrees, or `x` and perhaps `y` and `z`. The options are those of
    `read_observations`; the last four are for NetCDF.
    """
    options = {name: value for name, value in locals().items() if value is not None and name != "path"}
    if missing is not None:
        options["missing"] = as_marks(missing)
    if isinstance(path, Sites):
        return path
    if _is_table(path):
        table = _table(path, options)
        return _call(table_sites, (table,), options, table.source)
    if not (isinstance(path, str | os.PathLike) or _is_xarray(path)):
        raise TypeError(f"sites must be a file, a DataFrame, an xarray object or Sites, not {path!r}")
    from torchassim.data.netcdf.reader import read_netcdf_sites

    return _call(read_netcdf_sites, (_source(path),), options, "NetCDF data")


def _array_observations(values: Any, sites: Sites | None, missing: Sequence[float] | None = None) -> Observations:
    rows = as_rows(values).clone() if missing else as_rows(values)  # it may be the caller's own tensor
    precision = torch.float16 if isinstance(values, np.ndarray) and values.dtype == np.float16 else rows.dtype
    blank_marks(torch.atleast_1d(rows), missing, "The array given to read_observations", precision)
    return Observations(rows, sites=sites)


def _is_table(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        if not (path := _source(source)).exists() or path.is_dir():
            raise FileNotFoundError(f"There is no file {source}")
        return not (path.is_file() and is_netcdf(path))  # looking into a pipe would use it up
    return isinstance(source, pd.DataFrame | pd.Series)


def _is_xarray(source: object) -> bool:
    """Asked without importing xarray, which is slow."""
    return any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)


def _source(source: Any) -> Any:
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else source


def _table(source: Any, options: dict[str, Any]) -> Table:
    """The cells of `source`. The options that this uses are taken out of `options`."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(source)
    own = [name for name in inspect.signature(read_table).parameters if name in options]
    return read_table(_source(source), **{name: options.pop(name) for name in own})


def _call(read: Callable[..., T], arguments: tuple[Any, ...], options: dict[str, Any], source: str) -> T:
    """An option that does not apply is refused, so that nobody believes that it took effect."""
    for name in options.keys() - inspect.signature(read).parameters.keys():
        raise ValueError(f"`{name}` does not apply to {source}. Leave it out.")
    return read(*arguments, **options)
