"""A normal approximation to the posterior of the unknowns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.checks import require_between, require_count
from torchassim._runtime.random import Random
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.learners.base import Origin
from torchassim.learners.coordinates import summarise_density
from torchassim.learners.laplace.stencil import Frame
from torchassim.learners.laplace.window import LaplaceState, Window, WindowState
from torchassim.learners.likelihood import LikelihoodLearner
from torchassim.numerics.gaussian import LOG_TWO_PI
from torchassim.numerics.matrices import DenseMatrix, centre, take_rows
from torchassim.numerics.optimize import derivatives, maximise

_DEFAULT_WINDOW = 100
_FINEST_STENCIL = 0.03  # in the logarithm of a variance or a length


class Laplace(LikelihoodLearner[LaplaceState]):
    """Keeps N(m, C) in unconstrained coordinates z. The state holds `mean`, `(*batch, d)`, and `precision`.

    With `window=1`, all values share the filter's ensemble. For l(z) = log p(y_t | z, y_1..t-1) + log N(z; m, C), the
    update is m <- argmax l and C^-1 <- -l''(m); the first cycle uses the prior itself. That is section 3.3.2 and
    Algorithm 1 of Stroud, Katzfuss and Wikle (2016). With a longer window, the likelihood is differentiated through
    the filter, at the cost of d^2 + d + 1 ensembles: see `Window`.

    Args:
        unknowns: The names to learn; by default, all that no other learner claims.
        draws: How many distinct values the members share; by default one each, or at most 10 with a window.
        window: The most cycles that it keeps and runs again. By default 100, or 1 where that is as good.
        forgetting: The weight of past data falls by this factor per interval, for unknowns that drift.
        iterations: With `window=1`, the most quasi-Newton steps in one cycle.
        block_size: With `LETKF`, the likelihood treats blocks of this many nearby observations (64) as independent.
    """

    differentiates = True

    def __init__(
        self,
        unknowns: Sequence[str] | None = None,
        draws: int | None = None,
        window: int | None = None,
        forgetting: float = 1.0,
        iterations: int = 30,
        block_size: int | None = None,
    ) -> None:
        shared = None if window is None else require_count("window", window) == 1
        super().__init__(unknowns, draws, shared, block_size)
        self.window = window
        self.forgetting = require_between("forgetting", forgetting, 0.5, 1)
        self.iterations = require_count("iterations", iterations)

    def prepare(self, cycle: Cycle, alone: bool) -> None:
        super().prepare(cycle, alone)
        self.window = 1 if self.shared else self.window or _DEFAULT_WINDOW
        self.windowed, self.state_type = None, LaplaceState if self.shared else WindowState
        if not self.shared:
            instead = "Use fewer unknowns; or Augmentation or OnlineEM, which need one ensemble."
            self.require_ensembles(self.coordinates.size**2 + self.coordinates.size + 1, cycle, instead)
            # Following a posterior that millions of readings have narrowed would rerun the window at every cycle.
            in_errors = cycle.covariance_unknowns - cycle.model.slots["dynamics"].names
            smooth = [u.name in in_errors and u.prior.lower == 0 for u in self.coordinates.owners]
            floor = _FINEST_STENCIL * self.prior_points.new_tensor(smooth)
            self.windowed = Window(self.coordinates, self.window, self.forgetting, floor).to(floor)

    def describe(self) -> str:
        return f"{super().describe()} (window {self.window})"

    def _prior_normal(self) -> tuple[Tensor, Tensor]:
        _, low, median, high, _ = self.prior_quantiles
        return median, (high - low) / 2

    def initialize(self, origin: Origin, random: Random) -> LaplaceState:
        batch, (median, sd) = origin.members.shape[:-2], self._prior_normal()
        mean, root = median.expand(*batch, -1).clone(), torch.diag_embed(sd).expand(*batch, -1, -1).clone()
        precision = torch.diag_embed(sd**-2).expand(root.shape).clone()
        slope = torch.zeros_like(mean) if origin.integrates else None
        state = LaplaceState(mean=mean, precision=precision, statistic_slope=slope, **self.first_fields(origin))
        return state if self.windowed is None else self.windowed.initialize(state, Frame(mean, root), origin)

    def weigh(self, state: LaplaceState, likelihood: Likelihood, random: Random) -> tuple[LaplaceState, Tensor]:
        if self.windowed is None:
            state = self._forgotten(state, likelihood.time_step.elapsed)
            updated, fallback, log_evidence = self._one_cycle(state, likelihood)
        else:
            moved, (mean, root), log_evidence = self.windowed(state, likelihood)
            identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
            updated = moved.replace(mean=mean, precision=DenseMatrix(root.mT @ root).solve(identity))
            fallback = moved.centre

        # A normal reaches values that give no covariance. Members that draw one get the mode.
        draws = self.sample(updated, state.draws.shape[-2], random)
        valid = likelihood.admits(self.coordinates.values(torch.cat([updated.mean.unsqueeze(-2), draws], -2)))
        mean = torch.where(valid[..., :1], updated.mean, fallback)
        updated = updated.replace(mean=mean, draws=torch.where(valid[..., 1:, None], draws, mean.unsqueeze(-2)))
        return updated if likelihood.integral is None else self._with_statistic(
            state, updated, likelihood
        ), log_evidence

    def joint(self, state: LaplaceState, likelihood: Likelihood, random: Random) -> tuple[Tensor, Tensor]:
        assert self.windowed is not None and isinstance(state, WindowState)
        mean = state.mean.unsqueeze(-2)
        draws = mean + centre(self.sample(state, likelihood.cycle.members, random))[1]
        draws = torch.where(likelihood.admits(self.coordinates.values(draws)).unsqueeze(-1), draws, mean)
        return draws, self.windowed.members_at(state, draws)

    def sample(self, state: LaplaceState, count: int, random: Random) -> Tensor:
        mean = state.mean.unsqueeze(-2)
        noise = random.normal((*mean.shape[:-2], count, mean.shape[-1]))
        offsets: Tensor = torch.linalg.solve_triangular(
            DenseMatrix(state.precision).factor, noise, upper=False, left=False
        )
        return mean + offsets

    def _forgotten(self, state: LaplaceState, elapsed: float) -> LaplaceState:
        """The posterior, moved part of the way back to the prior in its natural parameters."""
        if self.forgetting == 1:
            return state
        kept, (median, sd) = self.forgetting**elapsed, self._prior_normal()
        precision = kept * state.precision + (1 - kept) * torch.diag_embed(sd**-2)
        pull = DenseMatrix(precision).solve(((1 - kept) * (median - state.mean) / sd.square()).unsqueeze(-2))
        return state.replace(mean=state.mean + pull.squeeze(-2), precision=precision)

    def _one_cycle(self, state: LaplaceState, likelihood: Likelihood) -> tuple[LaplaceState, Tensor, Tensor]:
        """The published update, the valid point that it started from, and the log evidence."""
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Laplace differentiates the likelihood: use torch.no_grad(), not inference mode.")

        first = likelihood.index == 0

        def log_posterior(z: Tensor) -> Tensor:
            log_prior = self.coordinates.log_prior(z) if first else _log_density(z, state)
            valid = likelihood.admits(self.coordinates.values(z))
            return log_prior + torch.where(valid, self._evaluate(z, state, likelihood)[0], torch.nan)

        start = state.mean.unsqueeze(-2)
        if first:
            # The prior's median may be invalid, or in the basin of a poor local maximum.
            trials = torch.cat([start, self.prior_points.expand(*start.shape[:-2], -1, -1)], -2)
            start = take_rows(trials, log_posterior(trials).nan_to_num(-torch.inf).argmax(-1, keepdim=True))
        mean, peak, precision = maximise(
            lambda z: log_posterior(z.unsqueeze(-2)).squeeze(-1), start.squeeze(-2), state.precision, self.iterations
        )
        log_evidence = peak + (mean.shape[-1] * LOG_TWO_PI - DenseMatrix(precision).log_det()) / 2
        return state.replace(mean=mean, precision=precision), start.squeeze(-2), log_evidence

    def _evaluate(self, z: Tensor, state: LaplaceState, likelihood: Likelihood) -> tuple[Tensor, Any]:
        """The likelihood at `z`, `(*batch, k, d)`. A statistic that the candidates carry is kept as linear in z."""
        statistic = None
        if state.statistic_moments is not None and state.statistic_slope is not None:
            statistic = _along(z - state.mean.unsqueeze(-2), state.statistic_moments[..., 0], state.statistic_slope)
        return likelihood(self.coordinates.values(z), statistic)

    def _with_statistic(self, state: LaplaceState, updated: LaplaceState, likelihood: Likelihood) -> LaplaceState:
        mean = updated.mean
        value, slope, _ = derivatives(lambda z: self._evaluate(z.unsqueeze(-2), state, likelihood)[1].squeeze(-1), mean)
        variance = DenseMatrix(updated.precision).whiten(slope.unsqueeze(-2)).square().sum((-2, -1))
        drawn, moments = _along(updated.draws - mean.unsqueeze(-2), value, slope), torch.stack([value, variance], -1)
        return updated.replace(drawn_statistic=drawn, statistic_moments=moments, statistic_slope=slope)

    def cautions(self, state: LaplaceState) -> list[str]:
        found = super().cautions(state)
        if isinstance(state, WindowState) and state.lost is not None and state.lost.any():
            found.append(
                "Laplace did not reach the posterior's mode. Try a longer window, or a prior nearer to the data."
            )
        return found

    def summary(self, state: LaplaceState) -> dict[str, Tensor]:
        mean = state.mean
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        sd = DenseMatrix(state.precision).whiten(identity).norm(dim=-1)
        nodes = torch.linspace(-10, 10, 801, dtype=mean.dtype, device=mean.device)
        values = self.coordinates.natural(mean.unsqueeze(-2) + sd.unsqueeze(-2) * nodes[:, None])
        return self.coordinates.split(summarise_density(values.mT, -nodes.square() / 2), -2)


def _log_density(z: Tensor, state: LaplaceState) -> Tensor:
    offset, precision = z - state.mean.unsqueeze(-2), state.precision
    distance = (offset @ precision * offset).sum(-1)
    return (DenseMatrix(precision).log_det().unsqueeze(-1) - z.shape[-1] * LOG_TWO_PI - distance) / 2


def _along(offsets: Tensor, value: Tensor, slope: Tensor) -> Tensor:
    return value.unsqueeze(-1) + (offsets * slope.unsqueeze(-2)).sum(-1)
