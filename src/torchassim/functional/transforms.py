"""Matrices that recombine the members of an ensemble."""

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.batched import qr
from torchassim._runtime.host import has_values, is_differentiated
from torchassim._runtime.random import Random
from torchassim.numerics.chebyshev import apply_functions, terms_needed, work
from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import DenseMatrix, add_identity, centre, widened

# The measured costs on a CPU that decide between a series and an eigendecomposition.
_PRODUCTS_PER_EIGH = 20
_SIZE_OF_OVERHEAD = 18
_FEWEST_FOR_SERIES = 16
_BOUNDS = 100, 30, 10, 3, 1, 0.3, 0.1  # a series' rounding error grows with its bound
_TILE = 12


def inverse_square_root(matrix: Tensor) -> Tensor:
    """The symmetric A^(-1/2) of a positive definite A, with right first and second derivatives.

    Derivatives of `eigh` are NaN at repeated eigenvalues, which ensemble transforms are full of. So the
    eigenvectors are held fixed, and the derivatives come from two Newton steps on X X = A, which do not
    change the value. Each step makes one more derivative exact.
    """
    finite = matrix.detach().sum((-2, -1), keepdim=True).isfinite()
    values, vectors = eigh(torch.where(finite, matrix.detach(), 1.0))  # it raises on NaN
    roots = torch.where(finite.squeeze(-1), values, torch.nan).sqrt()
    if not is_differentiated(matrix):
        result: Tensor = (vectors / roots.unsqueeze(-2)) @ vectors.mT
        return result
    rotated, root = vectors.mT @ matrix @ vectors, torch.diag_embed(roots)
    for _ in range(2):
        root = root + (rotated - root @ root) / (roots.unsqueeze(-1) + roots.unsqueeze(-2))
    return DenseMatrix((root + root.mT) / 2).solve(vectors) @ vectors.mT


def ensemble_transform(predicted: Tensor, residual: Tensor, anomalies: Tensor) -> Tensor:
    """Analysis members less the forecast mean: (W + 1 w') X, with W = (I + Y Y')^(-1/2) and w = W W Y e.

    `predicted` Y, `(*batch, members, m)`, and `residual` e, `(*batch, 1, m)`, are whitened by R, and Y is
    divided by sqrt(members - 1). `anomalies` X are `(*batch, members, n)`. It works in the smaller of
    ensemble and observation space. Source: Hunt, Kostelich and Szunyogh (2007).
    """
    members, size = predicted.shape[-2:]
    scale, predicted, residual = (members - 1) ** -0.5, widened(predicted), widened(residual)
    if members <= size:
        root = inverse_square_root(add_identity(predicted @ predicted.mT))
        transform: Tensor = root + scale * (residual @ predicted.mT) @ root @ root
        return transform.to(anomalies.dtype) @ anomalies
    # With V = (I + Y' Y)^(-1/2), W = I - Y V (I + V)^-1 V Y' and w = Y V V e.
    root = inverse_square_root(add_identity(predicted.mT @ predicted))
    shrunk = predicted @ root
    weights: Tensor = scale * residual @ root - DenseMatrix(add_identity(root)).solve(shrunk)
    return anomalies + weights.to(anomalies.dtype) @ (shrunk.mT.to(anomalies.dtype) @ anomalies)


def evidence_rows(predicted: Tensor, residual: Tensor) -> Tensor:
    """Each observation's Y and e as one row, `(*batch, m, members + 1 or a few more)`, for `many_transforms`.

    BLAS multiplies whole tiles of columns faster than a remainder, so a row that nearly fills its last ends in zeros.
    """
    width = predicted.shape[-2] + 1
    padding = -width % _TILE if -width % _TILE <= width // 4 else 0
    zeros = residual.new_zeros(()).expand(*residual.mT.shape[:-1], padding)
    return torch.cat([predicted.mT, residual.mT, zeros], -1)


def many_transforms(evidence: Tensor, anomalies: Tensor) -> Tensor:
    """`ensemble_transform`, to rounding, for many small problems that have the same leading shape.

    With few columns it is cheaper never to form W, and to apply a Chebyshev series in Y Y' to them instead.
    The series grows with the condition number, so problems for which it would cost more take the plain way.
    """
    members, columns = anomalies.shape[-2:]
    limit = _widest_affordable(min(members, evidence.shape[-2]), columns, evidence.dtype)
    if evidence.shape[:-2].numel() < _FEWEST_FOR_SERIES or not limit or not has_values(evidence):
        return _plainly(evidence, anomalies)

    rows, x = evidence.flatten(0, -3), anomalies.flatten(0, -3)
    gram, pull = _products(rows, members)
    bounds = torch.linalg.matrix_norm(gram.detach())  # no eigenvalue is larger
    if (bound := float(bounds.max())) <= limit:  # false for NaN
        return _by_series(gram, pull, rows, x, bound).reshape(anomalies.shape)
    mild, harsh = (each.nonzero().squeeze(-1) for each in (bounds <= limit, ~(bounds <= limit)))
    if len(mild) < _FEWEST_FOR_SERIES:
        return _plainly(evidence, anomalies)
    result = torch.empty_like(x)
    result[mild] = _by_series(gram[mild], pull[mild], rows[mild], x[mild], float(bounds[mild].max()))
    result[harsh] = _plainly(rows[harsh], x[harsh])
    return result.reshape(anomalies.shape)


def _widest_affordable(size: int, columns: int, dtype: torch.dtype) -> float:
    """The largest eigenvalue up to which a series costs less than an eigendecomposition, or 0."""
    budget = _PRODUCTS_PER_EIGH * max(size, _SIZE_OF_OVERHEAD)
    return next((bound for bound in _BOUNDS if work(terms_needed(bound, dtype), 2, columns, size) <= budget), 0)


def _plainly(evidence: Tensor, anomalies: Tensor) -> Tensor:
    members = anomalies.shape[-2]
    return ensemble_transform(evidence[..., :members].mT, evidence[..., members].unsqueeze(-2), anomalies)


def _products(evidence: Tensor, members: int) -> tuple[Tensor, Tensor]:
    """G, and the vector that (I + G)^-1 weighs: Y Y' and Y e, or Y' Y and e if those are smaller."""
    predicted = evidence[..., :members].mT
    if members > evidence.shape[-2]:
        return predicted.mT @ predicted, evidence[..., members].contiguous()
    both = predicted @ evidence
    return both[..., :members].contiguous(), both[..., members].contiguous()


def _by_series(gram: Tensor, pull: Tensor, evidence: Tensor, anomalies: Tensor, bound: float) -> Tensor:
    members = anomalies.shape[-2]
    if members <= evidence.shape[-2]:
        shrunk, solved = apply_functions(_in_ensemble_space, gram, anomalies.mT, bound)
    else:
        predicted = evidence[..., :members].mT
        removed, solved = apply_functions(_in_observation_space, gram, anomalies.mT @ predicted, bound)
        shrunk = anomalies.mT - removed @ predicted.mT
    return torch.add(shrunk, (solved * pull.unsqueeze(-2)).sum(-1, keepdim=True), alpha=(members - 1) ** -0.5).mT


def _in_ensemble_space(g: np.ndarray) -> np.ndarray:
    """With G = Y Y', W = (I + G)^(-1/2) and w = (I + G)^-1 Y e."""
    return np.stack([(1 + g) ** -0.5, 1 / (1 + g)])


def _in_observation_space(g: np.ndarray) -> np.ndarray:
    """With G = Y' Y, W = I - Y (I + G + (I + G)^(1/2))^-1 Y' and w = Y (I + G)^-1 e."""
    return np.stack([1 / (1 + g + (1 + g) ** 0.5), 1 / (1 + g)])


def rotate(members: Tensor, random: Random) -> Tensor:
    """`members` mixed by a uniformly random rotation that keeps their mean and sample covariance."""
    count = members.shape[-2]
    q, r = qr(random.normal((*members.shape[:-2], count - 1, count - 1)))
    rotation = q * r.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    # These rows of a Householder reflection are an orthonormal basis of the vectors that sum to zero.
    identity = torch.eye(count, dtype=members.dtype, device=members.device)
    normal = identity[0] + count**-0.5
    basis = (identity - 2 * torch.outer(normal, normal) / normal.square().sum())[1:]
    mean, anomalies = centre(members)
    rotated: Tensor = mean + basis.mT @ rotation @ basis @ anomalies
    return rotated
