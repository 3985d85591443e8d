"""The sites of a state that holds its own past."""

import torch
from torch import Tensor

from torchassim.model.geometry.sites import Sites


def with_history(present: Sites, history: int) -> Sites:
    """The `present` sites, and then the same again for each earlier state, newest first.

    A filter sees one larger state, so an observation corrects the past through the ensemble, under the same taper.
    """
    if history == 1:
        return present
    sites = present.subset(list(range(present.size)) * history)
    own = torch.zeros(present.size, dtype=torch.long) if present.variable_index is None else present.variable_index
    sites.variable_index = torch.cat([own + lag * (own.max() + 1) for lag in range(history)]).to(
        sites.coordinates.device
    )
    sites.add_module("_present", present)
    return sites


def held_steady(state: Tensor, sites: Sites) -> Tensor:
    """`state`, `(..., present sites)`, as a whole one whose past was the same. Any other is left as it is."""
    size = sites.present.size
    return state.tile(sites.size // size) if state.shape[-1:] == (size,) != (sites.size,) else state
