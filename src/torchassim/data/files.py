"""The files that a name, a pattern or a list stands for."""

import glob
import io
import os
import re
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchassim.data.netcdf import is_zarr
from torchassim.data.tables.sites import in_order


@dataclass(frozen=True)
class Files:
    """Two or more `parts` of one record: paths, or xarray Datasets in their place."""

    parts: tuple[Any, ...]

    def __str__(self) -> str:
        others = len(self.parts) - 1
        return f"{self.label(0)} and {others:,} other{'s' * (others > 1)}"

    def label(self, number: int) -> str:
        """What a message calls a part."""
        return str(part) if isinstance(part := self.parts[number], Path) else f"item {number} of the list"

    def resolve(self) -> "Files":
        """With absolute paths."""
        return Files(tuple(part.resolve() if isinstance(part, Path) else part for part in self.parts))


def is_xarray(source: object) -> bool:
    """Importing xarray to ask would be slow."""
    return any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)


def as_source(source: Any) -> Any:
    """One file as its path in full, several as `Files`, and anything else as it is."""
    if isinstance(source, Iterator | Set) and not isinstance(
        source, io.IOBase
    ):  # as from Path.glob, in no particular order
        source = list(source)
        source = in_order(map(os.fspath, source)) if all(map(_is_name, source)) else source
    if _is_name(source):
        source = [source]
    if not isinstance(source, list | tuple) or not source or not all(map(_is_part, source)):
        return source
    parts: dict[object, Any] = {}
    for part in (part for each in source for part in (matching(each) if _is_name(each) else [each])):
        parts.setdefault(part.resolve() if isinstance(part, Path) else id(part), part)  # a link is no second file
    return Files(tuple(parts.values())) if len(parts) > 1 else next(iter(parts.values()))


def matching(name: str | os.PathLike[str]) -> list[Path]:
    """The file or Zarr store of that name if there is one, and else those that it matches as a pattern."""
    path = Path(name).expanduser()
    if _is_readable(path):
        return [path]
    if path.is_dir():
        raise FileNotFoundError(
            f"There is no file {name}. It is a folder, and no Zarr store. For the files in it, give a pattern such as "
            f"{path / '*.nc'}."
        )
    # A folder that exists is meant as it is written, whatever brackets its name has.
    folder = next((parent for parent in path.parents if parent.is_dir()), Path())
    if not re.search(r"[*?]|\[.+\]", pattern := str(path.relative_to(folder))):
        raise FileNotFoundError(f"There is no file {name}")
    for each in dict.fromkeys((pattern, pattern.replace("[", "[[]"))):
        if found := _outermost(folder / own for own in in_order(glob.glob(each, root_dir=folder, recursive=True))):  # noqa: PTH207
            return found
    raise FileNotFoundError(f"There is no file {name}, and none matches it as a pattern in {folder.resolve()}")


def _outermost(paths: Iterable[Path]) -> list[Path]:
    """The files and stores, without the insides of a store. A broken link stays, to be refused by name."""
    found = [path for path in paths if _is_readable(path) or not path.exists()]
    stores = {path for path in found if path.is_dir()}
    return [path for path in found if not stores or stores.isdisjoint(path.parents)]


def _is_readable(path: Path) -> bool:
    return is_zarr(path) if path.is_dir() else path.exists()


def _is_name(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_part(source: object) -> bool:
    """A list of `DataArray`s is the rows of an array, as any list of arrays is."""
    return _is_name(source) or (is_xarray(source) and hasattr(source, "data_vars"))
