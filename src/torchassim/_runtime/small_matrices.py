"""Linear algebra on small matrices for compiled graphs, from small_matrices.cpp.

At the sizes of an ensemble, LAPACK and BLAS spend most of their time on dispatch, packing and copies.
"""

import math
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor

_LARGEST = 128  # beyond this, a matrix leaves the first cache and the libraries' blocking wins
_FLAGS = ("-ffp-contract=fast",)
_SCHEMAS = {
    "product": "(Tensor left, Tensor right) -> Tensor",
    "solution": "(Tensor triangle, Tensor right, bool upper) -> Tensor",
    "upper_factor": "(Tensor symmetric) -> Tensor",
    "gathered": "(Tensor rows, Tensor index) -> Tensor",
    "scattered": "(Tensor rows, Tensor index, int size) -> Tensor",
}


@cache
def load() -> bool:
    """Build the operators, or find them in Inductor's cache. False if this compiler cannot."""
    from torch._inductor.codecache import CppCodeCache

    for name, schema in _SCHEMAS.items():
        torch.library.define(f"torchassim::{name}", schema, tags=(torch.Tag.flexible_layout,))
    torch.library.register_fake("torchassim::product", lambda a, b: a.new_empty(*a.shape[:-1], b.shape[-1]))
    torch.library.register_fake("torchassim::solution", lambda triangle, right, upper: right.new_empty(right.shape))
    torch.library.register_fake("torchassim::upper_factor", lambda matrix: matrix.new_empty(matrix.shape))
    torch.library.register_fake("torchassim::gathered", lambda rows, index: rows.new_empty(*rows.shape[:2], len(index)))
    torch.library.register_fake("torchassim::scattered", lambda rows, _, size: rows.new_empty(*rows.shape[:2], size))
    try:
        CppCodeCache.load(
            files(__package__).joinpath("small_matrices.cpp").read_text(encoding="utf-8"), extra_flags=_FLAGS
        )
    except (RuntimeError, OSError):
        return False
    return True


def product(left: Tensor, right: Tensor) -> Any:
    """`torch.mm` or `torch.bmm`."""
    return _batched("product", (left, right)) if _suits(left, right) else NotImplemented


def solve_triangular(
    triangle: Tensor, rows: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    """`torch.linalg.solve_triangular`."""
    if unitriangular or not _suits(triangle, rows):
        return NotImplemented
    if left:
        return _batched("solution", (triangle, rows), upper)
    return _batched("solution", (triangle.mT, rows.mT), not upper).mT


def cholesky_ex(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    """`torch.linalg.cholesky_ex`, but `info` is only zero or one."""
    if check_errors or not _suits(matrix):
        return NotImplemented
    factor = _batched("upper_factor", (matrix if upper else matrix.mT,))  # only that triangle is read
    return factor if upper else factor.mT, factor[..., 0, 0].isnan().int()


def index_select(rows: Tensor, axis: int, index: Tensor) -> Any:
    """`torch.index_select` along the last axis."""
    if not _suits_columns(rows, axis, index):
        return NotImplemented
    found = torch.ops.torchassim.gathered.default(rows.reshape(-1, *rows.shape[-2:]), index)
    return found.view(*rows.shape[:-1], -1)


def index_add(table: Tensor, axis: int, index: Tensor, rows: Tensor, *, alpha: float = 1) -> Any:
    """`torch.index_add` along the last axis."""
    if not _suits_columns(table, axis, index):
        return NotImplemented
    found = torch.ops.torchassim.scattered.default(rows.reshape(-1, *rows.shape[-2:]), index, table.shape[-1])
    return table.add(found.view(table.shape), alpha=alpha)


def _suits_columns(rows: Tensor, axis: int, index: Tensor) -> bool:
    is_list = index.ndim == 1 and len(index) > 0 and index.dtype == torch.int64
    return is_list and rows.ndim >= 2 and axis in (-1, rows.ndim - 1) and _suits(rows)


def _suits(*matrices: Tensor) -> bool:
    small = all(each.numel() and max(each.shape[-2:]) <= _LARGEST for each in matrices)
    return small and matrices[0].is_cpu and matrices[0].dtype in (torch.float32, torch.float64) and load()


def _batched(name: str, matrices: tuple[Tensor, ...], *options: bool) -> Tensor:
    batch = torch.broadcast_shapes(*(each.shape[:-2] for each in matrices))
    flat = (each.expand(*batch, -1, -1).reshape(math.prod(batch), *each.shape[-2:]) for each in matrices)
    result: Tensor = getattr(torch.ops.torchassim, name).default(*flat, *options)
    return result.view(*batch, *result.shape[-2:])


REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    torch.ops.aten.mm.default: product,
    torch.ops.aten.bmm.default: product,
    torch.ops.aten.linalg_solve_triangular.default: solve_triangular,
    torch.ops.aten.linalg_cholesky_ex.default: cholesky_ex,
}
"""A decomposition table for `make_fx`. Where an entry returns NotImplemented, torch's operator stays."""
WITH_GRADIENTS = REPLACEMENTS | {
    torch.ops.aten.index_select.default: index_select,
    torch.ops.aten.index_add.default: index_add,
}
"""The same for a graph with a backward pass, where Inductor's scatters would take as long as the products."""
