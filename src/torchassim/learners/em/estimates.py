"""Point estimates of whole covariances: turning a model's numbers into unknowns, and fitting them."""

from collections.abc import Sequence

from torch import Tensor

from torchassim._runtime.checks import require_choice
from torchassim.model.covariances.base import Covariance
from torchassim.model.parameters.binding import copy_tree, replaced
from torchassim.model.parameters.expressions import Values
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
        if type(covariance).fit is Covariance.fit:
            raise ValueError(
                f"{label} can estimate Diagonal, Banded, LowRank or Full, but {part} is {type(covariance).__name__}. "
                "For a kernel, use priors and Laplace."
            )
        if model.slots[part].paths:
            raise ValueError(f"{label} takes no prior or lookup: give {part} plain numbers, as a first guess.")
        for name in covariance.domains:
            value = getattr(covariance, name).detach()
            if _is_singular(covariance()) or not value.any():
                raise ValueError(
                    f"{label} can never leave a first guess that is zero or singular. Change {part}.{name}."
                )
            unknowns[part, name] = Unknown(f"{part}.{name}", Point(value)).to(value)
    opened = copy_tree(replaced(model, unknowns))  # type: ignore[arg-type]
    opened.index()
    return opened, tuple(unknown.name for unknown in unknowns.values())


def _is_singular(matrix: NoiseMatrix) -> bool:
    """One that is never formed is known to be valid, so only its variances are looked at."""
    return not (matrix.diagonal().log().sum() if isinstance(matrix, ImplicitMatrix) else matrix.log_det()).isfinite()


def fit(model: StateSpaceModel, part: str, values: Values, moment: Tensor) -> dict[str, Tensor]:
    """The M-step: new values, with leading shape `batch`, from the present `values` and the errors' second `moment`."""
    return {f"{part}.{name}": value for name, value in model.part(part, values).fit(moment).items()}
