"""Unknowns as extra components of the state."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.learners.base import Aftermath, Learner, LearnerState
from torchassim.learners.summaries import summarise_sample
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.numerics.checks import abridge, require_choice
from torchassim.numerics.matrices import centre
from torchassim.numerics.random import Random


class Augmentation(Learner):
    """Each member carries its own values z_i, in unconstrained coordinates, and the analysis updates them.

    z_i <- z_i + cov(z, h(x)) S^-1 (y + v_i - h(x_i)), with no taper on that covariance. So it learns what moves
    the forecast, such as a forcing or a bias, and not variances or correlation lengths.
    Source: Anderson (2001); Stroud and Bengtsson (2007), section 4b.

    Args:
        unknowns: The names to learn; by default, all that no other learner claims.
        noise: Before the cycle that ends at time t, z gets artificial noise of variance `noise * t^-decay` per
            interval, which keeps the values from collapsing. One number, or one by name.
        decay: See `noise`.
    """

    carries = True
    variances: Tensor

    def __init__(
        self, unknowns: Sequence[str] | None = None, noise: float | Mapping[str, float] = 0.0, decay: float = 0.0
    ) -> None:
        super().__init__(unknowns)
        self.noise = dict(noise) if isinstance(noise, Mapping) else noise
        self.decay = decay
        for value in (decay, *(noise.values() if isinstance(noise, Mapping) else [noise])):
            if not 0 <= value < math.inf:
                raise ValueError(f"Augmentation: noise and decay must be zero or positive, not {value}")

    def prepare(self, cycle: Cycle) -> None:
        names, slots = self.unknowns or (), cycle.model.slots
        by_name = self.noise if isinstance(self.noise, dict) else dict.fromkeys(names, self.noise)
        for name in by_name:
            require_choice("unknown of this Augmentation", name, names)
        variances = [by_name.get(owner.name, 0.0) for owner in self.coordinates.owners]
        self.register_buffer("variances", cycle.model.like.new_tensor(variances), persistent=False)
        moving = slots["dynamics"].names | slots["operator"].names
        self._uncorrelated = [name for name in names if name in cycle.covariance_unknowns - moving]

    def initialize(self, prior_draws: Values, members: Tensor, random: Random) -> LearnerState:
        return {"members": self.coordinates.encode(prior_draws)}

    def values(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["members"])

    def centre(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["members"].mean(-2, keepdim=True))

    def evolve(self, state: LearnerState, moment: Moment, random: Random) -> LearnerState:
        if not self.noise:
            return state
        sd = torch.sqrt(self.variances * (moment.elapsed * max(moment.end, 1) ** -self.decay))
        return {"members": state["members"] + sd * centre(random.normal(state["members"].shape))[1]}

    def passenger(self, state: LearnerState, previous: Tensor, propagated: Tensor) -> Passenger:
        return Passenger(state["members"])

    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        assert aftermath.passenger is not None
        return {"members": aftermath.passenger}, aftermath

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        return self.coordinates.split(summarise_sample(self.coordinates.natural(state["members"])), -2)

    def cautions(self, state: LearnerState) -> list[str]:
        if not self._uncorrelated:
            return []
        return [
            f"Augmentation cannot learn {abridge(self._uncorrelated)}: a covariance's parameters are uncorrelated "
            "with the observations, so their values only wander. Use Laplace, Grid or ConjugateScale for them."
        ]
