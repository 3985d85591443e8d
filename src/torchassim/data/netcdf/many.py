"""One record from many CF files. Each is opened once, and its numbers wait on disk until all have been seen."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from torchassim._runtime import disk
from torchassim._runtime.checks import abridge, require_choice
from torchassim._runtime.memory import row_blocks
from torchassim.data.files import Files
from torchassim.data.inputs import NOTHING, Inputs, Wanted, at_times, coordinate_called
from torchassim.data.marks import blank_marks
from torchassim.data.netcdf import cf
from torchassim.data.netcdf.inputs import find_inputs
from torchassim.data.netcdf.matching import Grid, Stations, has_named_stations, is_equal
from torchassim.data.netcdf.reader import Part, opened, read_part
from torchassim.data.observations import Observations
from torchassim.model.geometry.layout import Array, Coordinate, Layout, Variable, require_same_units
from torchassim.model.geometry.sites import Sites, sites_of, spelt_as
from torchassim.model.parameters.binding import shallow_copy

_VALUES, _SD = "values", "error sd"


def read_files(
    files: Files,
    wanted: Wanted = NOTHING,
    located: Sites | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    time: str | None = None,
    vertical_scale: float | None = None,
    interval: float | str | None = None,
    missing: Sequence[float] | None = None,
    error_sd: str | Sequence[str] | None = None,
    duplicates: str | None = None,
) -> Observations:
    """What `read_netcdf` would find in one file that held all of `files`.

    Where they overlap they must agree, unless `duplicates` prefers the first or the last of them. They may disagree
    on where a station is if it has been `located` by other means.
    """
    if duplicates is not None:
        require_choice("way with files that overlap", duplicates, ("first", "last"))
    stations = Stations(checks_places=located is None or not (located.names and located.has_geometry))
    with _gathered(files, wanted, variables, time, missing, error_sd, True, stations) as record:
        values, sd = record.readings(duplicates)
        for variable, part in record.layout if missing is None else ():
            # A file that holds nothing but a mark looks sound by itself.
            blank_marks(torch.from_numpy(values[:, part]), None, f"{files}: {variable.name}")
        inputs = record.inputs(duplicates)
    try:
        sites = sites_of(record.layout, vertical_scale)
    except ValueError as error:
        raise ValueError(f"{files}: {error}") from error
    errors = None if sd is None else torch.from_numpy(sd)
    data = Observations(torch.from_numpy(values), record.times, None, sites, interval, None, None, errors, inputs)
    if located is not None and stations.have_moved:
        data = data.arranged_for(located)
        data.sites = shallow_copy(located)
        data.sites.layout = located.layout or record.layout.as_list(located.size)  # which keeps the units
    return data


def read_files_sites(
    files: Files,
    *,
    variables: str | Sequence[str] | None = None,
    time: str | None = None,
    vertical_scale: float | None = None,
    missing: Sequence[float] | None = None,
) -> Sites:
    """The sites that `read_files` would find. The variables need no times."""
    with _gathered(files, NOTHING, variables, time, missing) as record:
        return sites_of(record.layout, vertical_scale)


def inputs_of_files_sites(
    files: Files, layout: Layout, wanted: Wanted, times: Any, time: str | None, missing: Sequence[float] | None
) -> Inputs:
    """The inputs at `times`, at the sites that were read from `files` with this `layout`."""
    with _gathered(files, wanted, [each.name for each in layout.variables], time, missing) as record:
        found: Inputs = {}
        for key, table in record.inputs(None).items():
            found |= at_times({key: table}, record.times if len(table) > 1 else None, times, key)
        return found


@contextmanager
def _gathered(
    files: Files,
    wanted: Wanted,
    variables: str | Sequence[str] | None,
    time: str | None,
    missing: Sequence[float] | None,
    error_sd: str | Sequence[str] | None = None,
    timed: bool = False,
    stations: Stations | None = None,
) -> Iterator["_Record"]:
    names, errors = ([each] if isinstance(each, str) else each for each in (variables, error_sd))
    with tempfile.SpooledTemporaryFile(disk.MOST_BYTES_IN_MEMORY + 1) as spool, _few_warnings() as heard:
        record = _Record(files, spool, stations or Stations(checks_places=True), keeps_values=timed)
        for number, source in enumerate(files.parts):
            with heard(label := files.label(number)):
                with opened(source, label) as dataset:
                    dataset, own, own_errors = _share_of(dataset, names, errors)
                    part = read_part(dataset, wanted, own, time, missing, own_errors, timed, is_whole=False)
                    units = {key: cf.text(dataset[each], "units") for key, each in find_inputs(dataset, wanted).items()}
                record.add(part, label, units, is_chosen=names is not None)
        record.close(names)
        yield record


def _share_of(
    dataset: xr.Dataset, names: Sequence[str] | None, errors: Sequence[str] | None
) -> tuple[xr.Dataset, Sequence[str] | None, Sequence[str] | None]:
    """`dataset` with any single time as a coordinate, those of the variables `names` that it has, and their errors."""
    scalars = {name: each.variable for name, each in dataset.data_vars.items() if not each.ndim}
    dataset = dataset.set_coords([name for name, each in scalars.items() if cf.is_time(str(name), each)])
    if names is None or (errors is not None and len(errors) != len(names)):
        return dataset, names, errors
    held = [name in dataset.data_vars for name in spelt_as(names, list(map(str, dataset.data_vars)))]
    if not any(held):
        return dataset, names, errors  # to be refused with a suggestion

    def own(listed: Sequence[str]) -> list[str]:
        return [name for name, is_held in zip(listed, held, strict=True) if is_held]

    return dataset, own(names), errors and own(errors)


@contextmanager
def _few_warnings() -> Iterator[Callable[[str], Any]]:
    """What one file draws, thousands may. The first few files that warn are named, and the others counted."""
    labels: list[str] = []

    @contextmanager
    def heard(label: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
        labels.extend([label] * bool(caught))
        for each in caught if len(labels) <= 3 else ():
            warnings.warn(f"{label}: {each.message}", each.category, stacklevel=2)

    yield heard
    if more := labels[3:]:
        warnings.warn(
            f"{len(more):,} more files drew warnings. Read one alone to see its own: {abridge(more, 3)}.", stacklevel=2
        )


class _Stored(NamedTuple):
    """Where a table lies in the spool."""

    start: int
    shape: tuple[int, ...]


class _Piece(NamedTuple):
    """What is remembered of a file: its times, its tables, and the numbers of the cells of each variable."""

    label: str
    times: Array | None
    tables: dict[str, _Stored]
    inputs: dict[str, _Stored]
    timed_inputs: frozenset[str]
    numbers: dict[str, _Stored]


class _Record:
    """Files are added one by one. Once it is closed, it has their `layout` and `times`, and makes their tables."""

    layout: Layout
    times: Array | None

    def __init__(self, files: Files, spool: IO[bytes], stations: Stations, keeps_values: bool) -> None:
        self._files, self._spool, self._stations, self._keeps_values = files, spool, stations, keeps_values
        self._pieces: list[_Piece] = []
        self._variables: dict[str, Variable] = {}
        self._places: dict[str, Grid | Stations] = {}
        self._present: dict[str, Array] = {}
        self._units: dict[str, tuple[Variable, str]] = {}
        self._last_numbers: dict[str, tuple[Array, _Stored]] = {}
        self._clock: tuple[str, Mapping[str, Any]] | None = None

    def add(self, part: Part, label: str, input_units: Mapping[str, str], is_chosen: bool) -> None:
        """Unless the variables were `is_chosen` by name, all files must have the same one."""
        self._require_same_clock(part, label)
        start, numbers = None if part.times is None else part.times[0], {}
        for variable, columns in part.layout:
            name, alone = variable.name, _alone(part.layout, variable)
            if self._pieces and not is_chosen and name not in self._variables:
                raise ValueError(
                    f"{label} holds {name}, but {self._pieces[0].label} holds {abridge(self._variables)}. Give it one "
                    "name in all files, or if they are different quantities, list them in `variables`."
                )
            self._require_same_units(variable, label)
            if name not in self._variables:
                self._variables[name], self._present[name] = variable, np.zeros(0, bool)
                self._places[name] = self._stations if has_named_stations(alone) else Grid(alone, label)
            places = self._places[name]
            if places is self._stations and not has_named_stations(alone):
                raise ValueError(f"{label}: {name} is not at named stations, as it is in {self._pieces[0].label}.")
            found = places.numbers(alone, label, start)
            self._present[name] = np.pad(self._present[name], (0, places.size - len(self._present[name])))
            self._present[name][found] |= part.present[columns]
            if name not in self._last_numbers or not np.array_equal(found, self._last_numbers[name][0]):
                self._last_numbers[name] = found, self._write(found)
            numbers[name] = self._last_numbers[name][1]
        for name, units in input_units.items():
            if not coordinate_called(name):
                self._require_same_units(Variable(name, {"units": units}, (), (), np.arange(0), {}), label)
        tables = {_VALUES: part.values, _SD: part.sd} if self._keeps_values else {}
        stored = {key: self._write(table) for key, table in tables.items() if table is not None}
        inputs = {key: self._write(table.numpy()) for key, table in part.inputs.items()}
        self._pieces.append(_Piece(label, part.times, stored, inputs, part.timed_inputs, numbers))

    def close(self, names: Sequence[str] | None) -> None:
        """Settle the sites of the variables `names`, and the times."""
        variables, coordinates, self._columns, size = list[Variable](), dict[str, Coordinate](), {}, 0
        for name in self._variables if names is None else spelt_as(names, list(self._variables)):
            if name not in self._variables:
                raise ValueError(f"{self._files}: none has a variable {name!r}. Leave it out of `variables`.")
            places, present = self._places[name], self._present[name]
            if not present.any() and (self._keeps_values or isinstance(places, Grid)):
                raise ValueError(f"{self._files}: every value of {name} is missing")
            own, numbers = places.joined(present) if isinstance(places, Grid) else places.joined(self._variables[name])
            for key, coordinate in own.coordinates.items():
                if not is_equal(coordinates.setdefault(key, coordinate), coordinate):
                    raise ValueError(
                        f"{self._files}: {name} has another {key} than {variables[0].name}. Put them on one grid, or "
                        "give the axes of each grid their own names."
                    )
            units = self._units[name][0].attrs.get("units") if name in self._units else None
            (variable,) = own.variables
            variables.append(variable._replace(attrs={**variable.attrs, "units": units}) if units else variable)
            self._columns[name] = np.full(places.size, -1)
            self._columns[name][numbers] = np.arange(size, size := size + len(numbers))
        dated = [piece.times for piece in self._pieces if piece.times is not None]
        self.times, self._size = np.unique(np.concatenate(dated)) if dated else None, size
        self.layout = Layout(tuple(variables), coordinates, self._clock[1] if self._clock else {})

    def readings(self, duplicates: str | None) -> tuple[Array, Array | None]:
        """The values and any error sds, `(times, sites)`."""
        assert self.times is not None
        tables = {key: _blank(len(self.times), self._size) for key in self._pieces[0].tables}
        for piece in self._pieces[:: -1 if duplicates == "last" else 1]:
            clash = self._merge(piece, [(table, piece.tables[key]) for key, table in tables.items()], 0)
            if clash is not None and duplicates is None:
                raise self._overlap(piece, clash, "other values")
        return tables[_VALUES], tables.get(_SD)

    def inputs(self, duplicates: str | None) -> Inputs:
        """Each with a row for every time, and a column for every site, only if it needs them."""
        found = {}
        for key in sorted({key for piece in self._pieces for key in piece.inputs}):
            name = key.partition("=")[0]
            # A level that a file lacks is 0 wherever another of its levels is known.
            kin = [(piece, own) for piece in self._pieces if (own := _closest(piece, key, name)) is not None]
            by_site = any(
                piece.inputs[own].shape[1] > 1 or sum(each.shape[0] for each in piece.numbers.values()) == 1
                for piece, own in kin
            )
            is_timed = any(own in piece.timed_inputs for piece, own in kin)
            # What is constant in each file, as in snapshots, varies in time if the files disagree.
            for by_time in [True] if is_timed else [False, True][: 1 + (self.times is not None)]:
                rows = len(self.times) if by_time and self.times is not None else 1
                table, clashes = _blank(rows, self._size if by_site else 1), []
                for piece, own in kin[:: -1 if duplicates == "last" else 1]:
                    clash = self._merge(piece, [(table, piece.inputs[own])], 1e-6, float(own == key))
                    clashes += [] if clash is None or coordinate_called(name) else [(piece, clash)]
                if not clashes:
                    break
            if clashes and duplicates is None:
                raise self._overlap(*clashes[0], f"other values of {name}")
            if all(np.isnan(table[block]).all() for block in row_blocks(table.shape)):
                raise ValueError(f"{self._files}: {name} is missing at every site. Fill it, or leave it out.")
            found[key] = torch.from_numpy(table)
        return found

    def _merge(
        self, piece: _Piece, pairs: Sequence[tuple[Array, _Stored]], tolerance: float, factor: float = 1
    ) -> int | None:
        """Fill the gaps of the first table from `piece`, and the others alike. Return a row where the two differ."""
        first, clash = pairs[0][0], None
        columns = np.concatenate([self._columns[name][self._read(each, int)] for name, each in piece.numbers.items()])
        columns = columns if first.shape[1] > 1 or pairs[0][1].shape[1] > 1 else np.zeros(1, int)
        rows = np.zeros(1, int)
        if len(first) > 1 and self.times is not None and piece.times is not None:
            rows = np.searchsorted(self.times, piece.times)
        kept = np.flatnonzero(columns >= 0)
        for block in row_blocks((len(rows), len(columns))):
            where = np.ix_(rows[block], columns[kept])
            new = []
            for _, stored in pairs:
                own = self._read(stored, float, block if stored.shape[0] > 1 else slice(0, 1))
                new.append(factor * np.broadcast_to(own, (block.stop - block.start, len(columns)))[:, kept])
            old = first[where]
            is_gap = np.isnan(old)
            if clash is None and not is_gap.all():
                differs = (np.abs(new[0] - old) > tolerance * np.abs(old)).any(1)
                clash = int(rows[block][differs.argmax()]) if differs.any() else None
            for (table, _), own in zip(pairs, new, strict=True):
                table[where] = own if is_gap.all() else np.where(is_gap, own, table[where])
        return clash

    def _overlap(self, piece: _Piece, row: int, what: str) -> ValueError:
        earlier, when = self._pieces[: [each is piece for each in self._pieces].index(True)], ""
        if self.times is not None:
            when = f" at the time {self.times[row]}"
            earlier = [each for each in earlier if each.times is not None and self.times[row] in each.times]
        earlier = [each for each in earlier if each.numbers.keys() & piece.numbers.keys()] or earlier
        return ValueError(
            f"{piece.label} has {what}{when} than {abridge([each.label for each in earlier], 3)}. Correct the times, "
            "leave a file out, or set `duplicates` to 'first' or 'last' to prefer one by its place in the list."
        )

    def _require_same_clock(self, part: Part, label: str) -> None:
        if part.times is None:
            kind = "no times"
        elif part.times.dtype.kind in "MO":
            kind = f"dates in the {getattr(part.times[0], 'calendar', 'standard')} calendar"
            kind += ", beyond the range of NumPy's" * (part.times.dtype.kind == "O" and "standard" in kind)
        else:
            units = " ".join(str(part.layout.time.get("long_name", "")).split())
            kind = f"times in {units!r}" if units else "times without units"
        self._clock = self._clock or (kind, part.layout.time)
        if kind != self._clock[0]:
            raise ValueError(
                f"{label} has {kind}, but {self._pieces[0].label} has {self._clock[0]}. Give all the files one "
                "calendar, and units that are the same or that give dates, such as 'days since 2000-01-01'."
            )

    def _require_same_units(self, variable: Variable, label: str) -> None:
        if units := variable.attrs.get("units"):
            first, other = self._units.setdefault(variable.name, (variable, label))
            try:
                require_same_units(first, variable)
            except ValueError:
                raise ValueError(
                    f"{label} has {variable.name} in {units!r}, but {other} has it in {first.attrs['units']!r}. "
                    "Convert one of them, or if they are the same, give both the same `units`."
                ) from None

    def _write(self, table: Array) -> _Stored:
        """Its numbers take eight bytes each."""
        stored = _Stored(self._spool.seek(0, 2), table.shape)
        try:
            for block in row_blocks(table.shape):
                self._spool.write(table[block].astype("i8" if table.dtype.kind == "i" else "f8").tobytes())
        except OSError as error:
            raise OSError(
                f"{self._files} cannot be gathered in {tempfile.gettempdir()} ({error}). Set TMPDIR in the environment "
                "to a folder on a disk with room."
            ) from error
        return stored

    def _read(self, stored: _Stored, kind: type, rows: slice | None = None) -> Array:
        first, stop = (0, stored.shape[0]) if rows is None else (rows.start, rows.stop)
        width = 8 * int(np.prod(stored.shape[1:]))
        self._spool.seek(stored.start + first * width)
        numbers = np.frombuffer(self._spool.read((stop - first) * width), "i8" if kind is int else "f8")
        return numbers.reshape(-1, *stored.shape[1:])


def _alone(layout: Layout, variable: Variable) -> Layout:
    """One variable, with its own coordinates."""
    own = {*variable.dims, *variable.roles.values(), variable.attrs.get("grid_mapping")}
    return Layout((variable,), {name: each for name, each in layout.coordinates.items() if name in own})


def _closest(piece: _Piece, key: str, name: str) -> str | None:
    """The input `key` of a file, or else another level of the same text."""
    if key in piece.inputs:
        return key
    other = next((each for each in piece.inputs if each.partition("=")[0] == name), None)
    if other is not None and name in (key, other):
        raise ValueError(
            f"{name} is text in some files and numbers in others, such as {piece.label}. Give it one type."
        )
    return other


def _blank(rows: int, columns: int) -> Array:
    table = disk.scratch((rows, columns))
    for block in row_blocks(table.shape):
        table[block] = np.nan
    return table
