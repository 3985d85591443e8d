"""Matrices that recombine the members of an ensemble."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.host import has_values, is_differentiated
from torchassim._runtime.random import Random
from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import DenseMatrix, add_identity, centre, widened

# The measured costs on a CPU that decide between a series and an eigendecomposition.
_PRODUCTS_PER_EIGH = 22
_ROWS_OF_OVERHEAD = 4
_SIZE_OF_OVERHEAD = 18
_FEWEST_FOR_SERIES = 16
_MOST_TERMS = 100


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
    return DenseMatrix((root + root.mT) / 2).solve(vectors) @ vectors.mT  # type: ignore[no-any-return]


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


def many_transforms(predicted: Tensor, residual: Tensor, anomalies: Tensor) -> Tensor:
    """`ensemble_transform`, to rounding, for many small problems that have the same leading shape.

    With few columns it is cheaper never to form W, and to apply a Chebyshev series in Y Y' to them instead.
    The series grows with the condition number, so problems for which it would cost more take the plain way.
    """
    size, columns = min(predicted.shape[-2:]), anomalies.shape[-1]
    affordable = min(_PRODUCTS_PER_EIGH * max(size, _SIZE_OF_OVERHEAD) / (columns + _ROWS_OF_OVERHEAD), _MOST_TERMS)
    limit = widest_bound(affordable, predicted.dtype)
    if predicted.shape[:-2].numel() < _FEWEST_FOR_SERIES or limit < 0.1 or not has_values(predicted):
        return ensemble_transform(predicted, residual, anomalies)

    y, e, x = (part.flatten(0, -3) for part in (predicted, residual, anomalies))
    gram = y @ y.mT if y.shape[-2] <= y.shape[-1] else y.mT @ y
    bounds = torch.linalg.matrix_norm(gram.detach())  # no eigenvalue is larger
    mild = bounds <= limit  # false for NaN
    if mild.all():
        return _by_series(gram, y, e, x, float(bounds.max())).reshape(anomalies.shape)
    if mild.sum() < _FEWEST_FOR_SERIES:
        return ensemble_transform(predicted, residual, anomalies)
    result = torch.empty_like(x)
    result[mild] = _by_series(gram[mild], y[mild], e[mild], x[mild], float(bounds[mild].max()))
    result[~mild] = ensemble_transform(y[~mild], e[~mild], x[~mild])
    return result.reshape(anomalies.shape)


def _by_series(gram: Tensor, predicted: Tensor, residual: Tensor, anomalies: Tensor, bound: float) -> Tensor:
    """With G = Y Y', W = (I + G)^(-1/2). With G = Y' Y, W = I - Y (I + G + (I + G)^(1/2))^-1 Y'."""
    members, size = predicted.shape[-2:]
    if members <= size:
        rows, pull = anomalies.mT.contiguous(), residual @ predicted.mT
        shrunk, solved = apply_functions(lambda g: np.stack([(1 + g) ** -0.5, 1 / (1 + g)]), gram, rows, bound)
    else:
        rows, pull = anomalies.mT @ predicted, residual
        removed, solved = apply_functions(lambda g: 1 / np.stack([1 + g + (1 + g) ** 0.5, 1 + g]), gram, rows, bound)
        shrunk = anomalies.mT - removed @ predicted.mT
    return torch.add(shrunk, (solved * pull).sum(-1, keepdim=True), alpha=(members - 1) ** -0.5).mT


def rotate(members: Tensor, random: Random) -> Tensor:
    """`members` mixed by a uniformly random rotation that keeps their mean and sample covariance."""
    count = members.shape[-2]
    q, r = torch.linalg.qr(random.normal((*members.shape[:-2], count - 1, count - 1)))
    rotation = q * r.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    # These rows of a Householder reflection are an orthonormal basis of the vectors that sum to zero.
    identity = torch.eye(count, dtype=members.dtype, device=members.device)
    normal = identity[0] + count**-0.5
    basis = (identity - 2 * torch.outer(normal, normal) / normal.square().sum())[1:]
    mean, anomalies = centre(members)
    rotated: Tensor = mean + basis.mT @ rotation @ basis @ anomalies
    return rotated


_SPARE_TERMS = 1


def terms_needed(bound: float, dtype: torch.dtype) -> int:
    """How many terms reach rounding error on [0, `bound`], for a function that is analytic except at or below -1.

    The error falls by (r - 1) / (r + 1) with each term, where r = sqrt(1 + bound).
    """
    root = math.sqrt(1 + bound)
    return math.ceil(math.log(torch.finfo(dtype).eps) / math.log(bound / (root + 1) ** 2)) + _SPARE_TERMS


def widest_bound(terms: float, dtype: torch.dtype) -> float:
    """The inverse of `terms_needed`."""
    rate: float = torch.finfo(dtype).eps ** (1 / max(terms - _SPARE_TERMS, 1))
    return 4 * rate / (1 - rate) ** 2


def apply_functions(
    functions: Callable[[np.ndarray], np.ndarray], matrices: Tensor, rows: Tensor, bound: float
) -> Tensor:
    """f(G) v for each row v and each of several functions f, `(functions, count, k, n)`, to rounding.

    `matrices` G, `(count, n, n)`, are symmetric with eigenvalues in [0, `bound`], and `rows` are `(count, k, n)`.
    `functions` maps points `(p,)` to values `(functions, p)`; see `terms_needed` for what they may be.
    """
    # A floor keeps the interval from vanishing, and leaves enough terms for two derivatives.
    bound = max(bound, 0.01)
    terms = terms_needed(bound, rows.dtype)
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    coefficients = functions(bound * (1 + np.cos(angles)) / 2) @ np.cos(np.outer(angles, np.arange(terms))) * 2 / terms
    coefficients[:, 0] /= 2

    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    doubled = torch.add(-2 * identity, matrices, alpha=4 / bound)
    weights = torch.from_numpy(coefficients.T).to(rows)[..., None, None, None]
    before, term = rows, rows @ doubled / 2
    values = weights[0] * before + weights[1] * term
    for weight in weights[2:]:
        before, term = term, torch.baddbmm(before, term, doubled, beta=-1)
        values.addcmul_(weight, term)
    return values
