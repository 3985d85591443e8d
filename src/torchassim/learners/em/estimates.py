"""Point estimates of whole covariances: turning a model's numbers into unknowns, and fitting them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim._runtime.checks import require_choice
from torchassim.model.covariances.base import Covariance, Diagonal, Full
from torchassim.model.covariances.structures import LowRank
from torchassim.model.parameters.binding import copy_tree, replaced
from torchassim.model.parameters.expressions import Values
from torchassim.model.parameters.lookups import Lookup
from torchassim.model.parameters.priors import Point
from torchassim.model.parameters.unknowns import Unknown
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.implicit import ImplicitMatrix
from torchassim.numerics.matrices import NoiseMatrix

ESTIMABLE = ("model_error", "observation_error")


def check_estimate(estimate: Sequence[str]) -> tuple[str, ...]:
    """The covariances to estimate, in a fixed order."""
    listed = [
        require_choice("covariance", name, ESTIMABLE)
        for name in ([estimate] if isinstance(estimate, str) else estimate)
    ]
    if not listed:
        raise ValueError("estimate must list model_error, observation_error or both")
    return tuple(name for name in ESTIMABLE if name in listed)


def open_up(label: str, model: StateSpaceModel, parts: Sequence[str]) -> tuple[StateSpaceModel, tuple[str, ...]]:
    """A copy of `model` in which the numbers of `parts` are unknowns that start at their values; and their names."""
    unknowns = {}
    for part in parts:
        covariance = getattr(model, part)
        if covariance is None:
            raise ValueError(f"{label} needs a first guess of {part}, such as Diagonal(1.0), whose structure it keeps.")
        if part == "model_error" and model.sites.present is not model.sites:
            raise ValueError(f"{label} cannot estimate Q for dynamics with a history. Use Laplace, or `train`.")
        if type(covariance).fit is Covariance.fit:
            raise ValueError(
                f"{label} can estimate Diagonal, Banded, LowRank or Full, but {part} is {type(covariance).__name__}. "
                "For a kernel, use priors and Laplace."
            )
        slots = model.slots[part]
        if slots.names or slots.is_timed or any(isinstance(each, Lookup) for each in covariance.modules()):
            raise ValueError(f"{label} takes no prior or lookup: give {part} plain numbers, as a first guess.")
        covariance = model.part(part, {})
        _check_first_guess(label, part, covariance)
        for name in covariance.domains:
            value = getattr(covariance, name).detach()
            unknowns[part, name] = Unknown(f"{part}.{name}", Point(value)).to(value)
    opened = copy_tree(replaced(model, unknowns))  # type: ignore[arg-type]
    opened.index()
    return opened, tuple(unknown.name for unknown in unknowns.values())


def _check_first_guess(label: str, part: str, covariance: Covariance) -> None:
    """EM keeps every direction that has no variance. That is meant only where it is a component's own, stated as 0."""
    refusal = f"{label} can never leave a first guess that is zero or singular."
    matrix = covariance()
    has_error = matrix.diagonal() != 0
    if not has_error.any():
        raise ValueError(f"{refusal} Give {part} a variance above zero, or leave it out of `estimate`.")
    keeps_zeros = type(covariance).fit in (Diagonal.fit, Full.fit, LowRank.fit)  # a user's own `fit` may not
    for name in covariance.domains:
        if not getattr(covariance, name).any() and not (keeps_zeros and name == "variance"):
            raise ValueError(f"{refusal} Change {part}.{name}.")
    if not (keeps_zeros or has_error.all()):
        raise ValueError(f"{refusal} Only Diagonal, Full and LowRank keep a variance of zero, so change {part}.")
    if _is_singular(covariance, matrix, has_error):
        raise ValueError(
            f"{refusal} A variance of zero is kept, but among its other components {part} must be positive definite. "
            "Add to their variances."
        )


def _is_singular(covariance: Covariance, matrix: NoiseMatrix, among: Tensor) -> bool:
    if isinstance(covariance, LowRank):
        rows = covariance.factor.detach()[among & (covariance.variance == 0)]
        if len(rows) and torch.linalg.matrix_rank(rows / rows.norm(dim=-1, keepdim=True)) < len(rows):
            return True
    # One that is never formed is known to be valid.
    return not isinstance(matrix, ImplicitMatrix) and not matrix.restrict(among).log_det().isfinite()


def fit(model: StateSpaceModel, part: str, values: Values, moment: Tensor) -> dict[str, Tensor]:
    """The M-step: new values, with leading shape `batch`, from the present `values` and the errors' second `moment`."""
    return {f"{part}.{name}": value for name, value in model.part(part, values).fit(moment).items()}
