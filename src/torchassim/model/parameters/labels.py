"""Taking the labelled numbers of a model, such as a pandas Series, by the names of the sites."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from torch import nn

from torchassim._runtime.checks import abridge
from torchassim.model.geometry.sites import spelt_as
from torchassim.model.parameters.binding import Path, replaced
from torchassim.model.parameters.entries import Entries
from torchassim.model.parameters.expressions import Labels
from torchassim.model.parameters.lookups import Lookup

M = TypeVar("M", bound=nn.Module)
Names = Sequence[str] | None


def labelled(module: nn.Module) -> Iterator[tuple[Path, nn.Module, Labels]]:
    """The path, the owner and the labels of each number within `module` that has any."""
    for prefix, owner in module.named_modules(remove_duplicate=False):
        for name, labels in vars(owner).get("_labels", {}).items():
            if labels:
                yield (*filter(None, prefix.split(".")), name), owner, labels


def order_for(labels: Sequence[str], names: Names) -> list[int] | None:
    """Where each of `names` is among `labels`, if they are the same names."""
    position = {label: index for index, label in enumerate(spelt_as(labels, names or ()))}
    is_same = names and len(position) == len(labels) == len(names) and position.keys() == set(names)
    return [position[name] for name in names or ()] if is_same else None


def by_name(module: M, rows: Names, columns: Names, is_operator: bool = False) -> M:
    """`module` with its labelled numbers in the order of `rows`, and a matrix's columns in that of `columns`."""
    changes: dict[Path, Any] = {}
    for path, owner, labels in labelled(module):
        value = before = getattr(owner, path[-1])
        # The first axis of a table by time or by category is not one of sites.
        is_table = any(isinstance(module.get_submodule(".".join(path[:n])), Lookup) for n in range(len(path)))
        targets = [None] * is_table + [rows, columns]
        orders = [order_for(own, names) for own, names in zip(labels, targets, strict=False)]
        for own, names, order in zip(labels, targets, orders, strict=False):
            misplaced = {label for label, name in zip(own, names or (), strict=False) if label != name}
            if names and not order and misplaced.intersection(names):
                warnings.warn(
                    f"Only some labels of {'.'.join(path)} ({abridge(own)}) are names of the sites ({abridge(names)}), "
                    "so it is taken by position. Give it the sites' names, or pass its .to_numpy().",
                    stacklevel=4,
                )
        if not is_operator and len(orders) == 2 + is_table and value.shape[-1] == value.shape[-2]:
            orders[-2:] = orders[-2] or orders[-1], orders[-1] or orders[-2]  # one axis may name both
        arranged = list(labels)
        for axis, order in enumerate(orders):
            if order and order != sorted(order):
                is_listed = isinstance(value, Entries)
                value = value.reordered(axis, order) if is_listed else value[(slice(None),) * axis + (order,)]
                arranged[axis] = labels[axis] and tuple(labels[axis][index] for index in order)
        if value is not before:
            key = (*path[:-1], "_labels")
            changes |= {path: value, key: changes.get(key, owner._labels) | {path[-1]: tuple(arranged)}}
    return replaced(module, changes)
