"""The ensemble filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from torchassim.analysis.base import Analysis
from torchassim.analysis.inflation import Multiplicative
from torchassim.analysis.innovation import Observed
from torchassim.analysis.stochastic import Stochastic
from torchassim.analysis.tapers import Taper
from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.likelihood import Likelihood
from torchassim.cycle.parameters import Parameters
from torchassim.filters.base import SequentialFilter, Step, as_batch
from torchassim.learners.base import Learner, LearnerState
from torchassim.learners.claims import assign_unknowns
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel, draw_errors
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count
from torchassim.numerics.groups import by_draw, count_draws
from torchassim.numerics.marginals import SampleMarginals
from torchassim.numerics.random import Random, Stream
from torchassim.numerics.trees import map_tensors


class FilterState(NamedTuple):
    """All that changes from cycle to cycle. The random state is `seed` and `cycle`."""

    members: Tensor
    """`(*batch, members, state)`."""
    learners: tuple[LearnerState, ...]
    seed: int
    cycle: int = 0
    """The number of cycles done."""
    time: float = 0.0
    """Intervals since the initial state."""

    @property
    def ensemble(self) -> Tensor:
        return self.members

    @property
    def mean(self) -> Tensor:
        """The ensemble mean, `(*batch, state)`."""
        return self.members.mean(-2)

    def detach(self) -> "FilterState":
        """The same state, cut off from the autograd graph."""
        return map_tensors(Tensor.detach, self)


class Filter(SequentialFilter[FilterState]):
    """An ensemble filter that learns the model's unknowns as it goes.

    Source: Stroud, Katzfuss and Wikle (2016), Algorithm 1.

    Args:
        model: The state-space model.
        members: The size of the ensemble.
        analysis: The update; `Stochastic()` by default.
        taper: Damps the sample covariance with distance.
        inflation: A factor on the anomalies of the propagated members.
        learners: Between them, they must claim each unknown exactly once.
    """

    state_type = FilterState

    def __init__(
        self,
        model: StateSpaceModel,
        members: int,
        analysis: Analysis | None = None,
        taper: Taper | None = None,
        inflation: float | Tensor | Multiplicative | None = None,
        learners: Sequence[Learner] = (),
    ) -> None:
        super().__init__()
        if inflation is not None and not isinstance(inflation, Multiplicative):
            inflation = Multiplicative(inflation)
        self.model = model
        self.members = require_count("members", members, minimum=2)
        self.cycle = Cycle(model, self.members, Stochastic() if analysis is None else analysis, taper, inflation)
        self.cycle.to(model.like)
        self._learners = tuple(assign_unknowns(learners, self.cycle))
        self.learners = nn.ModuleList(self._learners)

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> FilterState:
        lead = (*as_batch(batch), self.members)
        random = Random(seed, stream=Stream.INITIAL, like=self.model.like)
        draws = sample_prior(self.model.unknowns.values(), lead, random)
        members = self.model.sample_initial(lead, draws, random, start)
        return FilterState(
            members, tuple(each.initialize(draws, members, random) for each in self._learners), int(seed)
        )

    def advance(self, state: FilterState, observed: Observed, moment: Moment) -> tuple[FilterState, Step]:
        cycle, rank, posteriors = self.cycle, state.members.ndim - 2, list(state.learners)
        random = Random(state.seed, state.cycle, Stream.CYCLE, like=state.members)
        learning = Random(state.seed, state.cycle, Stream.LEARNERS, like=state.members)

        # 1. Propagate the members and inflate.
        propagated = cycle.propagate(state.members, self._parameters_of(posteriors, rank), moment, random)

        # 2. Update the posteriors from the predictive likelihood, and draw values for the members.
        evidence = None
        for index, learner in enumerate(self._learners):
            likelihood = Likelihood(cycle, propagated, observed, moment, self._centres(posteriors, rank))
            posteriors[index], found = learner(posteriors[index], likelihood, learning)
            evidence = found if evidence is None else evidence

        # 3 and 4. Add model error and analyse.
        update = cycle.update(propagated, observed, self._parameters_of(posteriors, rank), moment, random)

        step = Step(_log_likelihood(update.innovation.log_likelihood, evidence), update.innovation, propagated)
        return FilterState(update.members, tuple(posteriors), state.seed, state.cycle + 1, moment.end), step

    def _parameters_of(self, posteriors: Sequence[LearnerState], batch_rank: int) -> Parameters:
        pairs = zip(self._learners, posteriors, strict=True)
        return Parameters({name: v for each, state in pairs for name, v in each.values(state).items()}, batch_rank)

    def _centres(self, posteriors: Sequence[LearnerState], batch_rank: int) -> Parameters:
        pairs = zip(self._learners, posteriors, strict=True)
        return Parameters({name: v for each, state in pairs for name, v in each.centre(state).items()}, batch_rank)

    def values(self, state: FilterState) -> Values:
        parameters = self._parameters_of(state.learners, state.members.ndim - 2)
        return parameters.aligned(parameters.drawn)

    def marginals(self, state: FilterState) -> SampleMarginals:
        return SampleMarginals(state.members)

    def predictive(self, state: FilterState, y: Tensor) -> SampleMarginals:
        parameters, moment = (
            self._parameters_of(state.learners, state.members.ndim - 2),
            Moment(state.time - 1),
        )
        covariance = self.model.observation_covariance(self.values(state), moment)
        predicted = self.cycle.observer(parameters, moment).own(state.members)
        errors = draw_errors(covariance, predicted.shape, Random(state.seed, state.cycle, Stream.SCORES, like=y))
        # Correlated errors are partly known from those that the assimilated sites reveal.
        observed = Observed.of(y)
        seen = observed.restrict(covariance)
        surprise = observed.mask(observed.values - predicted - errors)
        draws = count_draws(covariance.diagonal(), 1)
        return SampleMarginals(predicted + errors + by_draw(lambda r: covariance.times(seen.solve(r)), surprise, draws))

    def summary(self, state: FilterState) -> dict[str, Tensor]:
        pairs = zip(self._learners, state.learners, strict=True)
        return {name: table for each, posterior in pairs for name, table in each.summary(posterior).items()}

    def cautions(self, state: FilterState) -> list[str]:
        return [
            text
            for each, posterior in zip(self._learners, state.learners, strict=True)
            for text in each.cautions(posterior)
        ]

    def extra_repr(self) -> str:
        return f"members={self.members}"


def _log_likelihood(per_draw: Tensor, evidence: Tensor | None) -> Tensor:
    if evidence is not None:
        # The draws have seen y, so their likelihoods overstate the evidence. By Fisher's identity their
        # mean still has its gradient.
        surrogate = per_draw.mean(-1)
        return evidence + (surrogate - surrogate.detach())
    if per_draw.shape[-1] == 1:
        return per_draw.squeeze(-1)
    return per_draw.logsumexp(-1) - math.log(per_draw.shape[-1])
