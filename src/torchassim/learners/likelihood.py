"""What the learners that weigh candidate values by their likelihood have in common."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.cycle.ensemble import Cycle
from torchassim.learners.base import Learner, LearnerState
from torchassim.model.expressions import Values
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count
from torchassim.numerics.random import Random, Stream

_PRIOR_DRAWS = 20_000
_PRIOR_POINTS = 64


class LikelihoodLearner(Learner):
    """A learner that multiplies its posterior by each cycle's predictive likelihood, and draws from it.

    `draws` is how many distinct values the members share; each costs a factorisation. By default every
    member has its own.
    """

    weighs = True
    integrates = False
    """Whether its candidates carry a statistic for `Likelihood.integral`. The state then also holds its value at
    each draw, `drawn_statistic`, and its posterior mean and variance, `statistic_moments`."""
    prior_points: Tensor
    """A few fixed draws from the prior, `(points, size)`."""
    prior_quantiles: Tensor
    """The prior's 0.1%, 16%, 50%, 84% and 99.9% points in each coordinate, `(5, size)`."""

    def __init__(self, unknowns: Sequence[str] | None = None, draws: int | None = None) -> None:
        super().__init__(unknowns)
        self.draws = None if draws is None else require_count("draws", draws)

    def prepare(self, cycle: Cycle) -> None:
        label, unknowns = type(self).__name__, self.coordinates.unknowns
        cycle.require_kalman(label)
        self.draws = self.draws or cycle.members
        if cycle.members % self.draws:
            raise ValueError(f"{label}: draws ({self.draws}) must divide the number of members ({cycle.members})")
        parents = frozenset().union(*(unknown.parents for unknown in unknowns))
        if strangers := parents - {unknown.name for unknown in unknowns}:
            raise ValueError(f"{label}: a prior depends on {min(strangers)}, so {label} must claim that too.")
        for unknown in unknowns:
            if unknown.name in cycle.model.slots["dynamics"].names:
                raise ValueError(
                    f"{label} cannot learn {unknown.name}: it is in the dynamics, and all candidate values share "
                    "one forecast. Use Augmentation for it."
                )
            if unknown.name not in cycle.observed_unknowns | parents:
                raise ValueError(
                    f"{label} cannot learn {unknown.name}: it is only in the initial distribution, which all "
                    "candidate values share. Use Augmentation for it."
                )
        in_q, in_r = (
            cycle.model.slots[part].names & {u.name for u in unknowns} for part in ("model_error", "observation_error")
        )
        self._confounds = bool(in_q - in_r) and bool(in_r - in_q)
        like = cycle.model.like
        draws = sample_prior(unknowns, (_PRIOR_DRAWS,), Random(0, stream=Stream.SETUP, like=like))
        ranks = [round(level * _PRIOR_DRAWS) for level in (0.001, 0.16, 0.5, 0.84, 0.999)]
        z = self.coordinates.encode(draws).detach()
        ordered = z.sort(0).values
        self.register_buffer("prior_points", z[:_PRIOR_POINTS].clone(), persistent=False)
        self.register_buffer("prior_quantiles", torch.stack([ordered[rank] for rank in ranks]), persistent=False)

    def first_draws(self, prior_draws: Values) -> LearnerState:
        """`draws` of the members' prior draws, `(*batch, draws, size)`, with their statistics."""
        draws = self.coordinates.encode(prior_draws)[..., : self.draws, :].clone()
        if not self.integrates:
            return {"draws": draws}
        moments = draws.new_zeros(*draws.shape[:-2], 2)
        return {"draws": draws, "drawn_statistic": torch.zeros_like(draws[..., 0]), "statistic_moments": moments}

    def values(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["draws"])

    def centre(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["mean"].unsqueeze(-2))

    def cautions(self, state: LearnerState) -> list[str]:
        if not self._confounds:
            return []
        return [
            f"{type(self).__name__} shares one ensemble among all parameter values, so it cannot tell model error "
            "from observation error well: their posteriors may be far off and too narrow. Fix one of them if you can."
        ]
