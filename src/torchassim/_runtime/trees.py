"""Nested tuples and dicts of tensors."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def map_tensors(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply `function` to corresponding tensors of like trees. Other leaves come from the first tree."""
    node: Any = tree
    rest: Any = others
    if isinstance(node, Tensor):
        node = function(node, *rest)
    elif isinstance(node, dict):
        node = type(node)({key: map_tensors(function, at, *(each[key] for each in rest)) for key, at in node.items()})
    elif isinstance(node, tuple):
        parts = [map_tensors(function, *group) for group in zip(node, *rest, strict=True)]
        node = node._make(parts) if hasattr(node, "_make") else tuple(parts)
    result: T = node
    return result


def converted(tree: T, *args: Any, **kwargs: Any) -> T:
    """`tree` after `Tensor.to`. As in `Module.to`, only floating-point tensors change their dtype."""

    def convert(tensor: Tensor) -> Tensor:
        found: Tensor = tensor.to(*args, **kwargs)
        return found if tensor.is_floating_point() else tensor.to(found.device)

    return map_tensors(convert, tree)


def stack(trees: Sequence[T]) -> T:
    """One tree whose tensors have a new first axis."""
    return map_tensors(lambda *tensors: torch.stack(tensors), *trees)


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of a tree, in the order that `map_tensors` visits them."""
    found: list[Tensor] = []
    for part in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, tuple) else (tree,):
        if isinstance(part, (tuple, dict)):
            found += leaves(part) if part else ()
        elif isinstance(part, Tensor):
            found.append(part)
    return found


def assembler(tree: Any, ids: list[int]) -> Callable[[Sequence[Tensor]], Any]:
    """A quick way to make trees like `tree`, from tensors that stand for those with these `ids`."""
    if isinstance(tree, Tensor):
        return itemgetter(ids.index(id(tree)))
    if not isinstance(tree, dict | tuple) or not leaves(tree):
        return lambda _: tree
    if isinstance(tree, dict):
        named = {key: assembler(part, ids) for key, part in tree.items()}
        return lambda tensors: {key: part(tensors) for key, part in named.items()}
    kind, parts = type(tree), [assembler(part, ids) for part in tree]
    return lambda tensors: tuple.__new__(kind, [part(tensors) for part in parts])
