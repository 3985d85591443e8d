"""What the learners that weigh candidate values by their likelihood have in common."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.analysis.base import USE_LETKF, gain_elements
from torchassim.analysis.letkf import LETKF
from torchassim.cycle.ensemble import Cycle
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin
from torchassim.learners.local import DEFAULT_BLOCK_SIZE, Local
from torchassim.model.expressions import Values
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count, require_flag
from torchassim.numerics.memory import require_memory
from torchassim.numerics.random import Random, Stream

_PRIOR_DRAWS = 20_000
_PRIOR_POINTS = 64
_DRAWS_WITH_A_GAIN = 10
_COPIES_OF_ENSEMBLES = 5  # while the candidates move


class LikelihoodLearner(Learner):
    """A learner that multiplies its posterior by each cycle's predictive likelihood, and draws from it.

    If `shared`, all candidate values use the filter's one ensemble; otherwise each runs its own. None leaves the
    choice to the unknowns. `draws` is how many distinct values the members share; each costs a factorisation.
    Beside `LETKF` the likelihood is that of independent blocks of `block_size` observations, in either form.
    """

    weighs = True
    bulky: tuple[str, ...] = ("ensembles",)
    """The parts of the state that only the next cycle needs."""
    forgetting = 1.0
    can_integrate = True
    integrates = False
    """Whether its candidates carry a statistic for `Likelihood.integral`. The state then also holds its value at
    each draw, `drawn_statistic`, and its posterior mean and variance, `statistic_moments`."""
    prior_points: Tensor
    """A few fixed draws from the prior, `(points, size)`."""
    prior_quantiles: Tensor
    """The prior's 0.1%, 16%, 50%, 84% and 99.9% points in each coordinate, `(5, size)`."""

    def __init__(
        self, unknowns: Sequence[str] | None, draws: int | None, shared: bool | None, block_size: int | None
    ) -> None:
        super().__init__(unknowns)
        self.draws = None if draws is None else require_count("draws", draws)
        self.shared = None if shared is None else require_flag("shared", shared)
        self.block_size = None if block_size is None else require_count("block_size", block_size)

    def prepare(self, cycle: Cycle) -> None:
        label, unknowns = type(self).__name__, self.coordinates.unknowns
        cycle.require_gaussian_forecast(label)
        names = {unknown.name for unknown in unknowns}
        if strangers := frozenset().union(*(unknown.parents for unknown in unknowns)) - names:
            raise ValueError(f"{label}: a prior depends on {min(strangers)}, so {label} must claim that too.")
        self._alone = names == cycle.model.unknowns.keys()
        self._choose_form(cycle, names)
        self.local, model = self._choose_blocks(cycle), cycle.model
        if self.shared and self.local is None and (cycle.taper is not None or model.model_error is not None):
            what = f"{label}'s likelihood of {model.observation_size:,} observations together"
            require_memory(what, gain_elements(model, cycle.taper), model.like, USE_LETKF)

        # The filter's members get new draws every cycle, which averages away what the unknowns do through the forecast.
        # The candidates' ensembles do not. But where they run another analysis than the filter's, it must be worth it.
        same_analysis = cycle.analysis.is_kalman and self.local is None
        self.replaces_members = not self.shared and (
            same_analysis or not names <= cycle.observed_unknowns - cycle.model.slots["dynamics"].names
        )

        needs_gains = not self.shared and not names.isdisjoint(cycle.observed_unknowns)
        limit = _DRAWS_WITH_A_GAIN if needs_gains else cycle.members
        self.draws = self.draws or max(count for count in range(1, limit + 1) if cycle.members % count == 0)
        if cycle.members % self.draws:
            raise ValueError(f"{label}: draws ({self.draws}) must divide the number of members ({cycle.members})")

        draws = sample_prior(unknowns, (_PRIOR_DRAWS,), Random(0, stream=Stream.SETUP, like=cycle.model.like))
        ranks = [round(level * _PRIOR_DRAWS) for level in (0.001, 0.16, 0.5, 0.84, 0.999)]
        z = self.coordinates.encode(draws).detach()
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
        if self.shared is None:
            # In a perfect model, or beside learners that must see the one ensemble, sharing loses little.
            self.shared = not unseen and not self._confounds and (cycle.model.model_error is None or not self._alone)
        if self.shared and unseen:
            raise ValueError(
                f"{label} with a shared ensemble cannot learn {min(unseen)}: it acts through the forecast, which all "
                "candidate values would share. Leave the form at its default, or use Augmentation."
            )
        if self.shared and self._confounds:
            warnings.warn(self._confounding(), stacklevel=2)

    def _choose_blocks(self, cycle: Cycle) -> Local | None:
        if isinstance(cycle.analysis, LETKF):
            local = Local(cycle, self.block_size or DEFAULT_BLOCK_SIZE, bool(self.shared))
            return local.to(cycle.model.like.device)
        if self.block_size is not None:
            raise ValueError(
                f"{type(self).__name__}: block_size is for LETKF. With {type(cycle.analysis).__name__} the likelihood "
                "takes all the observations together, so leave it out."
            )
        return None

    def _confounding(self) -> str:
        return (
            f"{type(self).__name__} with a shared ensemble cannot tell model error from observation error well: their "
            "posteriors may be far off and too narrow. Leave the form at its default."
        )

    def meet(self, team: Sequence[Learner]) -> None:
        self.replaces_members &= len(team) == 1  # other learners are tied to the filter's own members

    def describe(self) -> str:
        form = "one ensemble shared by all values" if self.shared else "an ensemble for each value"
        return f"{super().describe()}, with {form}" + ("" if self.local is None else f" and {self.local.describe()}")

    def first_state(self, origin: Origin) -> LearnerState:
        """What every such learner starts with: `draws` of the members' prior draws, `(*batch, draws, size)`."""
        draws = self.coordinates.encode(origin.draws)[..., : self.draws, :].clone()
        state, batch = {"draws": draws}, draws.shape[:-2]
        if self.integrates:
            state |= {
                "drawn_statistic": torch.zeros_like(draws[..., 0]),
                "statistic_moments": draws.new_zeros(*batch, 2),
            }
        if self.local is not None:
            state["tally"] = draws.new_zeros(*batch, 4)
        return state

    def first_carried(self, points: Tensor, origin: Origin) -> LearnerState:
        """What candidates at `points`, `(*batch, candidates, size)`, carry from cycle to cycle."""
        if not self.shared:
            return {"ensembles": origin.bank.initial(self.coordinates.values(points), origin.members)}
        return {"statistic": torch.zeros_like(points[..., 0])} if self.integrates else {}

    def evaluate(self, values: Values, carried: LearnerState, likelihood: Likelihood) -> tuple[Tensor, LearnerState]:
        """The log-likelihood of candidates with these `values`, and what they carry after this cycle."""
        if self.shared:
            latest, statistic = likelihood(values, carried.get("statistic"))
            return latest, {} if statistic is None else {"statistic": statistic}
        ensembles, latest = likelihood.advance(carried["ensembles"], values)
        return latest, {"ensembles": ensembles}

    @torch.no_grad()
    def forward(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[LearnerState, Tensor]:
        updated, log_evidence = self.weigh(state, likelihood if self.local is None else self.local(likelihood), random)
        state = state | updated
        if self.replaces_members:
            state["joint_draws"], state["joint_members"] = self.joint(state, likelihood, random)
        return state, log_evidence

    def weigh(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[LearnerState, Tensor]:
        """The parts of the state that this cycle changes, new `draws` among them, and the log evidence."""
        raise NotImplementedError

    def sample(self, state: LearnerState, count: int, random: Random) -> Tensor:
        """Fresh draws from the posterior, `(*batch, count, size)`, in unconstrained coordinates."""
        raise NotImplementedError

    def values(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["draws"])

    def joint(self, state: LearnerState, likelihood: Likelihood, random: Random) -> tuple[Tensor, Tensor]:
        """From the candidates' own ensembles: a draw for each member, `(*batch, members, size)`, and its state."""
        raise NotImplementedError

    def member_values(self, state: LearnerState, members: int, random: Random) -> Values:
        paired = "joint_draws" in state and state["joint_draws"].shape[-2] == members
        return self.coordinates.values(state["joint_draws"] if paired else self.sample(state, members, random))

    def centre(self, state: LearnerState) -> Values:
        return self.coordinates.values(state["mean"].unsqueeze(-2))

    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        state = dict(state)
        if self.local is not None:
            kept = self.forgetting**aftermath.moment.elapsed * state["tally"]
            state["tally"] = kept + self.local.tally(aftermath.innovation, aftermath.observed)
        members = state.pop("joint_members", None)
        # Gradients are tied to the filter's own members.
        if members is None or aftermath.members.requires_grad:
            return state, aftermath
        return state, aftermath._replace(members=members)

    def essentials(self, state: LearnerState) -> LearnerState:
        return {name: part for name, part in state.items() if name not in self.bulky}

    def cautions(self, state: LearnerState) -> list[str]:
        found = [self._confounding()] if self.shared and self._confounds else []
        return found if self.local is None else found + self.local.cautions(state["tally"], type(self).__name__)
