"""An evenly spaced grid over a box, one box per run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.host import certainly_all
from torchassim.numerics.interpolation import resample

# In units of log density below the peak. The gap between the two keeps a box from moving back and forth.
_NEGLIGIBLE = 10.0
_CROWDED = 6.0
_ZOOM_BELOW = 0.7001  # clear of any ratio of nodes, which rounding could tip
_GROWTH = 0.25

_ORDERS = 8
_NEGLIGIBLE_TAIL = 1e-3  # the first orders left out are smaller again


class Lattice(NamedTuple):
    """`shape[j]` nodes from `lower[..., j]` to `upper[..., j]`. Tables over it are flat: `(*batch, points)`."""

    lower: Tensor
    upper: Tensor
    shape: tuple[int, ...]

    def axis(self, j: int, nodes: int | None = None) -> Tensor:
        """The nodes `(*batch, nodes)` along axis `j`, or another number of them over the same range."""
        return torch.lerp(self.lower[..., j, None], self.upper[..., j, None], self._steps(nodes or self.shape[j]))

    def corners(self) -> Tensor:
        """`(*batch, 2, d)`."""
        return torch.stack([self.lower, self.upper], -2)

    def points(self) -> Tensor:
        """All points, `(*batch, points, d)`."""
        return self._product([self._steps(nodes) for nodes in self.shape])

    def _steps(self, nodes: int) -> Tensor:
        return torch.linspace(0, 1, nodes, dtype=self.lower.dtype, device=self.lower.device)

    def _product(self, axes: list[Tensor]) -> Tensor:
        unit = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
        return torch.lerp(self.lower.unsqueeze(-2), self.upper.unsqueeze(-2), unit)

    def tabulate(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A log density `function` of points `(*batch, k, d)`, at all points, from as few as it takes.

        Over a small box it is all but a polynomial. So it is first taken at Chebyshev nodes, and the series through
        them is used in each run where its last two orders are negligible.
        """
        size = len(self.shape)
        if size == 1 or 3 * _ORDERS**size > math.prod(self.shape):
            return function(self.points())
        orders = torch.arange(_ORDERS, dtype=self.lower.dtype, device=self.lower.device)
        angles = (orders + 0.5) * (torch.pi / _ORDERS)
        analysis = torch.cos(angles.unsqueeze(-1) * orders) * ((1 + orders.sign()) / _ORDERS)
        values = function(self._product([(1 + angles.cos()) / 2] * size))
        level = values[..., :1]
        series = _through_each_axis(values - level, [analysis] * size).unflatten(-1, (_ORDERS,) * size).abs()
        tail = series.flatten(-size).sum(-1) - series[(..., *[slice(-2)] * size)].flatten(-size).sum(-1)
        smooth = (tail < _NEGLIGIBLE_TAIL).unsqueeze(-1)  # false where any node failed

        bases = [torch.cos(orders.unsqueeze(-1) * (2 * self._steps(nodes) - 1).acos()) for nodes in self.shape]
        table = level + _through_each_axis(values - level, [analysis @ basis for basis in bases])
        return table if certainly_all(smooth) else torch.where(smooth, table, function(self.points()))

    def log_volume(self) -> Tensor:
        """The log volume of one cell, `(*batch, 1)`."""
        return (self.upper - self.lower).log().sum(-1, keepdim=True) - sum(math.log(nodes - 1) for nodes in self.shape)

    def along(self, table: Tensor, j: int) -> Tensor:
        """`table` as `(*batch, points / nodes, nodes)`, with axis `j` last."""
        moved: Tensor = table.unflatten(-1, self.shape).movedim(j - len(self.shape), -1)
        return moved.reshape(*table.shape[:-1], -1, self.shape[j])

    def carry(self, table: Tensor, onto: "Lattice", method: Callable[[Tensor, Tensor], Tensor] = resample) -> Tensor:
        """`table` interpolated at the points of another lattice of the same shape."""
        for j, nodes in enumerate(self.shape):
            low, high = self.lower[..., j, None], self.upper[..., j, None]
            position = (onto.axis(j) - low) / (high - low) * (nodes - 1)
            lines = method(self.along(table, j), position.unsqueeze(-2))
            others = (*self.shape[:j], *self.shape[j + 1 :])
            table = (
                lines.reshape(*table.shape[:-1], *others, nodes).movedim(-1, j - len(self.shape)).reshape(table.shape)
            )
        return table

    def carry_ensembles(self, ensembles: Tensor, onto: "Lattice") -> Tensor:
        """`ensembles`, `(*batch, points, members, state)`, interpolated linearly, and held constant beyond the ends."""
        table = self.carry(ensembles.flatten(-2).movedim(-1, 0), onto, _linear)
        return table.movedim(0, -1).reshape(ensembles.shape)

    def fitted_to(self, log_density: Tensor, floor: Tensor, ceiling: Tensor) -> "Lattice":
        """A box within `floor` and `ceiling` that suits `log_density`; this one, on axes where it still does."""
        depths = log_density.amax(-1, keepdim=True) - log_density
        profiles = [_profile(self.along(depths, j).amin(-2)) for j in range(len(self.shape))]
        start, stop, low_depth, high_depth = torch.stack(profiles, -1).unbind(-2)
        grow_down = (low_depth < _CROWDED) & (self.lower > floor)
        grow_up = (high_depth < _CROWDED) & (self.upper < ceiling)
        move = grow_down | grow_up | ((stop - start <= _ZOOM_BELOW) & (start < stop))
        # A box that chases its posterior must not shrink, or it would never arrive.
        start = torch.where(grow_up, start.clamp_max(_GROWTH / 2), start) - _GROWTH * grow_down
        stop = torch.where(grow_down, stop.clamp_min(1 - _GROWTH / 2), stop) + _GROWTH * grow_up
        lower = torch.where(move, torch.lerp(self.lower, self.upper, start).maximum(floor), self.lower)
        upper = torch.where(move, torch.lerp(self.lower, self.upper, stop).minimum(ceiling), self.upper)
        return Lattice(lower, upper, self.shape)


def _profile(depth: Tensor) -> Tensor:
    """The fractions of an axis between which `depth` is not negligible, and its values at the ends, `(*batch, 4)`."""
    nodes, matters = depth.shape[-1], depth < _NEGLIGIBLE
    index = torch.arange(nodes, dtype=depth.dtype, device=depth.device)
    first = torch.where(matters, index - 1, nodes).amin(-1).clamp(0, nodes - 3)
    last = torch.where(matters, index + 1, 0).amax(-1).clamp(2, nodes - 1)
    return torch.stack([first / (nodes - 1), last / (nodes - 1), depth[..., 0], depth[..., -1]], -1)


def _through_each_axis(table: Tensor, matrices: list[Tensor]) -> Tensor:
    """A flat `table` times the Kronecker product of `matrices`."""
    for matrix in matrices:
        table = (table.unflatten(-1, (len(matrix), -1)).mT @ matrix).flatten(-2)
    return table


def _linear(values: Tensor, position: Tensor) -> Tensor:
    position = position.clamp(0, values.shape[-1] - 1)
    left = position.floor().clamp_max(values.shape[-1] - 2)
    index = left.long().expand(*values.shape[:-1], -1)
    return torch.lerp(values.gather(-1, index), values.gather(-1, index + 1), position - left)
