"""Ensemble smoothers: with a fixed lag, and by a pass backwards."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim._runtime.trees import stack
from torchassim.analysis.base import Analysis
from torchassim.analysis.localization.tapers import Taper
from torchassim.filters.base import Step
from torchassim.filters.ensemble import Filter, FilterState, InflationSetting
from torchassim.filters.smoothing import ForwardPass, Smoothed, Smoothing
from torchassim.functional.smoothing import ensemble_rts_update
from torchassim.learners.base import Learner
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.marginals import SampleMarginals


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
        learners: Sequence[Learner[Any]] = (),
    ) -> None:
        smoothing = RTS() if lag is None else FixedLag(require_count("lag", lag))
        super().__init__(model, members, analysis, taper, inflation, learners, smoothing=smoothing)
        self.lag = lag

    def smoothed(self, state: FilterState) -> list[SampleMarginals]:
        """With a lag: the states of `lag` cycles ago up to now, given the data so far."""
        return _recent(state)


class FixedLag(Smoothing):
    """Each state as it is after the analyses of `lag` more cycles."""

    def __init__(self, lag: int) -> None:
        super().__init__()
        self.lag = lag

    def keep(self, before: FilterState, after: FilterState, step: Step) -> dict[str, Tensor]:
        return _row(_recent(after)[0])

    def forward(self, filter: Filter, passed: ForwardPass) -> Smoothed:
        # Each row holds the state of `lag` cycles before it, and the last state holds the rest.
        last, cycles = stack([_row(each) for each in _recent(passed.last)[1:]]), len(passed.kept["mean"])
        return _from_time_0({name: torch.cat([passed.kept[name], last[name]])[-cycles - 1 :] for name in last})


class RTS(Smoothing):
    """`ensemble_rts_update`, from the last cycle back to the first."""

    def prepare(self, filter: Filter) -> None:
        model, analysis = filter.model, filter.cycle.analysis
        if not analysis.is_kalman:
            raise ValueError(
                f"The backward pass needs a Kalman-type analysis, not {type(analysis).__name__}. Give a lag."
            )
        # With few members the regression is exact only if the forecast stays within the span of the analysis.
        overfits = model.model_error is not None or model.draws_in_dynamics or filter.cycle.taper is not None
        if overfits and filter.members <= 2 * model.size:
            raise ValueError(
                f"The backward pass regresses on all {model.size} components, untapered, so it needs more than "
                f"{2 * model.size} members. Or give a lag, which is tapered; for a large state, with LETKF."
            )

    def elements(self, filter: Filter) -> int:
        return 2 * filter.members * filter.model.size

    def keep(self, before: FilterState, after: FilterState, step: Step) -> dict[str, Tensor]:
        return {"earlier": before.members, "forecast": step.prior[0]}

    def forward(self, filter: Filter, passed: ForwardPass) -> Smoothed:
        return _from_time_0(stack([_row(SampleMarginals(members)) for members in backwards(passed)][::-1]))


def backwards(passed: ForwardPass) -> Iterator[Tensor]:
    """From what `RTS` has kept: the smoothed members, from the last cycle back to the initial state."""
    yield (members := passed.last.members)
    for cycle in reversed(range(len(passed.kept["earlier"]))):
        yield (members := ensemble_rts_update(passed.kept["earlier"][cycle], passed.kept["forecast"][cycle], members))


def _recent(state: FilterState) -> list[SampleMarginals]:
    if state.past is None:
        raise ValueError("Only a smoother with a lag has past states as it goes. Give a lag, or use assimilate.")
    return [SampleMarginals(block, state.log_weights) for block in state.past.split(state.members.shape[-1], -1)]


def _row(state: SampleMarginals) -> dict[str, Tensor]:
    return {"mean": state.mean, "spread": state.sd, "member": state.members[..., 0, :]}


def _from_time_0(rows: dict[str, Tensor]) -> Smoothed:
    return Smoothed(rows["mean"][1:], rows["spread"][1:], rows["member"])
