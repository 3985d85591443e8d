"""What the learners that weigh candidate values by their likelihood have in common."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count, require_flag
from torchassim._runtime.determinism import nanmedian
from torchassim._runtime.host import has_values, is_differentiated
from torchassim._runtime.memory import require_memory
from torchassim._runtime.random import Random, Stream
from torchassim.analysis.base import USE_LETKF, gain_elements
from torchassim.analysis.localization.domains import LocalAnalysis
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.coefficients import COEFFICIENTS, Coefficients, mixed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood, LikelihoodStrategy
from torchassim.cycle.likelihoods.blocks import DEFAULT_BLOCK_SIZE, IndependentBlocks
from torchassim.cycle.likelihoods.joint import joint_strategy
from torchassim.cycle.record import Past
from torchassim.learners.abilities import Evidence
from torchassim.learners.base import Aftermath, Learner, Origin, Statistic
from torchassim.learners.coordinates import Coordinates
from torchassim.learners.likelihood.evidence import ensemble_variance
from torchassim.learners.likelihood.replay import Replay
from torchassim.learners.likelihood.state import CandidateState
from torchassim.model.parameters.expressions import Values
from torchassim.model.parameters.unknowns import sample_prior

_PRIOR_DRAWS = 20_000
_PRIOR_POINTS = 64
_DRAWS_WITH_A_GAIN = 10
_VAGUE, _TAME = 5.0, 2.5  # sds of a logarithm
_COPIES_OF_ENSEMBLES = 5  # while the candidates move

C = TypeVar("C", bound=CandidateState)


class LikelihoodLearner(Learner[C]):
    """A learner that multiplies its posterior by each cycle's predictive likelihood, and draws from it.

    If `shared`, all candidate values use the filter's one ensemble; otherwise each runs its own. None leaves the
    choice to the unknowns. `draws` is how many distinct values the members share; each costs a factorisation.
    Beside `LETKF` the likelihood is that of independent blocks of `block_size` observations, in either form.
    If `pooled`, the runs of a batch are records that share their unknowns.
    """

    forgetting = 1.0
    prior_points: Tensor
    """A few fixed draws from the prior, `(points, size)`."""
    prior_quantiles: Tensor
    """The prior's 0.1%, 16%, 50%, 84% and 99.9% points in each coordinate, `(5, size)`."""

    def __init__(
        self,
        unknowns: Sequence[str] | None,
        draws: int | None,
        shared: bool | None,
        block_size: int | None,
        pooled: bool,
    ) -> None:
        super().__init__(unknowns)
        self.pooled = require_flag("pooled", pooled)
        self.draws = None if draws is None else require_count("draws", draws)
        self.shared = None if shared is None else require_flag("shared", shared)
        self.block_size = None if block_size is None else require_count("block_size", block_size)

    def prepare(self, cycle: Cycle, alone: bool) -> None:
        label, unknowns = type(self).__name__, self.coordinates.unknowns
        cycle.require_gaussian_forecast(label)
        names = {unknown.name for unknown in unknowns}
        if strangers := frozenset().union(*(unknown.parents for unknown in unknowns)) - names:
            raise ValueError(
                f"{label}: a prior depends on {min(strangers)}, so {label} must claim that too, or model.given fix it."
            )
        self._choose_form(cycle, names)
        self.strategy, model, self._is_exact = self._choose_strategy(cycle), cycle.model, cycle.is_exact
        is_local = isinstance(self.strategy, IndependentBlocks)
        if self.shared and not is_local and (cycle.taper is not None or model.model_error is not None):
            what = f"{label}'s likelihood of {model.observation_size:,} observations together"
            require_memory(what, gain_elements(model, cycle.taper), model.like, USE_LETKF)

        # The filter's members get new draws every cycle, which averages away what the unknowns do through the forecast.
        # The candidates' ensembles do not. But where they run another analysis than the filter's, it must be worth it.
        moves_members = not names <= cycle.observed_unknowns - model.slots["dynamics"].names
        is_worth_it = moves_members or (cycle.analysis.is_kalman and not is_local)
        is_worth_it = is_worth_it or model.regression is not None  # whose coefficients remember every draw
        self._supplies_members = alone and not self.shared and is_worth_it and not cycle.is_exact

        needs_gains = not self.shared and not names.isdisjoint(cycle.observed_unknowns)
        limit = _DRAWS_WITH_A_GAIN if needs_gains else cycle.members
        self.draws = 1 if cycle.is_exact else self.draws
        self.draws = self.draws or max(count for count in range(1, limit + 1) if cycle.members % count == 0)
        if cycle.members % self.draws:
            raise ValueError(f"{label}: draws ({self.draws}) must divide the number of members ({cycle.members})")

        draws = sample_prior(unknowns, (_PRIOR_DRAWS,), Random(0, stream=Stream.SETUP, like=cycle.model.like))
        ranks = [round(level * _PRIOR_DRAWS) for level in (0.001, 0.16, 0.5, 0.84, 0.999)]
        z = self.coordinates.encode(draws).detach()
        z, self._is_vague = _tamed(self.coordinates, z)
        ordered = z.sort(0).values
        self.register_buffer("prior_points", z[:_PRIOR_POINTS].clone(), persistent=False)
        self.register_buffer("prior_quantiles", torch.stack([ordered[rank] for rank in ranks]), persistent=False)

    def require_ensembles(self, count: int, cycle: Cycle, instead: str) -> None:
        """Refuse `count` candidates whose own ensembles would not fit in memory."""
        if not self.shared:
            what = f"{type(self).__name__} with an ensemble for each of {count:,} values"
            require_memory(
                what, _COPIES_OF_ENSEMBLES * count * cycle.members * cycle.model.size, cycle.model.like, instead
            )

    def _choose_form(self, cycle: Cycle, names: set[str]) -> None:
        label, slots = type(self).__name__, cycle.model.slots
        parents = frozenset().union(*(unknown.parents for unknown in self.coordinates.unknowns))
        unseen = (names & slots["dynamics"].names) | (names - cycle.observed_unknowns - parents)
        in_q, in_r = names & slots["model_error"].names, names & slots["observation_error"].names
        self._confounds = bool(in_q - in_r) and bool(in_r - in_q)
        if cycle.is_exact or self.pooled or cycle.model.regression is not None:
            if self.shared:
                raise ValueError(
                    f"{label}: each value needs a filter of its own {'to pool records' if self.pooled else 'here'}, "
                    "so leave `shared` and `window` at their defaults."
                )
            self.shared = False
        if self.shared is None:
            has_all = names == cycle.model.unknowns.keys()
            # In a perfect model, or beside learners that must see the one ensemble, sharing loses little.
            self.shared = not unseen and not self._confounds and (cycle.model.model_error is None or not has_all)
        if self.shared and unseen:
            raise ValueError(
                f"{label} with a shared ensemble cannot learn {min(unseen)}: it acts through the forecast, which all "
                "candidate values would share. Leave the form at its default, or use Augmentation."
            )
        if self.shared and self._confounds:
            warnings.warn(self._confounding(), stacklevel=2)

    def _choose_strategy(self, cycle: Cycle) -> LikelihoodStrategy:
        if isinstance(cycle.analysis, LocalAnalysis):
            blocks = IndependentBlocks(cycle, self.block_size or DEFAULT_BLOCK_SIZE, bool(self.shared))
            return blocks.to(cycle.model.like.device)
        if self.block_size is not None:
            raise ValueError(
                f"{type(self).__name__}: block_size is for LETKF. With {type(cycle.analysis).__name__} the likelihood "
                "takes all the observations together, so leave it out."
            )
        return joint_strategy(cycle.model)

    def _confounding(self) -> str:
        return (
            f"{type(self).__name__} with a shared ensemble cannot tell model error from observation error well: their "
            "posteriors may be far off and too narrow. Leave the form at its default."
        )

    def likelihood_strategy(self) -> LikelihoodStrategy:
        return self.strategy

    def can_integrate(self) -> bool:
        return bool(self.shared)

    def statistic(self, state: C) -> Statistic:
        assert state.statistic_moments is not None and state.drawn_statistic is not None
        return Statistic(state.statistic_moments[..., :1], state.statistic_moments[..., 1:], state.drawn_statistic)

    def describe(self) -> str:
        form = "one ensemble shared by all values" if self.shared else "an ensemble for each value"
        form = "an exact filter for each value" if self._is_exact else form
        return f"{form} and {self.strategy.describe()}" if isinstance(self.strategy, IndependentBlocks) else form

    def first_fields(self, origin: Origin, points: Tensor | None = None) -> dict[str, Any]:
        """What every such learner starts with; and ensembles for candidates at `points`, `(*batch, candidates, d)`."""
        draws = self.coordinates.encode(origin.draws)[..., : self.draws, :].clone()
        fields, batch = {"draws": draws}, draws.shape[:-2]
        if origin.integrates:
            fields |= {
                "drawn_statistic": torch.zeros_like(draws[..., 0]),
                "statistic_moments": draws.new_zeros(*batch, 2),
            }
        if isinstance(self.strategy, IndependentBlocks):
            fields["tally"] = draws.new_zeros(*batch, 4)
        if points is not None and not self.shared:
            fields["ensembles"] = origin.candidate_filter.initial(self.coordinates.values(points), origin.members)
        return fields

    @torch.no_grad()
    def forward(self, state: C, likelihood: Likelihood, random: Random) -> tuple[C, Tensor]:
        likelihood.candidate_filter = self.adapted(likelihood.candidate_filter, state)
        state, log_evidence = self.weigh(state, likelihood, random)
        if self._supplies_members:
            draws, members = self.joint(state, likelihood, random)
            state = state.replace(joint_draws=draws, joint_members=members)
        return state, log_evidence

    def adapted(self, candidate_filter: CandidateFilter, state: C) -> CandidateFilter:
        """The filter as this learner's candidates run it."""
        return candidate_filter._replace(pooled_axes=tuple(range(candidate_filter.others.batch_rank * self.pooled)))

    @torch.no_grad()
    def conclude(
        self, state: C, candidate_filter: CandidateFilter, past: Past, cycles: int, burn_in: int
    ) -> tuple[C, Evidence]:
        candidate_filter = self.adapted(candidate_filter, state)
        replay = Replay(candidate_filter, self.coordinates, self.forgetting, state.first_members, past.read, 0, cycles)
        state, change = self.refine_at_end(state, replay)
        variance = torch.zeros_like(change) if self._is_exact else ensemble_variance(replay, self.mode(state), burn_in)
        return state, Evidence(change, (variance + self.sampling_variance(state)).sqrt())

    def refine_at_end(self, state: C, replay: Replay) -> tuple[C, Tensor]:
        """The best posterior of a finished record, and by how much that changes its log evidence."""
        return state, torch.zeros_like(state.mean[..., 0])

    def sampling_variance(self, state: C) -> Tensor | float:
        """What the learner's own random draws add to the variance of the log evidence."""
        return 0.0

    def mode(self, state: C) -> Tensor:
        """A point of high posterior density, `(*batch, d)`."""
        return state.mean

    def takes_as_constant(self) -> bool:
        return self.forgetting == 1

    def weights(self, state: C) -> Tensor:
        """The `(*batch, candidates)` that give the posterior mean of what the candidates carry."""
        raise NotImplementedError

    def deviations(self, state: C, table: Tensor) -> Tensor:
        """Rows whose product is the posterior covariance of what the candidates carry, `(*batch, candidates, k)`."""
        weights = self.weights(state).unsqueeze(-1)
        return weights.sqrt() * (table - (weights * table).sum(-2, keepdim=True))

    def representatives(self, state: C) -> Tensor:
        """A few points, `(*batch, k, d)`, that stand for the posterior with equal weights."""
        raise NotImplementedError

    def coefficients(self, state: C, cycle: Cycle) -> Coefficients:
        """The posterior mean of what the candidates hold of a regression's coefficients."""
        assert state.ensembles is not None
        return mixed(cycle.unpacked(state.ensembles, {}).memory[COEFFICIENTS], self.weights(state))

    def weigh(self, state: C, likelihood: Likelihood, random: Random) -> tuple[C, Tensor]:
        """The posterior after this cycle, with new `draws`, and the log evidence."""
        raise NotImplementedError

    def sample(self, state: C, count: int, random: Random) -> Tensor:
        """Fresh draws from the posterior, `(*batch, count, d)`, in unconstrained coordinates."""
        raise NotImplementedError

    def joint(self, state: C, likelihood: Likelihood, random: Random) -> tuple[Tensor, Tensor]:
        """From the candidates' own ensembles: a draw for each member, `(*batch, members, d)`, and its state."""
        raise NotImplementedError

    def values(self, state: C) -> Values:
        return self.coordinates.values(state.draws)

    def member_values(self, state: C, members: int, random: Random) -> Values:
        if state.joint_draws is not None and state.joint_draws.shape[-2] == members:
            return self.coordinates.values(state.joint_draws)
        return self.coordinates.values(self.sample(state, members, random))

    def centre(self, state: C) -> Values:
        return self.coordinates.values(state.mean.unsqueeze(-2))

    def absorb(self, state: C, aftermath: Aftermath, random: Random) -> tuple[C, Aftermath]:
        if isinstance(self.strategy, IndependentBlocks) and state.tally is not None:
            latest = self.strategy.tally(aftermath.innovation, aftermath.observed, aftermath.cycle, aftermath.time_step)
            state = state.replace(tally=self.forgetting**aftermath.time_step.elapsed * state.tally + latest)
        # Gradients are tied to the filter's own members.
        if state.joint_members is not None and not is_differentiated(aftermath.members):
            aftermath = aftermath._replace(members=state.joint_members)
        return state.replace(joint_members=None), aftermath

    def cautions(self, state: C) -> list[str]:
        found = [self._confounding()] if self.shared and self._confounds else []
        if isinstance(self.strategy, IndependentBlocks) and state.tally is not None:
            found += self.strategy.cautions(state.tally, type(self).__name__, is_debiased=bool(state.twins))
        return found


def _tamed(coordinates: Coordinates, draws: Tensor) -> tuple[Tensor, list[bool]]:
    """Where to look first: the prior's `draws`, `(k, d)`, and which of their coordinates were too vague for that.

    Most draws from a prior such as Gamma(0.001, 0.001) are beyond floating point. Such a coordinate gets draws around
    the mode of its prior instead. The posterior still has the prior as it was stated.
    """
    low, high = draws.sort(0).values[[len(draws) // 6, -len(draws) // 6]]
    if not has_values(draws):
        return draws, [False] * coordinates.size
    vague = [
        is_bounded and not 0 < width <= 2 * _VAGUE
        for is_bounded, width in zip(coordinates.bounded, high - low, strict=True)
    ]
    draws, line = draws.clone(), torch.linspace(-60, 60, 241).to(draws)
    noise = Random(1, stream=Stream.SETUP, like=draws).normal(draws.shape)
    draws[:, vague] = _TAME * noise[:, vague]
    for axis in (axis for axis, is_vague in enumerate(vague) if is_vague):
        points = nanmedian(draws, 0).repeat(len(line), 1)
        points[:, axis] = line
        draws[:, axis] += line[coordinates.log_prior(points).nan_to_num(-torch.inf).argmax()]
    return draws, vague
