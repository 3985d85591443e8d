"""A normal approximation to the posterior of the unknowns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchassim.analysis.innovation import LOG_TWO_PI
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.base import LearnerState
from torchassim.learners.likelihood import LikelihoodLearner
from torchassim.learners.summaries import summarise_density
from torchassim.model.expressions import Values
from torchassim.numerics.checks import require_count
from torchassim.numerics.matrices import DenseMatrix, take_rows
from torchassim.numerics.optimize import derivatives, maximise
from torchassim.numerics.random import Random


class Laplace(LikelihoodLearner):
    """Keeps N(m, C) in unconstrained coordinates z, re-expanded about the mode at every cycle.

    With l(z) = log p(y_t | z, y_1..t-1) + log N(z; m, C), the update is m <- argmax l and C^-1 <- -l''(m).
    The first cycle uses the prior itself. The state holds `mean`, `(*batch, d)`, and `precision`.
    Source: Stroud, Katzfuss and Wikle (2016), section 3.3.2 and Algorithm 1.

    Args:
        unknowns: The names to learn; by default, all that no other learner claims.
        draws: How many distinct values the members share; by default, one each.
        iterations: The most quasi-Newton steps in one cycle.
    """

    differentiates = True

    def __init__(self, unknowns: Sequence[str] | None = None, draws: int | None = None, iterations: int = 30) -> None:
        super().__init__(unknowns, draws)
        self.iterations = require_count("iterations", iterations)

    def initialize(self, prior_draws: Values, members: Tensor, random: Random) -> LearnerState:
        batch = members.shape[:-2]
        _, low, median, high, _ = self.prior_quantiles
        precision = torch.diag_embed((2 / (high - low)).square())
        return {
            "mean": median.expand(*batch, -1).clone(),
            "precision": precision.expand(*batch, -1, -1).clone(),
            **self.first_draws(prior_draws),
            **({"statistic_slope": members.new_zeros(*batch, len(median))} if self.integrates else {}),
        }

    @torch.no_grad()
    def forward(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[LearnerState, Tensor]:
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Laplace differentiates the likelihood: use torch.no_grad(), not inference mode.")

        first = likelihood.moment.start == 0

        def log_posterior(z: Tensor) -> Tensor:
            log_prior = self.coordinates.log_prior(z) if first else _log_density(z, state)
            valid = likelihood.admits(self.coordinates.values(z))
            return log_prior + torch.where(valid, self._evaluate(z, state, likelihood)[0], torch.nan)

        start = state["mean"].unsqueeze(-2)
        if first:
            # The prior's median may be invalid, or in the basin of a poor local maximum.
            trials = torch.cat([start, self.prior_points.expand(*start.shape[:-2], -1, -1)], -2)
            start = take_rows(trials, log_posterior(trials).nan_to_num(-torch.inf).argmax(-1, keepdim=True))
        mean, peak, precision = maximise(
            lambda z: log_posterior(z.unsqueeze(-2)).squeeze(-1), start.squeeze(-2), state["precision"], self.iterations
        )
        curvature = DenseMatrix(precision)
        log_evidence = peak + (mean.shape[-1] * LOG_TWO_PI - curvature.log_det()) / 2

        noise = random.normal(state["draws"].shape)
        draws = mean.unsqueeze(-2) + torch.linalg.solve_triangular(curvature.factor, noise, upper=False, left=False)
        # A normal reaches values that give no covariance. Members that draw one get the mode.
        valid = likelihood.admits(self.coordinates.values(torch.cat([mean.unsqueeze(-2), draws], -2)))
        mean = torch.where(valid[..., :1], mean, start.squeeze(-2))
        draws = torch.where(valid[..., 1:, None], draws, mean.unsqueeze(-2))
        updated = {"mean": mean, "precision": precision, "draws": draws}
        return updated | self._statistics(state, updated, likelihood) if self.integrates else updated, log_evidence

    def _evaluate(self, z: Tensor, state: LearnerState, likelihood: Likelihood) -> tuple[Tensor, Any]:
        """The likelihood at `z`, `(*batch, k, d)`. A statistic that the candidates carry is kept as linear in z."""
        statistic = None
        if self.integrates:
            statistic = _along(
                z - state["mean"].unsqueeze(-2), state["statistic_moments"][..., 0], state["statistic_slope"]
            )
        return likelihood(self.coordinates.values(z), statistic)

    def _statistics(self, state: LearnerState, updated: LearnerState, likelihood: Likelihood) -> LearnerState:
        mean = updated["mean"]
        value, slope, _ = derivatives(lambda z: self._evaluate(z.unsqueeze(-2), state, likelihood)[1].squeeze(-1), mean)
        variance = DenseMatrix(updated["precision"]).whiten(slope.unsqueeze(-2)).square().sum((-2, -1))
        return {
            "drawn_statistic": _along(updated["draws"] - mean.unsqueeze(-2), value, slope),
            "statistic_moments": torch.stack([value, variance], -1),
            "statistic_slope": slope,
        }

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        mean = state["mean"]
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        sd = DenseMatrix(state["precision"]).whiten(identity).norm(dim=-1)
        nodes = torch.linspace(-10, 10, 801, dtype=mean.dtype, device=mean.device)
        values = self.coordinates.natural(mean.unsqueeze(-2) + sd.unsqueeze(-2) * nodes[:, None])
        return self.coordinates.split(summarise_density(values.mT, -nodes.square() / 2), -2)


def _log_density(z: Tensor, state: LearnerState) -> Tensor:
    offset, precision = z - state["mean"].unsqueeze(-2), state["precision"]
    distance = (offset @ precision * offset).sum(-1)
    return (DenseMatrix(precision).log_det().unsqueeze(-1) - z.shape[-1] * LOG_TWO_PI - distance) / 2


def _along(offsets: Tensor, value: Tensor, slope: Tensor) -> Tensor:
    return value.unsqueeze(-1) + (offsets * slope.unsqueeze(-2)).sum(-1)
