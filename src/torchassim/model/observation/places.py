"""Where readings were taken, for readings whose places change from cycle to cycle."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np

from torchassim._runtime.checks import abridge
from torchassim.model.geometry.layout import Array

T = TypeVar("T")
ROLES = ("lon", "lat", "x", "y", "z")


class CyclePlaces:
    """The places of some readings, as `columns` with an entry for each.

    Those are any of the `ROLES`, and perhaps the reading's `variable`, `platform` and `time`. `attrs` has the CF
    attributes of roles and of variables, by name.
    """

    def __init__(self, columns: Mapping[str, Array], attrs: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.columns, self.attrs = dict(columns), attrs or {}
        self._kept: dict[int, tuple[object, Any]] = {}

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def width(self) -> int:
        """The length of the cycle's vector of readings. A cycle without any has one that is missing."""
        return max(len(self), 1)

    @property
    def positions(self) -> dict[str, Array]:
        return {role: self.columns[role] for role in ROLES if role in self.columns}

    def take(self, rows: slice | Array) -> "CyclePlaces":
        return CyclePlaces({name: column[rows] for name, column in self.columns.items()}, self.attrs)

    @staticmethod
    def joined(parts: Sequence["CyclePlaces"]) -> "CyclePlaces":
        """One after another. A label that only some have is left out."""
        parts = [each for each in parts if len(each)] or parts[:1]
        attrs: dict[str, dict[str, Any]] = {}
        if any("z" in each.columns for each in parts):  # those of a variable without levels have none
            parts = [CyclePlaces({"z": np.full(len(each), np.nan)} | each.columns, each.attrs) for each in parts]
        for each in parts:
            if each.positions.keys() != parts[0].positions.keys():
                raise ValueError(
                    f"Some readings are placed by {abridge(parts[0].positions)}, and others by "
                    f"{abridge(each.positions)}. Give all the same coordinates."
                )
            for name, own in each.attrs.items():
                first = attrs.setdefault(name, dict(own))
                for key in ("units", "positive"):
                    if own.get(key) and first.setdefault(key, own[key]) != own[key]:
                        raise ValueError(
                            f"Some readings have {name} with {key} {first[key]!r}, and others with {own[key]!r}. "
                            "Convert them to one."
                        )
        names = [name for name in parts[0].columns if all(name in each.columns for each in parts)]
        return CyclePlaces({name: np.concatenate([each.columns[name] for each in parts]) for name in names}, attrs)

    def kept(self, owner: object, make: Callable[[], T]) -> T:
        """`make()`, the form of `owner` for these places. It lasts as long as they do, which is for one cycle."""
        if id(owner) not in self._kept:
            made = make()
            self._kept |= {id(owner): (owner, made), id(made): (None, made)}
        found: T = self._kept[id(owner)][1]
        return found

    def __repr__(self) -> str:
        return f"CyclePlaces({len(self)} readings, by {abridge(self.positions)})"


class RecordPlaces(Sequence[CyclePlaces]):
    """The places of each cycle of a record: cycle t has the `readings` from `offsets[t]` up to `offsets[t + 1]`."""

    def __init__(self, readings: CyclePlaces, offsets: Array) -> None:
        self.readings, self.offsets = readings, offsets

    @staticmethod
    def of(cycles: Sequence[CyclePlaces]) -> "RecordPlaces":
        return RecordPlaces(CyclePlaces.joined(cycles), np.cumsum([0, *map(len, cycles)]))

    @property
    def counts(self) -> Array:
        """The number of readings in each cycle."""
        return np.diff(self.offsets)

    @property
    def width(self) -> int:
        """That of a table with a row for each cycle."""
        return int(self.counts.max(initial=1))

    def filled(self, width: int | None = None) -> Array:
        """Which entries of such a table stand for a reading. A cycle's come first in its row."""
        return np.arange(width or self.width) < self.counts[:, None]

    def by_cycle(self, column: Array, filler: Any, width: int | None = None) -> Array:
        """Such a table, from a `column` with an entry for each reading."""
        filled = self.filled(width)
        table = np.full(filled.shape, filler, column.dtype)
        table[filled] = column
        return table

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @overload
    def __getitem__(self, cycles: int) -> CyclePlaces: ...
    @overload
    def __getitem__(self, cycles: slice) -> "RecordPlaces": ...
    def __getitem__(self, cycles: int | slice) -> "CyclePlaces | RecordPlaces":
        chosen = range(len(self))[cycles]
        if isinstance(chosen, int):
            return self.readings.take(slice(*self.offsets[chosen : chosen + 2]))
        if chosen.step != 1:
            return RecordPlaces.of([self[cycle] for cycle in chosen])
        offsets = self.offsets[chosen.start : chosen.start + len(chosen) + 1]
        return RecordPlaces(self.readings.take(slice(offsets[0], offsets[-1])), offsets - offsets[0])

    def __iter__(self) -> Iterator[CyclePlaces]:
        return (self[cycle] for cycle in range(len(self)))

    def __repr__(self) -> str:
        return f"RecordPlaces({len(self.readings)} readings in {len(self)} cycles)"
