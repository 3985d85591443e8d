"""An evenly spaced grid over a box, one box per run."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.numerics.interpolation import resample

# In units of log density below the peak. The gap between the two keeps a box from moving back and forth.
_NEGLIGIBLE = 10.0
_CROWDED = 6.0
_ZOOM_BELOW = 0.7
_GROWTH = 0.25


class Lattice(NamedTuple):
    """`shape[j]` nodes from `lower[..., j]` to `upper[..., j]`. Tables over it are flat: `(*batch, points)`."""

    lower: Tensor
    upper: Tensor
    shape: tuple[int, ...]

    def axis(self, j: int, nodes: int | None = None) -> Tensor:
        """The nodes `(*batch, nodes)` along axis `j`, or another number of them over the same range."""
        steps = torch.linspace(0, 1, nodes or self.shape[j], dtype=self.lower.dtype, device=self.lower.device)
        return torch.lerp(self.lower[..., j, None], self.upper[..., j, None], steps)

    def points(self) -> Tensor:
        """All points, `(*batch, points, d)`."""
        axes = [torch.linspace(0, 1, nodes, dtype=self.lower.dtype, device=self.lower.device) for nodes in self.shape]
        unit = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
        return torch.lerp(self.lower.unsqueeze(-2), self.upper.unsqueeze(-2), unit)

    def log_volume(self) -> Tensor:
        """The log volume of one cell, `(*batch, 1)`."""
        widths = [(self.upper - self.lower)[..., j, None] / (nodes - 1) for j, nodes in enumerate(self.shape)]
        return torch.stack(widths).log().sum(0)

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
        lowers, uppers = [], []
        for j, nodes in enumerate(self.shape):
            depth = log_density.amax(-1, keepdim=True) - self.along(log_density, j).amax(-2)
            index = torch.arange(nodes, device=depth.device)
            first = (torch.where(depth < _NEGLIGIBLE, index, nodes).amin(-1) - 1).clamp(0, nodes - 3)
            last = (torch.where(depth < _NEGLIGIBLE, index, -1).amax(-1) + 1).clamp(2, nodes - 1)
            low, high = self.lower[..., j], self.upper[..., j]
            grow_down = (depth[..., 0] < _CROWDED) & (low > floor[j])
            grow_up = (depth[..., -1] < _CROWDED) & (high < ceiling[j])
            move = grow_down | grow_up | ((last - first <= _ZOOM_BELOW * (nodes - 1)) & (first < last))
            start, stop = first.to(low.dtype) / (nodes - 1), last.to(low.dtype) / (nodes - 1)
            # A box that chases its posterior must not shrink, or it would never arrive.
            start = torch.where(grow_up, start.clamp_max(_GROWTH / 2), start) - _GROWTH * grow_down
            stop = torch.where(grow_down, stop.clamp_min(1 - _GROWTH / 2), stop) + _GROWTH * grow_up
            lowers.append(torch.where(move, torch.lerp(low, high, start).maximum(floor[j]), low))
            uppers.append(torch.where(move, torch.lerp(low, high, stop).minimum(ceiling[j]), high))
        return Lattice(torch.stack(lowers, -1), torch.stack(uppers, -1), self.shape)


def _linear(values: Tensor, position: Tensor) -> Tensor:
    position = position.clamp(0, values.shape[-1] - 1)
    left = position.floor().clamp_max(values.shape[-1] - 2)
    index = left.long().expand(*values.shape[:-1], -1)
    return torch.lerp(values.gather(-1, index), values.gather(-1, index + 1), position - left)
