"""`Laplace`, `Grid` or `Particles` beside the exact filter, where each candidate value has an exact filter too."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchassim._runtime.random import Random, Stream
from torchassim.analysis.innovation import Observed
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.coefficients import COEFFICIENTS, Coefficients
from torchassim.cycle.exact import ExactCycle, unpack
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.cycle.parts import Parameters
from torchassim.learners.base import LearnerState, Origin
from torchassim.learners.claims import claiming
from torchassim.learners.likelihood.learner import LikelihoodLearner
from torchassim.learners.likelihood.state import CandidateState
from torchassim.model.parameters.expressions import Values
from torchassim.model.parameters.unknowns import sample_prior
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep


class ExactLearning(nn.Module):
    """Takes a `learner` of the unknowns `names` through the exact cycle. The others are `given` at each call."""

    def __init__(
        self, model: StateSpaceModel, learner: LikelihoodLearner[Any], names: Sequence[str], reject: float | None
    ) -> None:
        super().__init__()
        self.cycle = ExactCycle(model, reject)
        self.learner = claiming(learner, model, names)
        self.learner.prepare(self.cycle, alone=True)

    def typed(self, state: LearnerState) -> CandidateState:
        """`state`, which may be a plain dict from a file."""
        kind: type[CandidateState] = self.learner.state_type
        return state if isinstance(state, kind) else kind.of(state)

    def candidate_filter(self, given: Values, batch: Sequence[int], seed: int, start: Tensor | None) -> CandidateFilter:
        unknowns = self.cycle.model.unknowns
        values = {name: value.expand(*batch, 1, *unknowns[name].shape) for name, value in given.items()}
        return CandidateFilter(self.cycle, Parameters(values, {}, len(batch)), seed, {}, start)

    def initialize(self, given: Values, batch: Sequence[int], seed: int, start: Tensor | None) -> CandidateState:
        like = self.cycle.model.like
        random = Random(seed, stream=Stream.INITIAL, like=like)
        draws = sample_prior(self.learner.coordinates.unknowns, (*batch, 1), random)
        origin = Origin(draws, like.new_zeros(*batch, 1, 1), self.candidate_filter(given, batch, seed, start))
        state: CandidateState = self.learner.initialize(origin, random)
        return state

    def forward(
        self, state: CandidateState, given: Values, observed: Observed, time_step: TimeStep, seed: int, index: int
    ) -> tuple[CandidateState, Tensor]:
        """The learner's state after cycle number `index`, and the log evidence."""
        candidates = self.candidate_filter(given, state.mean.shape[:-1], seed, None)
        likelihood = Likelihood(self.learner.strategy, candidates, state.draws, observed, time_step, index)
        random = Random(seed, index, Stream.LEARNERS, like=state.mean)
        found: tuple[CandidateState, Tensor] = self.learner(state, likelihood, random)
        return found

    def values(self, state: CandidateState) -> Values:
        """Those at the posterior's mode, `(*batch, 1)`."""
        return self.learner.coordinates.values(self.learner.mode(state).unsqueeze(-2))

    def representatives(self, state: CandidateState, given: Values) -> list[Values]:
        """A few values that stand for the posterior. The mode stands in for any that gives no covariance."""
        points = self._valid(state, self.learner.representatives(state), given)
        return [self.learner.coordinates.values(z) for z in points.unbind(-2)]

    def sample(self, state: CandidateState, given: Values, count: int, random: Random) -> Values:
        """Draws from the posterior, `(*batch, count)`."""
        return self.learner.coordinates.values(self._valid(state, self.learner.sample(state, count, random), given))

    def _valid(self, state: CandidateState, points: Tensor, given: Values) -> Tensor:
        learner = self.learner
        candidates = self.candidate_filter(given, points.shape[:-2], 0, None)
        is_valid = candidates.admits(learner.coordinates.values(points), 1).unsqueeze(-1)
        return torch.where(is_valid, points, learner.mode(state).unsqueeze(-2))

    def moments(self, state: CandidateState) -> dict[str, Any]:
        """The `mean`, `covariance` and `coefficients` of a filter's state, with the unknowns integrated out."""
        assert state.ensembles is not None
        rows, memory, _ = self.cycle.unpacked(state.ensembles, {})
        means, covariances = (each.squeeze(state.mean.ndim) for each in unpack(rows)[:2])
        weights = self.learner.weights(state).unsqueeze(-1)
        within = (weights.unsqueeze(-1) * covariances).sum(-3)
        # A stencil has negative weights too, which can go wrong while it is still wide.
        heaviest = (weights.clamp_min(0).unsqueeze(-1) * covariances).sum(-3) / weights.clamp_min(0).sum(-2, True)
        is_sound = (2 * _variances(within) >= _variances(heaviest)).all(-1)[..., None, None]
        between = self.learner.deviations(state, means)
        table, added = None, between.mT @ between
        if COEFFICIENTS in memory:
            of_coefficients = self.learner.deviations(state, Coefficients.of(memory[COEFFICIENTS]).mean)
            posterior, added = self.learner.coefficients(state, self.cycle).widened(between, of_coefficients)
            table = posterior.table()
        covariance = torch.where(is_sound, within, heaviest) + added
        return {"mean": (weights * means).sum(-2), "covariance": covariance, "coefficients": table}


def _variances(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1)
