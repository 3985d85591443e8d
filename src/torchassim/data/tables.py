"""Reading observations and sites from text tables."""

import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchassim.data.observations import Observations
from torchassim.model.sites import Line, Plane, Sites, Sphere, check_names
from torchassim.numerics.checks import abridge

_MISSING = ("", "na", "n/a", "nan", "null", "none")
_COORDINATE_ALIASES = {"longitude": "lon", "long": "lon", "latitude": "lat"}


class Table(NamedTuple):
    """The cells of a file as text, with the line of the file that each row came from."""

    path: Path
    header: list[str]
    cells: np.ndarray[Any, Any]
    lines: list[int]

    def refuse(self, row: int, column: int, problem: str) -> ValueError:
        place = f"{self.path}, line {self.lines[row]}, column {self.header[column]!r}"
        return ValueError(f"{place}: {str(self.cells[row, column])!r} {problem}")

    def numbers(self, columns: list[int], allow_missing: bool) -> np.ndarray[Any, Any]:
        text = self.cells[:, columns]
        missing = np.isin(np.strings.lower(text), _MISSING) & allow_missing
        parsed = np.array([_number(cell) for cell in text.ravel().tolist()]).reshape(text.shape)
        for row, column in np.argwhere(~np.isfinite(parsed) & ~missing):
            advice = ". Leave a missing value empty, or write NA." if allow_missing else "."
            raise self.refuse(row, columns[column], f"is not a finite number{advice}")
        return parsed


def read_observations(
    path: str | Path, sites: str | Path | Sites | None = None, interval: float | str | None = None
) -> Observations:
    """Read a CSV file with a column of times, then a column for each site.

    Args:
        path: Times are numbers or ISO 8601 dates, in any order. An empty cell or NA is missing.
        sites: Named sites, or a CSV file of them: a column of names, then `lon` and `lat` in degrees, or
            `x` and perhaps `y` and `z`. They match the columns by name; a site without a column is unobserved.
        interval: The time that one step of the model stands for; by default, the most common gap.
    """
    table = _read_table(Path(path))
    if len(table.header) < 2:
        raise ValueError(f"{path} needs a column of times and then a column for each site, separated by commas")
    times = _read_times(table)
    order = np.argsort(times, kind="stable")
    for first in np.flatnonzero(times[order][1:] == times[order][:-1]):
        raise table.refuse(order[first + 1], 0, f"repeats the time on line {table.lines[order[first]]}. Keep one row.")
    values = table.numbers(list(range(1, len(table.header))), allow_missing=True)
    names = check_names(table.header[1:], values.shape[1])
    data = Observations(values[order], times[order], sites=Sites(len(names), names), interval=interval)
    if sites is None:
        return data

    located = sites if isinstance(sites, Sites) else read_sites(sites)
    position = {name: index for index, name in enumerate(located.names or ())}
    if absent := [name for name in names if name not in position]:
        raise ValueError(f"{path} has columns that are not among the sites: {abridge(absent)}")
    observed = [position.pop(name) for name in names]
    data.sites = located.subset([*observed, *position.values()])
    return data.arranged_for(data.sites)


def read_sites(path: str | Path) -> Sites:
    """Read a CSV file with a column of names, then `lon` and `lat`, or `x` and perhaps `y` and `z`."""
    table = _read_table(Path(path))
    labels = [_COORDINATE_ALIASES.get(label.lower(), label.lower()) for label in table.header[1:]]
    names = table.cells[:, 0].tolist()

    def coordinates(*wanted: str) -> np.ndarray[Any, Any]:
        return table.numbers([labels.index(label) + 1 for label in wanted if label in labels], allow_missing=False)

    if {"lon", "lat"} <= set(labels):
        lon, lat = coordinates("lon", "lat").T
        return Sphere(lon, lat, names=names)
    if "x" not in labels:
        raise ValueError(f"{path} needs names, then lon and lat, or x (and y, z). It has: {abridge(table.header)}")
    points = coordinates("x", "y", "z")
    return Line(points[:, 0], names) if points.shape[1] == 1 else Plane(points, names)


def _read_table(path: Path) -> Table:
    try:
        reader = csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig")))
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"{path} is not a CSV file in UTF-8: {error}") from None
    if len(rows) < 2:
        raise ValueError(f"{path} needs a header and at least one row")
    (_, header), *body = rows
    for line, row in body:
        if len(row) != len(header):
            raise ValueError(f"{path}, line {line}: there are {len(row)} cells, but the header has {len(header)}")
    return Table(path, header, np.array([row for _, row in body]), [line for line, _ in body])


def _read_times(table: Table) -> np.ndarray[Any, Any]:
    text = table.cells[:, 0]
    compact = all(re.fullmatch(r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell) for cell in text)
    if np.isfinite(_number(text[0])) and not compact:
        numbers = table.numbers([0], allow_missing=False)[:, 0]
        return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    for row in np.flatnonzero(dates.isna()).tolist():
        raise table.refuse(row, 0, "is neither a number nor a date such as 1987-06-03 or 1987-06-03T12:00.")
    return dates.tz_localize(None).to_numpy()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
