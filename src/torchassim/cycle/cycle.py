"""The ensemble filter's cycle: Algorithm 1 of Stroud, Katzfuss and Wikle (2016), for given values of the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.analysis.base import Augmented, AugmentedBlock, Forecast, Memory
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle import bounded
from torchassim.cycle.coefficients import COEFFICIENTS, Coefficients
from torchassim.cycle.mending import count_jitter, run_and_mend
from torchassim.cycle.parts import CycleParts, Ensemble, Parameters
from torchassim.cycle.regression import derivatives_along, regress
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.draws import draw_errors
from torchassim.numerics.matrices import NoiseMatrix, centre


class Outcome(NamedTuple):
    """The analysed `ensemble` and `augmented` blocks, and how the observations fitted."""

    ensemble: Ensemble
    innovation: Innovation
    augmented: dict[str, Tensor]
    propagated: Tensor
    """The members after the dynamics and inflation."""
    prior: Tensor
    """The same after model error."""


class Cycle(CycleParts):
    """Forecast, then analyse. It is pure: the same arguments give the same result."""

    def forward(
        self, ensemble: Ensemble, observed: Observed, parameters: Parameters, time_step: TimeStep, random: Random
    ) -> Outcome:
        propagated = self.forecast(ensemble, parameters, time_step, random)
        return self.analyse(propagated, observed, parameters, time_step, random)

    def forecast(self, ensemble: Ensemble, parameters: Parameters, time_step: TimeStep, random: Random) -> Ensemble:
        """x_i <- M(x_i), inflated. The last model error waits for `analyse`, so that learners can first choose Q."""
        (members, memory, log_weights), (*earlier, last) = ensemble, self.steps(time_step)
        values, bounds = self.dynamics_values(parameters), self.model.bounds
        for step in earlier:  # of a forecast over more than one interval
            memory = self._carried(members, memory, parameters, step, random)
            members, memory = run_and_mend(self.propagate, members, memory, values, step, random, bounds)
            members = bounded.scaled(self, members)
            members = torch.lerp(members, self._inflated(members, memory, random), step.elapsed)
            for inflation in self._inflation:
                memory = inflation.idle(memory, step.elapsed)
            members = bounds.physical(self._with_model_error(members, self.covariances(parameters, step)[0], random))
        memory = self._carried(members, memory, parameters, last, random)
        members, memory = run_and_mend(self.propagate, members, memory, values, last, random, bounds)
        memory = bounded.count_on_bounds(self, memory, members)
        if self._inflation:
            members = bounds.each_physical(self._inflated(bounded.scaled(self, members), memory, random))
        return Ensemble(bounds.gathered(members, log_weights), memory, log_weights)

    def analyse(
        self,
        ensemble: Ensemble,
        observed: Observed,
        parameters: Parameters,
        time_step: TimeStep,
        random: Random,
        *,
        blocks: dict[str, AugmentedBlock] | None = None,
    ) -> Outcome:
        """x_i <- x_i + w_i with w_i ~ N(0, Q); and then the update by y, of the members and any augmented `blocks`."""
        fit, here = None, self.at(time_step)
        if COEFFICIENTS in ensemble.memory:
            ensemble, observed, fit = regress(self, ensemble, observed, parameters.first(), time_step)
        (propagated, memory, log_weights), augmented = ensemble, Augmented(self.model.size, blocks or {})
        q, r = self.covariances(parameters, time_step)
        observer, measurement = self.observer(parameters, time_step), self.measurement(parameters, time_step)

        scaled, observer = bounded.scaled(self, propagated), bounded.of_scaled(self, observer, observed)
        prior = self._with_model_error(scaled, q, random)
        observer, prior = bounded.for_analysis(self, observer, scaled, prior), self.model.bounds.confined(prior)
        memory = bounded.count_wide(self, memory, prior, observer)
        before, after = augmented.joined(scaled), augmented.joined(prior)
        forecast = Forecast(
            before, after, augmented.columns, observer, q, r, here.taper, measurement, log_weights, memory
        )
        update = here.analysis(forecast, observed, random)

        memory = count_jitter(memory | update.memory, q, r)
        for inflation in here._inflation:
            update, memory = inflation.after(forecast, update, observed, memory)
        members, analysed = augmented.split(update.members)
        members, prior = bounded.physical(self, members, prior, update.log_weights), self.model.bounds.physical(prior)
        return Outcome(
            Ensemble(members, memory, update.log_weights), fit or update.innovation, analysed, propagated, prior
        )

    def initialize(self, members: Tensor) -> Ensemble:
        members, memory, log_weights = super().initialize(self.model.bounds.gathered(members))
        return Ensemble(members, memory | bounded.first_counts(self, members), log_weights)

    def first_members(self, lead: Sequence[int], values: Values, random: Random, start: Tensor | None) -> Tensor:
        """Draws from the initial distribution, `(*lead, members, state)`."""
        return self.model.sample_initial((*lead, self.members), values, random, start, self.propagate)

    def propagate(self, members: Tensor, values: Values, time_step: TimeStep, random: Random) -> Tensor:
        """The dynamics alone, for one of `steps`."""
        return self.model.propagate(members, values, time_step, random)

    def _carried(
        self, members: Tensor, memory: Memory, parameters: Parameters, step: TimeStep, random: Random
    ) -> Memory:
        """The memory after the state's sensitivity to any regression's coefficients has gone through the dynamics."""
        if COEFFICIENTS not in memory:
            return memory
        values, posterior = self.dynamics_values(parameters.first()), Coefficients.of(memory[COEFFICIENTS])

        def propagate(states: Tensor) -> Tensor:
            return self.model.propagate(states, values, step, random.copy())

        moved = derivatives_along(propagate, members, posterior.sensitivity, self.model.draws_in_dynamics)
        return memory | {COEFFICIENTS: posterior._replace(sensitivity=moved).table()}

    def _inflated(self, members: Tensor, memory: Memory, random: Random) -> Tensor:
        for inflation in self._inflation:
            members = inflation(members, memory, random)
        return members

    def _with_model_error(self, members: Tensor, model_error: NoiseMatrix | None, random: Random) -> Tensor:
        if model_error is None:
            return members
        errors = draw_errors(model_error, members.shape, random)
        return members + (centre(errors)[1] if self.analysis.centres_noise else errors)
