"""A normal approximation to the posterior of the unknowns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.analysis.innovation import LOG_TWO_PI
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.base import LearnerState, LikelihoodLearner
from torchassim.learners.summaries import summarise_density
from torchassim.model.expressions import Values
from torchassim.numerics.checks import require_count
from torchassim.numerics.matrices import DenseMatrix, take_rows
from torchassim.numerics.optimize import maximise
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
            "draws": self.first_draws(prior_draws),
        }

    @torch.no_grad()
    def forward(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[LearnerState, Tensor]:
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Laplace differentiates the likelihood: use torch.no_grad(), not inference mode.")

        first = likelihood.moment.start == 0

        def log_posterior(z: Tensor) -> Tensor:
            log_prior = self.coordinates.log_prior(z) if first else _log_density(z, state)
            candidates = self.coordinates.values(z)
            return log_prior + torch.where(likelihood.admits(candidates), likelihood(candidates), torch.nan)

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
        return {"mean": mean, "precision": precision, "draws": draws}, log_evidence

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
