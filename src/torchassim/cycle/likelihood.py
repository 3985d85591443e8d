"""One cycle's predictive likelihood, as a function of the unknowns."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchassim.analysis.base import Columns
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.moments import Moments
from torchassim.analysis.propagation import stand_ins
from torchassim.cycle.bank import Bank
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment

_ELEMENTS_PER_CHUNK = 2**20  # small enough to stay in cache, large enough to hide the cost of a call


Integral = Callable[[Innovation, Observed, Tensor], tuple[Tensor, Tensor]]
"""Integrates an unknown out of the candidates' likelihood. It takes a statistic of the past data, which each
candidate carries and which starts at zero, and returns the log-likelihood and the new statistic."""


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
        self._shared_moments: Moments | None = None

    def advance(self, ensembles: Tensor, candidates: Values) -> tuple[Tensor, Tensor]:
        """This cycle for candidates with `ensembles` of their own: the new ensembles and the log-likelihoods."""
        return self.bank.advance(ensembles, candidates, self.observed, self.moment, self.index)

    def __call__(self, candidates: Values, statistic: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The log-likelihood `(*batch, candidates)`, NaN where S is not positive definite, and the new `statistic`."""
        parts = [self._innovation(part) for part in self._chunks(candidates)]
        if statistic is None or self.integral is None:
            return torch.cat([part.log_likelihood for part in parts], -1), None
        pieces = statistic.split([part.log_likelihood.shape[-1] for part in parts], -1)
        results = [self.integral(part, self.observed, piece) for part, piece in zip(parts, pieces, strict=True)]
        return torch.cat([result[0] for result in results], -1), torch.cat([result[1] for result in results], -1)

    def admits(self, candidates: Values) -> Tensor:
        """Whether each candidate gives valid covariances, `(*batch, candidates)`."""
        model, verdicts = self.cycle.model, []
        for part in self._chunks(candidates):
            values = {**self.others.drawn, **part}
            lead = next(iter(part.values())).shape[: self.others.batch_rank + 1]
            valid = self.propagated.new_ones(lead, dtype=torch.bool)
            for name in ("model_error", "observation_error"):
                if model.slots[name].names:
                    with torch.no_grad():
                        valid = valid & model.part(name, values, self.moment.end).is_valid()
            verdicts.append(valid)
        return torch.cat(verdicts, -1)

    def _innovation(self, candidates: Values) -> Innovation:
        cycle = self.cycle
        parameters = self.others._replace(drawn={**self.others.drawn, **candidates})
        model, observer = cycle.model, cycle.observer(parameters, self.moment, candidates=True)
        moments, is_gaussian = self._shared_moments, model.measurement.is_gaussian
        if moments is None:
            view = Columns(model.size), observer, cycle.taper, self.observed
            moments = Moments(self.propagated, *view, model.model_error is not None, dense=not is_gaussian)
            if model.slots["operator"].names.isdisjoint(candidates):
                self._shared_moments = moments
        covariances = cycle.covariances(parameters, self.moment)
        if is_gaussian:
            return moments.innovation(*covariances)
        return stand_ins(moments, observer.drawn_measurement, *covariances).innovation

    def _chunks(self, candidates: Values) -> list[Values]:
        model, axis = self.cycle.model, self.others.batch_rank
        per_candidate = (
            math.prod(self.propagated.shape[:-2]) * model.observation_size * max(model.size, model.observation_size)
        )
        size = max(_ELEMENTS_PER_CHUNK // per_candidate, 1)
        pieces = zip(*(value.split(size, axis) for value in candidates.values()), strict=True)
        return [dict(zip(candidates, piece, strict=True)) for piece in pieces]
