"""From a table to observations, or to sites."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Literal, get_args

import numpy as np
import pandas as pd

from torchassim._runtime.checks import abridge, require_choice
from torchassim.data.observations import Observations
from torchassim.data.tables.cells import Array, Table, unprotected
from torchassim.data.tables.columns import Roles, find_axes, find_roles
from torchassim.data.tables.dates import read_times, refuse_disguised_dates
from torchassim.data.tables.numbers import decimal_mark, read_numbers
from torchassim.data.tables.quantities import check_one_quantity, check_repeats, unit_in, warn_of_quantities_as_sites
from torchassim.model.geometry.axes import Axis, converted, error_factor, measure, start_of_turn
from torchassim.model.geometry.sites import Line, Plane, Sites, Sphere, as_seen, spelt_as

Duplicates = Literal["mean", "first", "last"]

_MOST_VALUES = 10**9  # times by sites: a long table of scattered readings can be far larger than its file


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
    roles = find_roles(table, time, site_column, variables, error_sd)
    if roles.site is None:
        names, groups = _column_names(table, roles.values), np.zeros(len(table.rows), dtype=np.int64)
    else:
        groups, names = _site_names(table, roles.site)
    measured = roles.values if roles.sd is None else [*roles.values, roles.sd]
    mark = _checked_mark(decimal) or decimal_mark(table, measured)
    times = read_times(table, roles.time, groups, date_format, timezone, decimal)
    if interval is None or isinstance(interval, str):
        refuse_disguised_dates(table, roles.time[0], times)
    advice = "Add it to `missing` if it means no value, or choose the columns with `variables`."
    values = read_numbers(table, roles.values, mark, missing, advice)
    sd = None if roles.sd is None else _read_sd(table, roles.sd, mark, missing, values)
    if sd is not None and roles.sd is not None:
        label = f"{table.source}: the error sd {table.header[roles.sd]!r}"
        sd = sd * [error_factor(_unit(table, roles.sd), _unit(table, column), label) for column in roles.values]
    check_one_quantity(table, roles, groups, values)
    if sites is None and (variables if roles.site is None else site_column) is None:
        warn_of_quantities_as_sites(table, roles)

    times, cycles = np.unique(times, return_inverse=True)
    if len(times) * len(names) > _MOST_VALUES:
        raise ValueError(
            f"{table.source} has {len(times):,} times and {len(names):,} sites, which is over the limit of "
            f"{_MOST_VALUES:,} values. Round the times to the model's interval, and set `duplicates`."
        )
    slots = cycles * len(names) + groups
    check_repeats(table, roles, slots, values, merging=duplicates is not None)
    if duplicates is None:
        _refuse_duplicates(table, roles, slots)
    places = slots[:, None] + np.arange(values.shape[1])
    values, sd = _gathered(places, values, sd, (len(times), len(names)), duplicates)
    if sites is None and roles.site is not None:
        sites = _sites_in_rows(table, roles, groups, names, decimal)
    if sites is not None and sites.names is not None:
        names = _matched(table, names, sites.names)
        position = {name: index for index, name in enumerate(sites.names)}
        # The order of the state must not follow that of the rows, nor change when a site first reports.
        leading = names if roles.site is None else []
        sites = sites.subset([position[name] for name in [*leading, *_in_order(set(position) - set(leading))]])
    data = Observations(values, times, names, None if sites else Sites(len(names), names), interval, error_sd=sd)
    data.sites = sites or data.sites
    return data if sites is None else data.arranged_for(sites)


def table_sites(table: Table, *, site_column: str | None = None, decimal: str | None = None) -> Sites:
    """The sites in a table of names and coordinates."""
    axes = find_axes(table)
    others = [column for column in range(len(table.header)) if column not in axes]
    if not axes or not others:
        raise ValueError(
            f"{table.source} needs a column of names, and lon and lat, or x (and y, z). It has: {abridge(table.header)}"
        )
    titled = [column for column in others if table.header[column]]
    if titled and pd.Series(table.columns[titled[0]]).duplicated().any():  # such as the agency that runs the sites
        titled = table.titled("site number") or titled
    column = (
        (table.titled("site") or table.titled("label") or titled or others)[0]
        if site_column is None
        else table.find(site_column, "site_column")
    )
    groups, names = _site_names(table, column)
    for row, earlier in _repeats(groups):
        raise table.refuse(row, column, f"repeats the name on {table.place(earlier)}. Each site needs one row.")
    return _located(table, axes, _coordinates(table, axes, decimal), [names[group] for group in groups])


def _column_names(table: Table, columns: list[int]) -> list[str]:
    names = [table.header[column] for column in columns]
    if "" in names:
        raise ValueError(f"{table.source}: column {columns[names.index('')] + 1} has values but no name in the header")
    for again, _ in _repeats(np.array([as_seen(name) for name in names], dtype=object)):
        raise ValueError(f"{table.source} has two columns called {names[again]!r}. Each site needs its own name.")
    return names


def _site_names(table: Table, column: int) -> tuple[Array, list[str]]:
    """The position of each row's site among the names, and those names in order."""
    codes, distinct = pd.factorize(table.text(column))
    written = [unprotected(str(name)) for name in distinct]
    spellings = Counter(map(as_seen, set(written)))
    # A name keeps its spelling unless it has several.
    spelt = [name if (seen := as_seen(name)) and spellings[seen] == 1 else seen for name in written]
    if "" in spelt:
        raise table.refuse(
            int((codes == spelt.index("")).argmax()), column, "is not a site's name. Every row needs one."
        )
    for again, first in islice(_repeats(np.array([_folded(name) for name in spelt], dtype=object)), 1):
        if spelt[again] != spelt[first]:
            problem = f"differs only in case from {spelt[first]!r}, and is read as another site."
            warnings.warn(str(table.refuse(int((codes == again).argmax()), column, problem)), stacklevel=2)
    position = {name: index for index, name in enumerate(_in_order(set(spelt)))}
    return np.array([position[name] for name in spelt])[codes], list(position)


def _in_order(names: Iterable[str]) -> list[str]:
    """Alphabetical, but with numbers by their value, so that s2 comes before s10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(40), name.casefold()), name))


def _folded(name: str) -> str:
    return as_seen(name).casefold()


def _matched(table: Table, names: list[str], known: Sequence[str]) -> list[str]:
    """The sites' own spelling of `names`, which may differ in case."""
    names = spelt_as(names, known)
    exact, unclaimed = set(known), set(known) - set(names)
    by_case = Counter(map(_folded, unclaimed)) + Counter(_folded(name) for name in names if name not in exact)
    respelt = {_folded(name): name for name in unclaimed if by_case[_folded(name)] == 2}
    matched = [name if name in exact else respelt.get(_folded(name), name) for name in names]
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


def _unit(table: Table, column: int) -> str:
    return unit_in(table.header[column]) or (table.units[column] if table.units else "")


def _repeats(keys: Array) -> Iterator[tuple[int, int]]:
    """Each position whose key came earlier, and where it first did."""
    for again in np.flatnonzero(pd.Series(keys).duplicated()).tolist():
        yield again, int((keys == keys[again]).argmax())


def _refuse_duplicates(table: Table, roles: Roles, slots: Array) -> None:
    for row, earlier in _repeats(slots):
        what, cure = "time and site", ""
        if roles.site is None:
            what, cure = "time", " If each row is one site's, set `site_column`."
            cure += " If the time takes several columns, list them in `time`."
        merging = "If the rows repeat one measurement, set `duplicates` to 'mean', 'first' or 'last'."
        problem = f"repeats the {what} on {table.place(earlier)}. {merging}{cure}"
        raise table.refuse(row, roles.time[0], problem)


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


def _coordinates(table: Table, axes: list[int], decimal: str | None) -> Array:
    on_sphere = axes[0] in table.titled("site lon")
    points = read_numbers(table, axes, _checked_mark(decimal) or decimal_mark(table, axes, grouped=not on_sphere), ())
    for row, axis in np.argwhere(np.isnan(points)).tolist():
        raise table.refuse(row, axes[axis], "is not a coordinate. Every site needs its place.")
    for row, axis in np.argwhere(np.abs(points) > ([360, 90] if on_sphere else np.inf)).tolist():
        raise table.refuse(row, axes[axis], "is out of range for degrees. Are lon and lat swapped, or in metres?")
    return points


def _located(table: Table, axes: list[int], points: Array, names: list[str]) -> Sites:
    if axes[0] in table.titled("site lon"):
        return Sphere(points[:, 0], points[:, 1], names=names)
    # Brackets may hold something else, such as the name of a projection.
    units = [_unit(table, axis) for axis in axes]
    stated = [Axis(unit if measure(unit) else "") for unit in units]
    common = Axis(stated[0].unit)
    if measure(common.unit) == ("angle", 1):
        stated[0] = common._replace(start=start_of_turn(points[:, 0]))
        columns = [converted(points[:, 0], common, stated[0], "x"), *points.T[1:]]
    else:
        columns = [
            converted(along, axis, common, role) for along, axis, role in zip(points.T, stated, "xyz", strict=False)
        ]
        stated = [common if common.unit and axis.unit else axis for axis in stated]
    sites = Line(columns[0], names) if len(axes) == 1 else Plane(np.stack(columns, -1), names)
    sites.stated_units = dict(zip("xyz", stated, strict=False))
    return sites


def _sites_in_rows(table: Table, roles: Roles, groups: Array, names: list[str], decimal: str | None) -> Sites | None:
    """The sites of a long table that repeats their coordinates in each row."""
    axes = find_axes(table)
    if not axes or roles.values[0] in axes:
        return None
    try:
        return _fixed_sites(table, axes, groups, names, decimal)
    except ValueError as error:
        if axes[0] in table.titled("x") or (table.titled("lon") and table.titled("lat")):
            raise
        # Under such a title they may only describe the reading, and the values are of use without them.
        warnings.warn(f"{error} The sites are read without coordinates.", stacklevel=2)
        return None


def _fixed_sites(table: Table, axes: list[int], groups: Array, names: list[str], decimal: str | None) -> Sites:
    points, first = _coordinates(table, axes, decimal), np.unique(groups, return_index=True)[1]
    for row, axis in np.argwhere(points != points[first][groups]).tolist():
        earlier = table.place(first[groups[row]])
        raise table.refuse(
            row, axes[axis], f"differs from this site's place on {earlier}. Correct it, or give `sites`."
        )
    return _located(table, axes, points[first], names)


def _checked_mark(decimal: str | None) -> str | None:
    return None if decimal is None else require_choice("decimal mark", decimal, ".,")
