"""What a filter asks of a learner."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from torch import Tensor, nn

from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.bank import Bank
from torchassim.cycle.ensemble import Cycle, Ensemble, Passenger
from torchassim.cycle.likelihood import Integral, Likelihood
from torchassim.cycle.parameters import Parameters
from torchassim.learners.coordinates import Coordinates
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.checks import abridge
from torchassim.numerics.random import Random

LearnerState = dict[str, Tensor]
"""All that a learner remembers. Every tensor starts with the batch axes."""


class Origin(NamedTuple):
    """The initial `members`, the draw from the prior that each was made with, and a way to make more ensembles."""

    draws: Values
    members: Tensor
    bank: Bank


class Prelude(NamedTuple):
    """A cycle just before its forecast. A learner may replace `ensemble`."""

    ensemble: Ensemble
    observed: Observed
    cycle: Cycle
    moment: Moment


class Aftermath(NamedTuple):
    """A cycle just after its analysis. A learner may replace `members` and `log_likelihood`."""

    members: Tensor
    log_likelihood: Tensor
    innovation: Innovation
    observed: Observed
    cycle: Cycle
    parameters: Parameters
    moment: Moment
    posteriors: tuple[LearnerState, ...]
    """The states of all the learners, as the analysis used them."""
    previous: Tensor
    """The members before the dynamics."""
    propagated: Ensemble
    forecast: Tensor
    """The members after model error."""
    log_weights: Tensor | None
    replay: Callable[[], Random]
    """Gives the draws that the dynamics had."""
    passengers: dict[str, Tensor] = {}  # noqa: RUF012 (never changed in place)
    """This learner's passengers, analysed."""

    @property
    def central(self) -> Parameters:
        """`parameters` with the mean of each learner's draws in their place."""
        rank = self.parameters.batch_rank
        return self.parameters._replace(drawn={k: v.mean(rank, keepdim=True) for k, v in self.parameters.drawn.items()})


class Learner(nn.Module):
    """Keeps the posterior of the `unknowns` that it claims; by default, all that no other learner claims.

    A learner holds only settings. Its methods take a `LearnerState` and return a new one. Each cycle
    calls `evolve`, `standardise`, `forward`, `passengers` and `absorb`, in that order; most learners need few.
    """

    coordinates: Coordinates
    learns = True
    replaces_members = False
    carries = False
    """Whether its values are part of each member, and not draws that the analysis conditions on."""
    weighs = False
    """Whether it learns from the predictive likelihood, in `forward`."""

    def __init__(self, unknowns: Sequence[str] | None = None) -> None:
        super().__init__()
        if isinstance(unknowns, str):
            raise TypeError(f"unknowns must be a list of names, such as [{unknowns!r}]")
        self.unknowns = None if unknowns is None else tuple(unknowns)

    def adapt(self, model: StateSpaceModel) -> tuple[StateSpaceModel, Sequence[str] | None]:
        """The model to filter with, and the names that it claims. A learner without priors adds its unknowns here."""
        return model, self.unknowns

    def on(self, cycle: Cycle, names: Sequence[str]) -> Self:
        """A copy that learns `names` in `cycle`. It refuses, with the reason, what it cannot learn."""
        learner = self.claiming(cycle.model, names)
        learner.prepare(cycle)
        return learner

    def claiming(self, model: StateSpaceModel, names: Sequence[str]) -> Self:
        """A copy with the coordinates of `names`."""
        learner = copy.deepcopy(self)
        learner.unknowns = tuple(names)
        learner.coordinates = Coordinates([model.unknowns[name] for name in names])
        return learner

    def prepare(self, cycle: Cycle) -> None:
        """Check the pairing, and settle any setting that depends on the model."""

    def meet(self, team: Sequence["Learner"]) -> None:
        """Arrange any cooperation with the filter's other learners."""

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        """The state before any data."""
        raise NotImplementedError

    def values(self, state: LearnerState) -> Values:
        """The values that the members use, with leading shape `(*batch, draws)`."""
        raise NotImplementedError

    def member_values(self, state: LearnerState, members: int, random: Random) -> Values:
        """Values for the members to keep through a forecast: one each, or one for all."""
        return self.values(state)

    def wander(self, values: Values, random: Random) -> Values:
        """Those of the members' `values` that change over an interval of a forecast."""
        return {}

    def describe(self) -> str:
        """What it learns and how, for a run's summary."""
        return f"{type(self).__name__} learns {abridge(self.unknowns or ())}"

    def centre(self, state: LearnerState) -> Values:
        """One typical value, with leading shape `(*batch, 1)`, for the other learners to condition on."""
        raise NotImplementedError

    def evolve(self, state: LearnerState, prelude: Prelude, random: Random) -> tuple[LearnerState, Prelude]:
        """Move the values on before the forecast."""
        return state, prelude

    def standardise(self, state: LearnerState, members: Tensor) -> Tensor:
        """The propagated members as they would be under `values`, if they were made under others."""
        return members

    def integral(self, state: LearnerState) -> Integral | None:
        """How to integrate its unknown out of another learner's likelihood, if it can."""
        return None

    def forward(
        self, state: LearnerState, likelihood: Likelihood, random: Random
    ) -> tuple[LearnerState, Tensor | None]:
        """Learn from the predictive likelihood. Also returns the log evidence `(*batch,)`, if it has one."""
        return state, None

    def passengers(self, state: LearnerState, propagated: Tensor) -> dict[str, Passenger]:
        """More columns for the analysis to update."""
        return {}

    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        """Learn from the analysis."""
        return state, aftermath

    def essentials(self, state: LearnerState) -> LearnerState:
        """`state` without the bulky parts that `values` and `summary` do not read."""
        return state

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        """For each unknown, `(*batch, *shape, 5)`: mean, sd, and the 2.5%, 50% and 97.5% quantiles."""
        raise NotImplementedError

    def cautions(self, state: LearnerState) -> list[str]:
        """Reasons to doubt the posterior, each with what to try."""
        return []
