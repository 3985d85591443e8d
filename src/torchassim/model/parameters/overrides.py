"""Fixing unknowns, or changing known numbers, in a copy of a model."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from torch import Tensor, nn

from torchassim._runtime.checks import suggest
from torchassim.model.parameters.binding import Path, open_slots, replaced
from torchassim.model.parameters.component import Component
from torchassim.model.parameters.expressions import TIME, Constant, Expression, as_float64
from torchassim.model.parameters.trained import Trained
from torchassim.model.parameters.unknowns import Unknown, check_value

M = TypeVar("M", bound=nn.Module)


def with_values(model: M, unknowns: Mapping[str, Unknown], values: Mapping[str, Any], like: Tensor) -> M:
    """A copy of `model` with `values`, each keyed by the name of an unknown or the path of a number."""
    fixed: dict[str, Expression] = {}
    changed: dict[Path, Any] = {}
    numbers = {".".join(path): path for path in _number_paths(model)}
    for name, value in values.items():
        if name in unknowns:
            fixed[name] = (value if isinstance(value, Expression) else Constant(value)).to(like)
            check_value(unknowns[name], _first_value(fixed[name], like))
        elif name in numbers:
            changed[numbers[name]] = value.to(like) if isinstance(value, Expression) else value
        else:
            raise ValueError(f"The model has no number called {name!r}. {suggest(name, [*unknowns, *numbers])}")
    return _substituted(model, fixed, changed, like)


def _substituted(module: M, fixed: Mapping[str, Expression], changed: Mapping[Path, Any], like: Tensor) -> M:
    replacements = {
        path: _simplified(slot, fixed, like) for path, slot in open_slots(module) if isinstance(slot, Expression)
    }
    replacements |= changed
    labels: dict[Path, Any] = {}
    for path, value in replacements.items():
        owner = module.get_submodule(".".join(path[:-1]))
        if "_labels" in vars(owner):  # those of the old number say nothing of the new one
            own = labels.setdefault((*path[:-1], "_labels"), dict(vars(owner)["_labels"]))
            own[path[-1]] = getattr(value, "_labels", {}).get("value", ())
        if not isinstance(value, Expression):
            replacements[path] = _checked(owner, path[-1], value, like)
        elif not value.names:
            first = _checked(owner, path[-1], _first_value(value, like), like)
            replacements[path] = value if value.is_timed else first
    return replaced(module, replacements | labels)


def _first_value(expression: Expression, like: Tensor) -> Tensor:
    if expression.names:
        raise ValueError(f"A given value must be known, but {expression!r} holds an unknown")
    value: Tensor = expression({TIME: like.new_ones(())})
    return value


def _simplified(expression: Expression, fixed: Mapping[str, Expression], like: Tensor) -> Expression:
    if not isinstance(expression, Unknown):
        children = expression._modules.items()
        return replaced(
            expression, {(name,): _simplified(c, fixed, like) for name, c in children if isinstance(c, Expression)}
        )
    if expression.name in fixed:
        return fixed[expression.name]
    if not expression.parents:
        return expression
    return Unknown(expression.name, _substituted(expression.prior, fixed, {}, like))


def _checked(owner: nn.Module, name: str, value: Any, like: Tensor) -> Any:
    if isinstance(owner, Component) and name in owner.domains:
        tensor, shape = _tensor(owner.check_number(name, value), like), owner.shapes[name]
        if tensor.shape != shape and (tensor.ndim or len(shape) > 1):
            raise ValueError(f"{type(owner).__name__}: {name} has shape {shape}, not {tuple(tensor.shape)}")
        return tensor if tensor.shape == shape else tensor.expand(shape)
    return float(value) if isinstance(getattr(owner, name), float) else _tensor(value, like)


def _tensor(value: Any, like: Tensor) -> Tensor:
    return as_float64(value).to(like)


def _number_paths(module: nn.Module, prefix: Path = ()) -> Iterator[Path]:
    """The numbers of a component, and the tensors and floats of a user's own module."""
    if isinstance(module, Component):
        names = list(module.domains)
    else:
        floats = [name for name, value in vars(module).items() if isinstance(value, float)]
        slots = [name for name, child in module._modules.items() if isinstance(child, Expression)]
        names = [*module._parameters, *module._buffers, *floats, *slots]
    yield from ((*prefix, name) for name in names)
    for name, child in module._modules.items():
        if child is not None and name != "sites" and not isinstance(child, Expression | Trained):
            yield from _number_paths(child, (*prefix, name))
