"""Observing the present of a state that also holds its past."""

import torch
from torch import Tensor

from torchassim.model.geometry.sites import Sites
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.observation.operators import Operator, Selection, Tangent, placed_operator


def placed_on_present(operator: Operator, sites: Sites) -> Operator:
    """`operator` for the present of a state at `sites`. That comes first, so an index into it is one into the whole."""
    placed = placed_operator(operator, sites.present)
    if sites.present is not sites and isinstance(placed, Selection) and placed.index is None:
        placed.index = torch.arange(sites.present.size, device=sites.coordinates.device)
    return placed


def for_whole_state(operator: Operator, sites: Sites) -> Operator:
    """One that was `placed_on_present`, as a function of the whole state."""
    if sites.present is sites or type(operator) in (Selection, Interpolation):
        return operator
    return _OfPresent(operator, sites.present.size)


class _OfPresent(Operator):
    def __init__(self, operator: Operator, size: int) -> None:
        super().__init__()
        self.operator, self.size, self.sites, self.is_linear = operator, size, operator.sites, operator.is_linear

    def forward(self, state: Tensor) -> Tensor:
        readings: Tensor = self.operator(state[..., : self.size])
        return readings

    def tangent(self, state: Tensor) -> Tangent:
        own = self.operator.tangent(state[..., : self.size])
        if own.matrix is not None:
            return Tangent(matrix=torch.nn.functional.pad(own.matrix, (0, state.shape[-1] - self.size)))
        is_identity = own.selection is None and own.stencil is None
        return Tangent(selection=torch.arange(self.size, device=state.device)) if is_identity else own
