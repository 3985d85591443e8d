"""What `Laplace` and `Grid` have in common: their candidates follow the posterior as it moves."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchassim._runtime.checks import abridge, require_between, require_count, require_flag
from torchassim._runtime.host import free_to_read, has_values
from torchassim._runtime.random import Random, Stream
from torchassim._runtime.varying import computed
from torchassim.analysis.matched import Matched
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.cycle.record import lent_past
from torchassim.learners.base import Origin
from torchassim.learners.likelihood.learner import LikelihoodLearner
from torchassim.learners.likelihood.newton import Newton, Trial
from torchassim.learners.likelihood.replay import DEFAULT_WINDOW, Replay, read_window, remember
from torchassim.learners.likelihood.scouts import COMPARABLE, SEARCHES, Rival, Scouts
from torchassim.learners.likelihood.state import CandidateState
from torchassim.learners.likelihood.stencil import Frame, covariance_root, where_run
from torchassim.learners.likelihood.twins import Twins
from torchassim.model.dynamics.base import AffineDynamics
from torchassim.model.parameters.binding import replaced
from torchassim.model.parameters.unknowns import sample_prior
from torchassim.model.state_space import StateSpaceModel

C = TypeVar("C", bound=CandidateState)

_FINEST_STENCIL = 0.03  # in the logarithm of a variance or a length
_MOST_STRETCH = 2.0
_SKIPPED = 8, 16, 32, 64


class TrackingLearner(LikelihoodLearner[C]):
    """Unless it runs a published form, it replays the record when its candidates move, looks for other modes, and
    removes the ensemble's bias."""

    def __init__(
        self,
        unknowns: Sequence[str] | None,
        draws: int | None,
        shared: bool | None,
        block_size: int | None,
        pooled: bool,
        forgetting: float,
        window: int | None,
        debias: bool,
    ) -> None:
        super().__init__(unknowns, draws, shared, block_size, pooled)
        self.forgetting = require_between("forgetting", forgetting, 0.5, 1)
        self.window = None if window is None else require_count("window", window)
        self.is_bounded, self.debias = window is not None, require_flag("debias", debias)

    @property
    def tracks(self) -> bool:
        return not self.shared

    def prepare(self, cycle: Cycle, alone: bool) -> None:
        super().prepare(cycle, alone)
        self.window = self._length = 1 if self.shared else self.window or DEFAULT_WINDOW
        if not self.tracks:
            return
        # A likelihood is all but quadratic in these, and has one mode.
        slots = cycle.model.slots
        in_errors = (cycle.covariance_unknowns | slots["regression"].names) - slots["dynamics"].names
        smooth = [u.name in in_errors and u.prior.lower == 0 for u in self.coordinates.owners]
        # Following a posterior that millions of readings have narrowed would replay the record at every cycle.
        floor = _FINEST_STENCIL * self.prior_points.new_tensor(smooth)
        self.newton = Newton(self.coordinates, floor).to(floor)
        # Towards zero the likelihood of a variance goes flat, and a vague prior does not pull a learner back.
        searched = [is_vague or not each for each, is_vague in zip(smooth, self._is_vague, strict=True)]
        self.scouts = Scouts(searched, self.prior_points, self.prior_quantiles) if any(searched) else None
        is_biased = self.debias and not cycle.is_exact
        can_match = cycle.taper is None and Matched.can_replace(cycle.analysis, cycle.members, cycle.model)
        self.matched = Matched() if is_biased and can_match else None
        is_linear = isinstance(cycle.model.dynamics, AffineDynamics) and cycle.model.operator.is_linear
        is_biased = is_biased and not (can_match and is_linear and not cycle.inflation and not cycle.model.bounds)
        self._locks_on = is_biased and is_chaotic_start(cycle.model)
        self.twins = Twins(cycle, self._length, self.prior_normal()[1], floor) if is_biased else None

    def adapted(self, candidate_filter: CandidateFilter, state: C) -> CandidateFilter:
        candidate_filter = super().adapted(candidate_filter, state)
        if not self.tracks or self.matched is None or state.first_members is None:  # version 0.1 goes on as it began
            return candidate_filter
        return candidate_filter._replace(cycle=replaced(candidate_filter.cycle, {("analysis",): self.matched}))

    def prior_normal(self) -> tuple[Tensor, Tensor]:
        """The mean and sd of a normal that is like the prior."""
        _, low, median, high, _ = self.prior_quantiles
        return median, (high - low) / 2

    def first_fields(self, origin: Origin, points: Tensor | None = None) -> dict[str, Any]:
        fields = super().first_fields(origin, points)
        if self.tracks:
            start, zeros = origin.candidate_filter.start, torch.zeros_like(fields["draws"][..., 0, :])
            fields |= {"first_members": origin.members, "replayed": zeros[..., 0], "strayed": zeros[..., 0].bool()}
            fields["start"] = None if start is None else start.to(zeros).expand(*zeros.shape[:-1], -1)
            if self.scouts is not None:
                fields |= {"rival": zeros + self.prior_normal()[0], "rival_height": zeros[..., 0] - math.inf}
            if self.twins is not None:
                fields |= {"bias": zeros, "bias_variance": zeros}
        return fields

    def weigh(self, state: C, likelihood: Likelihood, random: Random) -> tuple[C, Tensor]:
        before, state = state, remember(state, likelihood, self._length)
        replay = self._replay(state, likelihood)
        state, log_evidence = self.update(state, likelihood, replay)
        if replay.is_whole and (skipped := self._skipped(state, replay.stop)) != replay.skipped:
            replay = replay._replace(skipped=skipped)
            state = self.reweighed(state, replay)
            state = state.of({key: each for key, each in state.items() if not key.startswith("twins:")})
        if computed(SEARCHES.__contains__, replay.stop):
            state, change = self._searched(state, replay)
            log_evidence = log_evidence + change
        if self.twins is not None and state.bias is not None and self.twins.is_active(state, replay):
            now = likelihood.observed, likelihood.time_step
            state = self.twins(state, self.mode(state), self.precision(state), replay, now)
        if lent_past() is None and _has_strayed(state) and not _has_strayed(before):
            warnings.warn(self._straying(), stacklevel=1)
        return self.drawn(state, likelihood, random), log_evidence

    def _replay(self, state: C, likelihood: Likelihood) -> Replay:
        """The whole record if the caller lends it, and else the window."""
        past, index = None if self.is_bounded or state.first_members is None else lent_past(), likelihood.index
        read = partial(read_window, state, likelihood.cycle.model, likelihood.time_step) if past is None else past.read
        first = index - index % self._length if past is None else 0
        candidate_filter, members = likelihood.candidate_filter._replace(start=state.start), self.first_members(state)
        cycles = first, index + 1, self._skipped(state, index)
        return Replay(candidate_filter, self.coordinates, self.forgetting, members, read, *cycles)

    def _skipped(self, state: C, cycles: int) -> int:
        """From a climatology, a filter takes some cycles to find a chaotic truth, and how many is a matter of luck.
        Their likelihood is then mostly noise, so it is left out as soon as the record can spare them."""
        return computed(_spared, cycles) if self._locks_on and state.bias is not None else 0

    def has_upkeep(self, cycles: int) -> bool:
        """Whether the cycle that brings their number to `cycles` has more to do than to weigh its own readings."""
        has_doubled = self.twins is not None and self.twins.has_doubled(cycles)
        return has_doubled or cycles in SEARCHES or (self._locks_on and _spared(cycles) != _spared(cycles - 1))

    def refine_at_end(self, state: C, replay: Replay) -> tuple[C, Tensor]:
        if not self.tracks or (self.is_bounded and replay.stop > self._length) or not replay.is_whole:
            return super().refine_at_end(state, replay)
        # A record that fits into the window ends as it does in the layer, unless a better mode turns up.
        is_long, replay = replay.stop > self._length, replay._replace(skipped=self._skipped(state, replay.stop))
        state, change = self.settled(state, replay) if is_long else super().refine_at_end(state, replay)
        if replay.stop not in SEARCHES:
            state, more = self._searched(state, replay)
            change = change + more
        if self.twins is not None and state.twins and is_long:
            state = self.twins.refreshed(state, self.mode(state), self.precision(state), replay)
        return state, change

    def _searched(self, state: C, replay: Replay) -> tuple[C, Tensor]:
        """`state` at the best mode that a search finds, and the change of the log evidence."""
        unchanged = torch.zeros_like(state.mean[..., 0])
        if self.scouts is None or state.rival is None or not replay.is_whole:
            return state, unchanged
        mode = Frame(self.mode(state), covariance_root(self.precision(state)))
        rival = self.scouts(self.newton, replay, mode, state.rival, self.trial(state))
        if rival is None:
            return state.replace(rival_height=unchanged - math.inf), unchanged
        state, moves, change = self.moved_to(state, rival, replay)
        place = where_run(rival.height.isfinite(), where_run(moves, mode.centre, rival.fit.frame.centre), state.rival)
        height = torch.where(moves, -rival.height, rival.height)
        return state.replace(rival=place, rival_height=torch.where(rival.is_apart, height, -math.inf)), change

    def update(self, state: C, likelihood: Likelihood, replay: Replay) -> tuple[C, Tensor]:
        """The posterior after this cycle, and the log evidence."""
        raise NotImplementedError

    def drawn(self, state: C, likelihood: Likelihood, random: Random) -> C:
        """`state` with new `draws`."""
        raise NotImplementedError

    def settled(self, state: C, replay: Replay) -> tuple[C, Tensor]:
        """`state` with its candidates where the posterior is now, and the change of the log evidence."""
        raise NotImplementedError

    def reweighed(self, state: C, replay: Replay) -> C:
        """`state` after the cycles that count have changed."""
        raise NotImplementedError

    def moved_to(self, state: C, rival: Rival, replay: Replay) -> tuple[C, Tensor, Tensor]:
        """`state` at the `rival` mode where that is better; in which runs it is; and the change of the log evidence."""
        raise NotImplementedError

    def precision(self, state: C) -> Tensor:
        """The inverse of the posterior's covariance, `(*batch, d, d)`."""
        raise NotImplementedError

    def trial(self, state: C) -> Trial | None:
        """The learner's own stencil, if it has one."""
        return None

    def first_members(self, state: C) -> Tensor | None:
        return state.first_members

    def debiased(self, state: C, z: Tensor, sd: Tensor) -> Tensor:
        """Points `z`, `(*batch, k, d)`, of a posterior with this `sd`, moved to where they are without the bias."""
        if state.bias is None or state.bias_variance is None:
            return z
        # A bias adds to a variance rather than multiplying it, so a smaller value must keep its width in its own units.
        slopes = self.coordinates.log_slopes(state.mean) - self.coordinates.log_slopes(state.mean - state.bias)
        stretch = slopes.exp().clamp(1, _MOST_STRETCH) * (1 + state.bias_variance / sd.square()).sqrt()
        return z - state.bias.unsqueeze(-2) + (stretch - 1).unsqueeze(-2) * (z - state.mean.unsqueeze(-2))

    def _straying(self) -> str:
        return (
            f"{type(self).__name__} keeps only {self.window} cycles here, and its posterior has moved far since the "
            "earlier ones were weighed, so it may be several sds off. Use `assimilate` with the default window, which "
            "goes over the whole record again, or give a `window` as long as the record."
        )

    def cautions(self, state: C) -> list[str]:
        label, found = type(self).__name__, super().cautions(state)
        if state.strayed is not None and state.strayed.any():
            found.append(self._straying())
        if state.rival is not None and state.rival_height is not None and state.rival_height.max() > COMPARABLE:
            height, run = state.rival_height.flatten().max(0)
            values = self.coordinates.natural(state.rival.reshape(-1, self.coordinates.size)[run]).tolist()
            place = abridge(
                [f"{u.name} = {value:.3g}" for u, value in zip(self.coordinates.owners, values, strict=True)]
            )
            found.append(
                f"The posterior has a second mode, near {place}, with {float(height.exp()):.2g} times the density of "
                f"the one that {label} follows. The intervals and the evidence may leave it out. "
                "Choose between the two with the prior."
            )
        return found + (self.twins.cautions(state, label) if self.tracks and self.twins is not None else [])


@torch.no_grad()
def is_chaotic_start(model: StateSpaceModel) -> bool:
    """Whether the filter starts from the climatology of dynamics that are not linear."""
    steps = model.spin_up(model.initial)
    if not steps or isinstance(model.dynamics, AffineDynamics) or not has_values(model.like):
        return False
    random = Random(0, stream=Stream.SETUP, like=model.like)
    values, (one, other) = sample_prior(model.unknowns.values(), (1,), random), random.normal((2, model.size))
    try:
        first, middle, last = model.propagate(torch.stack([one, (one + other) / 2, other]), values, steps[0], random)
    except Exception:  # the spin-up itself will explain it
        return False
    return not (first + last - 2 * middle).norm() <= 1e-4 * (first - last).norm()


def _spared(cycles: int) -> int:
    return max((count for count in _SKIPPED if 4 * count <= cycles), default=0)


def _has_strayed(state: CandidateState) -> bool:
    return state.strayed is not None and free_to_read(state.strayed) and bool(state.strayed.any())
