"""The ensemble's forecast and analysis for given parameter values and random draws."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchassim.analysis.base import Analysis, Columns, Forecast, Memory, Observer
from torchassim.analysis.inflation import Inflation
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.tapers import Taper
from torchassim.cycle.mending import JITTERED, REPLACED, failed_members, replace_members, with_healthy_copies
from torchassim.cycle.parameters import Parameters
from torchassim.model.binding import open_slots, replaced, shallow_copy
from torchassim.model.covariances import Diagonal
from torchassim.model.dynamics import Dynamics
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.measurements import Measurement
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.compilation import Compilable
from torchassim.numerics.groups import draw_errors
from torchassim.numerics.host import certainly_all, free_to_read
from torchassim.numerics.matrices import NoiseMatrix, centre
from torchassim.numerics.modules import Assembly
from torchassim.numerics.random import Random
from torchassim.numerics.resampling import equal_log_weights
from torchassim.numerics.sharding import is_sharded
from torchassim.numerics.trees import leaves, map_tensors, stack


class Ensemble(NamedTuple):
    """The `members`, `(*batch, members, state)`, and what else the cycle carries with them."""

    members: Tensor
    memory: Memory = {}  # noqa: RUF012 (never changed in place)
    log_weights: Tensor | None = None


class Passenger(NamedTuple):
    """More columns, `(*batch, members, k)`, for the analysis to update by their covariance with the observations.

    If `located`, they are whole copies of the state, such as past states, and are tapered as it is.
    """

    values: Tensor
    located: bool = False


class Outcome(NamedTuple):
    """The analysed ensemble and passengers, and how the observations fitted."""

    ensemble: Ensemble
    innovation: Innovation
    passengers: dict[str, Tensor]
    propagated: Tensor
    """The members after the dynamics and inflation."""
    forecast: Tensor
    """The same after model error."""


class Cycle(Compilable, Assembly):
    """Everything in a cycle but the learning. It is pure: the same arguments give the same result."""

    _recomputes = False

    def __init__(
        self,
        model: StateSpaceModel,
        members: int,
        analysis: Analysis,
        taper: Taper | None = None,
        inflation: Sequence[Inflation] = (),
        replace_failed: bool = False,
    ) -> None:
        super().__init__()
        self.model = model
        self.members = members
        self.taper = None if taper is None else taper.on(model.sites, model.operator.sites)
        self.analysis = shallow_copy(analysis)
        self.analysis.prepare(model, members, self.taper)
        label = type(analysis).__name__
        if analysis.is_kalman and not model.measurement.is_gaussian:
            raise ValueError(
                f"{label} needs a Gaussian measurement, not {type(model.measurement).__name__}. Use Gibbs or SIR."
            )
        if analysis.is_weighted and inflation:
            raise ValueError(f"{label} cannot take inflation, which would invalidate its weights. Use its jitter.")
        self._inflation = tuple(map(shallow_copy, inflation))
        self.inflation = nn.ModuleList(self._inflation)
        for each in self._inflation:
            if any(open_slots(each)):
                raise ValueError("Inflation is a setting of the filter, so it cannot have a prior. Try Adaptive().")
            each.prepare(model.sites)
        self.compiles, self._reads_clock = analysis.compiles, model.depends_on_time
        if replace_failed and not analysis.has_gaussian_forecast:
            raise ValueError(f"replace_failed draws from a normal forecast, which {label} does not assume. Remove it.")
        correlated = any(not isinstance(each, Diagonal | None) for each in (model.model_error, model.observation_error))
        self._repairs = (REPLACED,) * replace_failed + (JITTERED,) * correlated
        self.covariance_unknowns = model.slots["model_error"].names | model.slots["observation_error"].names
        self.observed_unknowns = (
            self.covariance_unknowns | model.slots["operator"].names | model.slots["measurement"].names
        )
        """The unknowns that one cycle's likelihood depends on, given the propagated members."""

    def initialize(self, members: Tensor) -> Ensemble:
        """The ensemble that starts from `members`."""
        memory = {name: value for each in self._inflation for name, value in each.initialize(members).items()}
        memory |= {name: members.new_zeros(members.shape[:-2]) for name in self._repairs}
        log_weights = equal_log_weights(members[..., 0]) if self.analysis.is_weighted else None
        return Ensemble(members, memory | self.analysis.initialize(members), log_weights)

    def for_candidates(self) -> "Cycle":
        """This cycle, in a form whose result is smooth in the parameters."""
        smooth = self.analysis.smoothly()
        return self if smooth is self.analysis else replaced(self, {("analysis",): smooth})

    def require_gaussian_forecast(self, learner: str) -> None:
        """Refuse a `learner` that relies on the ensemble's Gaussian likelihood, if the analysis does not."""
        if not self.analysis.has_gaussian_forecast:
            raise ValueError(
                f"{learner} treats the forecast as normal, so it cannot go with {type(self.analysis).__name__}. "
                "Use Stochastic or Gibbs; or OnlineEM, or SIR with LiuWest."
            )

    def require_passengers(self, user: str) -> None:
        """Refuse a `user` of passengers, if the analysis cannot update them."""
        if not self.analysis.takes_passengers:
            name = type(self.analysis).__name__
            raise ValueError(
                f"{user} needs the analysis to update more than the state, and {name} cannot. Use SIR or Stochastic."
            )

    def steps(self, moment: Moment) -> list[Moment]:
        """The steps of a cycle's forecast. Inflation acts after each, as it does in cycles without observations."""
        return self.model.steps(moment, always=bool(self._inflation))

    def run_dynamics(self, members: Tensor, parameters: Parameters, moment: Moment, random: Random) -> Tensor:
        """The dynamics alone, for one of `steps`."""
        return self._dynamics(
            members, parameters.aligned(self.model.slots["dynamics"].names, self.members), moment, random
        )

    def _dynamics(self, members: Tensor, values: Values, moment: Moment, random: Random) -> Tensor:
        if not (self._recomputes and torch.is_grad_enabled()):
            return self.model.propagate(members, values, moment, random)
        sources, snapshot = [random], random.copy()

        def dynamics(members: Tensor) -> Tensor:
            return self.model.propagate(members, values, moment, sources.pop() if sources else snapshot.copy())

        propagated: Tensor = checkpoint(dynamics, members, use_reentrant=False)
        return propagated

    def propagate(self, ensemble: Ensemble, parameters: Parameters, moment: Moment, random: Random) -> Ensemble:
        """Run the dynamics, and inflate. Each step but the last also gets its model error."""
        (members, memory, log_weights), (*earlier, last) = ensemble, self.steps(moment)
        for step in earlier:
            members, memory = self._mended_dynamics(members, memory, parameters, step, random)
            members = torch.lerp(members, self._inflated(members, memory, random), step.elapsed)
            members = self._with_model_error(members, self.covariances(parameters, step)[0], random)
        members, memory = self._mended_dynamics(members, memory, parameters, last, random)
        return Ensemble(self._inflated(members, memory, random), memory, log_weights)

    def _mended_dynamics(
        self, members: Tensor, memory: Memory, parameters: Parameters, moment: Moment, random: Random
    ) -> tuple[Tensor, Memory]:
        if REPLACED not in memory:
            return self.run_dynamics(members, parameters, moment, random), memory
        replay = random.copy() if torch.is_grad_enabled() else random
        propagated = self.run_dynamics(members, parameters, moment, random)
        failed = failed_members(propagated)
        if propagated.requires_grad and not certainly_all(~failed):
            # Zero times an infinite derivative is NaN, so a member that blew up must not be in the graph at all.
            values = parameters.aligned(self.model.slots["dynamics"].names, self.members)
            healthy = map_tensors(lambda table: with_healthy_copies(table, failed), (members, values))
            propagated = self._dynamics(*healthy, moment, replay)
        return replace_members(propagated, failed, random), memory | {REPLACED: memory[REPLACED] + failed.sum(-1)}

    def _inflated(self, members: Tensor, memory: Memory, random: Random) -> Tensor:
        for inflation in self._inflation:
            members = inflation(members, memory, random)
        return members

    def _with_model_error(self, members: Tensor, model_error: NoiseMatrix | None, random: Random) -> Tensor:
        if model_error is None:
            return members
        errors = draw_errors(model_error, members.shape, random)
        return members + (centre(errors)[1] if self.analysis.centres_noise else errors)

    def update(
        self,
        propagated: Ensemble,
        observed: Observed,
        parameters: Parameters,
        moment: Moment,
        random: Random,
        passengers: dict[str, Passenger] | None = None,
    ) -> Outcome:
        """Add model error to the `propagated` members, and analyse."""
        return self._compiled(propagated, observed, parameters, moment, random, passengers or {}) or self._update(
            propagated, observed, parameters, moment, random, passengers or {}
        )

    def forward(
        self, ensemble: Ensemble, observed: Observed, parameters: Parameters, moment: Moment, random: Random
    ) -> Outcome:
        return self._compiled(ensemble, observed, parameters, moment, random, None) or self.update(
            self.propagate(ensemble, parameters, moment, random), observed, parameters, moment, random
        )

    def scan(
        self, ensemble: Ensemble, values: Tensor, moments: Sequence[Moment], randoms: Iterable[Random]
    ) -> tuple[Ensemble, Innovation] | None:
        """`forward` over regular cycles without unknowns, if it is one compiled graph; stacked like `values`."""
        observed, parameters = Observed.of(values), Parameters({}, {}, ensemble.members.ndim - 2)
        if observed.present is not None and free_to_read(values) and observed.present.flatten(1).all(1).any():
            return None  # complete cycles have a graph of their own
        first = map_tensors(lambda rows: rows[0], observed), parameters, self._timed(moments[0]), Random(0, like=values)
        if not (graph := self._fuses and self.graph_for(ensemble, *first, None)):
            return None
        rows = observed, stack([self._timed(moment) for moment in moments]) if leaves(first[2]) else None
        stacked: tuple[Ensemble, Innovation] = graph.scan(ensemble, rows, randoms, lambda outcome: outcome[:2])
        return stacked

    def _timed(self, moment: Moment) -> Moment:
        """One graph serves every regular cycle, so the time must be among its inputs, or else left out."""
        start: Any = self.model.like.new_full((), moment.start) if self._reads_clock else 0.0
        return Moment(start, 1.0, *moment[2:])

    @property
    def _fuses(self) -> bool:
        """Whether the dynamics can be part of the analysis's graph."""
        dynamics = self.model.dynamics
        return isinstance(dynamics, Dynamics) and dynamics.is_brief and not (self._recomputes or is_sharded("members"))

    def _compiled(
        self,
        ensemble: Ensemble,
        observed: Observed,
        parameters: Parameters,
        moment: Moment,
        random: Random,
        passengers: dict[str, Passenger] | None,
    ) -> Outcome | None:
        """`kernel`, where it is compiled."""
        if self._compiler is None or moment.elapsed != 1 or (passengers is None and not self._fuses):
            return None
        arguments = ensemble, observed, parameters, self._timed(moment), random, passengers
        graph = self.graph_for(*arguments)
        return graph(*arguments) if graph else None

    def kernel(
        self,
        ensemble: Ensemble,
        observed: Observed,
        parameters: Parameters,
        moment: Moment,
        random: Random,
        passengers: dict[str, Passenger] | None,
    ) -> Outcome:
        """`update`; or, with None for the `passengers`, the whole cycle."""
        if passengers is None:
            ensemble = self.propagate(ensemble, parameters, moment, random)
        return self._update(ensemble, observed, parameters, moment, random, passengers or {})

    def _update(
        self,
        ensemble: Ensemble,
        observed: Observed,
        parameters: Parameters,
        moment: Moment,
        random: Random,
        passengers: dict[str, Passenger],
    ) -> Outcome:
        model_error, observation_error = self.covariances(parameters, moment)
        propagated = ensemble.members
        noisy = members = self._with_model_error(propagated, model_error, random)

        names = sorted(passengers, key=lambda name: not passengers[name].located)
        riders, columns = [passengers[name].values for name in names], _columns(members, passengers)
        if riders:
            propagated, members = torch.cat([propagated, *riders], -1), torch.cat([members, *riders], -1)
        observer = self.observer(parameters, moment)
        forecast = Forecast(
            propagated,
            members,
            columns,
            observer,
            model_error,
            observation_error,
            self.taper,
            self.measurement(parameters, moment),
            ensemble.log_weights,
            ensemble.memory,
        )

        update = self.analysis(forecast, observed, random)
        memory = ensemble.memory | update.memory
        if JITTERED in memory:
            jittered = observation_error.was_jittered() | (model_error is not None and model_error.was_jittered())
            if isinstance(jittered, Tensor):
                memory[JITTERED] = memory[JITTERED] + torch.atleast_1d(jittered).any(-1)
        for inflation in self._inflation:
            update, memory = inflation.after(forecast, update, observed, memory)
        members = update.members
        if riders:
            widths = [columns.size, *(rider.shape[-1] for rider in riders)]
            members, *riders = (part.contiguous() for part in members.split(widths, -1))
        return Outcome(
            Ensemble(members, memory, update.log_weights),
            update.innovation,
            dict(zip(names, riders, strict=True)),
            ensemble.members,
            noisy,
        )

    def covariances(self, parameters: Parameters, moment: Moment) -> tuple[NoiseMatrix | None, NoiseMatrix]:
        """Q, for the last of `steps`, and R."""
        moment = self.steps(moment)[-1]
        model, values = self.model, self._gain_values(parameters, moment)
        return model.model_covariance(values, moment), model.observation_covariance(values, moment)

    def measurement(self, parameters: Parameters, moment: Moment) -> Measurement:
        """The measurement, with a value of its unknowns for each member."""
        values = parameters.aligned(self.model.slots["measurement"].names, self.members)
        measurement: Measurement = self.model.part("measurement", values, moment.end)
        return measurement

    def observer(self, parameters: Parameters, moment: Moment, candidates: bool = False) -> Observer:
        """The observation operator. For `candidates`, the draws belong to no members, and `own` is unusable."""
        model, rank = self.model, parameters.batch_rank
        names = model.slots["operator"].names
        measured = model.slots["measurement"].names
        drawn, carried = self._gain_values(parameters, moment) if names or measured else {}, parameters.carried
        measurement = model.part("measurement", drawn, moment.end)
        if not names:
            operator = model.observation_operator({}, moment)
            return Observer(operator, operator, operator, measurement)
        each = {n: carried[n].unsqueeze(rank) if n in carried else drawn[n].unsqueeze(rank + 1) for n in names}
        central = {n: carried[n].mean(rank, keepdim=True) if n in carried else drawn[n] for n in names}
        own = central if candidates else parameters.aligned(names, self.members)
        own_view, each_view, central_view = (
            model.observation_operator(values, moment) for values in (own, each, central)
        )
        return Observer(own_view, each_view, central_view, measurement)

    def _gain_values(self, parameters: Parameters, moment: Moment) -> dict[str, Tensor]:
        """The values that a gain is computed for. What members carry in the operator is in their spread instead."""
        if not (parameters.drawn or parameters.carried):
            return {}
        names = self.covariance_unknowns | self.model.slots["measurement"].names
        names |= self.observed_unknowns - parameters.carried.keys()
        if moment.elapsed != 1 and self.model.model_error is not None:
            names |= self.model.slots["dynamics"].names  # they set how Q grows
        return parameters.aligned(names)


def _columns(members: Tensor, passengers: dict[str, Passenger]) -> Columns:
    size = members.shape[-1]
    located, free = (
        sum(p.values.shape[-1] for p in passengers.values() if p.located == kind) for kind in (True, False)
    )
    return Columns(size, located // size, free)
