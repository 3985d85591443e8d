"""The posterior of a few unknowns, tabulated on a grid."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchassim._runtime.checks import require_between, require_choice, require_count, require_flag
from torchassim._runtime.host import certainly_all
from torchassim._runtime.random import Random
from torchassim.cycle.candidates import mixture, replace_failed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.learners.base import Origin
from torchassim.learners.coordinates import summarise_density
from torchassim.learners.grid.lattice import Lattice
from torchassim.learners.laplace.stencil import where_run
from torchassim.learners.likelihood import CandidateState, LikelihoodLearner
from torchassim.numerics.bounds import unconstrain
from torchassim.numerics.interpolation import resample
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.resampling import choose

_DEFAULT_POINTS = {1: 41, 2: 21, 3: 13, 4: 11}
_MOST_POINTS = 1_000_000
_MOVES_PER_CYCLE = 12
_SUMMARY_NODES = 401


class GridState(CandidateState):
    """The grid's `lower` and `upper` corners, `(*batch, d)`, and the tables of its points, `(*batch, points)`."""

    lower: Tensor
    upper: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    statistic: Tensor | None = None


class Grid(LikelihoodLearner[GridState]):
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

    state_type = GridState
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

    def prepare(self, cycle: Cycle, alone: bool) -> None:
        super().prepare(cycle, alone)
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

    def initialize(self, origin: Origin, random: Random) -> GridState:
        (floor, ceiling), (least, low, _, high, most) = self.limits, self.prior_quantiles
        lower = torch.where(floor.isfinite(), floor, least.minimum(ceiling - (high - low)))
        upper = torch.where(ceiling.isfinite(), ceiling, most.maximum(floor + (high - low)))
        shape = (*origin.members.shape[:-2], -1)
        lattice = Lattice(lower.expand(shape).clone(), upper.expand(shape).clone(), self.shape)
        log_prior = self.coordinates.log_prior(lattice.points())
        zeros, fields = torch.zeros_like(log_prior), self.first_fields(origin, lattice.points())
        state = GridState(statistic=zeros if origin.integrates else None, **fields)
        return self._normalised(state, lattice, log_prior, zeros)[0]

    def weigh(self, state: GridState, likelihood: Likelihood, random: Random) -> tuple[GridState, Tensor]:
        lattice, log_prior, past = self.lattice(state), state.log_prior, state.log_likelihood
        # Each point carries its own ensemble, or the statistic of an integral, or nothing.
        carried, carry = (state.statistic, Lattice.carry) if self.shared else (state.ensembles, Lattice.carry_ensembles)
        if likelihood.index == 0:
            log_prior = self._log_prior(lattice, likelihood)
        if likelihood.index == 0 or self.forgetting < 1:
            kept = self.forgetting**likelihood.time_step.elapsed * past
            past = self._normalised(state, lattice, log_prior, kept)[0].log_likelihood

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
            if carried is not None:
                carried = where_run(stays.squeeze(-1), carried, carry(lattice, carried, fitted))
            lattice = fitted

        state, log_evidence = self._normalised(state, lattice, log_prior, total)
        chosen = choose(self.weights(state), random.uniform(state.draws.shape[:-1]))
        state = state.replace(draws=take_rows(lattice.points(), chosen))
        if carried is None or advanced is None:
            return state, log_evidence
        if self.shared:
            return self._with_statistic(state, torch.where(latest.isfinite(), advanced, carried), chosen), log_evidence
        return state.replace(ensembles=replace_failed(advanced, log_prior + total)), log_evidence

    def _evaluate(
        self, lattice: Lattice, carried: Tensor | None, likelihood: Likelihood
    ) -> tuple[Tensor, Tensor | None]:
        """The log-likelihood of each point, and what it carries after this cycle."""
        if carried is None and self.refine:
            return lattice.tabulate(lambda z: likelihood(self.coordinates.values(z))[0]), None
        values = self.coordinates.values(lattice.points())
        if self.shared or carried is None:
            return likelihood(values, carried)
        return likelihood.advance(carried, values)[::-1]

    def joint(self, state: GridState, likelihood: Likelihood, random: Random) -> tuple[Tensor, Tensor]:
        assert state.ensembles is not None
        return mixture(self.lattice(state).points(), state.ensembles, self.weights(state), random)

    def sample(self, state: GridState, count: int, random: Random) -> Tensor:
        weights = self.weights(state)
        return take_rows(self.lattice(state).points(), choose(weights, random.uniform((*weights.shape[:-1], count))))

    def _with_statistic(self, state: GridState, statistic: Tensor, chosen: Tensor) -> GridState:
        weights = self.weights(state)
        mean = (weights * statistic).sum(-1, keepdim=True)
        moments = torch.cat([mean, (weights * (statistic - mean).square()).sum(-1, keepdim=True)], -1)
        return state.replace(
            statistic=statistic, drawn_statistic=statistic.gather(-1, chosen), statistic_moments=moments
        )

    def _log_prior(self, lattice: Lattice, likelihood: Likelihood) -> Tensor:
        points = lattice.points()
        valid = likelihood.admits(self.coordinates.values(points))
        return torch.where(valid, self.coordinates.log_prior(points), -torch.inf)

    def _normalised(
        self, state: GridState, lattice: Lattice, log_prior: Tensor, log_likelihood: Tensor
    ) -> tuple[GridState, Tensor]:
        """A state whose prior times likelihood integrates to one, and the log of what it integrated to."""
        log_mass = (log_prior + log_likelihood).logsumexp(-1, keepdim=True) + lattice.log_volume()
        state = state.replace(
            lower=lattice.lower, upper=lattice.upper, log_prior=log_prior, log_likelihood=log_likelihood - log_mass
        )
        return state.replace(mean=(self.weights(state).unsqueeze(-1) * lattice.points()).sum(-2)), log_mass.squeeze(-1)

    def lattice(self, state: GridState) -> Lattice:
        """The current grid, in unconstrained coordinates."""
        return Lattice(state.lower, state.upper, self.shape)

    def weights(self, state: GridState) -> Tensor:
        """The posterior probability of each point, `(*batch, points)`."""
        return (state.log_prior + state.log_likelihood).softmax(-1)

    def posterior(self, state: GridState) -> tuple[dict[str, Tensor], Tensor]:
        """The joint posterior: each unknown's value at every point, and the points' probabilities."""
        state = GridState.of(state)  # it may come from a file
        return self.coordinates.values(self.lattice(state).points()), self.weights(state)

    def summary(self, state: GridState) -> dict[str, Tensor]:
        lattice = self.lattice(state)
        log_weights = (state.log_prior + state.log_likelihood).log_softmax(-1)
        fine = torch.linspace(0, 1, _SUMMARY_NODES, dtype=log_weights.dtype, device=log_weights.device)
        marginals = [lattice.along(log_weights, j).logsumexp(-2).clamp_min(-1e4) for j in range(len(self.shape))]
        log_density = torch.stack([resample(each, fine * (each.shape[-1] - 1)) for each in marginals], -2)
        nodes = torch.stack([lattice.axis(j, _SUMMARY_NODES) for j in range(len(self.shape))], -1)
        return self.coordinates.split(summarise_density(self.coordinates.natural(nodes).mT, log_density), -2)

    def cautions(self, state: GridState) -> list[str]:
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
