"""Derivatives through the filter by central differences: a few points around a centre, and the quadratic they fit."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchassim._runtime.trees import map_tensors
from torchassim.numerics.matrices import DenseMatrix

T = TypeVar("T")


def where_run(mask: Tensor, chosen: T, other: T) -> T:
    """The tensors of `chosen` in the runs of `mask`, `(*batch,)`, and those of `other` elsewhere."""

    def where(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(mask.reshape(mask.shape + (1,) * (first.ndim - mask.ndim)), first, second)

    return map_tensors(where, chosen, other)


def covariance_root(precision: Tensor) -> Tensor:
    """Rows, `(*batch, d, d)`, whose product is the inverse of `precision`."""
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return DenseMatrix(precision).whiten(identity).mT


class Frame(NamedTuple):
    """Local coordinates u, with z = centre + u root. The shapes are `(*batch, d)` and `(*batch, d, d)`."""

    centre: Tensor
    root: Tensor

    def place(self, u: Tensor) -> Tensor:
        return self.centre.unsqueeze(-2) + u @ self.root

    def locate(self, z: Tensor) -> Tensor:
        u: Tensor = torch.linalg.solve_ex(self.root, z - self.centre.unsqueeze(-2), left=False)[0]
        return u


class Quadratic(NamedTuple):
    """constant + gradient u + u hessian u' / 2."""

    constant: Tensor
    gradient: Tensor
    hessian: Tensor

    def at(self, u: Tensor) -> Tensor:
        """Its values at `u`, `(*batch, k, d)`."""
        return self.constant.unsqueeze(-1) + ((self.gradient.unsqueeze(-2) + u @ self.hessian / 2) * u).sum(-1)


class Stencil(nn.Module):
    """The 2 d + 1 `points` 0 and +-e_i; or, if `crossed`, the d^2 + d + 1 that include +-(e_i + e_j) / sqrt(2)."""

    points: Tensor
    pairs: Tensor
    fitting: Tensor

    def __init__(self, size: int, crossed: bool) -> None:
        super().__init__()
        axes, pairs = torch.eye(size, dtype=torch.float64), torch.triu_indices(size, size if crossed else 0, 1)
        half = torch.cat([axes, axes[pairs].sum(0) / 2**0.5])
        self.register_buffer("points", torch.cat([axes.new_zeros(1, size), half, -half]), persistent=False)
        self.register_buffer("pairs", pairs, persistent=False)
        self.register_buffer("fitting", torch.linalg.pinv(self._monomials(self.points)), persistent=False)

    def quadratic(self, values: Tensor) -> Quadratic:
        """The one that fits `values`, `(*batch, points)`. Unless `crossed`, its Hessian is diagonal."""
        size, (rows, columns) = self.points.shape[-1], self.pairs
        terms = (values - values[..., :1]) @ self.fitting.mT
        constant, gradient, diagonal, across = terms.split([1, size, size, len(rows)], -1)
        hessian = torch.diag_embed(diagonal)
        hessian[..., rows, columns] = hessian[..., columns, rows] = across
        return Quadratic(constant.squeeze(-1) + values[..., 0], gradient, hessian)

    def slope_weights(self, u: Tensor) -> Tensor:
        """Like `weights`, for the linear term alone."""
        return u @ self.fitting[1 : 1 + u.shape[-1]]

    def weights(self, u: Tensor) -> Tensor:
        """The `(*batch, k, points)` that take values at the points to the quadratic's at `u`, `(*batch, k, d)`."""
        return self._monomials(u) @ self.fitting

    def _monomials(self, u: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(u[..., :1]), u, u.square() / 2, u[..., self.pairs].prod(-2)], -1)
