"""Expectation-maximisation over the whole record."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis
from torchassim.analysis.innovation import Observed
from torchassim.analysis.stochastic import Stochastic
from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.parameters import Parameters
from torchassim.cycle.smoothing import smooth_moments
from torchassim.filters.iterative import Conclusion, IterationState, IterativeMethod, forward_pass
from torchassim.filters.kalman import KalmanState
from torchassim.filters.smoothers import KalmanSmoother, Smoother
from torchassim.filters.sweep import Record
from torchassim.learners.estimates import check_estimate, fit, open_up
from torchassim.learners.expectations import MODEL, OBSERVATION, Errors
from torchassim.learners.passive import Given
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.checks import abridge, require_count
from torchassim.numerics.random import Random, Stream


class BatchEM(IterativeMethod):
    """Estimates Q, R or both by maximum likelihood, starting from their values and keeping their structure.

    Each iteration smooths the whole record and refits the covariances to the mean over cycles of E[w w' | data]
    and E[v v' | data]. It stores what its smoother does. Source: Shumway and Stoffer (1982); Dreano and others (2017).

    Args:
        model: The state-space model, without priors.
        estimate: `"model_error"`, `"observation_error"` or both.
        iterations: The number of passes.
        members: The size of the ensemble. Without it the model must be linear, and the smoother is exact.
        analysis: As for `Filter`.
        inflation: A multiplicative factor.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        estimate: Sequence[str] = ("model_error",),
        iterations: int = 50,
        members: int | None = None,
        analysis: Analysis | None = None,
        inflation: float | None = None,
    ) -> None:
        super().__init__()
        if model.unknowns:
            raise ValueError(f"BatchEM takes no prior. Give values to {abridge(model.unknowns)}.")
        if members is None and any(each is not None for each in (analysis, inflation)):
            raise ValueError("BatchEM: analysis and inflation need `members`. Without it the smoother is exact.")
        self.estimate, self.iterations = check_estimate(estimate), require_count("iterations", iterations)
        self.model, _ = open_up("BatchEM", model, self.estimate)
        self.members, self.analysis, self.inflation = members, analysis, inflation
        try:
            self._smoother(self._first_guess(()))  # to refuse a bad model now
        except MemoryError as error:
            raise MemoryError(f"BatchEM: {error} There, learners=[OnlineEM()] estimates the covariances.") from None

    def _first_guess(self, batch: Sequence[int]) -> dict[str, Tensor]:
        unknowns = self.model.unknowns.values()
        return {each.name: each.prior.get_buffer("value").expand((*batch, *each.shape)).clone() for each in unknowns}

    def _smoother(self, values: Mapping[str, Tensor]) -> KalmanSmoother | Smoother:
        if self.members is None:
            return KalmanSmoother(self.model, values)
        return Smoother(self.model, self.members, None, self.analysis, None, self.inflation, [Given(values)])

    def initialize(self, seed: int, record: Record, start: Tensor | None = None) -> IterationState:
        batch = record.values.shape[1:-1]
        self._smoother(self._first_guess(())).require_room(len(record.values), batch)
        return IterationState(self._first_guess(batch), seed)

    def forward(
        self, state: IterationState, record: Record, start: Tensor | None = None
    ) -> tuple[IterationState, dict[str, Tensor]]:
        smoother: Any = self._smoother(state.values)
        batch = record.values.shape[1:-1]
        # The same draws in every pass make the iteration a fixed map, which settles.
        last, kept, log_likelihood = forward_pass(smoother, smoother.initialize(state.seed, batch, start), record)
        cycle = Cycle(self.model, self.members or 1, Stochastic())
        parameters = Parameters(
            {name: value.unsqueeze(len(batch)) for name, value in state.values.items()}, {}, len(batch)
        )
        errors = [
            Errors.of(cycle, parameters, moment, Observed.of(y))
            for y, moment in zip(record.values, record.moments(), strict=True)
        ]
        smoothed = list(smoother.backwards(kept, last))[::-1]

        values: dict[str, Tensor] = {}
        for part in self.estimate:
            if self.members is None:
                moments = _exact_moments(part, errors, smoothed, kept)
            else:
                moments = _sample_moments(part, errors, smoothed, state.seed)
            values |= fit(self.model, part, state.values, reduce(Tensor.add, moments) / len(errors))
        return IterationState(values, state.seed, state.cycle + 1), {"log_likelihood": log_likelihood, **state.values}

    def final(self, state: IterationState, traces: Mapping[str, Tensor]) -> Conclusion:
        cautions = []
        if self.members is not None and self.members < 10 * self.model.size:
            cautions.append(
                "With under ten members per component, BatchEM's untapered smoother biases the estimates upwards. "
                "Use more members, or OnlineEM with a taper."
            )
        summary = {name: value.unsqueeze(-1) for name, value in state.values.items()}
        return Conclusion(self._smoother(state.values), summary, cautions=cautions)


def _exact_moments(
    part: str, cycles: Sequence[Errors], smoothed: Sequence[KalmanState], kept: Mapping[str, Tensor]
) -> Iterator[Tensor]:
    for index, (errors, (mean, covariance, *_)) in enumerate(zip(cycles, smoothed[1:], strict=True)):
        if part == MODEL:
            prior = errors.covariances[MODEL].dense().squeeze(-3)
            forecast = kept["forecast_mean"][index], kept["forecast_covariance"][index]
            mean, covariance = smooth_moments(torch.zeros_like(mean), prior, prior, forecast, (mean, covariance))
            yield errors.from_moments(part, mean, covariance)
        else:
            observer = errors.cycle.observer(errors.parameters, errors.moment)
            tangent = observer.central.tangent(mean)
            residual = errors.completed(errors.observed.values - observer.own(mean.unsqueeze(-2))).squeeze(-2)
            covariance = errors.completed(errors.completed(tangent.apply(tangent.apply(covariance).mT)).mT)
            yield errors.from_moments(part, residual, covariance) + errors.unseen()


def _sample_moments(part: str, cycles: Sequence[Errors], smoothed: Sequence[Tensor], seed: int) -> Iterator[Tensor]:
    for index, (errors, earlier, members) in enumerate(zip(cycles, smoothed, smoothed[1:], strict=False)):
        if part == OBSERVATION:
            yield errors.sample_moment(part, errors.residuals(members)) + errors.unseen()
        else:
            replay = Random(seed, index, Stream.CYCLE, like=members)
            rerun = errors.cycle.run_dynamics(earlier, errors.parameters, errors.moment, replay)
            yield errors.sample_moment(part, errors.standard(part, members - rerun))
