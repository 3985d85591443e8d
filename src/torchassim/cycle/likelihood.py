"""One cycle's predictive likelihood, as a function of the unknowns."""

import copy
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis, Columns, Observer
from torchassim.analysis.blocks import Groups, LocalMoments
from torchassim.analysis.innovation import Innovation, Observed, count_present
from torchassim.analysis.moments import Moments
from torchassim.analysis.propagation import stand_ins
from torchassim.cycle.bank import Bank
from torchassim.model.binding import replaced
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.operators import MatrixOperator
from torchassim.model.scales import is_scale
from torchassim.numerics.gaussian import Terms, normal_terms, normal_terms_between
from torchassim.numerics.host import certainly_all
from torchassim.numerics.matrices import DenseMatrix, centre
from torchassim.numerics.memory import rows_per_chunk
from torchassim.numerics.random import Random
from torchassim.numerics.sharding import sharded

_CHOLESKYS_PER_EIGH = 24
_LOCAL_CHUNKS = 8  # blocks are chunked again, and the more candidates share their P the better

Integral = Callable[[Tensor, Tensor, Observed, Tensor], tuple[Tensor, Tensor]]
"""Integrates an unknown out of the candidates' log-likelihood, given also their e' S^-1 e. It takes a statistic of
the past data, which each candidate carries and which starts at zero, and returns the log-likelihood and the new one."""


class Likelihood:
    """p(y_t | theta, y_1..t-1) for candidate values theta. A call has them share the `propagated` members.

    Candidates have leading shape `(*batch, candidates)`. Unknowns that they leave out stay at `others`.
    """

    def __init__(
        self,
        bank: Bank,
        propagated: Tensor,
        observed: Observed,
        moment: Moment,
        index: int,
        integral: Integral | None = None,
    ) -> None:
        self.bank = bank
        self.cycle, self.others = bank.cycle, bank.others
        self.propagated = propagated
        self.observed = observed
        self.moment = moment
        self.index = index
        """The number of cycles before this one."""
        self.integral = integral
        self._axis = bank.others.batch_rank
        self._blocks: Groups | None = None
        self._shared_moments: Moments | None = None

    def localised(self, blocks: Groups, update: Analysis | None) -> "Likelihood":
        """The likelihood of independent `blocks` of observations. Candidates' own ensembles run `update`."""
        local = copy.copy(self)
        local._blocks = blocks
        if update is not None:
            local.bank = self.bank._replace(cycle=replaced(self.cycle, {("analysis",): update}))
        return local

    def advance(self, ensembles: Tensor, candidates: Values) -> tuple[Tensor, Tensor]:
        """This cycle for candidates with `ensembles` of their own: the new ensembles and the log-likelihoods."""
        return self.bank.advance(ensembles, candidates, self.observed, self.moment, self.index)

    def __call__(self, candidates: Values, statistic: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The log-likelihood `(*batch, candidates)`, NaN where S is not positive definite, and the new `statistic`."""
        found = self._along_scale(candidates)
        log_likelihood, distance = found or sharded("candidates", self._one_by_one, dict(candidates), axis=self._axis)
        if statistic is None or self.integral is None:
            return log_likelihood, None
        return self.integral(log_likelihood, distance, self.observed, statistic)

    @torch.no_grad()
    def admits(self, candidates: Values) -> Tensor:
        """Whether each candidate gives valid covariances, `(*batch, candidates)`."""
        model, verdicts = self.cycle.model, []
        for part in self._chunks(candidates):
            values = {**self.others.drawn, **part}
            valid = self.propagated.new_ones((*self.propagated.shape[:-2], self._count(part)), dtype=torch.bool)
            for name in ("model_error", "observation_error"):
                if model.slots[name].names:
                    valid = valid & model.part(name, values, self.moment.end).is_valid()
            verdicts.append(valid)
        return torch.cat(verdicts, -1)

    def _one_by_one(self, candidates: Values) -> tuple[Tensor, Tensor]:
        """The log-likelihood and e' S^-1 e, from a factorisation for each candidate."""
        parts = [self._fit(part) for part in self._chunks(candidates)]
        return torch.cat([part[0] for part in parts], -1), torch.cat([part[1] for part in parts], -1)

    def _fit(self, candidates: Values) -> tuple[Tensor, Tensor]:
        found = self._predictive(candidates)
        if isinstance(found, Innovation):
            return found.log_likelihood, found.whitened.square().sum(-1)
        return self._scored(Terms.joined(normal_terms(*chunk) for chunk in found))

    def _along_scale(self, candidates: Values) -> tuple[Tensor, Tensor] | None:
        """The same from one factorisation, if the candidates differ in a scale alone, so that their S lie on a line."""
        model, ((name, scales), *rest) = self.cycle.model, candidates.items()
        if rest or self._count(candidates) < _CHOLESKYS_PER_EIGH or scales.requires_grad:
            return None
        if self._samples_model_error or not is_scale(model, name):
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

    def _predictive(self, candidates: Values) -> Iterable[tuple[Tensor, Tensor]] | Innovation:
        """Chunks of S, `(*batch, candidates, blocks, k, k)`, each with its e. Where S is no plain matrix, the fit."""
        cycle, parameters = self.cycle, self.others._replace(drawn={**self.others.drawn, **candidates})
        observer = cycle.observer(parameters, self.moment, candidates=True)
        model_error, observation_error = cycle.covariances(parameters, self.moment)
        if self._blocks is not None and cycle.taper is not None:
            members = self.propagated.unsqueeze(-3)
            if model_error is not None and self._samples_model_error:
                random = Random(self.bank.seed, self.index, like=members, shared_axis=self._axis)
                shape = (*members.shape[:-3], self._count(candidates), *members.shape[-2:])
                members, model_error = members + centre(model_error.draw(shape, random))[1], None
            local = LocalMoments(members, observer, model_error, observation_error, self.observed)
            return local.blocks(self._blocks, cycle.taper, self._count(candidates))

        moments = self._moments(candidates, observer)
        if not cycle.model.measurement.is_gaussian:
            return stand_ins(moments, observer.drawn_measurement, model_error, observation_error).innovation
        if moments.low_rank:
            return moments.innovation(model_error, observation_error)
        covariance = self.observed.restrict(DenseMatrix(moments.signal(model_error)[0] + observation_error.dense()))
        return [(covariance.dense().unsqueeze(-3), moments.residual.unsqueeze(-2))]

    def _moments(self, candidates: Values, observer: Observer) -> Moments:
        if self._shared_moments is not None:
            return self._shared_moments
        model = self.cycle.model
        view = Columns(model.size), observer, self.cycle.taper, self.observed
        moments = Moments(self.propagated, *view, model.model_error is not None, not model.measurement.is_gaussian)
        if model.slots["operator"].names.isdisjoint(candidates):
            self._shared_moments = moments
        return moments

    @property
    def _samples_model_error(self) -> bool:
        model = self.cycle.model
        return self._blocks is not None and model.model_error is not None and not model.operator.is_linear

    def _count(self, candidates: Values) -> int:
        return next(iter(candidates.values())).shape[self._axis]

    def _chunks(self, candidates: Values) -> list[Values]:
        model, (*_, members, size) = self.cycle.model, self.propagated.shape
        longest = max(size, model.observation_size)
        if self._blocks is None or isinstance(model.operator, MatrixOperator):
            each = 3 * longest * model.observation_size  # R, S and its factor
        elif self._samples_model_error or model.slots["operator"].names:
            each = longest * members // _LOCAL_CHUNKS
        else:
            each = max(longest // _LOCAL_CHUNKS, self._blocks.index.shape[1] ** 2)
        step = rows_per_chunk(self.propagated.shape[:-2].numel() * each, self.propagated.device)
        if step >= self._count(candidates):
            return [candidates]
        pieces = zip(*(value.split(step, self._axis) for value in candidates.values()), strict=True)
        return [dict(zip(candidates, piece, strict=True)) for piece in pieces]
