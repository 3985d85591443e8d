"""Factorisations that CUDA would otherwise do one matrix at a time."""

import torch
from torch import Tensor

from torchassim._runtime.host import has_values, is_differentiated


def qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr` of square `matrices`.

    CUDA finds the reflections of a batch of small matrices together, which is all that `mode="r"` needs. But it
    multiplies them out to Q in a loop.
    """
    if matrices.is_cpu or matrices.shape[:-2].numel() == 1 or is_differentiated(matrices) or not has_values(matrices):
        q, r = torch.linalg.qr(matrices)
        return q, r
    return qr_by_products(matrices)


def qr_by_products(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The product of the reflections I - t v v' is I - V T V', where T^-1 = diag(1 / t) + V'V above its diagonal."""
    packed, scales = torch.geqrf(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    vectors, scales = packed.tril(-1) + identity, scales.unsqueeze(-1)
    # Both sides are multiplied by t, since a reflection that is not needed has t = 0.
    overlaps = scales * (vectors.mT @ vectors)
    solved = torch.linalg.solve_triangular(overlaps, scales * vectors.mT, upper=True, unitriangular=True)
    return identity - vectors @ solved, packed.triu()
