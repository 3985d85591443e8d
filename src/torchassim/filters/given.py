"""Values for a model's unknowns, which the exact filters take in place of learning them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import require_choice
from torchassim.filters.base import SequentialFilter
from torchassim.filters.state import S
from torchassim.model.parameters.expressions import Constant
from torchassim.model.parameters.unknowns import check_value
from torchassim.model.state_space import StateSpaceModel


class FilterAtValues(SequentialFilter[S]):
    """A filter that has `values` for the unknowns `names`. Their leading axes make its `batch`."""

    def __init__(self, model: StateSpaceModel, values: Mapping[str, Any] | None) -> None:
        super().__init__()
        model.bounds.refuse("An exact filter", "Use Filter; or for positive readings of a linear model, `transform`.")
        self.model, self.smoothing = model, None
        self.names = tuple(require_choice("unknown", name, model.unknowns) for name in values or {})
        self.given = nn.ModuleList(Constant(value) for value in (values or {}).values()).to(model.like)
        leads = []
        for name, value in self._given_values().items():
            check_value(model.unknowns[name], value, batched=True)
            leads.append(value.shape[: value.ndim - len(model.unknowns[name].shape)])
        self.batch = tuple(torch.broadcast_shapes(*leads))

    def _given_values(self) -> dict[str, Tensor]:
        """Each as `(*batch, *shape)`."""
        return {name: value({}) for name, value in zip(self.names, self.given, strict=True)}

    def _given(self) -> dict[str, Tensor]:
        """Each as one draw, `(*batch, 1, *shape)`."""
        unknowns = self.model.unknowns
        return {name: value.unsqueeze(-len(unknowns[name].shape) - 1) for name, value in self._given_values().items()}
