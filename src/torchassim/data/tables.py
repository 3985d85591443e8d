"""What the columns of a table mean: wide and long observations, and sites."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from torchassim.data.cells import TITLES, Array, Table, plain
from torchassim.data.dates import read_times
from torchassim.data.numbers import decimal_mark, is_missing, parse_number, read_numbers
from torchassim.data.observations import Observations
from torchassim.data.writing import unprotected
from torchassim.model.sites import Line, Plane, Sites, Sphere
from torchassim.numerics.checks import abridge, require_choice

Duplicates = Literal["mean", "first", "last"]

_MOST_VALUES = 10**9  # times by sites: a long table of scattered readings can be far larger than its file


class _Layout(NamedTuple):
    """The positions of the columns in each role. A wide table has no `site`."""

    time: list[int]
    site: int | None
    values: list[int]
    sd: int | None


def table_observations(
    table: Table,
    sites: Sites | None,
    *,
    interval: float | str | None = None,
    time: str | Sequence[str] | None = None,
    site_column: str | None = None,
    variables: str | Sequence[str] | None = None,
    error_sd: str | Sequence[str] | None = None,
    missing: Sequence[float | str] | None = None,
    duplicates: Duplicates | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
) -> Observations:
    """The observations in a wide or a long `table`, at `sites` if there are any. See `read_observations`."""
    layout = _find_layout(table, time, site_column, variables, error_sd)
    if layout.site is None:
        names, groups = _column_names(table, layout.values), np.zeros(len(table.rows), dtype=np.int64)
    else:
        groups, names = _site_names(table, layout.site)
    measured = layout.values if layout.sd is None else [*layout.values, layout.sd]
    mark = _checked_mark(decimal) or decimal_mark(table, measured)
    times = read_times(table, layout.time, groups, date_format, timezone, decimal)
    advice = "Add it to `missing` if it means no value, or choose the columns with `variables`."
    values = read_numbers(table, layout.values, mark, missing, advice)
    sd = None if layout.sd is None else _read_sd(table, layout.sd, mark, missing, values)

    times, cycles = np.unique(times, return_inverse=True)
    if len(times) * len(names) > _MOST_VALUES:
        raise ValueError(
            f"{table.source} has {len(times):,} times and {len(names):,} sites, which is over the limit of "
            f"{_MOST_VALUES:,} values. Round the times to the model's interval, and set `duplicates`."
        )
    slots = cycles * len(names) + groups
    if duplicates is None:
        _refuse_duplicates(table, layout, slots)
    places = slots[:, None] + np.arange(values.shape[1])
    values, sd = _gathered(places, values, sd, (len(times), len(names)), duplicates)
    if sites is None and layout.site is not None:
        sites = _sites_in_rows(table, layout, groups, names, decimal)
    if sites is not None and sites.names is not None:
        names = _matched(table, names, sites.names)
        position = {name: index for index, name in enumerate(sites.names)}
        # The order of the state must not follow that of the rows, nor change when a site first reports.
        leading = names if layout.site is None else []
        sites = sites.subset([position[name] for name in [*leading, *_in_order(set(position) - set(leading))]])
    data = Observations(values, times, names, None if sites else Sites(len(names), names), interval, error_sd=sd)
    data.sites = sites or data.sites
    return data if sites is None else data.arranged_for(sites)


def table_sites(table: Table, *, site_column: str | None = None, decimal: str | None = None) -> Sites:
    """The sites in a table of names and coordinates."""
    axes = _axes(table)
    others = [column for column in range(len(table.header)) if column not in axes]
    if not axes or not others:
        raise ValueError(
            f"{table.source} needs a column of names, and lon and lat, or x (and y, z). It has: {abridge(table.header)}"
        )
    titled = [column for column in others if table.header[column]]
    column = (
        (table.titled("site") or titled or others)[0] if site_column is None else table.find(site_column, "site_column")
    )
    groups, names = _site_names(table, column)
    for row, earlier in _repeats(groups):
        raise table.refuse(row, column, f"repeats the name on {table.place(earlier)}. Each site needs one row.")
    return _located(table, axes, _coordinates(table, axes, decimal), [names[group] for group in groups])


def _find_layout(
    table: Table,
    time: str | Sequence[str] | None,
    site_column: str | None,
    variables: str | Sequence[str] | None,
    error_sd: str | Sequence[str] | None,
) -> _Layout:
    def named(titles: str | Sequence[str] | None, option: str) -> list[int]:
        return [table.find(title, option) for title in ([titles] if isinstance(titles, str) else titles or ())]

    site, values, sd = named(site_column, "site_column"), named(variables, "variables"), named(error_sd, "error_sd")
    times = named(time, "time") or _time_columns(table, site + values + sd)
    counter = [0] if not table.header[0] else []  # the row numbers that pandas and R write
    ignored = {*times, *site, *values, *sd, *counter, *table.titled("note"), *table.titled("part")}
    free = [column for column in range(len(table.header)) if column not in ignored]
    site = site or _site_column(table, times, free, bool(values))
    free = [column for column in free if column not in site]
    sds = [column for column in table.titled("sd") if column in free]
    if site:
        sd = sd or sds
        numeric = [column for column in free if column not in sd and not _is_text(table, column)]
        values = (
            values
            or [column for column in table.titled("value") if column in free]
            or [column for column in numeric if column not in _axes(table)]
            or numeric
            or free
        )
        for chosen, option in (values, "variables"), (sd or [0], "error_sd"):
            if len(chosen) != 1:
                raise ValueError(
                    f"{table.source} is a long table, with sites in {table.header[site[0]]!r}, so it takes one column "
                    f"of values and at most one of errors. Set `{option}` to one of: {abridge(table.header)}."
                )
    elif not values:
        if table.titled("lon") and table.titled("lat"):
            raise ValueError(
                f"{table.source} has coordinates but no column of site names. Add one, or set `site_column`."
            )
        if len(free) == 2 and len(sds) == 1 and not sd:
            if plain(table.header[sds[0]]) != "errorsd" and not table.titled("value"):
                raise ValueError(
                    f"{table.source}: column {table.header[sds[0]]!r} could be a site, or the other column's error. "
                    "Name it in `error_sd`, or list both in `variables`."
                )
            sd = sds
        values = [column for column in free if column not in sd]
    if len(sd) > 1:
        raise ValueError(f"A table takes one column of errors, but `error_sd` names {len(sd)}. Use a long table.")
    if not values:
        raise ValueError(f"{table.source} needs a column of times and one of values. It has: {abridge(table.header)}")
    return _Layout(times, site[0] if site else None, values, sd[0] if sd else None)


def _time_columns(table: Table, taken: Sequence[int]) -> list[int]:
    free = [column for column in range(len(table.header)) if column not in taken]
    titles = {plain(table.header[column]): column for column in reversed(free)}

    def run(parts: Iterable[str]) -> list[int]:
        return [titles[part] for part in takewhile(titles.__contains__, parts)]

    if "date" in titles and not {"datetime", "timestamp"} & set(titles):
        return max(run(("date", "time")), run(("date", *TITLES["part"][3:])), key=len)
    if len(by_parts := max(run((*TITLES["part"][:3], "time")), run(TITLES["part"]), key=len)) > 2:
        return by_parts
    whole = [titles[title] for title in TITLES["time"] if title in titles]
    # A first column without a title is the time, unless it only counts the rows and has dates beside it.
    others = [column for column in free if column not in table.titled("site")]
    if others[1:] and not table.header[others[0]] and _is_text(table, others[1]) and not _is_text(table, others[0]):
        others = others[1:]
    return whole[:1] or by_parts or [titles[part] for part in TITLES["part"] if part in titles][:1] or others[:1] or [0]


def _site_column(table: Table, times: list[int], free: list[int], values_are_named: bool) -> list[int]:
    """The column of sites, if the table is long: one with such a title, or else the only one of text."""
    repeated = pd.DataFrame({column: table.columns[column] for column in times}).duplicated().any()
    titled = [column for column in table.titled("site") if column in free]
    for column in titled:
        cells = table.columns[column]
        counts_rows = len(set(cells)) == len(cells) > 1 and not _is_text(table, column)
        if repeated or not counts_rows or table.titled("value"):
            return [column]
    if titled and not values_are_named:
        raise ValueError(
            f"{table.source}: column {table.header[titled[0]]!r} could name the sites, or only number the rows. "
            "Name it in `site_column`, or list the columns of values in `variables`."
        )
    texts = [column for column in free if repeated and _is_text(table, column, any)]
    return texts if len(texts) == 1 else []


def _is_text(table: Table, column: int, how_many: Callable[[Iterable[bool]], bool] = all) -> bool:
    """Whether the column starts with cells that are neither numbers nor missing."""
    cells = [str(cell) for cell in table.columns[column][:100] if not is_missing(str(cell))]
    return bool(cells) and how_many(all(np.isnan(parse_number(cell, point)) for point in ".,") for cell in cells)


def _column_names(table: Table, columns: list[int]) -> list[str]:
    names = [table.header[column] for column in columns]
    if "" in names:
        raise ValueError(f"{table.source}: column {columns[names.index('')] + 1} has values but no name in the header")
    for again, _ in _repeats(np.array(names, dtype=object)):
        raise ValueError(f"{table.source} has two columns called {names[again]!r}. Each site needs its own name.")
    return names


def _site_names(table: Table, column: int) -> tuple[Array, list[str]]:
    """The position of each row's site among the names, and those names in order."""
    codes, distinct = pd.factorize(table.text(column))
    spelt = [unprotected(str(name)) for name in distinct]
    if "" in spelt:
        raise table.refuse(
            int((codes == spelt.index("")).argmax()), column, "is not a site's name. Every row needs one."
        )
    position = {name: index for index, name in enumerate(_in_order(set(spelt)))}
    return np.array([position[name] for name in spelt])[codes], list(position)


def _in_order(names: Iterable[str]) -> list[str]:
    """Alphabetical, but with numbers by their value, so that s2 comes before s10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(40), name.casefold()), name))


def _matched(table: Table, names: list[str], known: Sequence[str]) -> list[str]:
    """The sites' own spelling of `names`, which may differ in case."""
    exact, unclaimed = set(known), set(known) - set(names)
    by_case = Counter(name.casefold() for name in unclaimed) + Counter(n.casefold() for n in names if n not in exact)
    respelt = {name.casefold(): name for name in unclaimed if by_case[name.casefold()] == 2}
    matched = [name if name in exact else respelt.get(name.casefold(), name) for name in names]
    if absent := [name for name in matched if name not in exact]:
        padded = {name.lstrip("0") for name in known} & {name.lstrip("0") for name in absent}
        advice = "One of the files has lost its leading zeros." if padded else f"The sites are: {abridge(known)}."
        raise ValueError(f"{table.source} has names that are not among the sites: {abridge(absent)}. {advice}")
    return matched


def _read_sd(table: Table, column: int, mark: str, missing: Sequence[float | str] | None, values: Array) -> Array:
    sd = read_numbers(table, [column], mark, missing or ())
    for row in np.flatnonzero(~(sd[:, 0] > 0) & ~np.isnan(values).all(-1)).tolist():
        raise table.refuse(row, column, "is not a positive error sd, and the row has a value.")
    return np.broadcast_to(sd, values.shape)


def _repeats(keys: Array) -> Iterator[tuple[int, int]]:
    """Each position whose key came earlier, and where it first did."""
    for again in np.flatnonzero(pd.Series(keys).duplicated()).tolist():
        yield again, int((keys == keys[again]).argmax())


def _refuse_duplicates(table: Table, layout: _Layout, slots: Array) -> None:
    for row, earlier in _repeats(slots):
        what, cure = "time and site", ""
        if layout.site is None:
            what, cure = "time", " If each row is one site's, set `site_column`."
        problem = f"repeats the {what} on {table.place(earlier)}. Set `duplicates` to 'mean', 'first' or 'last'.{cure}"
        raise table.refuse(row, layout.time[0], problem)


def _gathered(
    places: Array, values: Array, sd: Array | None, shape: tuple[int, int], duplicates: Duplicates | None
) -> tuple[Array, Array | None]:
    """Tables of this `shape` with `values` and `sd` at their flat `places`. A missing value yields to any other."""
    kept = np.flatnonzero(~np.isnan(values))
    if duplicates is not None and require_choice("way with duplicates", duplicates, get_args(Duplicates)) != "mean":
        kept = kept[~pd.Series(places.ravel()[kept]).duplicated("first" if duplicates == "first" else "last")]

    def total(numbers: Array) -> Array:
        return np.bincount(places.ravel()[kept], numbers.ravel()[kept], shape[0] * shape[1]).reshape(shape)

    count = total(np.ones_like(values))
    with np.errstate(invalid="ignore", over="ignore"):  # 0 / 0 is the NaN of a missing value
        return total(values) / count, None if sd is None else np.sqrt(total(sd**2)) / count


def _axes(table: Table) -> list[int]:
    """The columns of longitude and latitude, or else of x and any y and z."""
    lon, lat, x, y, z = (table.titled(axis)[:1] for axis in ("lon", "lat", "x", "y", "z"))
    return lon + lat if lon and lat else x + y + z if x else []


def _coordinates(table: Table, axes: list[int], decimal: str | None) -> Array:
    on_sphere = axes[0] in table.titled("lon")
    points = read_numbers(table, axes, _checked_mark(decimal) or decimal_mark(table, axes, grouped=not on_sphere), ())
    for row, axis in np.argwhere(np.isnan(points)).tolist():
        raise table.refuse(row, axes[axis], "is not a coordinate. Every site needs its place.")
    for row, axis in np.argwhere(np.abs(points) > ([360, 90] if on_sphere else np.inf)).tolist():
        raise table.refuse(row, axes[axis], "is out of range for degrees. Are lon and lat swapped, or in metres?")
    return points


def _located(table: Table, axes: list[int], points: Array, names: list[str]) -> Sites:
    if axes[0] in table.titled("lon"):
        return Sphere(points[:, 0], points[:, 1], names=names)
    return Line(points[:, 0], names) if len(axes) == 1 else Plane(points, names)


def _sites_in_rows(table: Table, layout: _Layout, groups: Array, names: list[str], decimal: str | None) -> Sites | None:
    """The sites of a long table that repeats their coordinates in each row."""
    axes = _axes(table)
    if not axes or layout.values[0] in axes:
        return None
    points, first = _coordinates(table, axes, decimal), np.unique(groups, return_index=True)[1]
    for row, axis in np.argwhere(points != points[first][groups]).tolist():
        earlier = table.place(first[groups[row]])
        raise table.refuse(
            row, axes[axis], f"differs from this site's place on {earlier}. Correct it, or give `sites`."
        )
    return _located(table, axes, points[first], names)


def _checked_mark(decimal: str | None) -> str | None:
    return None if decimal is None else require_choice("decimal mark", decimal, ".,")
