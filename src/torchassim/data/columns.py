"""Which columns of a table hold the times, the sites, the values and their errors."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchassim.data.cells import MONTHS, TITLES, Table, plain
from torchassim.data.numbers import is_missing, parse_number
from torchassim.numerics.checks import abridge

Titles = str | Sequence[str] | None

_COMPANION = re.compile(rf"(.+?)[\W_]+(?:{'|'.join(TITLES['sd'])}|error_sd|err|flag|qc|qa|quality)\W*")


class Roles(NamedTuple):
    """The positions of the columns in each role. A wide table has no `site`."""

    time: list[int]
    site: int | None
    values: list[int]
    sd: int | None


def find_roles(table: Table, time: Titles, site_column: str | None, variables: Titles, error_sd: Titles) -> Roles:
    """The columns that the options name, and for the other roles those that the table shows."""

    def named(titles: Titles, option: str) -> list[int]:
        return [table.find(title, option) for title in ([titles] if isinstance(titles, str) else titles or ())]

    site, values, sd = named(site_column, "site_column"), named(variables, "variables"), named(error_sd, "error_sd")
    times = named(time, "time") or _time_columns(table, {*site, *values, *sd})
    counter = [] if table.header[0] else [0]  # the row numbers that pandas and R write
    taken = {*times, *site, *values, *sd, *counter, *table.titled("note")}
    free = [column for column in range(len(table.header)) if column not in taken]
    site = site or _site_column(table, times, free, bool(values))
    free = [column for column in free if column not in site]
    likely_sd = _among(free, table, "sd") if error_sd is None else []
    if site:
        sd = sd or likely_sd
        values = values or _long_values(table, [column for column in free if column not in sd])
        if len(values) != 1:
            choices = [table.header[column] for column in values] or table.header
            raise ValueError(
                f"{table.source} is a long table, with sites in {table.header[site[0]]!r}, so it takes one column of "
                f"values. Set `variables` to one of: {abridge(choices)}."
            )
    elif not values:
        sd = sd or _wide_sd(table, free, likely_sd)
        values = _wide_values(table, [column for column in free if column not in sd])
    if not site and not time and len(times) == 1:
        _refuse_readings_as_times(table, times[0])
    if len(sd) > 1:
        raise ValueError(f"Set `error_sd` to one column of {table.source}: {abridge(table.header[c] for c in sd)}.")
    return Roles(times, site[0] if site else None, values, sd[0] if sd else None)


def find_axes(table: Table) -> list[int]:
    """The columns of longitude and latitude, or else of x and any y and z."""
    lon, lat, x, y, z = (table.titled(axis)[:1] for axis in ("lon", "lat", "x", "y", "z"))
    return lon + lat if lon and lat else x + y + z if x else []


def _among(columns: list[int], table: Table, kind: str) -> list[int]:
    return [column for column in table.titled(kind) if column in columns]


def _is_text(table: Table, column: int, how_many: Callable[[Iterable[bool]], bool] = all) -> bool:
    """Whether the column starts with cells that are neither numbers nor missing."""
    cells = [str(cell) for cell in table.columns[column][:100] if not is_missing(str(cell))]
    return bool(cells) and how_many(all(np.isnan(parse_number(cell, point)) for point in ".,") for cell in cells)


def _time_columns(table: Table, taken: set[int]) -> list[int]:
    taken = taken.union(table.titled("site"), table.titled("label"))
    free = [column for column in range(len(table.header)) if column not in taken]
    titles = {plain(table.header[column]): column for column in reversed(free)}

    def longest(*sequences: Iterable[str]) -> list[int]:
        return max(([titles[part] for part in takewhile(titles.__contains__, parts)] for parts in sequences), key=len)

    if "date" in titles and not {"datetime", "timestamp"} & set(titles):
        return longest(("date", "time"), ("date", *TITLES["part"][3:]))
    if len(by_parts := longest((*TITLES["part"][:3], "time"), TITLES["part"])) > 2:
        return by_parts
    # A first column without a title is the time, unless it only counts the rows and has the time beside it.
    if free[1:] and not table.header[free[0]] and not _is_text(table, free[0]):
        is_time = _is_text(table, free[1]) or table.header[free[1]] in (*TITLES["count"], *TITLES["part"])
        free = free[1:] if is_time else free
    return [titles[title] for title in TITLES["time"] if title in titles][:1] or by_parts or free[:1] or [0]


def _site_column(table: Table, times: list[int], free: list[int], values_are_named: bool) -> list[int]:
    """The column of sites, if the table is long: one with such a title, or else the only one of text."""
    if titled := _among(free, table, "site"):
        return titled[:1]

    def repeats(columns: list[int]) -> int:
        return int(pd.DataFrame({column: table.columns[column] for column in columns}).duplicated().sum())

    times_repeat = repeats(times)
    labels = _among(free, table, "label")
    for column in labels:
        names = len(set(table.columns[column]))
        if _is_text(table, column, any) or names == 1 or (times_repeat and names < len(table.rows)):
            return [column]
    texts = [column for column in free if times_repeat and _is_text(table, column, any)]
    if len(texts) == 1 and repeats([*times, *texts]) < times_repeat:
        return texts
    if labels and not values_are_named:
        raise ValueError(
            f"{table.source}: column {table.header[labels[0]]!r} could name the sites, or only number the rows. "
            "Name it in `site_column`, or list the columns of values in `variables`."
        )
    return []


def _long_values(table: Table, free: list[int]) -> list[int]:
    numeric = [column for column in free if not _is_text(table, column)]
    others = {*find_axes(table), *table.titled("part"), *table.titled("label"), *table.titled("site")}
    return _among(free, table, "value") or [column for column in numeric if column not in others] or numeric or free


def _wide_sd(table: Table, free: list[int], likely: list[int]) -> list[int]:
    """Only a single series has a column of errors without being told."""
    if len(free) != 2 or len(likely) != 1:
        return []
    if plain(table.header[likely[0]]) != "errorsd" and not table.titled("value"):
        raise ValueError(
            f"{table.source}: column {table.header[likely[0]]!r} could be a site, or the other column's error. "
            "Name it in `error_sd`, or list both in `variables`."
        )
    return likely


def _wide_values(table: Table, free: list[int]) -> list[int]:
    if table.titled("lon") and table.titled("lat"):
        raise ValueError(f"{table.source} has coordinates but no column of site names. Add one, or set `site_column`.")
    for column in _among(free, table, "part") + _among(free, table, "time") + _among(free, table, "period"):
        raise ValueError(
            f"{table.source}: column {table.header[column]!r} could be a site, or part of the time. "
            "List the columns of times in `time`, or those of values in `variables`."
        )
    if not free:
        raise ValueError(f"{table.source} needs a column of times and one of values. It has: {abridge(table.header)}")
    titles = {table.header[column].casefold(): table.header[column] for column in free}
    if {title[:3] for title in titles} >= set(MONTHS.split("|")):
        raise ValueError(
            f"{table.source} has a column for each month, and each would become a site. Give it a row for each month, "
            "or list the columns in `variables` if they are sites."
        )
    for title, spelt in titles.items():
        if (companion := _COMPANION.fullmatch(title)) and companion[1] in titles:
            raise ValueError(
                f"{table.source}: column {spelt!r} could be a site, or describe {titles[companion[1]]!r}. List the "
                "columns of values in `variables`. An error sd for each site needs a long table."
            )
    return free


def _refuse_readings_as_times(table: Table, column: int) -> None:
    """Only its place made this column the time, and its numbers are neither in order nor evenly spaced."""
    if any(column in table.titled(kind) for kind in ("time", "part", "count", "period")) or not table.header[column]:
        return
    numbers = np.array([parse_number(str(cell).replace(",", "."), ".") for cell in table.columns[column]])
    if not np.isfinite(numbers).all() or (np.diff(numbers) >= 0).all() or (np.diff(numbers) <= 0).all():
        return
    gaps = np.diff(np.sort(numbers))
    if not gaps.min() or np.isclose(gaps, gaps.min(), rtol=0.02, atol=0).mean() <= 0.5:
        raise ValueError(
            f"{table.source}: column {table.header[column]!r} could be a site, or times that are out of order. "
            "Add a column of times, or name the one that has them in `time`."
        )
