"""What a filter asks of a learner."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.coordinates import Coordinates
from torchassim.model.expressions import Values
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count
from torchassim.numerics.random import Random, Stream

LearnerState = dict[str, Tensor]
"""All that a learner remembers. Every tensor starts with the batch axes."""

_PRIOR_DRAWS = 20_000
_PRIOR_POINTS = 64


class Learner(nn.Module):
    """Keeps the posterior of the `unknowns` that it claims; by default, all that no other learner claims.

    A learner holds only settings. Its methods take a `LearnerState` and return a new one.
    """

    coordinates: Coordinates

    def __init__(self, unknowns: Sequence[str] | None = None) -> None:
        super().__init__()
        if isinstance(unknowns, str):
            raise TypeError(f"unknowns must be a list of names, such as [{unknowns!r}]")
        self.unknowns = None if unknowns is None else tuple(unknowns)

    def on(self, cycle: Cycle, names: Sequence[str]) -> Self:
        """A copy that learns `names` in `cycle`. It refuses, with the reason, what it cannot learn."""
        learner = copy.deepcopy(self)
        learner.unknowns = tuple(names)
        learner.coordinates = Coordinates([cycle.model.unknowns[name] for name in names])
        learner.prepare(cycle)
        return learner

    def prepare(self, cycle: Cycle) -> None:
        """Check the pairing, and settle any setting that depends on the model."""

    def initialize(self, prior_draws: Values, members: Tensor, random: Random) -> LearnerState:
        """The state before any data, given the initial `members` and the draw that each was made with."""
        raise NotImplementedError

    def values(self, state: LearnerState) -> Values:
        """The values that the members use, with leading shape `(*batch, draws)`."""
        raise NotImplementedError

    def centre(self, state: LearnerState) -> Values:
        """One typical value, with leading shape `(*batch, 1)`, for the other learners to condition on."""
        raise NotImplementedError

    def forward(
        self, state: LearnerState, likelihood: Likelihood, random: Random
    ) -> tuple[LearnerState, Tensor | None]:
        """Learn from the predictive likelihood. Also returns the log evidence `(*batch,)`, if it has one."""
        return state, None

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        """For each unknown, `(*batch, *shape, 5)`: mean, sd, and the 2.5%, 50% and 97.5% quantiles."""
        raise NotImplementedError

    def cautions(self, state: LearnerState) -> list[str]:
        """Reasons to doubt the posterior, each with what to try."""
        return []


class LikelihoodLearner(Learner):
    """A learner that multiplies its posterior by each cycle's predictive likelihood, and draws from it.

    `draws` is how many distinct values the members share; each costs a factorisation. By default every
    member has its own.
    """

    prior_points: Tensor
    """A few fixed draws from the prior, `(points, size)`."""
    prior_quantiles: Tensor
    """The prior's 0.1%, 16%, 50%, 84% and 99.9% points in each coordinate, `(5, size)`."""

    def __init__(self, unknowns: Sequence[str] | None = None, draws: int | None = None) -> None:
        super().__init__(unknowns)
        self.draws = None if draws is None else require_count("draws", draws)

    def prepare(self, cycle: Cycle) -> None:
        label, unknowns = type(self).__name__, self.coordinates.unknowns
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
                    "one forecast. Give it a value."
                )
            if unknown.name not in cycle.observed_unknowns | parents:
                raise ValueError(
                    f"{label} cannot learn {unknown.name}: it is only in the initial distribution, which all "
                    "candidate values share. Give it a value."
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

    def first_draws(self, prior_draws: Values) -> Tensor:
        """`draws` of the members' prior draws, `(*batch, draws, size)`."""
        return self.coordinates.encode(prior_draws)[..., : self.draws, :].clone()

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
