"""One cycle's predictive likelihood, as a function of the unknowns."""

from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import require_choice
from torchassim._runtime.host import certainly_all
from torchassim._runtime.memory import rows_per_chunk
from torchassim._runtime.sharding import in_parts
from torchassim.analysis.base import Columns
from torchassim.analysis.innovation import Innovation, Observed, count_present
from torchassim.analysis.moments import Moments
from torchassim.cycle import bounded
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Parameters
from torchassim.cycle.screening import untruncated_terms
from torchassim.model.parameters.expressions import Values
from torchassim.model.parameters.scales import is_scale
from torchassim.model.time_step import TimeStep
from torchassim.numerics.gaussian import Terms, normal_terms, normal_terms_between

_CHOLESKYS_PER_EIGH = 24
T = TypeVar("T")

Integral = Callable[[Tensor, Tensor, Observed, Tensor], tuple[Tensor, Tensor]]
"""Integrates an unknown out of the candidates' log-likelihood, given also their e' S^-1 e. It takes a statistic of
the past data, which each candidate carries and which starts at zero, and returns the log-likelihood and the new one."""


Predictive = Iterable[tuple[Tensor, Tensor]] | Innovation
"""Chunks of S, `(*batch, candidates, blocks, k, k)`, each with its e. Where S is no plain matrix, the fit itself."""


class LikelihoodStrategy(nn.Module):
    """How an ensemble that candidates share predicts the observations. It is chosen when the filter is built."""

    samples_model_error = False
    """Whether Q enters through draws, so that S is not linear in it."""

    def forward(self, likelihood: "Likelihood", parameters: Parameters, candidates: Values) -> Predictive:
        """`parameters` hold the `candidates`, and the other unknowns."""
        raise NotImplementedError

    def elements(self, cycle: Cycle) -> int:
        """The most that one candidate needs at once in each run: R, S and its factor."""
        return 3 * max(cycle.model.size, cycle.model.observation_size) * cycle.model.observation_size

    def for_candidates(self, cycle: Cycle) -> Cycle:
        """The cycle that candidates with ensembles of their own run."""
        return cycle.for_candidates()


class Likelihood:
    """p(y_t | theta, y_1..t-1) for candidate values theta. A call has them share the `propagated` members.

    Candidates have leading shape `(*batch, candidates)`. Unknowns that they leave out stay at `others`. `index` is the
    number of cycles before this one.
    """

    def __init__(
        self,
        strategy: LikelihoodStrategy,
        candidate_filter: CandidateFilter,
        propagated: Tensor,
        observed: Observed,
        time_step: TimeStep,
        index: int,
        integral: Integral | None = None,
    ) -> None:
        self.strategy, self.candidate_filter, self.integral = strategy, candidate_filter, integral
        self.cycle, self.others = candidate_filter.cycle.at(time_step), candidate_filter.others
        self.propagated, self.observed, self.time_step, self.index = propagated, observed, time_step, index
        self._shared_moments: Moments | None = None

    def __call__(self, candidates: Values, statistic: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The log-likelihood `(*batch, candidates)`, NaN where S is not positive definite, and the new `statistic`."""
        for name in candidates:
            require_choice("unknown", name, self.cycle.model.unknowns)
        terms = self._along_scale(candidates) or self._in_parts("candidates", self._fit, candidates)
        log_likelihood, distance = untruncated_terms(*terms, self.observed, self.cycle.reject)
        if statistic is None or self.integral is None:
            return log_likelihood, None
        return self.integral(log_likelihood, distance, self.observed, statistic)

    def advance(self, ensembles: Tensor, candidates: Values) -> tuple[Tensor, Tensor]:
        """This cycle for candidates with `ensembles` of their own: the new ensembles and the log-likelihoods."""
        return self.candidate_filter.advance(ensembles, candidates, self.observed, self.time_step, self.index)[:2]

    @torch.no_grad()
    def admits(self, candidates: Values) -> Tensor:
        """Whether each candidate gives valid covariances, `(*batch, candidates)`."""
        return self._in_parts(None, lambda some: self.candidate_filter.admits(some, self.time_step.end), candidates)

    def count(self, candidates: Values) -> int:
        return next(iter(candidates.values())).shape[self.others.batch_rank]

    def moments(self, parameters: Parameters, candidates: Values, dense: bool) -> Moments:
        """Those of the shared ensemble. They serve the whole cycle, unless the candidates differ in their operator."""
        if self._shared_moments is not None:
            return self._shared_moments
        model, observer = self.cycle.model, self.cycle.observer(parameters, self.time_step, candidates=True)
        members, draws = bounded.scaled(self.cycle, self.propagated), (self.candidate_filter.seed, self.index)
        observer = bounded.of_scaled(self.cycle, observer, self.observed)
        observer = bounded.for_likelihood(self.cycle, observer, members, self.others, self.time_step, draws)
        view = Columns(model.size), observer, self.cycle.taper, self.observed
        moments = Moments(members, *view, model.model_error is not None, dense)
        if model.slots["operator"].names.isdisjoint(candidates):
            self._shared_moments = moments
        return moments

    def _predictive(self, candidates: Values) -> Predictive:
        return self.strategy.forward(self, self.others._replace(drawn={**self.others.drawn, **candidates}), candidates)

    def _fit(self, candidates: Values) -> tuple[Tensor, Tensor]:
        """The log-likelihood and e' S^-1 e, from a factorisation for each candidate."""
        found = self._predictive(candidates)
        if isinstance(found, Innovation):
            return found.log_likelihood, found.whitened.square().sum(-1)
        return self._scored(Terms.joined(normal_terms(*chunk) for chunk in found))

    def _along_scale(self, candidates: Values) -> tuple[Tensor, Tensor] | None:
        """The same from one factorisation, if the candidates differ in a scale alone, so that their S lie on a line."""
        model, ((name, scales), *rest) = self.cycle.model, candidates.items()
        if rest or self.count(candidates) < _CHOLESKYS_PER_EIGH or scales.requires_grad:
            return None
        if self.strategy.samples_model_error or not is_scale(model, name):
            return None
        low, high = scales.aminmax(dim=-1, keepdim=True)
        # The smallest S is resolved only to rounding of the largest.
        if not certainly_all((low < high) & (low > high * torch.finfo(low.dtype).eps ** 0.5)):
            return None
        if isinstance(blocks := self._predictive({name: torch.cat([high, low], -1)}), Innovation):
            return None
        fractions = ((high - scales) / (high - low)).unsqueeze(-2)
        found = (
            normal_terms_between(ends.select(-4, 0), ends.select(-4, 1), fractions, residual.select(-3, 0))
            for ends, residual in blocks
        )
        return self._scored(Terms.joined(Terms(each.distance.mT, each.log_det.mT) for each in found))

    def _scored(self, terms: Terms) -> tuple[Tensor, Tensor]:
        return terms.log_density(count_present(self.observed)), terms.distance

    def _in_parts(self, name: Literal["candidates"] | None, function: Callable[[Values], T], candidates: Values) -> T:
        chunk = rows_per_chunk(
            self.propagated.shape[:-2].numel() * self.strategy.elements(self.cycle), self.propagated.device
        )
        return in_parts(name, function, dict(candidates), axis=self.others.batch_rank, chunk=chunk)
