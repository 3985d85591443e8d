"""Filters whose results also hold each state given later observations."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.tapers import Taper
from torchassim.cycle.kalman import Readings, Transition, square_root_cycle
from torchassim.cycle.smoothing import smooth_members, smooth_sources
from torchassim.filters.base import Step
from torchassim.filters.ensemble import Filter, FilterState, InflationSetting
from torchassim.filters.kalman import KalmanFilter, KalmanState
from torchassim.learners.base import Learner
from torchassim.learners.conjugate import ConjugateScale
from torchassim.learners.passive import RecentPast
from torchassim.model.record import Record
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.checks import require_count, require_instance
from torchassim.numerics.marginals import SampleMarginals
from torchassim.numerics.memory import require_memory
from torchassim.numerics.square_root import Gaussian, exact_root, triangle


class Smoother(Filter):
    """An ensemble filter that adds `smoothed_mean` and `smoothed_spread` to the results of `assimilate`.

    With a `lag`, each state is conditioned on that many later cycles: the analysis updates the recent members
    along with the present ones, under the same taper (Evensen and van Leeuwen, 2000). Memory grows with the lag.
    Without one, each state is conditioned on the whole record, by an untapered pass backwards (Cosme and others,
    2012). That stores two ensembles per cycle. The other arguments are those of `Filter`; there is no
    `replace_failed`, because a replaced member has no past.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        members: int,
        lag: int | None = None,
        analysis: Analysis | None = None,
        taper: Taper | None = None,
        inflation: InflationSetting = None,
        learners: Sequence[Learner] = (),
    ) -> None:
        require_instance("learners", learners, Sequence, "[Laplace()]")
        if any(isinstance(each, ConjugateScale) for each in learners):
            raise ValueError("Smoother cannot rescale past members for ConjugateScale. Use Laplace, or KalmanSmoother.")
        past = [] if lag is None else [RecentPast(require_count("lag", lag))]
        super().__init__(model, members, analysis, taper, inflation, [*learners, *past])
        self.lag = lag
        self.learners.keep_own_members()  # smoothing follows each member through time
        self._past = len(learners)
        if lag is None and not self.cycle.analysis.is_kalman:
            name = type(self.cycle.analysis).__name__
            raise ValueError(f"The backward pass needs a Kalman-type analysis, not {name}. Give a lag.")
        # With few members the regression is exact only if the forecast stays within the span of the analysis.
        overfits = self.model.model_error is not None or self.model.draws_in_dynamics or taper is not None
        if lag is None and overfits and members <= 2 * model.size:
            raise ValueError(
                f"The backward pass regresses on all {model.size} components, untapered, so it needs more than "
                f"{2 * model.size} members. Or give a lag, which is tapered; for a large state, with LETKF."
            )

    def require_room(self, cycles: int, batch: Sequence[int]) -> None:
        """Refuse a record that the backward pass could not hold in memory."""
        _require_room(self.model, cycles, batch, 2 * self.members * self.model.size if self.lag is None else 0)

    def keep(self, before: FilterState, after: FilterState, step: Step) -> dict[str, Tensor]:
        if self.lag is None:
            return {"earlier": before.members, "forecast": step.prior[0]}
        oldest = self.smoothed(after)[0]
        return {"mean": oldest.mean, "spread": oldest.sd, "member": oldest.members[..., 0, :]}

    def smoothed(self, state: FilterState) -> list[SampleMarginals]:
        """With a lag: the states of `lag` cycles ago up to now, given the data so far."""
        blocks = state.learners[self._past]["past"].split(self.model.size, -1)
        return [SampleMarginals(block, state.log_weights) for block in blocks]

    def backwards(self, kept: Mapping[str, Tensor], state: FilterState) -> Iterator[Tensor]:
        """Without a lag: the smoothed members, from the last cycle back to the initial state."""
        yield (members := state.members)
        for cycle in reversed(range(len(kept["earlier"]))):
            yield (members := smooth_members(kept["earlier"][cycle], kept["forecast"][cycle], members))

    def trajectory(self, kept: Mapping[str, Tensor], state: FilterState) -> tuple[Tensor, Tensor, Tensor]:
        """The first member's smoothed path from time 0, and the smoothed mean and sd from time 1."""
        last = (
            self.smoothed(state)[1:]
            if self.lag
            else [SampleMarginals(each) for each in self.backwards(kept, state)][::-1]
        )
        path, mean, sd = (
            torch.stack(rows) for rows in zip(*((m.members[..., 0, :], m.mean, m.sd) for m in last), strict=True)
        )
        if self.lag is None:
            return path, mean[1:], sd[1:]
        # Each row holds the state of `lag` cycles before it, and the last state holds the rest.
        cycles = len(kept["mean"])
        path, mean, sd = (
            torch.cat([kept[name], rows]) for name, rows in (("member", path), ("mean", mean), ("spread", sd))
        )
        return path[-cycles - 1 :], mean[-cycles:], sd[-cycles:]

    def conclude(
        self, kept: Mapping[str, Tensor], state: FilterState, record: Callable[[], Record], start: Tensor | None
    ) -> dict[str, Tensor]:
        _, mean, sd = self.trajectory(kept, state)
        return {"smoothed_mean": mean, "smoothed_spread": sd}


class Smoothed(NamedTuple):
    """One cycle given the whole record, in float64, with leading shape `(*batch, 1)`."""

    state: Gaussian
    log_likelihood: Tensor
    """That of the cycle's readings, given those before them."""
    errors: dict[str, Gaussian]
    """Its model error and its observation error, by the name of their covariance, if they were asked for."""


class KalmanSmoother(KalmanFilter):
    """The exact filter, with the exact smoothed states in the results.

    After the last cycle it passes over the record again in square-root form, and then backwards. So it stays exact
    with a vague start, singular errors and mixed units. That holds three matrices of the state's size per cycle.
    The arguments are those of `KalmanFilter`. Source: Rauch, Tung and Striebel (1965).
    """

    def require_room(self, cycles: int, batch: Sequence[int]) -> None:
        """Refuse a record that the backward pass could not hold in memory."""
        _require_room(self.model, cycles, batch, 3 * self.model.size**2)

    def smooth(self, record: Record, start: Tensor | None = None, errors: bool = False) -> Iterator[Smoothed]:
        """Each cycle of `record`, from the last to the first. Any conjugate scale is at its value before the data."""
        model, first = self.model, self.initialize(batch=record.values.shape[1:-1], start=start)
        values, size, cycles = self.values(first), model.size, []
        state = Gaussian(first.ensemble.double(), exact_root(first.covariance.unsqueeze(-3)))
        for y, moment in zip(record.values, record.moments(), strict=True):
            transition = Transition.of(model, state.mean.to(y), values, moment)
            readings = Readings.of(model, transition.mean, Observed.of(y), values, moment)
            found = square_root_cycle(state.rows, transition, readings, 2 * size + y.shape[-1] if errors else size)
            state = Gaussian(transition.mean + found.state.mean, found.state.rows.clone())
            fit = Innovation.from_factor(readings.residual, found.factor, found.whitened, readings.observed)
            roots = [each.error.exact_root() for each in (transition, readings) if errors]
            sources = Gaussian(found.others.mean, found.others.rows.clone())  # a view would keep the whole array
            cycles.append((state, fit.log_likelihood, sources, roots))

        z = Gaussian(torch.zeros_like(state.mean), torch.eye(size).to(state.mean))
        for state, log_likelihood, sources, roots in reversed(cycles):
            sources = smooth_sources(sources, z)
            of_errors = sources.part(slice(size, 2 * size)), sources.part(slice(2 * size, None))
            named = zip(("model_error", "observation_error"), roots, of_errors, strict=False)
            yield Smoothed(
                state.at(z),
                log_likelihood,
                {name: Gaussian(root.new_zeros(()), root).at(own) for name, root, own in named},
            )
            z = Gaussian(sources.mean[..., :size], triangle(sources.rows[..., :size]))

    def conclude(
        self, kept: Mapping[str, Tensor], state: KalmanState, record: Callable[[], Record], start: Tensor | None
    ) -> dict[str, Tensor]:
        growth: Tensor | float = 1.0
        if self.scale is not None:  # every covariance is proportional to it
            growth = self.scale.reference(state.learners[0]) / self.scale.reference(self.scale.prior_state(()))
        states = (cycle.state for cycle in self.smooth(record(), start))
        marginals = [
            self._normal(state, mean[..., 0, :], rows.square().sum((-3, -2)) * growth) for mean, rows in states
        ]
        return {
            "smoothed_mean": torch.stack([each.mean for each in reversed(marginals)]).to(state.mean),
            "smoothed_spread": torch.stack([each.sd for each in reversed(marginals)]).to(state.mean),
        }


def _require_room(model: StateSpaceModel, cycles: int, batch: Sequence[int], kept: int) -> None:
    require_memory(
        f"Smoothing all {cycles:,} cycles of {model.size:,} variables",
        2 * cycles * math.prod(batch) * kept,  # what is kept, and one copy
        model.like,
        "Use Smoother with a lag, or OnlineEM in place of BatchEM; for a large state, with LETKF.",
    )
