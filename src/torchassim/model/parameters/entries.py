"""Vectors and matrices that are written entry by entry, so that known numbers can stand beside any other kind."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchassim._runtime.checks import as_tensor
from torchassim.model.parameters.expressions import Constant, Expression, Values, labels_of
from torchassim.model.parameters.trained import Trained

Key = tuple[str, ...]
"""What follows the path of a number in the name of one of its entries, such as `("0", "1")`."""

_OPEN = (nn.Module, nn.Parameter, Distribution)


class Entry(NamedTuple):
    """One item of a list. A tensor is known, and may be a whole row."""

    key: Key
    position: tuple[int, ...] | None
    """Its index in the value, if it has just one. An axis of times is no part of that."""
    value: Any


class Listing(Expression):
    """An expression that may be written as a list."""

    def entries(self) -> Iterator[Entry]:
        """Its items, with those of any list within it."""
        raise NotImplementedError

    def changed(self, changes: Mapping[Key, Any]) -> Any:
        """A copy with other values for some entries. A key that it lacks is a `KeyError`."""
        raise NotImplementedError


class Entries(Listing):
    """A list whose items, all of one shape, are not all known.

    The known ones share one tensor, so a long list costs no more modules than it has other items. Each of those is the
    attribute named by its position. A bare prior stays one until the model names it.
    """

    known: Tensor
    order: Tensor

    def __init__(self, items: Sequence[Any], item_shape: tuple[int, ...], keys: Sequence[str] | None = None) -> None:
        super().__init__()
        self.shape = (len(items), *item_shape)
        self.keys = None if keys is None else tuple(keys)
        self.places = tuple(place for place, item in enumerate(items) if isinstance(item, _OPEN))
        known = [place for place, item in enumerate(items) if not isinstance(item, _OPEN)]
        self.register_buffer("known", as_tensor([items[place] for place in known]).reshape(len(known), *item_shape))
        self.register_buffer("order", torch.tensor([*known, *self.places]).argsort(), persistent=False)
        for place in self.places:
            item = items[place]
            setattr(self, str(place), Constant(item) if isinstance(item, nn.Parameter) else item)

    def forward(self, values: Values) -> Tensor:
        items = (getattr(self, str(place)) for place in self.places)
        parts = torch.broadcast_tensors(*(item() if isinstance(item, Trained) else item(values) for item in items))
        axis = -len(self.shape)
        others = torch.stack(parts, axis)
        known = self.known.expand(*others.shape[:axis], *self.known.shape)
        return torch.cat([known, others], axis).index_select(axis, self.order)

    def split_saved(self, state_dict: dict[str, Any], path: str) -> None:
        """Version 0.1 saved a list that held an `nn.Parameter` as one tensor, under the list's own `path`."""
        if path in state_dict and state_dict[path].shape == self.shape:
            table = state_dict.pop(path)
            state_dict[f"{path}.known"] = table[[place for place in range(len(table)) if place not in self.places]]
            for place in self.places:
                suffix = "" if isinstance(getattr(self, str(place)), Entries) else ".value"
                state_dict[f"{path}.{place}{suffix}"] = table[place]

    def items(self) -> list[Any]:
        """The list as it was written."""
        known, places = iter(self.known), set(self.places)
        return [getattr(self, str(place)) if place in places else next(known) for place in range(self.shape[0])]

    def entries(self) -> Iterator[Entry]:
        for place, item in enumerate(self.items()):
            name = str(place) if self.keys is None else self.keys[place]
            for key, position, value in entries_of(item):
                yield Entry((name, *key), None if position is None else (place, *position), value)

    def changed(self, changes: Mapping[Key, Any]) -> Any:
        return stacked(changed_items(self.items(), changes, self.keys), "", self.keys)

    def reordered(self, axis: int, order: Sequence[int]) -> Any:
        """A copy with one axis in another `order`. The items must be written out down to that axis."""
        items = self.items()
        if not axis:
            return stacked([items[place] for place in order], "")
        rows = [row.reordered(axis - 1, order) if isinstance(row, Entries) else row[list(order)] for row in items]
        return stacked(rows, "")

    def __repr__(self) -> str:
        shown = (repr(item.tolist() if isinstance(item, Tensor) else item) for item in self.items())
        return f"[{', '.join(shown)}]"


def is_mixed(value: Any) -> bool:
    """Whether `value` is a list, or an array of objects, that holds something other than known numbers."""
    if isinstance(value, list | tuple):
        return any(not isinstance(item, int | float) and (isinstance(item, _OPEN) or is_mixed(item)) for item in value)
    return _holds_objects(value) and is_mixed(np.asarray(value).tolist())


def _holds_objects(value: Any) -> bool:
    kinds = value.dtypes if hasattr(value, "columns") and hasattr(value, "dtypes") else [getattr(value, "dtype", None)]
    return any(getattr(kind, "kind", None) == "O" for kind in kinds)


def by_position(value: Any, label: str) -> Any:
    """`value`, as `Entries` if it is mixed, for a user that cannot take those by their labels."""
    if not is_mixed(value):
        return value
    if labels_of(value):
        raise ValueError(f"{label} can take only known numbers by their labels. Pass a list, in the sites' order.")
    return stacked(value, label)


def stacked(value: Any, label: str, keys: Sequence[str] | None = None) -> Any:
    """Nested lists as `Entries`, or as a tensor if all are known. Errors call the whole `label`."""
    listed = value if isinstance(value, list | tuple) else np.asarray(value).tolist()
    read = [item if isinstance(item, int | float) else _read(item, f"{label}.{at}") for at, item in enumerate(listed)]
    shapes = [shape_of(item) for item in read]
    for place, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"{label} is ragged: item 0 is {_in_words(shapes[0])}, but item {place} is {_in_words(shape)}. "
                "Give every item the same shape, and write 0 for an entry that is absent."
            )
    return Entries(read, shapes[0], keys) if any(isinstance(item, _OPEN) for item in read) else as_tensor(read)


def _read(item: Any, label: str) -> Any:
    if isinstance(item, Trained | nn.Parameter | Distribution):
        return item
    if isinstance(item, nn.Module) and hasattr(item, "shape"):
        return item
    if isinstance(item, list | tuple) or is_mixed(item):
        return stacked(item, label)
    try:
        if item is not None:  # NumPy would make a NaN of it
            return as_tensor(item).detach()
    except (TypeError, ValueError):
        pass
    advice = " In a config, a mapping needs a `type` or a `prior`." if isinstance(item, Mapping) else ""
    raise ValueError(f"{label} must be a number, a prior, an Unknown or Trained, not {item!r}.{advice}")


def shape_of(number: Any) -> tuple[int, ...]:
    """The shape of a number of any kind, without leading axes."""
    if isinstance(number, Distribution):
        return tuple(number.batch_shape + number.event_shape)
    return tuple(number.raw.shape if isinstance(number, Trained) else getattr(number, "shape", ()))


def _in_words(shape: tuple[int, ...]) -> str:
    return f"of shape {shape}" if len(shape) > 1 else f"a list of {shape[0]}" if shape else "a single number"


def entries_of(number: Any) -> Iterator[Entry]:
    """The entries of a list. Anything else is its own one entry, with an empty key."""
    if isinstance(number, Listing):
        return number.entries()
    return iter([Entry((), (), number.value if isinstance(number, Constant) else number)])


def is_loose(value: Any) -> bool:
    """Whether it is a bare prior or `Trained`, which takes its name or its range from its place in a model."""
    return isinstance(value, nn.Module | Distribution) and not isinstance(value, Expression)


def changed_items(items: list[Any], changes: Mapping[Key, Any], keys: Sequence[str] | None = None) -> list[Any]:
    """`items` with the `changes`, whose keys start with a position, or with one of `keys`."""
    places = {name: place for place, name in enumerate(keys or map(str, range(len(items))))}
    inner: dict[int, dict[Key, Any]] = {}
    for key, value in changes.items():
        inner.setdefault(places[key[0]], {})[key[1:]] = value
    return [with_entries(item, inner[place]) if place in inner else item for place, item in enumerate(items)]


def with_entries(number: Any, changes: Mapping[Key, Any]) -> Any:
    """`number`, which may be a plain tensor, with other values for some entries."""
    if isinstance(number, Listing) and (() not in changes or _names_a_table(number)):
        return number.changed(changes)
    if () in changes:
        return changes[()]
    known = number.value if isinstance(number, Constant) else number
    if not isinstance(known, Tensor) or isinstance(known, nn.Parameter) or not known.ndim:
        raise KeyError(next(iter(changes)))
    return stacked(changed_items(list(known), changes), "")


def _names_a_table(number: Listing) -> bool:
    """A bare prior for a whole table has the key of its lookup, and only the prior is to be replaced."""
    return any(not key and is_loose(value) for key, _, value in number.entries())


def holds_entries(number: nn.Module) -> bool:
    """Whether any part of `number` was written as a mixed list."""
    return any(isinstance(module, Entries) for module in number.modules())
