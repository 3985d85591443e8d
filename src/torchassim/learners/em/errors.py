"""E-steps: the second moments of a cycle's model error w and observation error v, given the data.

Everything here has leading shape `batch`, with no axis of draws. Moments are keyed by the covariance's name.
They are of standard errors: w over one interval, and v divided by the reading's own error sd.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.analysis.innovation import Observed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Parameters
from torchassim.cycle.screening import kept_variance
from torchassim.model.time_step import TimeStep
from torchassim.numerics.forms import Form
from torchassim.numerics.matrices import DiagonalMatrix, NoiseMatrix

MODEL, OBSERVATION = "model_error", "observation_error"


class Errors(NamedTuple):
    """One cycle's Q and R, at the present estimates, and its observations."""

    cycle: Cycle
    parameters: Parameters
    time_step: TimeStep
    observed: Observed
    covariances: dict[str, NoiseMatrix]
    """With leading shape `(*batch, 1)`, or none."""

    @staticmethod
    def of(cycle: Cycle, parameters: Parameters, time_step: TimeStep, observed: Observed) -> "Errors":
        pairs = zip((MODEL, OBSERVATION), cycle.covariances(parameters, time_step), strict=True)
        covariances = {part: matrix.averaged() for part, matrix in pairs if matrix is not None}
        return Errors(cycle.at(time_step), parameters, time_step, observed, covariances)

    def form(self, part: str) -> Form:
        form: Form = getattr(self.cycle.model, part).form
        return form

    def _to_standard(self, part: str) -> Tensor | None:
        """The factor `(*batch, n)` that takes this cycle's variances to the standard ones, unless it is 1."""
        if part == OBSERVATION:
            return None if self.time_step.error_sd is None else self.time_step.error_sd**-2
        if self.time_step.elapsed == 1:
            return None
        regular = self._regular().diagonal()
        return (regular / self.covariances[MODEL].diagonal()).where(regular != 0, 1).squeeze(-2)

    def _regular(self) -> NoiseMatrix:
        """Q for one interval."""
        regular = self.cycle.covariances(self.parameters, TimeStep(self.time_step.end - 1))[0]
        assert regular is not None
        return regular.averaged()

    def standard(self, part: str, errors: Tensor) -> Tensor:
        """This cycle's `errors`, `(*batch, k, n)`, made standard."""
        factor = self._to_standard(part)
        return errors if factor is None else errors * factor.sqrt().unsqueeze(-2)

    def standard_moment(self, part: str, moment: Tensor) -> Tensor:
        """The same for their second `moment`."""
        factor = self._to_standard(part)
        return moment if factor is None else self.form(part).rescale(moment, factor)

    def prior(self, part: str) -> Tensor:
        """The second moment before any data."""
        return self.standard_moment(
            part, self.form(part).of(self.covariances[part]).squeeze(self.parameters.batch_rank)
        )

    def rerun(self, members: Tensor, random: Random) -> Tensor:
        """This cycle's dynamics again, from other `members`."""
        return self.cycle.propagate(members, self.cycle.dynamics_values(self.parameters), self.time_step, random)

    def completed(self, residuals: Tensor) -> Tensor:
        """E[v | its observed components = `residuals`], `(*batch, k, m)`: missing ones follow by regression."""
        error, seen = self.covariances[OBSERVATION], self.observed.mask(residuals)
        if self.observed.present is None or isinstance(error, DiagonalMatrix):
            return seen
        # A reading without error says nothing of the others' errors, and would make the regression singular.
        informative = error.restrict(self.observed.present & (error.diagonal() != 0))
        return error.times(informative.solve(seen.unsqueeze(-3))).squeeze(-3)

    def remainder(self, part: str) -> Tensor:
        """What to add to the second moment of standard errors, so that its expectation is the stated covariance."""
        if part == OBSERVATION:
            return self._unseen()
        if self.time_step.elapsed == 1:
            return torch.zeros_like(self.prior(part))
        # Where sites relax at different rates, an irregular step changes their correlations too.
        return self.form(part).of(self._regular()).squeeze(self.parameters.batch_rank) - self.prior(part)

    def _unseen(self) -> Tensor:
        """The second moment of what `completed` leaves out: cov(v | its observed components)."""
        error, present = self.covariances[OBSERVATION], self.observed.present
        if present is None:
            return torch.zeros_like(self.prior(OBSERVATION))
        if isinstance(error, DiagonalMatrix):
            return self.prior(OBSERVATION) * ~present.squeeze(-2)
        whole = error.dense().squeeze(-3)
        return self.standard_moment(OBSERVATION, self.form(OBSERVATION).of_dense(whole - self.completed(whole)))

    def residuals(self, members: Tensor) -> Tensor:
        """The `completed` y - h(x_i), made standard."""
        predicted = self.cycle.observer(self.parameters, self.time_step).own(members)
        return self.standard(OBSERVATION, self.completed(self.observed.values - predicted))

    def sample_moment(self, part: str, errors: Tensor) -> Tensor:
        """The second moment from an equally weighted ensemble of `errors`, with an unbiased covariance."""
        mean = errors.mean(-2, keepdim=True)
        rows = torch.cat([self.untruncated(mean), (errors - mean) * (errors.shape[-2] - 1) ** -0.5], -2)
        return self.form(part).outer(rows)

    def untruncated(self, mean: Tensor) -> Tensor:
        """The `mean` of an error given the data, with the size that it would have if no reading were rejected."""
        return mean if self.cycle.reject is None else mean * kept_variance(self.cycle.reject) ** -0.5

    def summand(self, part: str, moment: Tensor) -> Tensor:
        """`moment`. For readings whose places change, its excess over R, summed by variable: `(*batch, variables)`."""
        if part != OBSERVATION or self.time_step.places is None:
            return moment
        return ((moment - self.prior(part)).unsqueeze(-2) @ self.variables()).squeeze(-2)

    def variables(self) -> Tensor:
        """`(*batch, m, variables)`: 1 for the variable of each reading that is present."""
        model, present = self.cycle.model, self.observed.mask(torch.ones_like(self.observed.values)).mT
        if model.moving is None or (index := model.operator.sites.variable_index) is None:
            return present
        return present * (index.unsqueeze(-1) == torch.arange(len(model.moving.grid.names), device=index.device))

    def readings_by_variable(self) -> Tensor:
        return self.variables().sum(-2)

    def stated_variances(self) -> Tensor:
        """The R of each variable."""
        error = self.cycle.covariances(self.parameters, TimeStep(self.time_step.end - 1))[1]
        return error.averaged().diagonal().squeeze(self.parameters.batch_rank)

    def divisor(self, readings: Tensor) -> Tensor:
        """What turns a `summand` of so many `readings` by variable into a mean. One variance for all pools them."""
        is_pooled = not self.cycle.model.observation_error.shapes["variance"]
        return (readings.mean(-1, keepdim=True) if is_pooled else readings).clamp_min(1e-9)
