"""Functions of many small symmetric matrices, applied to a few vectors each, by batched products alone."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.host import is_differentiated

Functions = Callable[[np.ndarray], np.ndarray]
"""From points `(p,)` to values `(functions, p)`. They are at most 1, and analytic except at or below -1."""

_LEAST_BOUND = 0.01  # keeps the interval from vanishing, and leaves enough terms for two derivatives
# Costs measured on a CPU. They decide how a series is summed, and never its value.
_STEP_OVERHEAD, _SQUARING_OVERHEAD = 1, 10  # in rows
_PRODUCTS_PER_SUM = 4  # adding one number to a sum, against one multiplication within a product of matrices


def terms_needed(bound: float, dtype: torch.dtype) -> int:
    """How many terms reach rounding error on [0, `bound`].

    The error falls by (r - 1) / (r + 1) with each term, where r = sqrt(1 + bound).
    """
    bound = max(bound, _LEAST_BOUND)
    return math.ceil(math.log(_tolerance(dtype)) / math.log(bound / (math.sqrt(1 + bound) + 1) ** 2))


def _tolerance(dtype: torch.dtype) -> float:
    return 4 * torch.finfo(dtype).eps


def work(terms: int, functions: int, rows: int, size: int) -> float:
    """What a series costs at best, in products of one row and one matrix of that `size`."""
    direct = _direct_work(terms, functions, rows, size)
    if terms < 4:
        return direct
    squaring = size + _SQUARING_OVERHEAD + functions * rows
    return min(direct, squaring + work(math.ceil(terms / 2), 2 * functions, rows, size))


def _direct_work(terms: int, functions: int, rows: int, size: int) -> float:
    return (terms - 1) * (rows + _STEP_OVERHEAD + _PRODUCTS_PER_SUM * functions * rows / size)


def apply_functions(functions: Functions, matrices: Tensor, rows: Tensor, bound: float) -> Tensor:
    """f(G) v for each row v and each of several functions f, `(functions, count, k, n)`, to rounding.

    `matrices` G, `(count, n, n)`, are symmetric with eigenvalues in [0, `bound`], and are overwritten. `rows` are
    `(count, k, n)`.
    """
    bound, squarings, coefficients = _plan(functions, terms_needed(bound, rows.dtype), rows.dtype, *rows.shape[-2:])
    # Each level has x = matrices / radius, with eigenvalues in [-1, 1]. The next one's x is T_2(x) = 2 x^2 - 1.
    levels = [(_shifted(matrices, bound / 2), bound / 2)]
    for _ in range(squarings):
        matrices, radius = levels[-1]
        levels.append((_shifted(matrices @ matrices.mT, radius**2 / 2), radius**2 / 2))
    values = _summed(torch.from_numpy(coefficients).to(rows), rows, *levels.pop())
    for matrices, radius in reversed(levels):
        even, odd = values.chunk(2)
        # One product serves the rows of every function.
        raised = odd.movedim(0, 1).flatten(1, 2) @ matrices
        values = torch.add(even, raised.unflatten(1, (len(odd), -1)).movedim(1, 0), alpha=1 / radius)
    return values


def _shifted(matrices: Tensor, shift: float) -> Tensor:
    matrices.diagonal(dim1=-2, dim2=-1).sub_(shift)
    return matrices


def _summed(coefficients: Tensor, rows: Tensor, matrices: Tensor, radius: float) -> Tensor:
    """The series with `coefficients`, `(terms, functions)`, by the recurrence T_k = 2 x T_(k-1) - T_(k-2).

    The terms are kept with the signs + + - -, so that each product is just added to the term before last.
    """
    first, second, *others = coefficients[..., None, None, None]
    step = Tensor.baddbmm if is_differentiated(matrices) or is_differentiated(rows) else Tensor.baddbmm_
    before = rows.clone(memory_format=torch.contiguous_format)
    term = (before @ matrices).div_(radius)
    values: Tensor = (first * before).addcmul_(second, term)
    for k, weights in enumerate(others, 2):
        before, term = term, step(before, term, matrices, alpha=(-1) ** (k + 1) * 2 / radius)
        values.addcmul_(weights, term, value=(-1) ** (k // 2))
    return values


@lru_cache(256)
def _plan(functions: Functions, terms: int, dtype: torch.dtype, rows: int, size: int) -> tuple[float, int, np.ndarray]:
    """The widest bound that so many `terms` serve, how often to square the matrix, and the last series' coefficients.

    Each squaring halves the terms, as f(x) = p(T_2(x)) + x q(T_2(x)). The functions are then every p, and every q.
    """
    from scipy.fft import dct

    rate = _tolerance(dtype) ** (1 / terms)
    bound = 4 * rate / (1 - rate) ** 2
    angles = np.pi * (np.arange(2 * terms) + 0.5) / (2 * terms)
    values = functions(bound * (1 + np.cos(angles)) / 2)
    coefficients = dct(values)[:, :terms].T / (2 * terms)
    coefficients[0] /= 2

    squarings = 0
    while work(terms, coefficients.shape[1], rows, size) < _direct_work(terms, coefficients.shape[1], rows, size):
        coefficients, terms = np.pad(coefficients, ((0, terms % 2), (0, 0))), math.ceil(terms / 2)
        # T_(2j+1)(x) = 2 x (T_2j - T_(2j-2) + ... -+ T_0 / 2).
        signs = (-1.0) ** np.arange(terms)[:, None]
        odd = 2 * signs * (signs * coefficients[1::2])[::-1].cumsum(0)[::-1]
        odd[0] /= 2
        coefficients, squarings = np.hstack([coefficients[::2], odd]), squarings + 1
    return bound, squarings, coefficients
