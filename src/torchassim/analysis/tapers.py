"""Compactly supported correlations that damp the sample covariance between distant sites."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchassim.model.binding import replaced
from torchassim.model.component import POSITIVE, Component
from torchassim.model.sites import Sites


class TaperWeights(NamedTuple):
    """A taper between observations and state `(m, n)` and among observations `(m, m)`.

    Where the observations have no position, there is instead `state`, `(n, n)`.
    """

    cross: Tensor | None = None
    among: Tensor | None = None
    state: Tensor | None = None


class Taper(Component):
    """A function of distance that is 1 at 0 and vanishes from twice `half_width`."""

    half_width: Tensor

    def __init__(self, half_width: float | Tensor) -> None:
        super().__init__()
        self.add_number("half_width", half_width, POSITIVE)
        if not isinstance(self.half_width, Tensor):
            raise TypeError("A taper's half_width is a setting of the filter, so it cannot have a prior.")

    def profile(self, r: Tensor) -> Tensor:
        """The taper at `r` half-widths, for r in [0, 2]."""
        raise NotImplementedError

    def forward(self, distance: Tensor) -> Tensor:
        return self.profile((distance / self.half_width).clamp_max(2))

    def on(self, state_sites: Sites, observation_sites: Sites) -> Self:
        """This taper for a state and observations at these sites."""
        state_sites.subset([0]).distances()  # refuses sites without geometry
        # Plain attributes: the sites belong to the model, and follow its device.
        return replaced(self, {("_sites",): (state_sites, observation_sites), ("_memo",): None})

    def weights(self) -> TaperWeights:
        """The dense weights, for analyses that form covariance matrices."""
        return self.memoised(self._weights)

    def _weights(self) -> TaperWeights:
        state, observations = vars(self)["_sites"]
        if observations.has_geometry:
            return TaperWeights(cross=self(observations.distances(state)), among=self(observations.distances()))
        return TaperWeights(state=self(state.distances()))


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
