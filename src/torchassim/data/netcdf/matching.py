"""Which site of a record each cell or station of one of its files is."""

import math
from typing import Any

import numpy as np

from torchassim.model.geometry.axes import axes_of, expressed
from torchassim.model.geometry.layout import STATIONS, Array, Coordinate, Layout, Variable

_SAME_PLACE = 1e-6  # of a coordinate: files often store them in single precision
_IF_MOVING = "If the readings' places change, name their coordinates in `places`."


class Grid:
    """The cells of one variable, which all files must have, in any order. They are numbered as in the first."""

    def __init__(self, layout: Layout, label: str) -> None:
        self.size = math.prod(layout.variables[0].shape)
        self._first, self._label = layout, label
        self._last = self._earliest = layout, np.arange(self.size)
        self._start: Any = None

    def numbers(self, layout: Layout, label: str, start: Any) -> Array:
        """The number of each cell of a file whose times begin at `start`."""
        if not _is_same(layout, self._last[0]):
            self._last = layout, self._find(layout, label)
        if start is not None and (self._start is None or start < self._start):
            self._earliest, self._start = (layout, self._last[1]), start
        return self._last[1]

    def joined(self, present: Array) -> tuple[Layout, Array]:
        """The cells that are `present`, on the axes of the earliest file; and their numbers."""
        layout, numbers = self._earliest
        (variable,) = layout.variables
        cells = variable.cells if variable.dims == (STATIONS,) else np.flatnonzero(present[numbers])
        return Layout((variable._replace(cells=cells),), layout.coordinates), numbers[cells]

    def _find(self, layout: Layout, label: str) -> Array:
        (ours,), (theirs,) = self._first.variables, layout.variables
        if _is_same(layout, self._first):
            return np.arange(self.size)
        problem = f"has the shape {dict(zip(theirs.dims, theirs.shape, strict=True))}"
        problem += f", but {dict(zip(ours.dims, ours.shape, strict=True))}"
        if len(theirs.cells) == self.size:
            problem = "has other coordinates than"
            axes = axes_of(self._first)
            try:
                both = expressed(self._first, axes), expressed(layout, axes)
                if both[0].variables[0].roles.keys() == both[1].variables[0].roles.keys() and ours.roles:
                    found = both[0].find(both[1])
                    if np.array_equal(np.sort(found), np.arange(self.size)):
                        return found
            except ValueError as error:
                raise ValueError(f"{label} cannot be matched with {self._label}: {error}") from None
        cure = "Put all the files on one grid."
        if STATIONS in ours.dims:
            cure = "Stations may differ between files if they have names, in a variable with a `cf_role`."
        raise ValueError(f"{label}: {theirs.name} {problem} in {self._label}. {cure} {_IF_MOVING}")


class Stations:
    """The named stations of all files, numbered as they come. Unless `checks_places`, a station may move."""

    def __init__(self, checks_places: bool) -> None:
        self._numbers: dict[str, int] = {}
        self._ranks: list[tuple[Any, ...]] = []
        self._labels: list[str] = []
        self._places: list[list[float]] = []
        self._first: Layout | None = None
        self._checks_places, self._calls = checks_places, 0
        self.have_moved = False

    @property
    def size(self) -> int:
        return len(self._numbers)

    def numbers(self, layout: Layout, label: str, start: Any) -> Array:
        """The number of each station of a file whose times begin at `start`."""
        first = self._first = self._first or layout
        names, roles = layout.coordinates[STATIONS].values.tolist(), first.variables[0].roles
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{label} has two stations called {twice!r}. Each needs its own name.")
        self._calls += 1
        numbers = []
        for position, (name, place) in enumerate(zip(names, self._positions(layout, label).tolist(), strict=True)):
            number, rank = self._numbers.setdefault(name, self.size), (start, self._calls, position)
            numbers.append(number)
            if number == len(self._ranks):
                self._ranks.append(rank)
                self._labels.append(label)
                self._places.append(place)
                continue
            for role, ours, theirs in zip(roles, self._places[number], place, strict=True):
                gap = (ours - theirs + 180) % 360 - 180 if role == "lon" else ours - theirs
                self.have_moved |= abs(gap) > _SAME_PLACE * max(abs(ours), abs(theirs), 1)
                if self.have_moved and self._checks_places:
                    raise ValueError(
                        f"{label} has the station {name!r} at {role} {theirs:.9g}, but {self._labels[number]} has it "
                        f"at {ours:.9g}. Correct one of them, or give `sites`."
                    )
            if start is not None and rank < self._ranks[number]:
                self._ranks[number], self._labels[number], self._places[number] = rank, label, place
        return np.array(numbers)

    def joined(self, variable: Variable) -> tuple[Layout, Array]:
        """`variable` at all stations, in the order in which they first appear in time; and their numbers."""
        assert self._first is not None
        order, roles = np.array(sorted(range(self.size), key=self._ranks.__getitem__)), self._first.variables[0].roles
        coordinates = {name: each for name, each in self._first.coordinates.items() if not each.dims}
        coordinates[STATIONS] = Coordinate((STATIONS,), np.array(list(self._numbers))[order], {})
        for name, along in zip(roles.values(), np.array(self._places)[order].T, strict=True):
            own = self._first.coordinates[name]
            if own.dims or (along != own.values).any():
                with np.errstate(invalid="ignore"):
                    stored = along.astype(own.values.dtype)
                coordinates[name] = Coordinate((STATIONS,), stored if (stored == along).all() else along, own.attrs)
        listed = variable._replace(shape=(self.size,), cells=np.arange(self.size), roles=roles)
        return Layout((listed,), coordinates), order

    def _positions(self, layout: Layout, label: str) -> Array:
        """`(stations, roles)`, in the units of the first file."""
        assert self._first is not None
        roles = self._first.variables[0].roles
        if _units(layout) != _units(self._first):
            try:
                layout = expressed(
                    layout, {key: axis._replace(start=None) for key, axis in axes_of(self._first).items()}
                )
            except ValueError as error:
                raise ValueError(f"{label} cannot be matched with {self._labels[0]}: {error}") from None
        where = layout.positions(layout.variables[0])
        if where.keys() != roles.keys():
            raise ValueError(
                f"{label} has the coordinates {sorted(where)}, but {self._labels[0]} has {sorted(roles)}. Give all the "
                "files the same."
            )
        return np.array([where[role] for role in roles]).reshape(len(roles), len(layout.variables[0].cells)).T


def has_named_stations(layout: Layout) -> bool:
    """Whether its one variable lies along a list of stations with names."""
    return layout.variables[0].dims == (STATIONS,) and STATIONS in layout.coordinates


def is_equal(ours: Coordinate, theirs: Coordinate) -> bool:
    """Whether two coordinates have the same labels along the same axes."""
    has_nan = ours.values.dtype.kind == theirs.values.dtype.kind == "f"
    return ours.dims == theirs.dims and np.array_equal(ours.values, theirs.values, equal_nan=has_nan)


def _units(layout: Layout) -> dict[str, list[str]]:
    attrs = {role: layout.coordinates[name].attrs for role, name in layout.variables[0].roles.items()}
    return {role: [str(each.get(key)) for key in ("units", "positive")] for role, each in attrs.items()}


def _is_same(layout: Layout, other: Layout) -> bool:
    (ours,), (theirs,) = layout.variables, other.variables
    return (
        (ours.dims, ours.shape, ours.roles) == (theirs.dims, theirs.shape, theirs.roles)
        and _units(layout) == _units(other)
        and all(is_equal(layout.coordinates[name], other.coordinates[name]) for name in ours.roles.values())
    )
