"""Eigendecompositions of batches of any size. Use these in place of `torch.linalg`'s."""

import math

import torch
from torch import Tensor
from torch._C import _functorch as functorch

from torchassim._runtime.host import is_vmapped

# cuSOLVER has been reported to refuse more than about 23,000 matrices at once: pytorch issue 166004.
_MOST_MATRICES = 8192


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of symmetric `matrices`, and their eigenvectors as columns."""
    values, vectors = zip(*(torch.linalg.eigh(part) for part in _parts(matrices)), strict=True)
    if len(values) == 1:
        return values[0], vectors[0]
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """The rising eigenvalues of symmetric `matrices`."""
    values: list[Tensor] = [torch.linalg.eigvalsh(part) for part in _parts(matrices)]
    return values[0] if len(values) == 1 else torch.cat(values).reshape(matrices.shape[:-1])


def _parts(matrices: Tensor) -> tuple[Tensor, ...]:
    most = max(_MOST_MATRICES // _hidden_batch(), 1)
    return (matrices,) if matrices.shape[:-2].numel() <= most else matrices.flatten(0, -3).split(most)


def _hidden_batch() -> int:
    """How many matrices each one may stand for under `vmap`."""
    if not is_vmapped():
        return 1
    maps = (each for each in functorch.get_interpreter_stack() if each.key() == functorch.TransformType.Vmap)
    return max(math.prod(functorch.CVmapInterpreterPtr(each).batchSize() for each in maps), 1)
