"""Telling the kinds of source apart, and giving each reader the options that apply to it."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from torchassim.data.netcdf import is_netcdf
from torchassim.data.tables.cells import Table, frame_table
from torchassim.data.tables.delimited import read_table

T = TypeVar("T")


def is_table(source: object) -> bool:
    """Whether it is a text file or a pandas object."""
    if isinstance(source, str | os.PathLike):
        if not (path := as_source(source)).exists() or path.is_dir():
            raise FileNotFoundError(f"There is no file {source}")
        return not (path.is_file() and is_netcdf(path))  # looking into a pipe would use it up
    return isinstance(source, pd.DataFrame | pd.Series)


def is_dataset(source: object) -> bool:
    """Whether a `source` that is no table is a file or an xarray object. Importing xarray to ask would be slow."""
    is_xarray = any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)
    return is_xarray or isinstance(source, str | os.PathLike)


def as_source(source: Any) -> Any:
    """A path in full, and anything else as it is."""
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else source


def as_table(source: Any, options: dict[str, Any]) -> Table:
    """The cells of `source`. The options that this uses are taken out of `options`."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(source)
    own = [name for name in inspect.signature(read_table).parameters if name in options]
    return read_table(as_source(source), **{name: options.pop(name) for name in own})


def call(read: Callable[..., T], arguments: tuple[Any, ...], options: dict[str, Any], source: str) -> T:
    """An option that does not apply is refused, so that nobody believes that it took effect."""
    for name in options.keys() - inspect.signature(read).parameters.keys():
        raise ValueError(f"`{name}` does not apply to {source}. Leave it out.")
    return read(*arguments, **options)
