"""The form of `Laplace` in which each point of a stencil has its own ensemble.

When the stencil moves, the record is run again. Where only a window of it is kept, the ensembles and sums at the
window's start, the anchor, are interpolated to the new points, which carries the sensitivities over.
"""

import torch
from torch import Tensor, nn

from torchassim.analysis.innovation import Observed
from torchassim.learners.likelihood.newton import Fit, Newton, Trial
from torchassim.learners.likelihood.replay import Replay, is_scheduled
from torchassim.learners.likelihood.state import CandidateState
from torchassim.learners.likelihood.stencil import Frame
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import DenseMatrix

_EARLY = 20  # cycles
_WORTH_A_REPLAY, _URGENT = 1.2, 2.4  # stencil radii
_TOLERATED, _FINE = 0.5, 0.05  # posterior sds


class LaplaceState(CandidateState):
    """N(`mean`, `precision`^-1)."""

    precision: Tensor
    statistic_slope: Tensor | None = None
    """If a scale is integrated out: the gradient of its statistic, which is kept as linear."""
    overreaches: Tensor | None = None
    """At a run's conclusion: the runs whose interval holds values that give no covariance, if there are any."""


class WindowState(LaplaceState):
    """The stencil's `Trial`, field by field; and the same as it was at the window's start."""

    centre: Tensor
    root: Tensor
    sums: Tensor
    information: Tensor | None = None
    anchor_centre: Tensor
    anchor_root: Tensor
    anchor_ensembles: Tensor
    anchor_sums: Tensor
    anchor_information: Tensor | None = None
    closed: Tensor | None = None
    """The mean and the variance of the centres at which the earlier windows were weighed, `(*batch, 2, d)`."""
    log_mass: Tensor
    lost: Tensor | None = None
    """Whether the stencil is still far from the mode."""

    bulky = LaplaceState.bulky | {"anchor_ensembles"}

    @property
    def trial(self) -> Trial:
        assert self.ensembles is not None
        return Trial(Frame(self.centre, self.root), self.ensembles, self.sums, self.information)

    @property
    def anchor(self) -> Trial:
        frame = Frame(self.anchor_centre, self.anchor_root)
        return Trial(frame, self.anchor_ensembles, self.anchor_sums, self.anchor_information)

    def holding(self, trial: Trial, prefix: str = "") -> "WindowState":
        (centre, root), ensembles, sums, information = trial
        fields = {"centre": centre, "root": root, "ensembles": ensembles, "sums": sums, "information": information}
        return self.replace(**{prefix + name: value for name, value in fields.items()})

    def fitted(self, trial: Trial, fit: Fit) -> "WindowState":
        """With the posterior that `trial` implies."""
        mean, root = fit.frame
        precision = DenseMatrix(root.mT @ root).solve(torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device))
        return self.holding(trial).replace(mean=mean, precision=precision, log_mass=fit.log_mass, lost=fit.far)


class Window(nn.Module):
    """Keeps the stencil near the posterior. `scale`, `(d,)`, is the distance over which a curvature may change much."""

    scale: Tensor

    def __init__(self, newton: Newton, length: int, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale, persistent=False)
        self.newton, self.length = newton, length

    def forward(self, state: WindowState, replay: Replay, now: tuple[Observed, TimeStep]) -> tuple[WindowState, Tensor]:
        """The state after the cycle that is `now`, and its log evidence."""
        newton, index, kept = self.newton, replay.stop - 1, replay.forgetting ** now[1].elapsed
        state = state if index % self.length else self._anchored(state, index // self.length)
        trial, before = state.trial, state.log_mass
        if kept < 1 and index:
            information = None if trial.information is None else kept * trial.information
            before = newton.fit(trial._replace(sums=kept * trial.sums, information=information)).log_mass
        trial = newton.advance(replay, trial if index else newton.begin(trial.frame, replay.initial), *now, index)

        fit, is_dear = newton.fit(trial), replay.stop - replay.first > self.length
        # While the posterior is still far from normal, a stencil that has gone flat would report it much too wide.
        due = (fit.flat & (index < _EARLY)) | fit.far | ~trial.sums.isfinite().all(-1)
        is_scheduled = (replay.is_scheduled and not replay.first) or (replay.stop % self.length == 0 and not is_dear)
        if is_scheduled:
            due = due | ~(fit.fits & (fit.distance < _WORTH_A_REPLAY) if is_dear else fit.settled)
        else:
            due = due | ((fit.distance > _URGENT) & is_dear)
        if replay.candidate_filter.cycle.is_exact and is_dear:  # there is no noise to hide a small error
            due = due | (~fit.settled & self._misplaced((fit.frame.centre - trial.frame.centre).square(), fit, _FINE))
        allowance = None if is_scheduled or index < _EARLY or replay.first else state.replayed
        due = due if allowance is None else due & replay.affords(allowance)
        trial, fit, passes = newton.settle(trial, fit, due, replay, state.anchor)
        state = state if allowance is None else state.replace(replayed=allowance + passes * replay.stop)
        state = state.fitted(trial, fit)
        return self._checked(state, fit) if replay.first else state, fit.log_mass - before

    def has_upkeep(self, cycles: int) -> bool:
        """Whether the stencil is likely to move, or a window closes, in the cycle that brings their number to this."""
        return cycles <= _EARLY or is_scheduled(cycles) or cycles % self.length in (0, 1)

    def _anchored(self, state: WindowState, closed_windows: int) -> WindowState:
        mean, variance = state.centre, torch.zeros_like(state.centre)
        if state.closed is not None and closed_windows > 1:
            (mean, variance), share = state.closed.unbind(-2), 1 / closed_windows
            offset = state.centre - mean
            mean, variance = mean + share * offset, (1 - share) * (variance + share * offset.square())
        return state.holding(state.trial, "anchor_").replace(closed=torch.stack([mean, variance], -2))

    def _misplaced(self, squares: Tensor, fit: Fit, sds: float) -> Tensor:
        """A quadratic that is carried over a distance h misplaces its mode by about h^2 / (2 `scale`)."""
        beyond: Tensor = squares / (2 * self.scale) > sds * fit.frame.root.norm(dim=-2)
        return beyond.any(-1)

    def _checked(self, state: WindowState, fit: Fit) -> WindowState:
        mean, variance = (state.anchor_centre, 0.0) if state.closed is None else state.closed.unbind(-2)
        strayed = self._misplaced((state.mean - mean).square() + variance, fit, _TOLERATED)
        return state.replace(strayed=strayed if state.strayed is None else strayed | state.strayed)
