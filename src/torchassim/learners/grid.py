"""The posterior of a few unknowns, tabulated on a grid."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchassim.cycle.bank import mixture, replace_failed
from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.base import LearnerState, Origin
from torchassim.learners.lattice import Lattice
from torchassim.learners.likelihood import LikelihoodLearner
from torchassim.learners.stencil import where_run
from torchassim.learners.summaries import summarise_density
from torchassim.numerics.bounds import unconstrain
from torchassim.numerics.checks import require_between, require_choice, require_count, require_flag
from torchassim.numerics.host import certainly_all
from torchassim.numerics.interpolation import resample
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.random import Random
from torchassim.numerics.resampling import choose

_DEFAULT_POINTS = {1: 41, 2: 21, 3: 13, 4: 11}
_MOST_POINTS = 1_000_000
_MOVES_PER_CYCLE = 12
_SUMMARY_NODES = 401
_CARRIERS: dict[str, Callable[[Lattice, Tensor, Lattice], Tensor]] = {
    "statistic": Lattice.carry,
    "ensembles": Lattice.carry_ensembles,
}


class Grid(LikelihoodLearner):
    """Keeps a weight for each point of a grid in unconstrained coordinates: w_k <- w_k p(y_t | z_k, y_1..t-1).

    A point that gives no valid covariance has no weight. Each point costs a factorisation per cycle, or a whole
    cycle if it has its own ensemble.
    Source: Stroud, Katzfuss and Wikle (2016), section 3.3.1 and Algorithm 1.

    Args:
        unknowns: The names to learn; by default, all that no other learner claims.
        draws: How many distinct values the members share; by default one each, or at most 10 if not `shared`.
        points: Points per axis, for all unknowns or by name. By default 41, 21, 13 or 11, for one to four axes.
        ranges: `(low, high)` by name, which the grid never leaves. Otherwise it starts on the central 99.8%
            of the prior.
        refine: Follow the posterior as it moves and narrows, interpolating the past likelihood, and the new one where
            that is smooth. The paper's grid is fixed, and in the end puts all weight on one point.
        shared: Have all points use the filter's one ensemble, as the paper does. By default each runs its own,
            unless sharing is as good.
        forgetting: The weight of past data falls by this factor per interval, for unknowns that drift.
        block_size: With `LETKF`, the likelihood treats blocks of this many nearby observations (64) as independent.
    """

    limits: Tensor

    def __init__(
        self,
        unknowns: Sequence[str] | None = None,
        draws: int | None = None,
        points: int | Mapping[str, int] | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
        refine: bool = True,
        shared: bool | None = None,
        forgetting: float = 1.0,
        block_size: int | None = None,
    ) -> None:
        super().__init__(unknowns, draws, shared, block_size)
        self.forgetting = require_between("forgetting", forgetting, 0.5, 1)
        self.points = points
        self.ranges = dict(ranges or {})
        self.refine = require_flag("refine", refine)

    def prepare(self, cycle: Cycle) -> None:
        super().prepare(cycle)
        owners = self.coordinates.owners
        by_name = self.points if isinstance(self.points, Mapping) else {}
        for name in (*by_name, *self.ranges):
            require_choice("unknown of this Grid", name, self.unknowns or ())
        common = _DEFAULT_POINTS.get(len(owners), 9) if self.points is None or by_name else self.points
        self.shape = tuple(require_count("points", by_name.get(owner.name, common), minimum=3) for owner in owners)
        if math.prod(self.shape) > _MOST_POINTS:
            raise ValueError(
                f"A grid over {len(owners)} numbers would have {math.prod(self.shape):,} points, and the limit is "
                f"{_MOST_POINTS:,}. Use Laplace, or fewer points."
            )
        self.require_ensembles(math.prod(self.shape), cycle, "Use Laplace, or fewer points.")
        limits = torch.stack([self._limits(axis) for axis in range(len(owners))], -1)
        self.register_buffer("limits", limits.to(self.prior_quantiles), persistent=False)

    def _limits(self, axis: int) -> Tensor:
        """The stated range in coordinates; infinite at an end that is the prior's own."""
        owner = self.coordinates.owners[axis]
        prior = owner.prior
        stated = tuple(self.ranges.get(owner.name, (prior.lower, prior.upper)))
        if len(stated) != 2 or not prior.lower <= stated[0] < stated[1] <= prior.upper:
            raise ValueError(
                f"Grid: the range of {owner.name} must be (low, high) within its prior's "
                f"({prior.lower:g}, {prior.upper:g}), not {stated}"
            )
        low, high = unconstrain(prior, torch.tensor(stated, dtype=torch.float64)).tolist()
        ends = [low if stated[0] > prior.lower else -math.inf, high if stated[1] < prior.upper else math.inf]
        return torch.tensor(ends, dtype=torch.float64)

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        (floor, ceiling), (least, low, _, high, most) = self.limits, self.prior_quantiles
        lower = torch.where(floor.isfinite(), floor, least.minimum(ceiling - (high - low)))
        upper = torch.where(ceiling.isfinite(), ceiling, most.maximum(floor + (high - low)))
        shape = (*origin.members.shape[:-2], -1)
        lattice = Lattice(lower.expand(shape).clone(), upper.expand(shape).clone(), self.shape)
        log_prior = self.coordinates.log_prior(lattice.points())
        state, _ = self._normalised(lattice, log_prior, torch.zeros_like(log_prior))
        return state | self.first_carried(lattice.points(), origin) | self.first_state(origin)

    def weigh(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[LearnerState, Tensor]:
        lattice, log_prior, past = self.lattice(state), state["log_prior"], state["log_likelihood"]
        carried = {name: state[name] for name in _CARRIERS if name in state}
        if likelihood.index == 0:
            log_prior = self._log_prior(lattice, likelihood)
        if likelihood.index == 0 or self.forgetting < 1:
            kept = self.forgetting**likelihood.moment.elapsed * past
            past = self._normalised(lattice, log_prior, kept)[0]["log_likelihood"]

        for moves_left in range(_MOVES_PER_CYCLE if self.refine else 0, -1, -1):
            latest, advanced = self._evaluate(lattice, carried, likelihood)
            # A failed point loses its weight through the prior; its likelihood stays finite, to interpolate.
            log_prior = torch.where(latest.isfinite(), log_prior, -torch.inf)
            worst = latest.nan_to_num(torch.inf, neginf=torch.inf).amin(-1, keepdim=True)
            total = past + torch.where(latest.isfinite(), latest, worst)
            if not moves_left:
                break
            fitted = lattice.fitted_to(log_prior + total, *self.limits)
            stays = ((fitted.lower == lattice.lower) & (fitted.upper == lattice.upper)).all(-1, keepdim=True)
            if certainly_all(stays):
                break
            past = torch.where(stays, past, lattice.carry(past, fitted))
            log_prior = torch.where(stays, log_prior, self._log_prior(fitted, likelihood))
            carried = {
                name: where_run(stays.squeeze(-1), table, _CARRIERS[name](lattice, table, fitted))
                for name, table in carried.items()
            }
            lattice = fitted

        updated, log_evidence = self._normalised(lattice, log_prior, total)
        chosen = choose(self.weights(updated), random.uniform(state["draws"].shape[:-1]))
        updated["draws"] = take_rows(lattice.points(), chosen)
        if self.integrates:
            statistic = torch.where(latest.isfinite(), advanced["statistic"], carried["statistic"])
            updated |= self._statistics(statistic, updated, chosen)
        if not self.shared:
            updated["ensembles"] = replace_failed(advanced["ensembles"], log_prior + total)
        return updated, log_evidence

    def _evaluate(self, lattice: Lattice, carried: LearnerState, likelihood: Likelihood) -> tuple[Tensor, LearnerState]:
        if carried or not self.refine:
            return self.evaluate(self.coordinates.values(lattice.points()), carried, likelihood)
        return lattice.tabulate(lambda z: likelihood(self.coordinates.values(z))[0]), {}

    def joint(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[Tensor, Tensor]:
        return mixture(self.lattice(state).points(), state["ensembles"], self.weights(state), random)

    def sample(self, state: LearnerState, count: int, random: Random) -> Tensor:
        weights = self.weights(state)
        return take_rows(self.lattice(state).points(), choose(weights, random.uniform((*weights.shape[:-1], count))))

    def _statistics(self, statistic: Tensor, state: LearnerState, chosen: Tensor) -> LearnerState:
        weights = self.weights(state)
        mean = (weights * statistic).sum(-1, keepdim=True)
        moments = torch.cat([mean, (weights * (statistic - mean).square()).sum(-1, keepdim=True)], -1)
        return {"statistic": statistic, "drawn_statistic": statistic.gather(-1, chosen), "statistic_moments": moments}

    def _log_prior(self, lattice: Lattice, likelihood: Likelihood) -> Tensor:
        points = lattice.points()
        valid = likelihood.admits(self.coordinates.values(points))
        return torch.where(valid, self.coordinates.log_prior(points), -torch.inf)

    def _normalised(self, lattice: Lattice, log_prior: Tensor, log_likelihood: Tensor) -> tuple[LearnerState, Tensor]:
        """A state whose prior times likelihood integrates to one, and the log of what it integrated to."""
        log_mass = (log_prior + log_likelihood).logsumexp(-1, keepdim=True) + lattice.log_volume()
        state = {
            "lower": lattice.lower,
            "upper": lattice.upper,
            "log_prior": log_prior,
            "log_likelihood": log_likelihood - log_mass,
        }
        state["mean"] = (self.weights(state).unsqueeze(-1) * lattice.points()).sum(-2)
        return state, log_mass.squeeze(-1)

    def lattice(self, state: LearnerState) -> Lattice:
        """The current grid, in unconstrained coordinates."""
        return Lattice(state["lower"], state["upper"], self.shape)

    def weights(self, state: LearnerState) -> Tensor:
        """The posterior probability of each point, `(*batch, points)`."""
        return (state["log_prior"] + state["log_likelihood"]).softmax(-1)

    def posterior(self, state: LearnerState) -> tuple[dict[str, Tensor], Tensor]:
        """The joint posterior: each unknown's value at every point, and the points' probabilities."""
        return self.coordinates.values(self.lattice(state).points()), self.weights(state)

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        lattice = self.lattice(state)
        log_weights = (state["log_prior"] + state["log_likelihood"]).log_softmax(-1)
        fine = torch.linspace(0, 1, _SUMMARY_NODES, dtype=log_weights.dtype, device=log_weights.device)
        marginals = [lattice.along(log_weights, j).logsumexp(-2).clamp_min(-1e4) for j in range(len(self.shape))]
        log_density = torch.stack([resample(each, fine * (each.shape[-1] - 1)) for each in marginals], -2)
        nodes = torch.stack([lattice.axis(j, _SUMMARY_NODES) for j in range(len(self.shape))], -1)
        return self.coordinates.split(summarise_density(self.coordinates.natural(nodes).mT, log_density), -2)

    def cautions(self, state: LearnerState) -> list[str]:
        found = super().cautions(state)
        for j, owner in enumerate(self.coordinates.owners):
            marginal = self.lattice(state).along(self.weights(state), j).sum(-2)
            if (edge := float(marginal[..., [0, -1]].max())) > 0.01:
                found.append(
                    f"{edge:.0%} of the posterior of {owner.name} is at the edge of the grid: widen its range."
                )
            elif float(marginal.max()) > 0.9:
                found.append(f"The posterior of {owner.name} is narrower than the grid: use refine, or more points.")
        return found
