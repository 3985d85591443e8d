"""E-steps: the second moments of a cycle's model error w and observation error v, given the data.

Everything here has leading shape `batch`, with no axis of draws. Moments are keyed by the covariance's name.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.analysis.innovation import Observed
from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.parameters import Parameters
from torchassim.learners.estimates import in_form, is_diagonal, outer, rescale
from torchassim.model.functions import Moment
from torchassim.numerics.matrices import DiagonalMatrix, NoiseMatrix

MODEL, OBSERVATION = "model_error", "observation_error"


class Errors(NamedTuple):
    """One cycle's Q and R, at the present estimates, and its observations."""

    cycle: Cycle
    parameters: Parameters
    moment: Moment
    observed: Observed
    covariances: dict[str, NoiseMatrix]
    """With leading shape `(*batch, 1)`, or none."""

    @staticmethod
    def of(cycle: Cycle, parameters: Parameters, moment: Moment, observed: Observed) -> "Errors":
        pairs = zip((MODEL, OBSERVATION), cycle.covariances(parameters, moment), strict=True)
        return Errors(cycle, parameters, moment, observed, {k: v.averaged() for k, v in pairs if v is not None})

    def diagonal(self, part: str) -> bool:
        return is_diagonal(self.cycle.model, part)

    def prior(self, part: str) -> Tensor:
        """The second moment before any data."""
        covariance = self.covariances[part]
        return covariance.diagonal().squeeze(-2) if self.diagonal(part) else covariance.dense().squeeze(-3)

    def per_interval(self) -> Tensor:
        """The factor `(*batch, n)` that takes the variances of this step's model error to those of one interval."""
        regular = self.cycle.covariances(self.parameters, Moment(self.moment.end - 1))[0]
        assert regular is not None
        return (regular.averaged().diagonal() / self.covariances[MODEL].diagonal()).squeeze(-2)

    def model_errors(self, errors: Tensor) -> Tensor:
        """`errors`, `(*batch, k, n)`, on the scale of one interval."""
        return errors if self.moment.elapsed == 1 else errors * self.per_interval().sqrt().unsqueeze(-2)

    def model_prior(self) -> Tensor:
        """`prior` of the model error, on the scale of one interval."""
        prior = self.prior(MODEL)
        return prior if self.moment.elapsed == 1 else rescale(prior, self.per_interval(), self.diagonal(MODEL))

    def completed(self, residuals: Tensor) -> Tensor:
        """E[v | its observed components = `residuals`], `(*batch, k, m)`: missing ones follow by regression."""
        error, seen = self.covariances[OBSERVATION], self.observed.mask(residuals)
        if self.observed.present is None or isinstance(error, DiagonalMatrix):
            return seen
        return error.times(self.observed.restrict(error).solve(seen.unsqueeze(-3))).squeeze(-3)

    def unseen(self) -> Tensor:
        """The second moment of what `completed` leaves out: cov(v | its observed components)."""
        prior, present = self.prior(OBSERVATION), self.observed.present
        if present is None:
            return torch.zeros_like(prior)
        return prior * ~present.squeeze(-2) if self.diagonal(OBSERVATION) else prior - self.completed(prior)

    def residuals(self, members: Tensor) -> Tensor:
        """The `completed` y - h(x_i)."""
        return self.completed(self.observed.values - self.cycle.observer(self.parameters, self.moment).own(members))

    def sample_moment(self, part: str, errors: Tensor) -> Tensor:
        """The second moment from an equally weighted ensemble of `errors`, with an unbiased covariance."""
        mean = errors.mean(-2, keepdim=True)
        rows = torch.cat([mean, (errors - mean) * (errors.shape[-2] - 1) ** -0.5], -2)
        return outer(rows, self.diagonal(part))

    def from_moments(self, part: str, mean: Tensor, covariance: Tensor) -> Tensor:
        """The second moment from the errors' exact `mean`, `(*batch, n)`, and `covariance`."""
        return outer(mean.unsqueeze(-2), self.diagonal(part)) + in_form(covariance, self.diagonal(part))
