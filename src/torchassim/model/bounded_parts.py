"""Whether the parts of a model fit its bounds, and its operator where there are angles."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchassim._runtime.host import has_values
from torchassim.model.bounds import Bounds
from torchassim.model.initial import Initial, Stationary
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.observation.operators import Operator, Selection, Tangent
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.angles import Circle

if TYPE_CHECKING:
    from torchassim.model.state_space import StateSpaceModel

_WIDEST = 25.0  # a variance of logarithms at which the draws span eight orders of magnitude


def require_fitting_bounds(model: "StateSpaceModel") -> None:
    """Refuse a model whose other parts would ignore its bounds, or be misread under them."""
    if not (bounds := model.bounds):
        return
    if model.regression is not None:
        bounds.refuse("A regression", "Put its terms into the operator, with priors, as MatrixOperator's offset.")
    if isinstance(model.initial, Stationary):
        bounds.refuse("initial: stationary", "Use 'climatology', which runs the bounded model.")
    reads_state = type(model.operator) in (Selection, Interpolation)
    stated = bounds.arguments()["observed_angles"]
    if model.transform is not None and (reads_state or stated):
        raise ValueError(
            "With a `transform`, the operator's values are on the transformed scale, but `bounds` and angles are in "
            "physical units. Leave out one; or for a state in physical units, give an operator such as torch.log."
        )
    if bounds.has_angles and not reads_state and stated is None:
        raise ValueError(
            f"The state has angles, and a {type(model.operator).__name__} does not say which readings are angles too. "
            "Give the model observed_angles, such as {0: Angle(360)}, or {} if there are none."
        )
    if stated and isinstance(model.operator, Interpolation):
        raise ValueError("Interpolation reads an angle where the state has one. Use `bounds`, not observed_angles.")
    if has_values(model.like):
        _require_fitting_numbers(model)


@torch.no_grad()
def _require_fitting_numbers(model: "StateSpaceModel") -> None:
    bounds, size, covariances = model.bounds, model.sites.present.size, {}
    if not model.slots["initial"].names:
        initial = model.part("initial", {})
        covariances["The initial covariance"] = initial.covariance
        if type(initial) is Initial:
            bounds.check("The initial mean", initial.mean.expand(size))
    if model.model_error is not None and not model.slots["model_error"].names:
        covariances["model_error"] = model.part("model_error", {})
    for label, covariance in covariances.items() if bounds.has_curves else ():
        if (widest := float((covariance().diagonal() * bounds.is_curved(size)).max())) > _WIDEST:
            raise ValueError(
                f"{label} has a variance of {widest:.3g} at a bounded component, where it is that of a logarithm or a "
                "logit: 0.01 is an error of about 10%. State it on that scale; or use clamp=True, for physical units."
            )


class OfAngles(Operator):
    """An `operator` for a state with `angles` on any turn. Its readings lie on `circle`, on no particular turn."""

    def __init__(self, operator: Operator, angles: Circle | None, circle: Circle | None) -> None:
        super().__init__()
        self.operator, self.sites, self.is_linear = operator, operator.sites, operator.is_linear
        self.angles, self.circle = angles, circle

    def forward(self, state: Tensor) -> Tensor:
        if self.circle is not None and isinstance(self.operator, Interpolation):
            own = state.index_select(-1, _nearest_cells(self.operator))
            readings = own
            for index, weights in zip(self.operator.index.unbind(-1), self.operator.weights.unbind(-1), strict=True):
                readings = readings + weights * self.circle.short(state.index_select(-1, index) - own)
            return readings
        found: Tensor = self.operator(self._wrapped(state))
        return found

    def tangent(self, state: Tensor) -> Tangent:
        return self.operator.tangent(self._wrapped(state))

    def _wrapped(self, state: Tensor) -> Tensor:
        return state if self.angles is None else self.angles.wrapped(state)


def with_angles(operator: Operator, bounds: Bounds, size: int) -> Operator:
    """`operator`, made fit for any angles in a state of `size` components, or among its readings."""
    if not bounds.has_angles and bounds.reading_table is None:
        return operator
    angles, circle = bounds.circle(size), None
    if angles is not None and type(operator) is Selection:
        circle = angles if operator.index is None else angles.of(operator.index)
    elif angles is not None and type(operator) is Interpolation:
        circle = angles.of(_nearest_cells(operator))
    if (stated := bounds.reading_table) is not None:
        circle = Circle(*(stated if circle is None else torch.where(stated[0] > 0, stated, torch.stack(circle))))
    return OfAngles(operator, angles, circle)


def circle_of(operator: Operator) -> Circle | None:
    """The angles among the readings of a model's `observation_operator`, if there may be any."""
    return operator.circle if isinstance(operator, OfAngles) else None


def short_way(operator: Operator, differences: Tensor) -> Tensor:
    """`differences` between readings of a model's `observation_operator`, with those of angles the short way round."""
    return differences if (circle := circle_of(operator)) is None else circle.short(differences)


def wrapped_readings(model: "StateSpaceModel", readings: Tensor, values: Values, time_step: TimeStep) -> Tensor:
    """`readings` at `time_step`, with each angle in its range."""
    circle = circle_of(model.observation_operator(values, time_step)) if model.bounds else None
    return readings if circle is None else circle.wrapped(readings)


def _nearest_cells(operator: Interpolation) -> Tensor:
    return operator.index.gather(-1, operator.weights.argmax(-1, keepdim=True)).squeeze(-1)
