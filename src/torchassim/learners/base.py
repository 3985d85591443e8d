"""What a filter asks of every learner, and what it shows them."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from torchassim._runtime.random import Random
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.learners.coordinates import Coordinates
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep

LearnerState = dict[str, Tensor]
"""All that a learner remembers. Every tensor starts with the batch axes."""
S = TypeVar("S", bound=LearnerState)


class Origin(NamedTuple):
    """The initial `members`, the draw from the prior that each was made with, and a way to make more ensembles."""

    draws: Values
    members: Tensor
    candidate_filter: CandidateFilter
    integrates: bool = False
    """Whether this learner's likelihood will have another's unknown integrated out."""


class Statistic(NamedTuple):
    """What candidates carry for an `Integral`: its posterior mean and variance, `(*batch, 1)`, and its value at each
    of the members' draws, `(*batch, draws)`."""

    mean: Tensor
    variance: Tensor
    drawn: Tensor


class Aftermath(NamedTuple):
    """A cycle just after its analysis. A learner may replace `members` and `log_likelihood`."""

    members: Tensor
    log_likelihood: Tensor
    innovation: Innovation
    observed: Observed
    cycle: Cycle
    parameters: Parameters
    time_step: TimeStep
    posteriors: tuple[LearnerState, ...]
    """The states of all the learners, as the analysis used them."""
    previous: Tensor
    """The members before the dynamics."""
    propagated: Ensemble
    prior: Tensor
    """The members after model error."""
    log_weights: Tensor | None
    replay: Callable[[], Random]
    """Gives the draws that the dynamics had."""
    augmented: dict[str, Tensor] = {}  # noqa: RUF012 (never changed in place)
    """This learner's augmented blocks, analysed."""
    statistic: Statistic | None = None
    """For a learner whose unknown has been integrated out of the likelihood."""

    @property
    def central(self) -> Parameters:
        """`parameters` with the mean of each learner's draws in their place."""
        rank = self.parameters.batch_rank
        return self.parameters._replace(drawn={k: v.mean(rank, keepdim=True) for k, v in self.parameters.drawn.items()})


# The names of version 0.1 stay as aliases.
Origin.bank = Origin.candidate_filter  # type: ignore[attr-defined]
Aftermath.moment, Aftermath.forecast = Aftermath.time_step, Aftermath.prior  # type: ignore[attr-defined]
Aftermath.passengers = Aftermath.augmented  # type: ignore[attr-defined]


class Learner(nn.Module, Generic[S]):
    """Keeps the posterior of the `unknowns` that it claims; by default, all that no other learner claims.

    A learner holds only settings. Its methods take a state, a dict of tensors, and return a new one. It learns before
    the analysis in `forward`, or after it in `absorb`. `abilities.py` has what else a learner may offer.
    """

    state_type: type[S] = dict  # type: ignore[assignment]
    coordinates: Coordinates
    """Those of its unknowns, in a filter's own copy."""

    def __init__(self, unknowns: Sequence[str] | None = None) -> None:
        super().__init__()
        if isinstance(unknowns, str):
            raise TypeError(f"unknowns must be a list of names, such as [{unknowns!r}]")
        self.unknowns = None if unknowns is None else tuple(unknowns)

    def initialize(self, origin: Origin, random: Random) -> S:
        """The state before any data."""
        raise NotImplementedError

    def values(self, state: S) -> Values:
        """The values that the members use, with leading shape `(*batch, draws)`."""
        raise NotImplementedError

    def centre(self, state: S) -> Values:
        """One typical value, with leading shape `(*batch, 1)`, for the other learners to condition on."""
        raise NotImplementedError

    def forward(self, state: S, likelihood: Likelihood, random: Random) -> tuple[S, Tensor | None]:
        """Learn from the predictive likelihood. Also returns the log evidence `(*batch,)`, if it has one."""
        return state, None

    def absorb(self, state: S, aftermath: Aftermath, random: Random) -> tuple[S, Aftermath]:
        """Learn from the analysis."""
        return state, aftermath

    def summary(self, state: S) -> dict[str, Tensor]:
        """For each unknown, `(*batch, *shape, 5)`: mean, sd, and the 2.5%, 50% and 97.5% quantiles."""
        raise NotImplementedError

    def cautions(self, state: S) -> list[str]:
        """Reasons to doubt the posterior, each with what to try."""
        return []
