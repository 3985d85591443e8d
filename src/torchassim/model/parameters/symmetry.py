"""Telling whether a covariance that is written entry by entry is symmetric, whatever its unknowns are."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchassim.model.parameters.expressions import TIME, Expression
from torchassim.model.parameters.lookups import Lookup, Schedule
from torchassim.model.parameters.priors import Prior
from torchassim.numerics.bounds import constrain


@torch.no_grad()
def require_symmetry(label: str, matrix: Expression, priors: Mapping[str, Prior]) -> None:
    """Refuse a `matrix` that differs from its transpose at values that have nothing in common.

    It is evaluated, since two ways of writing an entry, such as `a * b` and `b * a`, may be the same number.
    """
    like, values, used = next(each for each in matrix.buffers() if each.is_floating_point()), {}, 1
    for name, prior in priors.items():
        count = math.prod(prior.shape)
        values[name] = constrain(prior, torch.arange(used, used + count).to(like).sin()).reshape(prior.shape)
        used += count
    for time in _turning_times(matrix):
        found = matrix({**values, TIME: like.new_tensor(time)})
        if (differs := _differs(found)).any():
            row, column = differs.nonzero()[0].tolist()
            raise ValueError(
                f"{label} must be symmetric, but entries {row}.{column} and {column}.{row} differ. Write the same in "
                "both. Each prior is an unknown of its own, so for an unknown covariance put one "
                "Unknown(name, prior) in both places, or {unknown: name} in a config."
            )


def _differs(matrix: Tensor) -> Tensor:
    # The variances are made up, so they can only forgive rounding, and not a difference that is small beside them.
    sd = matrix.diagonal().abs().sqrt()
    return (matrix - matrix.mT).abs() > 1e-5 * matrix.abs() + 1e-14 * sd.outer(sd)


def _turning_times(matrix: Expression) -> list[float]:
    times = {1.0}
    for module in matrix.modules():
        if isinstance(module, Schedule):
            times.update(module.times.tolist())
        elif isinstance(module, Lookup) and module.uses_time:
            times.update(range(1, 2 * module.table_shape[0] + 1))  # twice round, to part periods that start alike
    return sorted(times)
