"""The distribution of the state one interval before the first observation."""

from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim.model.covariances.base import Covariance, Diagonal
from torchassim.model.geometry.sites import Sites
from torchassim.model.parameters.binding import replaced
from torchassim.model.parameters.component import Component, Number


class Initial(Component):
    """x_0 ~ N(mean, covariance), with one `mean` or one per site."""

    mean: Tensor
    spin_up: int | None = 0
    """Intervals to run the model from that draw. None leaves the number to the dynamics."""

    def __init__(self, mean: Number, covariance: Covariance) -> None:
        super().__init__()
        self.add_number("mean", mean, ranks=(0, 1))
        self.covariance = require_covariance("The initial covariance", covariance)

    def on(self, sites: Sites) -> Self:
        """This distribution for a state at `sites`."""
        self.check_length("mean", sites.size)
        return replaced(self, {("covariance",): self.covariance.on(sites)})


class Climatology(Initial):
    """The model's long-run distribution: each member runs freely from N(0, I) for `spin_up` intervals.

    The default is 20 time units for a `Flow`, and otherwise 200 intervals.
    """

    def __init__(self, spin_up: int | None = None) -> None:
        super().__init__(0.0, Diagonal(1.0))
        self.spin_up = None if spin_up is None else require_count("spin_up", spin_up)


class NearTruth(Initial):
    """For twins: the truth starts from climatology, and the filter from N(true start, variance I)."""

    def __init__(self, variance: Number) -> None:
        super().__init__(0.0, Diagonal(variance))


def as_true_start(state: Tensor) -> Tensor:
    """`state`, marked as the start of a twin, so that a filter is not told the truth unless its model asks for it."""
    marked = state.clone()
    vars(marked)["is_true_start"] = True
    return marked


def is_true_start(state: Tensor) -> bool:
    """Whether `state` has that mark, or is part of one that has."""
    return any(getattr(each, "is_true_start", False) for each in (state, state._base))


def as_initial(initial: Initial | str | Mapping[str, Any]) -> Initial:
    """Read the short forms `"climatology"`, `{"near_truth": v}` and `{"mean": m, "covariance": c}`."""
    if isinstance(initial, Initial):
        return initial
    if initial == "climatology":
        return Climatology()
    if isinstance(initial, Mapping) and set(initial) == {"near_truth"}:
        return NearTruth(initial["near_truth"])
    if isinstance(initial, Mapping) and set(initial) == {"mean", "covariance"}:
        return Initial(initial["mean"], initial["covariance"])
    given = f"keys {sorted(initial)}" if isinstance(initial, Mapping) else repr(initial)
    raise ValueError(
        f"initial must be 'climatology', {{near_truth: variance}} or {{mean: ..., covariance: ...}}, not {given}"
    )


def require_covariance(label: str, value: object) -> Covariance:
    """Return `value` if it is a covariance."""
    if not isinstance(value, Covariance):
        raise TypeError(f"{label} must be a covariance, such as Diagonal(variance) or Full(matrix), not {value!r}")
    return value
