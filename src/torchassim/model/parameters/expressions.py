"""Unknowns, and the values derived from them by arithmetic."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import as_tensor

Values = Mapping[str, Tensor]
"""Values of unknowns by name, each of shape `(*lead, *unknown.shape)`. In a filter `lead` is `(*batch, draws)`."""


TIME = "@time"
"""The key in `Values` of the time at the end of the cycle, for expressions that use it."""


class Arithmetic:
    """Operators that give a `Derived` expression."""

    def __add__(self, other: Any) -> "Expression":
        return Derived("+", self, other)

    def __radd__(self, other: Any) -> "Expression":
        return Derived("+", other, self)

    def __sub__(self, other: Any) -> "Expression":
        return Derived("-", self, other)

    def __rsub__(self, other: Any) -> "Expression":
        return Derived("-", other, self)

    def __mul__(self, other: Any) -> "Expression":
        return Derived("*", self, other)

    def __rmul__(self, other: Any) -> "Expression":
        return Derived("*", other, self)

    def __truediv__(self, other: Any) -> "Expression":
        return Derived("/", self, other)

    def __rtruediv__(self, other: Any) -> "Expression":
        return Derived("/", other, self)

    def __pow__(self, other: Any) -> "Expression":
        return Derived("**", self, other)

    def __rpow__(self, other: Any) -> "Expression":
        return Derived("**", other, self)

    def __neg__(self) -> "Expression":
        return Derived("*", -1.0, self)

    __array_ufunc__ = None  # so that `array * unknown` reaches __rmul__ whole


class Expression(Arithmetic, nn.Module):
    """A number, vector or matrix that is fixed once the unknowns in it are given."""

    shape: tuple[int, ...]
    uses_time = False

    @property
    def names(self) -> frozenset[str]:
        """The unknowns in it."""
        return frozenset().union(*(child.names for child in self.children() if isinstance(child, Expression)))

    @property
    def is_timed(self) -> bool:
        """Whether it changes with time."""
        return any(getattr(module, "uses_time", False) for module in self.modules())

    def forward(self, values: Values) -> Tensor:
        """The value, `(*lead, *shape)`."""
        raise NotImplementedError


class Constant(Expression):
    """A known operand."""

    value: Tensor

    def __init__(self, value: Any) -> None:
        super().__init__()
        if isinstance(value, nn.Module | torch.distributions.Distribution):
            raise TypeError("Arithmetic needs a named unknown: wrap the prior as Unknown(name, prior).")
        set_tensor(self, "value", as_float64(value))
        self._labels = {"value": labels_of(value)}
        self.shape = tuple(self.value.shape)

    def forward(self, values: Values) -> Tensor:
        return self.value

    def __repr__(self) -> str:
        return describe_tensor(self.value)


_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


class Derived(Expression):
    """An elementwise operation on two expressions."""

    def __init__(self, symbol: str, left: Any, right: Any) -> None:
        super().__init__()
        self.symbol = symbol
        self.left, self.right = _as_operand(left), _as_operand(right)
        self.shape = tuple(torch.broadcast_shapes(self.left.shape, self.right.shape))

    def forward(self, values: Values) -> Tensor:
        return _OPERATIONS[self.symbol](self._operand(self.left, values), self._operand(self.right, values))

    def _operand(self, operand: Expression, values: Values) -> Tensor:
        value: Tensor = operand(values)
        for _ in range(len(self.shape) - len(operand.shape)):
            value = value.unsqueeze(-len(operand.shape) - 1)
        return value

    def __repr__(self) -> str:
        return f"({self.left!r} {self.symbol} {self.right!r})"


def _as_operand(value: Any) -> Expression:
    from torchassim.model.parameters import entries  # lists hold arithmetic, and arithmetic holds lists

    value = value.as_expression() if hasattr(value, "as_expression") else entries.by_position(value, "An operand")
    if not isinstance(value, Expression):
        return Constant(value)
    if any(entries.is_loose(entry.value) for entry in entries.entries_of(value)):
        raise TypeError(
            "Arithmetic on a list needs named unknowns: wrap each prior as Unknown(name, prior), and write "
            "nn.Parameter in place of Trained."
        )
    return value


Labels = tuple[tuple[str, ...], ...]
"""Those of each axis, which may have none."""


def labels_of(value: Any) -> Labels:
    """The labels of a pandas or xarray object. Row numbers are none."""
    if isinstance(value, nn.Module):
        return ()
    axes = [value.indexes.get(dim, ()) for dim in value.dims] if hasattr(value, "indexes") else []
    axes = getattr(value, "axes", axes)
    found = tuple(() if list(axis) == list(range(len(axis))) else tuple(map(str, axis)) for axis in axes)
    return found if any(found) else ()


def as_float64(value: Any) -> Tensor:
    """A float64 tensor from numbers of any kind. A parameter stays itself, so that it can be trained."""
    if isinstance(value, nn.Parameter):
        return value
    if value is None or isinstance(value, str):  # NumPy would make a number of either
        raise TypeError(f"Expected numbers, not {value!r}")
    return as_tensor(value).to(torch.float64)


def set_tensor(module: nn.Module, name: str, value: Tensor) -> None:
    """Store `value` so that it follows the module's device and dtype."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def describe_tensor(value: Tensor) -> str:
    """A scalar's value, or else the shape."""
    return f"{value.item():g}" if value.ndim == 0 and not value.is_meta else f"<{list(value.shape)}>"
