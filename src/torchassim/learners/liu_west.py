"""Parameter particles, kept diverse by kernel shrinkage."""

from collections.abc import Sequence

import torch

from torchassim.analysis.sir import COLLAPSED_BELOW
from torchassim.cycle.ensemble import Cycle, Ensemble
from torchassim.cycle.parameters import Parameters
from torchassim.learners.augmentation import Augmentation
from torchassim.learners.base import Learner, LearnerState, Prelude
from torchassim.numerics.checks import require_between
from torchassim.numerics.groups import per_member
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.random import Random
from torchassim.numerics.resampling import ancestors, effective_size, equal_log_weights
from torchassim.numerics.shrinkage import Shrinkage


class LiuWest(Augmentation):
    """The auxiliary particle filter with kernel shrinkage, for `SIR`.

    Each particle's values z_i, in unconstrained coordinates, shrink to m_i = a z_i + (1 - a) mean(z), with
    a = (3 discount - 1) / (2 discount). Particles are resampled by how well their forecast under m_i fits y, get
    new values from N(m_i, (1 - a^2) cov(z)), and are then weighted by the ratio of the true fit to that one.
    It runs the dynamics twice a cycle. Source: Liu and West (2001).

    Args:
        unknowns: It must claim them all.
        discount: Nearer to 1 adds less noise.
    """

    def __init__(self, unknowns: Sequence[str] | None = None, discount: float = 0.98) -> None:
        super().__init__(unknowns)
        self.discount = require_between("discount", discount, 1 / 3, 1)

    def prepare(self, cycle: Cycle) -> None:
        if not cycle.analysis.is_weighted:
            name = type(cycle.analysis).__name__
            raise ValueError(
                f"LiuWest weighs particles, so it needs analysis=SIR(). With {name}, use Augmentation or Laplace."
            )
        super().prepare(cycle)

    def meet(self, team: Sequence[Learner]) -> None:
        if len(team) > 1:
            raise ValueError("LiuWest reorders the particles before the forecast, so it must be alone, and unsmoothed.")

    def evolve(self, state: LearnerState, prelude: Prelude, random: Random) -> tuple[LearnerState, Prelude]:
        ensemble, z = prelude.ensemble, state["members"]
        assert ensemble.log_weights is not None
        kernels = Shrinkage(z, ensemble.log_weights, (3 * self.discount - 1) / (2 * self.discount))
        fit = self._look_ahead(prelude, Parameters({}, self.coordinates.values(kernels.centres), z.ndim - 2), random)
        log_weights_ahead = ensemble.log_weights + fit
        parents = ancestors(log_weights_ahead, "systematic", random)
        # Left unnormalised, so that their sum after the analysis is the predictive likelihood.
        log_weights = equal_log_weights(fit) + log_weights_ahead.logsumexp(-1, keepdim=True) - fit.gather(-1, parents)

        # Without observations there is nothing to learn, and noise would only blur the posterior.
        present = prelude.observed.present
        acts = torch.ones_like(fit[..., :1], dtype=torch.bool) if present is None else present.any(-1)
        members = torch.where(acts.unsqueeze(-1), take_rows(ensemble.members, parents), ensemble.members)
        collapses = ensemble.memory["collapses"] + (
            acts.squeeze(-1) & (effective_size(log_weights_ahead) < COLLAPSED_BELOW)
        )
        ensemble = Ensemble(
            members, ensemble.memory | {"collapses": collapses}, torch.where(acts, log_weights, ensemble.log_weights)
        )
        values = torch.where(acts.unsqueeze(-1), kernels.sample(parents, random), z)
        return state | {"members": values}, prelude._replace(ensemble=ensemble)

    def _look_ahead(self, prelude: Prelude, parameters: Parameters, random: Random) -> torch.Tensor:
        """The log density of y at each particle's forecast. Any guess is valid; adding Q's variances keeps it broad."""
        cycle, moment = prelude.cycle, prelude.moment
        forecast = cycle.propagate(prelude.ensemble, parameters, moment, random).members
        observer, (model_error, error) = cycle.observer(parameters, moment), cycle.covariances(parameters, moment)
        if model_error is not None:
            tangent = observer.central.tangent(forecast.mean(-2, keepdim=True))
            added = tangent.apply(tangent.times(model_error)).diagonal(dim1=-2, dim2=-1)
            error = error.scaled(1 + per_member(added, cycle.members) / per_member(error.diagonal(), cycle.members))
        measurement = cycle.measurement(parameters, moment)
        return measurement.log_likelihood(*prelude.observed, observer.own(forecast), error)
