"""Unknowns as extra components of the state."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchassim.analysis.inflation import scale_anomalies
from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin, Prelude
from torchassim.learners.summaries import summarise_sample
from torchassim.model.expressions import Values
from torchassim.numerics.checks import abridge, require_between, require_choice, require_flag
from torchassim.numerics.matrices import centre
from torchassim.numerics.random import Random
from torchassim.numerics.resampling import effective_size, equal_log_weights

_DECOYS = 16
_FEWEST_DISTINCT = 30
_MOST_WIDENING = 1.5


class Augmentation(Learner):
    """Each member carries its own values z_i, in unconstrained coordinates, and the analysis updates them.

    z_i <- z_i + cov(z, h(x)) S^-1 (y + v_i - h(x_i)), with no taper on that covariance. So it learns what moves
    the forecast, such as a forcing or a bias, and not variances or correlation lengths. With `SIR` the
    values are resampled with their particles instead, which works for any unknown.
    Source: Anderson (2001); Stroud and Bengtsson (2007), section 4b.

    Args:
        unknowns: The names to learn; by default, all that no other learner claims.
        noise: Before the cycle that ends at time t, z gets artificial noise of variance `noise * t^-decay` per
            interval, which keeps the values from collapsing. One number, or one by name.
        decay: See `noise`.
        debias: Chance correlations narrow the values a little at every analysis, until they are overconfident.
            This measures that loss on columns of pure noise, which ride through the same analysis, and undoes it.
    """

    carries = True
    variances: Tensor

    def __init__(
        self,
        unknowns: Sequence[str] | None = None,
        noise: float | Mapping[str, float] = 0.0,
        decay: float = 0.0,
        debias: bool = True,
    ) -> None:
        super().__init__(unknowns)
        self.noise = dict(noise) if isinstance(noise, Mapping) else noise
        self.decay = decay
        self.debias = require_flag("debias", debias)
        for value in (decay, *(noise.values() if isinstance(noise, Mapping) else [noise])):
            require_between("Augmentation's noise or decay", value, 0, math.inf)

    def prepare(self, cycle: Cycle) -> None:
        cycle.require_passengers(type(self).__name__)
        self._is_weighted = cycle.analysis.is_weighted
        self.debias = self.debias and not self._is_weighted
        names, slots = self.unknowns or (), cycle.model.slots
        by_name = self.noise if isinstance(self.noise, dict) else dict.fromkeys(names, self.noise)
        for name in by_name:
            require_choice("unknown of this Augmentation", name, names)
        variances = [by_name.get(owner.name, 0.0) for owner in self.coordinates.owners]
        self.register_buffer("variances", cycle.model.like.new_tensor(variances), persistent=False)
        moving = slots["dynamics"].names | slots["operator"].names
        self._uncorrelated = [
            name for name in names if name in cycle.observed_unknowns - moving and not self._is_weighted
        ]

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        weights = {"log_weights": equal_log_weights(origin.members[..., 0])} if self._is_weighted else {}
        return {"members": self.coordinates.encode(origin.draws), **weights}

    def values(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["members"])

    def centre(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["members"].mean(-2, keepdim=True))

    def evolve(self, state: LearnerState, prelude: Prelude, random: Random) -> tuple[LearnerState, Prelude]:
        if self.debias:
            state = state | {"decoys": centre(random.normal((*state["members"].shape[:-1], _DECOYS)))[1]}
        if not self.noise:
            return state, prelude
        sd = torch.sqrt(self.variances * (prelude.moment.elapsed * max(prelude.moment.end, 1) ** -self.decay))
        return state | {"members": state["members"] + sd * centre(random.normal(state["members"].shape))[1]}, prelude

    def passengers(self, state: LearnerState, propagated: Tensor) -> dict[str, Passenger]:
        return {name: Passenger(state[name]) for name in ("members", "decoys") if name in state}

    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        weights = {} if aftermath.log_weights is None else {"log_weights": aftermath.log_weights}
        members = aftermath.passengers["members"]
        if self.debias:
            before, after = (
                centre(each["decoys"])[1].square().sum((-2, -1), keepdim=True) for each in (state, aftermath.passengers)
            )
            members = scale_anomalies(members, (before / after).sqrt().clamp_max(_MOST_WIDENING))
        return {"members": members, **weights}, aftermath

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        table = summarise_sample(self.coordinates.natural(state["members"]), state.get("log_weights"))
        return self.coordinates.split(table, -2)

    def cautions(self, state: LearnerState) -> list[str]:
        if self._uncorrelated:
            return [
                f"Augmentation cannot learn {abridge(self._uncorrelated)}: a covariance's parameters are uncorrelated "
                "with the observations, so their values only wander. Use Laplace, Grid or ConjugateScale for them."
            ]
        runs = state["members"][..., 0].flatten(0, -2) if state["members"].ndim > 2 else state["members"][None, :, 0]
        distinct = min(float(effective_size(run.unique(return_counts=True)[1].log())) for run in runs)
        if distinct < min(_FEWEST_DISTINCT, runs.shape[-1] / 4):
            return [
                f"Resampling has in effect left {distinct:.0f} distinct values of {abridge(self.unknowns or ())}, "
                "so their intervals mean nothing. Use LiuWest, SIR's jitter, or more members."
            ]
        return []
