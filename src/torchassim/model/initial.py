"""The distribution of the state one interval before the first observation."""

import operator
from collections.abc import Callable, Mapping, Sequence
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

    def diffuse(self, size: int) -> Sequence[int]:
        """The components that have a flat prior."""
        return ()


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


class Stationary(Initial):
    """The distribution that stable linear dynamics keep: x = M x + b for the mean, and P = M P M' + Q.

    It is `Climatology` in closed form, and follows any unknowns of M and Q. Numbers that vary are taken at time 0.

    Example:
        >>> model = StateSpaceModel(AR1(0.5), Diagonal(1), "stationary", Diagonal(3), sites=1)
        >>> KalmanFilter(model).initialize().covariance
        tensor([[4.]], dtype=torch.float64)
    """

    def __init__(self) -> None:
        super().__init__(0.0, Diagonal(1.0))


class Diffuse(Initial):
    """Nothing is known of the state at the first observation time: N(mean, k I) in the limit of infinite k.

    The exact filter takes that limit exactly. Its log-likelihood is the diffuse one, that of a flat prior of density
    (2 pi)^(-1/2) in each such component. Source: de Jong (1991); Durbin and Koopman (2012), chapter 5.

    Args:
        components: The positions of those that are diffuse; by default all.
        mean: That of the others, one interval before.
        covariance: Theirs likewise, stated for the whole state.

    Example:
        >>> model = StateSpaceModel(AR1(1), Diagonal(2), "diffuse", Diagonal(3), sites=1)
        >>> kalman = KalmanFilter(model)
        >>> round(kalman(kalman.initialize(), [1e6])[0].mean.item())
        1000000
    """

    def __init__(
        self, components: Sequence[int] | None = None, mean: Number = 0.0, covariance: Covariance | None = None
    ) -> None:
        super().__init__(mean, Diagonal(0.0) if covariance is None else covariance)
        if components is not None and covariance is None:
            raise ValueError("Diffuse: give the `covariance` of the other components, or leave `components` out.")
        self.components = None if components is None else tuple(sorted(set(map(operator.index, components))))

    def on(self, sites: Sites) -> Self:
        for place in (place for place in self.components or () if not 0 <= place < sites.size):
            raise ValueError(f"Diffuse: component {place} is outside the state, whose indices end at {sites.size - 1}")
        return super().on(sites)

    def diffuse(self, size: int) -> Sequence[int]:
        return range(size) if self.components is None else self.components


def as_true_start(state: Tensor) -> Tensor:
    """`state`, marked as the start of a twin, so that a filter is not told the truth unless its model asks for it."""
    marked = state.clone()
    vars(marked)["is_true_start"] = True
    return marked


def is_true_start(state: Tensor) -> bool:
    """Whether `state` has that mark, or is part of one that has."""
    return any(getattr(each, "is_true_start", False) for each in (state, state._base))


def as_initial(initial: Initial | str | Mapping[str, Any]) -> Initial:
    """Read the short forms: a word, `{"near_truth": v}` or `{"mean": m, "covariance": c}`."""
    if isinstance(initial, Initial):
        return initial
    words: dict[str, Callable[[], Initial]] = {"climatology": Climatology, "stationary": Stationary, "diffuse": Diffuse}
    if isinstance(initial, str) and initial in words:
        return words[initial]()
    if isinstance(initial, Mapping) and set(initial) == {"near_truth"}:
        return NearTruth(initial["near_truth"])
    if isinstance(initial, Mapping) and set(initial) == {"mean", "covariance"}:
        return Initial(initial["mean"], initial["covariance"])
    given = f"keys {sorted(initial)}" if isinstance(initial, Mapping) else repr(initial)
    raise ValueError(
        "initial must be 'climatology', 'stationary', 'diffuse', {near_truth: variance} or "
        f"{{mean: ..., covariance: ...}}, not {given}"
    )


def require_covariance(label: str, value: object) -> Covariance:
    """Return `value` if it is a covariance."""
    if not isinstance(value, Covariance):
        raise TypeError(f"{label} must be a covariance, such as Diagonal(variance) or Full(matrix), not {value!r}")
    return value
