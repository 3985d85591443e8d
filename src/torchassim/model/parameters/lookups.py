"""Numbers that differ by group of sites, or with time."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchassim._runtime.checks import abridge, require_count
from torchassim.model.geometry.sites import Sites
from torchassim.model.parameters.component import Number
from torchassim.model.parameters.expressions import TIME, Constant, Expression, Values, as_float64
from torchassim.model.parameters.priors import Prior


class Lookup(Expression):
    """An expression that picks from a table of `values`, along their first axis."""

    values: Any

    def __init__(self, values: Number) -> None:
        super().__init__()
        if isinstance(values, list | tuple) and any(isinstance(each, nn.Module | Distribution) for each in values):
            identity = torch.eye(len(values), dtype=torch.float64)
            values = sum(_named(each) * unit for each, unit in zip(values, identity, strict=True))
        self.values = values if isinstance(values, Expression | Prior | Distribution) else Constant(values)
        table = self.values
        self.table_shape = tuple(
            table.batch_shape + table.event_shape if isinstance(table, Distribution) else table.shape
        )
        if not self.table_shape:
            raise ValueError(f"{type(self).__name__}: values must be a list, or a prior with a list of arguments")

    def row(self, values: Values, index: Tensor) -> Tensor:
        """Entry `index`, a tensor with one element, of the table."""
        axis = -len(self.table_shape)
        entry: Tensor = self.values(values).index_select(axis, index.reshape(1)).squeeze(axis)
        return entry


class ByGroup(Lookup):
    """A vector with `values[groups[j]]` at site j, such as one error variance per kind of instrument."""

    groups: Tensor

    def __init__(self, values: Number, groups: Sequence[int]) -> None:
        super().__init__(values)
        index = [require_count("Each of groups", group, minimum=0) for group in groups]
        if len(self.table_shape) > 1 or not index or max(index) >= self.table_shape[0]:
            raise ValueError(
                f"ByGroup: groups must be positions in a flat list of values, 0 to {self.table_shape[0] - 1}"
            )
        self.register_buffer("groups", torch.tensor(index))
        self.shape = (len(index),)

    def forward(self, values: Values) -> Tensor:
        picked: Tensor = self.values(values).index_select(-1, self.groups)
        return picked


class ByVariable(ByGroup):
    """A vector with `values[name]` at each of the `sites` that holds the variable `name`.

    Each value is a number or an `Unknown`.
    """

    def __init__(self, values: Mapping[str, Any], sites: Sites) -> None:
        names = [] if sites.layout is None else [variable.name for variable in sites.layout.variables]
        if not isinstance(values, Mapping) or set(values) != set(names) or not names:
            raise ValueError(f"ByVariable: give a value for each of the sites' variables: {abridge(names) or 'none'}")
        for name in (name for name in names if isinstance(values[name], Prior | Distribution)):
            raise ValueError(f"ByVariable: the prior for {name} needs a name of its own, as in Unknown(name, prior)")
        super().__init__([values[name] for name in names], [0])
        assert sites.layout is not None
        self.groups = torch.repeat_interleave(torch.tensor([len(each.cells) for each in sites.layout.variables]))
        self.shape = (sites.size,)


class Periodic(Lookup):
    """`values[0]` at time 1, `values[1]` at time 2, and so on round and round. Time is counted in intervals."""

    uses_time = True

    def __init__(self, values: Number) -> None:
        super().__init__(values)
        self.shape = self.table_shape[1:]

    def forward(self, values: Values) -> Tensor:
        return self.row(values, (values[TIME].round().long() - 1) % self.table_shape[0])


class Schedule(Lookup):
    """`values` at increasing `times`, counted in intervals; linear between them and constant outside."""

    uses_time = True
    times: Tensor

    def __init__(self, times: Sequence[float] | Tensor, values: Number) -> None:
        super().__init__(values)
        self.register_buffer("times", as_float64(times))
        if self.times.shape != self.table_shape[:1] or len(self.times) < 2 or not (self.times.diff() > 0).all():
            raise ValueError("Schedule: give two or more increasing times, and a value for each")
        self.shape = self.table_shape[1:]

    def forward(self, values: Values) -> Tensor:
        time = values[TIME].reshape(1)
        after = torch.searchsorted(self.times, time).clamp(1, len(self.times) - 1)
        fraction = ((time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])).clamp(0, 1)
        return torch.lerp(self.row(values, after - 1), self.row(values, after), fraction.squeeze(0))


def _named(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Constant(value)
