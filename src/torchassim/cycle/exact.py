"""The exact cycle in the form of an ensemble's, so that the same learners can weigh their candidates with it."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.analysis.base import Analysis
from torchassim.analysis.innovation import Observed
from torchassim.cycle.coefficients import COEFFICIENTS
from torchassim.cycle.cycle import Cycle, Outcome
from torchassim.cycle.kalman import ExactState, exact_cycle, first_moments
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep


class ExactCycle(Cycle):
    """Its 2 n + 1 "members" are the rows of the mean, the covariance and the covariance's root."""

    is_exact = True

    def __init__(self, model: StateSpaceModel, reject: float | None = None) -> None:
        super().__init__(model, 2 * model.size + 1, _NoAnalysis(), reject=reject)

    def forward(
        self, ensemble: Ensemble, observed: Observed, parameters: Parameters, time_step: TimeStep, random: Random
    ) -> Outcome:
        state = ExactState(*unpack(ensemble.members), ensemble.memory.get(COEFFICIENTS))
        (mean, covariance, root, table), fit, (forecast, *_) = exact_cycle(
            self.model, state, observed, parameters.drawn, time_step
        )
        assert root is not None
        analysed = Ensemble(_pack(mean, covariance, root), {} if table is None else {COEFFICIENTS: table})
        return Outcome(analysed, fit, {}, forecast, forecast)

    def first_members(self, lead: Sequence[int], values: Values, random: Random, start: Tensor | None) -> Tensor:
        mean, covariance = first_moments(self.model, (*lead, 1), values, start)
        # An ensemble would fail to draw from an invalid covariance.
        mean = torch.where(self.admits((*lead, 1), values, 1).unsqueeze(-1), mean, torch.nan)
        return _pack(mean, covariance, torch.zeros_like(covariance))

    def starts_alike(self, names: Collection[str]) -> bool:
        return False


class _NoAnalysis(Analysis):
    def prepare(self, *_: object) -> None:
        pass


def unpack(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, `(*batch, 1, n)`, and the covariance and its root, `(*batch, 1, n, n)`."""
    mean, covariance, root = rows.split([1, rows.shape[-1], rows.shape[-1]], -2)
    return mean, covariance.unsqueeze(-3), root.unsqueeze(-3)


def _pack(mean: Tensor, covariance: Tensor, root: Tensor) -> Tensor:
    return torch.cat([mean, covariance.squeeze(-3), root.squeeze(-3)], -2)
