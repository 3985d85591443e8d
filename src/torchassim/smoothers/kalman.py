"""The exact smoother for linear Gaussian models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.trees import stack
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.kalman import Readings, Transition, square_root_cycle
from torchassim.cycle.record import Record, run_cycles
from torchassim.filters.exact_learning import ExactLearning
from torchassim.filters.kalman import KalmanFilter
from torchassim.filters.smoothing import ForwardPass, Smoothed, Smoothing
from torchassim.functional.smoothing import smooth_sources
from torchassim.learners.base import Learner
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep
from torchassim.numerics.square_root import Gaussian, exact_root, triangle


class SmoothedCycle(NamedTuple):
    """One cycle given the whole record, in float64, with leading shape `(*batch, 1)`."""

    state: Gaussian
    log_likelihood: Tensor
    """That of the cycle's readings, given those before them."""
    errors: dict[str, Gaussian]
    """Its model error and its observation error, by the name of their covariance, if they were asked for."""


class KalmanSmoother(KalmanFilter):
    """The exact filter, with the exact smoothed states in the results.

    After the last cycle it passes over the record again in square-root form, and then backwards. So it stays exact
    with a vague start, singular errors and mixed units. That holds three matrices of the state's size per cycle.
    The arguments are those of `KalmanFilter`. Source: Rauch, Tung and Striebel (1965).
    """

    def __init__(
        self, model: StateSpaceModel, values: Mapping[str, Any] | None = None, learners: Sequence[Learner[Any]] = ()
    ) -> None:
        super().__init__(model, values, learners)
        self.smoothing = SquareRootRTS()


class SquareRootRTS(Smoothing):
    """It keeps nothing, since the filter's covariances may have lost digits that it needs."""

    def elements(self, filter: KalmanFilter) -> int:
        return 3 * filter.model.size**2

    def forward(self, filter: KalmanFilter, passed: ForwardPass) -> Smoothed:
        if filter.learning is not None:
            return self._over_unknowns(filter, filter.learning, passed)
        growth: Tensor | float = 1.0
        if (scale := filter.scale) is not None:  # every covariance is proportional to it
            growth = scale.reference(passed.last.scale) / scale.reference(scale.prior_state(()))
        states = (cycle.state for cycle in smooth_exactly(filter, passed.record(), passed.start))
        found = [
            filter.normal_marginals(passed.last, mean[..., 0, :], rows.square().sum((-3, -2)) * growth)
            for mean, rows in states
        ]
        return Smoothed(*(each.to(passed.last.mean) for each in stack([(each.mean, each.sd) for each in found[::-1]])))

    def _over_unknowns(self, filter: KalmanFilter, learning: ExactLearning, passed: ForwardPass) -> Smoothed:
        """The mixture of the smoothed states at a few values that stand for the posterior."""
        given = {name: value({}) for name, value in zip(filter.names, filter.given, strict=True)}
        points = learning.representatives(learning.typed(passed.last.learners[0]), filter.values(passed.last))
        mean = scatter = variance = passed.last.mean.new_zeros(())
        for count, values in enumerate(points, 1):
            own = self.forward(KalmanFilter(filter.model, {**given, **values}), passed)
            offset = own.mean - mean
            mean, variance = mean + offset / count, variance + own.spread.square()
            scatter = scatter + offset * (own.mean - mean)
        return Smoothed(mean, ((variance + scatter) / len(points)).sqrt())


def smooth_exactly(
    filter: KalmanFilter, record: Record, start: Tensor | None, errors: bool = False
) -> Iterator[SmoothedCycle]:
    """Each cycle of `record`, from the last to the first. Any conjugate scale is at its value before the data."""
    model, first = filter.model, filter.initialize(batch=record.values.shape[1:-1], start=start)
    values, size = filter.values(first), model.size

    def cycle(
        state: Gaussian, y: Tensor, time_step: TimeStep
    ) -> tuple[Gaussian, tuple[Tensor, Gaussian, list[Tensor]]]:
        transition = Transition.of(model, state.mean.to(y), values, time_step)
        readings = Readings.of(model, transition.mean, Observed.of(y), values, time_step)
        found = square_root_cycle(state.rows, transition, readings, 2 * size + y.shape[-1] if errors else size)
        fit = Innovation.from_factor(readings.residual, found.factor, found.whitened, readings.observed)
        roots = [each.error.exact_root() for each in (transition, readings) if errors]
        sources = Gaussian(found.others.mean, found.others.rows.clone())  # a view would keep the whole array
        return Gaussian(transition.mean + found.state.mean, found.state.rows.clone()), (
            fit.log_likelihood,
            sources,
            roots,
        )

    initial = Gaussian(first.ensemble.double(), exact_root(first.covariance.unsqueeze(-3)))
    cycles = list(run_cycles(cycle, initial, record))
    z = Gaussian(torch.zeros_like(cycles[-1][0].mean), torch.eye(size).to(initial.mean))
    for state, (log_likelihood, sources, roots) in reversed(cycles):
        sources = smooth_sources(sources, z)
        of_errors = sources.part(slice(size, 2 * size)), sources.part(slice(2 * size, None))
        named = zip(("model_error", "observation_error"), roots, of_errors, strict=False)
        found = {name: Gaussian(root.new_zeros(()), root).at(own) for name, root, own in named}
        yield SmoothedCycle(state.at(z), log_likelihood, found)
        z = Gaussian(sources.mean[..., :size], triangle(sources.rows[..., :size]))
