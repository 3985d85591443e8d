"""What a learner may offer beside its seven methods. To have an ability, define its methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.analysis.base import AugmentedBlock
from torchassim.analysis.innovation import Observed
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Integral, LikelihoodStrategy
from torchassim.cycle.parts import Ensemble
from torchassim.cycle.record import Past
from torchassim.learners.base import Statistic
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep


class CycleStart(NamedTuple):
    """A cycle just before its forecast. A learner may replace `ensemble`."""

    ensemble: Ensemble
    observed: Observed
    cycle: Cycle
    time_step: TimeStep


class Evidence(NamedTuple):
    """The `change` of a run's log evidence at its conclusion, and its Monte Carlo `error`, each `(*batch,)`."""

    change: Tensor
    error: Tensor


@runtime_checkable
class Adapts(Protocol):
    def adapt(self, model: StateSpaceModel) -> tuple[StateSpaceModel, Sequence[str]]:
        """For a learner without priors: the model with its unknowns added, and their names."""


@runtime_checkable
class Prepares(Protocol):
    def prepare(self, cycle: Cycle, alone: bool) -> None:
        """Check the pairing and settle settings. It is `alone` if no other learner or smoothing follows the members."""


@runtime_checkable
class Carries(Protocol):
    def evolve(self, state: Any, start: CycleStart, random: Random) -> tuple[Any, CycleStart]:
        """Move on, before the forecast, values that are part of each member and that the analysis updates."""


@runtime_checkable
class Rescales(Protocol):
    def standardise(self, state: Any, members: Tensor) -> Tensor:
        """The propagated members as they would be under `values`, if they were made under others."""

    def integral(self, state: Any) -> Integral:
        """How to integrate the scale out of another learner's likelihood, if it is one number."""


@runtime_checkable
class Weighs(Protocol):
    """A learner that keeps its posterior on candidate values."""

    unknowns: tuple[str, ...] | None
    pooled: bool

    def likelihood_strategy(self) -> LikelihoodStrategy:
        """How its likelihood is to be computed."""

    def can_integrate(self) -> bool:
        """Whether its candidates can carry the statistic of an `Integral`."""

    def statistic(self, state: Any) -> Statistic:
        """That statistic, if they do."""

    def member_values(self, state: Any, members: int, random: Random) -> Values:
        """A value for each member to keep through a forecast."""

    def describe(self) -> str:
        """Its form, for a run's summary."""

    def takes_as_constant(self) -> bool:
        """Whether its posterior is that of unknowns which never change."""

    def conclude(
        self, state: Any, candidate_filter: CandidateFilter, past: Past, cycles: int, burn_in: int
    ) -> tuple[Any, Evidence]:
        """Its best posterior once the record is over, which may cost further passes over it."""


@runtime_checkable
class Augments(Protocol):
    def augment(self, state: Any, propagated: Tensor) -> dict[str, AugmentedBlock]:
        """More columns for the analysis to update. They come back in `aftermath.augmented`."""


@runtime_checkable
class Drifts(Protocol):
    def wander(self, values: Values, random: Random) -> Values:
        """Those of the members' `values` that change over an interval of a forecast."""


@runtime_checkable
class HasRoutine(Protocol):
    def is_routine(self, index: int) -> bool | None:
        """Whether cycle `index` is the same tensor operations as most others, which can then share a compiled graph.

        None if no cycle is. It is a hint, and changes nothing but the speed and the rounding.
        """
