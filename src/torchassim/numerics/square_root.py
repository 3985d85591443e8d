"""Conditioning a normal by orthogonal transformations of its square root.

A variance of 1e10 beside one of 1e-6 rounds the smaller away, but their square roots fit into the same digits. Nothing
here subtracts covariances or inverts that of a state, so a vague start, singular errors and mixed units lose nothing.
Source: Kailath, Sayed and Hassibi (2000), "Linear Estimation", chapter 12.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.numerics.eigen import eigh

_ROUNDING = 64 * torch.finfo(torch.float64).eps


class Gaussian(NamedTuple):
    """`mean` + z `rows` for a row z of standard normals. The shapes are `(*batch, n)` and `(*batch, k, n)`."""

    mean: Tensor
    rows: Tensor

    def part(self, components: slice) -> "Gaussian":
        return Gaussian(self.mean[..., components], self.rows[..., components])

    def at(self, z: "Gaussian") -> "Gaussian":
        """The same vector, once z is known to follow that distribution."""
        return Gaussian(self.mean + (z.mean.unsqueeze(-2) @ self.rows).squeeze(-2), z.rows @ self.rows)


def exact_root(covariance: Tensor) -> Tensor:
    """Rows U with U' U = `covariance`, in float64 and without gradients. It is NaN if there are none.

    Unlike a Cholesky factor with a jitter, it has exactly no variance in a direction that has none to rounding.
    """
    matrix, precision = covariance.detach().double(), torch.finfo(covariance.dtype).eps
    variance = matrix.diagonal(dim1=-2, dim2=-1)
    unit = torch.where(variance == 0, 1, variance).sqrt()
    values, vectors = eigh((matrix / unit.unsqueeze(-1) / unit.unsqueeze(-2)).nan_to_num(0, 0, 0))
    kept = torch.where(values > 4 * precision * values[..., -1:], values, 0)
    kept = torch.where(values < -(precision**0.5) * values[..., -1:], torch.nan, kept)
    rows: Tensor = kept.sqrt().unsqueeze(-1) * vectors.mT * variance.sqrt().unsqueeze(-2)
    return rows


def triangle(rows: Tensor) -> Tensor:
    """The upper triangular T with T' T = `rows`' `rows`, and no negative entry on its diagonal."""
    upper: Tensor = torch.linalg.qr(rows, mode="r")[1]
    return torch.where(upper.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) < 0, -upper, upper)


def joined(blocks: Sequence[Tensor], axis: int) -> Tensor:
    """Matrices side by side (`axis` -1) or one below the other (-2), with their leading shapes broadcast."""
    lead = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*lead, -1, -1) for block in blocks], axis)


class Conditioned(NamedTuple):
    """What readings y say about a state x, and about any other vector u that has the same sources."""

    factor: Tensor
    """The upper Cholesky factor of cov(y). It is NaN if one reading is fixed by the others."""
    whitened: Tensor
    """The residual, made standard by that factor."""
    state: Gaussian
    """x given y, less its mean before."""
    others: Gaussian
    """u given y, less its mean before. Its first n rows have the same z as the rows of `state`."""
    gain: Tensor
    """A whitened residual times this, `(*batch, m, n + others)`, is the shift of the means of x and u."""


def condition(rows: Tensor, residual: Tensor, magnitudes: Tensor) -> Conditioned:
    """Condition on y, where `rows` are the loadings of (y, x, u) on standard normals, `(*batch, k, m + n + others)`.

    `residual`, `(*batch, m)`, is y less its mean. `magnitudes`, `(*batch, m + n)`, are the sds that y and x would have
    if none of their terms cancelled: whatever is smaller than their rounding is zero.
    """
    count, both = residual.shape[-1], magnitudes.shape[-1]
    upper, rounding = triangle(rows), _ROUNDING * magnitudes
    factor = upper[..., :count, :count]
    has_density = (factor.diagonal(dim1=-2, dim2=-1) > rounding[..., :count]).all(-1)
    factor = torch.where(has_density[..., None, None], factor, torch.nan)
    whitened = torch.linalg.solve_triangular(factor, residual.unsqueeze(-2), upper=True, left=False)
    shift, state = (whitened @ upper[..., :count, count:]).squeeze(-2), upper[..., count:both, count:both]
    is_known = state.norm(dim=-2) <= rounding[..., count:]
    return Conditioned(
        factor,
        whitened.squeeze(-2),
        Gaussian(shift[..., : both - count], torch.where(is_known.unsqueeze(-2), 0, state)),
        Gaussian(shift[..., both - count :], upper[..., count:, both:]),
        upper[..., :count, count:],
    )
