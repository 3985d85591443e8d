"""The ensemble filter."""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis, Memory
from torchassim.analysis.inflation import Inflation, Multiplicative
from torchassim.analysis.innovation import Observed
from torchassim.analysis.stochastic import Stochastic
from torchassim.analysis.tapers import Localised, Taper
from torchassim.cycle.bank import Bank
from torchassim.cycle.ensemble import Cycle, Ensemble
from torchassim.cycle.mending import without_mending
from torchassim.cycle.parameters import Parameters
from torchassim.filters.base import SequentialFilter, Step, as_batch
from torchassim.filters.faults import NO_SPREAD, FilterError, mending_cautions
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin, Prelude
from torchassim.learners.claims import adapt_model
from torchassim.learners.team import Team
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.trained import Trained
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count, require_flag, require_instance
from torchassim.numerics.groups import by_draw, count_draws
from torchassim.numerics.host import free_to_read, has_values
from torchassim.numerics.marginals import Marginals, SampleMarginals
from torchassim.numerics.matrices import DiagonalMatrix
from torchassim.numerics.random import Random, Stream
from torchassim.numerics.trees import map_tensors

InflationSetting = float | Tensor | Trained | Inflation | Sequence[float | Trained | Inflation] | None


class FilterState(NamedTuple):
    """All that changes from cycle to cycle. The random state is `seed` and `cycle`."""

    members: Tensor
    """`(*batch, members, state)`."""
    log_weights: Tensor | None
    """`(*batch, members)` for a particle filter, else None."""
    memory: Memory
    """What the cycle itself carries, such as an adaptive inflation factor."""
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
        return SampleMarginals(self.members, self.log_weights).mean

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
        inflation: A factor on the anomalies of the propagated members, or one or more `Inflation` modules.
        learners: Between them, they must claim each unknown exactly once.
        replace_failed: Replace members that blow up, instead of raising `FilterError`, as long as most do not.
    """

    state_type = FilterState

    def __init__(
        self,
        model: StateSpaceModel,
        members: int,
        analysis: Analysis | None = None,
        taper: Taper | None = None,
        inflation: InflationSetting = None,
        learners: Sequence[Learner] = (),
        replace_failed: bool = False,
    ) -> None:
        super().__init__()
        require_instance("model", model, StateSpaceModel, "StateSpaceModel(...)")
        require_instance("analysis", analysis, Analysis | None, "Stochastic()")
        require_instance("taper", taper, Taper | None, "GaspariCohn(half_width)")
        require_instance("learners", learners, Sequence, "[Laplace()]")
        model, claims = adapt_model(model, learners)
        self.model = model
        self.members = require_count("members", members, minimum=2)
        analysis = Stochastic() if analysis is None else analysis
        self.cycle = Cycle(
            model,
            self.members,
            analysis,
            taper,
            _as_inflation(inflation),
            require_flag("replace_failed", replace_failed),
        ).to(model.like)
        self.learners = Team(claims, self.cycle)
        self._localised = tuple(module for module in self.modules() if isinstance(module, Localised))
        self._reach = self.cycle.taper.reach() if self._localised and self.cycle.taper is not None else None

    def _follow_taper(self) -> None:
        """Training, or loading weights, may have changed which observations are within reach."""
        taper = self.cycle.taper
        if self._localised and taper is not None and has_values(taper.half_width) and taper.reach() != self._reach:
            with torch.inference_mode(False), torch.no_grad():
                for module in self._localised:
                    module.reach_to(self.model, taper.reach())
            self._reach = taper.reach()

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> FilterState:
        lead, start = (*as_batch(batch), self.members), self.model.as_start(start, as_batch(batch))
        random = Random(seed, stream=Stream.INITIAL, like=self.model.like)
        draws = sample_prior(self.model.unknowns.values(), lead, random)
        members, memory, log_weights = self.cycle.initialize(self.model.sample_initial(lead, draws, random, start))
        first = Parameters(
            {name: value.narrow(len(lead) - 1, 0, 1) for name, value in draws.items()}, {}, len(lead) - 1
        )
        origin = Origin(draws, members, Bank(self.cycle, first, int(seed), without_mending(memory), start))
        return FilterState(members, log_weights, memory, self.learners.initialize(origin, random), int(seed))

    def advance(self, state: FilterState, observed: Observed, moment: Moment) -> tuple[FilterState, Step]:
        self._follow_taper()
        cycle, team, rank = self.cycle, self.learners, state.members.ndim - 2
        if not team:  # with nothing to learn, the stages below are the cycle itself
            outcome = cycle(_ensemble(state), observed, Parameters({}, {}, rank), moment, _draws(state))
            (members, memory, log_weights), innovation, _, inflated, noisy = outcome
            step = Step(innovation.log_likelihood.squeeze(-1), innovation, inflated, (noisy,), memory)
            return FilterState(members, log_weights, memory, (), state.seed, state.cycle + 1, moment.end), step
        draws = partial(_draws, state)
        random, learning = draws(), draws(Stream.LEARNERS)

        # 1. Propagate the members and inflate.
        prelude = Prelude(_ensemble(state), observed, cycle, moment)
        posteriors, (previous, *_) = team.evolve(state.learners, prelude, learning)
        forecast = cycle.propagate(previous, team.parameters_of(posteriors, rank), moment, random)
        propagated = forecast._replace(members=team.standardise(posteriors, forecast.members))

        # 2. Update the posteriors from the predictive likelihood, and draw values for the members.
        posteriors, evidence = team.weigh(posteriors, prelude, propagated.members, state.seed, state.cycle, learning)
        parameters = team.parameters_of(posteriors, rank)

        # 3 and 4. Add model error and analyse.
        passengers = team.passengers(posteriors, propagated.members)
        outcome = cycle.update(propagated, observed, parameters, moment, random, passengers)

        # 5. Update the posteriors that learn from the analysis.
        (members, memory, log_weights), innovation, riders, _, noisy = outcome
        log_likelihood = _log_likelihood(innovation.log_likelihood, evidence)
        before = (observed, cycle, parameters, moment, posteriors, previous.members, propagated, noisy)
        posteriors, after = team.absorb(
            posteriors, Aftermath(members, log_likelihood, innovation, *before, log_weights, draws, riders), learning
        )

        step = Step(after.log_likelihood, innovation, forecast.members, (noisy,), memory)
        return FilterState(
            after.members, log_weights, memory, posteriors, state.seed, state.cycle + 1, moment.end
        ), step

    def scan(self, state: FilterState, values: Tensor, moments: Sequence[Moment]) -> tuple[FilterState, Step] | None:
        if self.learners or type(self) is not Filter:  # a subclass may want more of each cycle
            return None
        randoms = (Random(state.seed, state.cycle + ahead, like=values) for ahead in range(len(values)))
        found = self.cycle.scan(_ensemble(state), values, moments, randoms)
        if found is None:
            return None
        (members, memory, log_weights), innovation = found
        states = FilterState(members, log_weights, memory, (), state.seed, state.cycle + len(values), moments[-1].end)
        return states, Step(innovation.log_likelihood.squeeze(-1), innovation, members[:0], (), memory)

    def seems_sound(self, state: FilterState, step: Step) -> bool:
        if not super().seems_sound(state, step):
            return False
        sums = state.members[..., :2, :].sum(-1).flatten().tolist()  # two members that differ show that there is spread
        return all(map(operator.ne, sums[::2], sums[1::2]))

    def _fault(self, state: FilterState, step: Step, y: Tensor) -> str | None:
        if not super().seems_sound(state, step):
            return super()._fault(state, step, y)
        identical = (state.members == state.members[..., :1, :]).flatten(-2).all(-1) & ~y.isnan().all(-1)
        # A state that is known exactly still leaves unknowns to learn from the observations.
        is_futile = self.cycle.analysis.has_gaussian_forecast and not self.model.unknowns
        return NO_SPREAD if is_futile and identical.any() else None

    def values(self, state: FilterState) -> Values:
        return self.learners.parameters_of(state.learners, state.members.ndim - 2).aligned(self.model.unknowns)

    @contextmanager
    def recomputing(self, enabled: bool = True) -> Iterator[None]:
        before, self.cycle._recomputes = self.cycle._recomputes, enabled
        try:
            yield
        finally:
            self.cycle._recomputes = before

    def essentials(self, state: FilterState) -> FilterState:
        return state._replace(learners=self.learners.essentials(state.learners)) if state.learners else state

    def marginals(self, state: FilterState) -> SampleMarginals:
        return SampleMarginals(state.members, state.log_weights)

    def predictive(self, state: FilterState, y: Tensor, error_sd: Tensor | None = None) -> SampleMarginals:
        parameters, moment = (
            self.learners.parameters_of(state.learners, state.members.ndim - 2),
            Moment(state.time - 1, error_sd=error_sd),
        )
        covariance = self.model.observation_covariance(self.values(state), moment)
        predicted = self.cycle.observer(parameters, moment).own(state.members)
        random = Random(state.seed, state.cycle, Stream.SCORES, like=y)
        readings = self.cycle.measurement(parameters, moment).sample(predicted, covariance, random)
        if not isinstance(covariance, DiagonalMatrix):
            # Correlated errors are partly known from those that the assimilated sites reveal.
            observed, draws = Observed.of(y), count_draws(covariance.diagonal(), 1)
            seen, surprise = observed.restrict(covariance), observed.mask(observed.values - readings)
            readings = readings + by_draw(lambda rows: covariance.times(seen.solve(rows)), surprise, draws)
        return SampleMarginals(readings, state.log_weights)

    def forecast(self, state: FilterState, cycles: int, forcing: Tensor | None = None) -> list[Marginals]:
        # Each member keeps its draw throughout: redrawing at every cycle would average the uncertainty away.
        random = Random(state.seed, state.cycle, Stream.FORECAST, like=state.members)
        values, members, found = self.learners.member_values(state.learners, self.members, random), state.members, []
        for cycle in range(require_count("cycles", cycles)):
            row = None if forcing is None else self.model.as_forcing(forcing[cycle], members.shape[:-2])
            moment = Moment(state.time + cycle, forcing=row)
            values |= self.learners.wander(values, random)
            members = self.model.advance(members, values, moment, random)
            found.append(SampleMarginals(members, state.log_weights))
        if free_to_read(members) and not members.isfinite().all():
            raise FilterError("The forecast is not finite: members blew up, or drew a covariance that is not valid.")
        return list(found)

    def methods(self) -> list[str]:
        return self.learners.describe()

    def summary(self, state: FilterState) -> dict[str, Tensor]:
        return self.learners.summary(state.learners)

    def cautions(self, state: FilterState) -> list[str]:
        found = self.cycle.analysis.cautions(state.memory) + self.learners.cautions(state.learners)
        return super().cautions(state) + mending_cautions(state.memory) + found

    def extra_repr(self) -> str:
        return f"members={self.members}"


def _draws(state: FilterState, stream: Stream = Stream.CYCLE) -> Random:
    return Random(state.seed, state.cycle, stream, like=state.members)


def _ensemble(state: FilterState) -> Ensemble:
    return Ensemble(state.members, state.memory, state.log_weights)


def _as_inflation(inflation: InflationSetting) -> list[Inflation]:
    listed: list[Any] = (
        [] if inflation is None else list(inflation) if isinstance(inflation, list | tuple) else [inflation]
    )
    return [each if isinstance(each, Inflation) else Multiplicative(each) for each in listed]


def _log_likelihood(per_draw: Tensor, evidence: Tensor | None) -> Tensor:
    if evidence is not None:
        # The draws have seen y, so their likelihoods overstate the evidence. By Fisher's identity their
        # mean still has its gradient.
        surrogate = per_draw.mean(-1)
        return evidence + (surrogate - surrogate.detach())
    if per_draw.shape[-1] == 1:
        return per_draw.squeeze(-1)
    return per_draw.logsumexp(-1) - math.log(per_draw.shape[-1])
