"""Functions of many small matrices applied to a few vectors, by matrix products alone."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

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
