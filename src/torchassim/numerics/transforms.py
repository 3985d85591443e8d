"""Matrices that recombine the members of an ensemble."""

import torch
from torch import Tensor

from torchassim.numerics.matrices import DenseMatrix, add_identity, centre
from torchassim.numerics.random import Random


def inverse_square_root(matrix: Tensor) -> Tensor:
    """The symmetric A^(-1/2) of a positive definite A, with right first and second derivatives.

    Derivatives of `eigh` are NaN at repeated eigenvalues, which ensemble transforms are full of. So the
    eigenvectors are held fixed, and the derivatives come from two Newton steps on X X = A, which do not
    change the value. Each step makes one more derivative exact.
    """
    finite = matrix.detach().sum((-2, -1), keepdim=True).isfinite()
    values, vectors = torch.linalg.eigh(torch.where(finite, matrix.detach(), 1.0))  # it raises on NaN
    roots = torch.where(finite.squeeze(-1), values, torch.nan).sqrt()
    if not matrix.requires_grad:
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
    scale = (members - 1) ** -0.5
    if members <= size:
        root = inverse_square_root(add_identity(predicted @ predicted.mT))
        transform: Tensor = root + scale * (residual @ predicted.mT) @ root @ root
        return transform @ anomalies
    # With V = (I + Y' Y)^(-1/2), W = I - Y V (I + V)^-1 V Y' and w = Y V V e.
    root = inverse_square_root(add_identity(predicted.mT @ predicted))
    shrunk = predicted @ root
    weights: Tensor = scale * residual @ root - DenseMatrix(add_identity(root)).solve(shrunk)
    return anomalies + weights @ (shrunk.mT @ anomalies)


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
    rotated: Tensor = mean + basis.mT @ (rotation @ (basis @ anomalies))
    return rotated
