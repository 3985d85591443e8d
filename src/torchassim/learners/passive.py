"""Members of a filter's team that learn no unknown: fixed values, and the recent past."""

import torch
from torch import Tensor

from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin
from torchassim.model.expressions import Values
from torchassim.numerics.random import Random


class Given(Learner):
    """Holds each run of a batch at its own `values`, of shape `(*batch, *unknown.shape)`."""

    learns = False

    def __init__(self, values: Values) -> None:
        super().__init__(list(values))
        self._given = dict(values)

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        return {
            name: value.to(origin.members).unsqueeze(origin.members.ndim - 2) for name, value in self._given.items()
        }

    def values(self, state: LearnerState) -> Values:
        return state

    def centre(self, state: LearnerState) -> Values:
        return state

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        return {}


class RecentPast(Learner):
    """The members of the last `lag` cycles, oldest first, which every analysis updates along with the state."""

    learns = False

    def __init__(self, lag: int) -> None:
        super().__init__(())
        self.lag = lag

    def prepare(self, cycle: Cycle) -> None:
        cycle.require_passengers("A smoother")

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        return {"past": torch.cat([origin.members] * (self.lag + 1), -1)}

    def values(self, state: LearnerState) -> Values:
        return {}

    def centre(self, state: LearnerState) -> Values:
        return {}

    def passengers(self, state: LearnerState, propagated: Tensor) -> dict[str, Passenger]:
        return {"past": Passenger(state["past"][..., propagated.shape[-1] :], located=True)}

    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        return {"past": torch.cat([aftermath.passengers["past"], aftermath.members], -1)}, aftermath

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        return {}
