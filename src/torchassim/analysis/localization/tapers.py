"""Compactly supported correlations that damp the sample covariance between distant sites."""

import math
import warnings
from typing import Protocol, Self, runtime_checkable

import torch
from torch import Tensor

from torchassim._runtime.host import has_values, is_ours
from torchassim.model.geometry.sites import Sites
from torchassim.model.parameters.binding import replaced
from torchassim.model.parameters.component import POSITIVE, Component
from torchassim.model.parameters.trained import Trained
from torchassim.model.probes import trial_copy
from torchassim.model.state_space import StateSpaceModel


@runtime_checkable
class Localised(Protocol):
    """A module with tables of what lies within a taper's reach, which a filter keeps up to date."""

    def reach_to(self, model: StateSpaceModel, reach: float) -> None:
        """Make the tables for this `reach`."""


class Taper(Component):
    """A function of distance that is 1 at 0 and vanishes from twice `half_width`."""

    half_width: Tensor

    def __init__(self, half_width: float | Tensor | Trained) -> None:
        super().__init__()
        self.add_number("half_width", half_width, POSITIVE)
        if not isinstance(self.half_width, Tensor):
            raise TypeError("A taper's half_width is a setting of the filter, so it cannot have a prior.")

    def profile(self, r: Tensor) -> Tensor:
        """The taper at `r` half-widths, for r in [0, 2]."""
        raise NotImplementedError

    def forward(self, distance: Tensor) -> Tensor:
        # The first clamp keeps an infinite distance out of the gradient.
        return self.profile((distance.clamp_max(4 * self.half_width.detach()) / self.half_width).clamp_max(2))

    def on(self, state_sites: Sites, observation_sites: Sites) -> Self:
        """This taper for a state and observations at these sites."""
        state_sites.subset([0]).distances()  # refuses sites without geometry
        # Plain attributes: the sites belong to the model, and follow its device.
        placed = replaced(self, {("_sites",): (state_sites, observation_sites), ("_memo",): {}})
        if not is_ours(self) and has_values(self.half_width):
            _question_profile(placed)
        return placed

    def reach(self) -> float:
        """A distance from which it is zero. While it is trained, this moves in steps, so that tables last."""
        support = 2 * float(self.half_width.detach())
        if not 0 < support < math.inf:
            raise ValueError(f"The taper's half_width has become {support / 2:g}. Train it as Trained(half_width).")
        is_trained = self._parameters or self._modules
        return 2 ** (math.ceil(2 * math.log2(support)) / 2) if is_trained else support

    @property
    def locates_observations(self) -> bool:
        """Whether the observations have positions."""
        return bool(vars(self)["_sites"][1].has_geometry)

    def located_weights(self) -> tuple[Tensor, Tensor]:
        """The taper between observations and state, `(m, n)`, and among observations, `(m, m)`."""
        state, observations = vars(self)["_sites"]
        return self.memoised(lambda: (self(observations.distances(state)), self(observations.distances())))

    def state_weights(self) -> Tensor:
        """The taper among the components of the state, `(n, n)`."""
        return self.memoised(lambda: self.forward(vars(self)["_sites"][0].distances()), label="state")


def _question_profile(taper: Taper) -> None:
    """Only a warning, since the distances between the sites may all avoid the part that is wrong."""
    try:
        with trial_copy(taper) as copied:
            weights = copied(torch.linspace(0, 2, 201).to(taper.half_width) * copied.half_width).double()
    except Exception:  # it may take only the real distances; if not, the run raises the same
        return
    first, last, least, most = map(float, (weights[0], weights[-1], weights.min(), weights.max()))
    if not (least > -1e-5 and most < 1 + 1e-5 and first > 0.999 and last < 0.001):
        warnings.warn(
            f"{type(taper).__name__}.profile goes from {first:.3g} to {last:.3g}, with weights between {least:.3g} and "
            f"{most:.3g}, which distorts the covariances. Make it fall from 1 at r = 0 to 0 at r = 2, and stay between "
            "those two, as 1 - r / 2 does.",
            stacklevel=2,
        )


class GaspariCohn(Taper):
    """The fifth-order piecewise rational taper of Gaspari and Cohn (1999), equation 4.10."""

    def profile(self, r: Tensor) -> Tensor:
        near = 1 + r.square() * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        # The outer branch in factored form, which is exactly zero at r = 2 and never negative.
        outer = r.clamp_min(1)
        far = (2 - outer) ** 4 * (outer.square() + 2 * outer - 1 / 2) / (12 * outer)
        return torch.where(r <= 1, near, far)


class Wendland(Taper):
    """(1 - s)^4 (1 + 4 s) with s = distance / (2 half_width): Wendland's (1995) twice differentiable taper."""

    def profile(self, r: Tensor) -> Tensor:
        return (1 - r / 2) ** 4 * (1 + 2 * r)
