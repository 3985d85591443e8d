"""Derivatives through the filter by central differences: a few points around a centre, and the quadratic they fit."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn


def where_run(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` in the runs of `mask`, `(*batch,)`, and `other` elsewhere."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)


class Frame(NamedTuple):
    """Local coordinates u, with z = centre + u root. The shapes are `(*batch, d)` and `(*batch, d, d)`."""

    centre: Tensor
    root: Tensor

    def place(self, u: Tensor) -> Tensor:
        return self.centre.unsqueeze(-2) + u @ self.root

    def locate(self, z: Tensor) -> Tensor:
        u: Tensor = torch.linalg.solve_ex(self.root, z - self.centre.unsqueeze(-2), left=False)[0]
        return u

    def where(self, mask: Tensor, other: "Frame") -> "Frame":
        """This frame in the runs of `mask`, and `other` elsewhere."""
        return Frame(where_run(mask, self.centre, other.centre), where_run(mask, self.root, other.root))


class Stencil(nn.Module):
    """The d^2 + d + 1 `points` 0, +-e_i and +-(e_i + e_j) / sqrt(2)."""

    points: Tensor
    fitting: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        axes = torch.eye(size, dtype=torch.float64)
        half = torch.stack([*axes, *((a + b) / 2**0.5 for a, b in itertools.combinations(axes, 2))])
        points = torch.cat([axes.new_zeros(1, size), half, -half])
        self.register_buffer("points", points, persistent=False)
        self.register_buffer("fitting", torch.linalg.pinv(_monomials(points)), persistent=False)

    def quadratic(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The constant, gradient and Hessian in u that fit `values`, `(*batch, points)`."""
        size = self.points.shape[-1]
        constant, gradient, hessian = ((values - values[..., :1]) @ self.fitting.mT).split([1, size, size * size], -1)
        return constant.squeeze(-1) + values[..., 0], gradient, hessian.unflatten(-1, (size, size))

    def slope_weights(self, u: Tensor) -> Tensor:
        """Like `weights`, for the linear term alone."""
        return u @ self.fitting[1 : 1 + u.shape[-1]]

    def weights(self, u: Tensor) -> Tensor:
        """The `(*batch, k, points)` that take values at the points to the quadratic's at `u`, `(*batch, k, d)`."""
        return _monomials(u) @ self.fitting


def _monomials(u: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(u[..., :1]), u, (u.unsqueeze(-1) * u.unsqueeze(-2)).flatten(-2) / 2], -1)
