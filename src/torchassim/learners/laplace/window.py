"""The windowed form of `Laplace`: a posterior whose likelihood is differentiated through the filter.

A stencil of points, one posterior sd from a centre, each runs its own ensemble with the same random draws. Their
summed log-likelihoods give the gradient and Hessian, with every cycle's effect on the later ones. The observations
of the current window are kept, so the stencil can be moved to a better centre and the window run again. At the
window's start, the ensembles and sums are interpolated to the new points, which carries the sensitivities over.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchassim._runtime.host import certainly_all, has_values
from torchassim._runtime.trees import map_tensors
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.cycle.record import Record
from torchassim.learners.base import Origin
from torchassim.learners.coordinates import Coordinates
from torchassim.learners.laplace.stencil import Frame, Stencil, where_run
from torchassim.learners.likelihood import CandidateState
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.gaussian import LOG_TWO_PI

_LONGEST_STEP = 3.0  # in stencil radii
_LEAST_CURVATURE = 0.25  # so a stencil at most doubles in one move
_SETTLED_WITHIN = 0.6  # stencil radii from the centre
_FAR = 10.0  # stencil radii
_EARLY = 20  # cycles
_PASSES = 15
_RERUN_GROWTH = 1.6


class Fit(NamedTuple):
    """The normal that a stencil's values imply."""

    frame: Frame
    travelling: Tensor
    """Whether the step from the stencil's centre to the mean was cut short."""
    next_root: Tensor
    """The size for the next stencil."""
    log_mass: Tensor
    settled: Tensor
    far: Tensor
    """Whether the quadratic cannot be trusted as far away as the mean is."""
    flat: Tensor
    """Whether the posterior seems much wider than the stencil."""


class LaplaceState(CandidateState):
    """N(`mean`, `precision`^-1)."""

    precision: Tensor
    statistic_slope: Tensor | None = None
    """If a scale is integrated out: the gradient of its statistic, which is kept as linear."""


class WindowState(LaplaceState):
    """The stencil at `centre` and `root`, with its `ensembles` and the `sums` of their log-likelihoods; the same four
    as they were at the window's start; and the window's cycles, `(*batch, length, ...)`."""

    centre: Tensor
    root: Tensor
    ensembles: Tensor
    sums: Tensor
    anchor_centre: Tensor
    anchor_root: Tensor
    anchor_ensembles: Tensor
    anchor_sums: Tensor
    log_mass: Tensor
    observations: Tensor
    time_steps: Tensor
    """The start and the length of each."""
    forcings: Tensor | None = None
    error_sds: Tensor | None = None
    start: Tensor | None = None
    lost: Tensor | None = None
    """Whether the stencil is still far from the mode."""

    bulky = frozenset({"ensembles", "anchor_ensembles", "observations", "error_sds", "forcings"})


class Window(nn.Module):
    """Keeps the stencil near the posterior, by running the window's cycles again when it moves."""

    floor: Tensor

    def __init__(self, coordinates: Coordinates, length: int, forgetting: float, floor: Tensor) -> None:
        """`floor`, `(d,)`, widens the stencil, in coordinates over which the likelihood is known to be quadratic."""
        super().__init__()
        self.register_buffer("floor", floor, persistent=False)
        self.coordinates, self.length, self.forgetting = coordinates, length, forgetting
        self.stencil = Stencil(coordinates.size)
        self._reruns = {length, *(math.ceil(_RERUN_GROWTH**k) for k in range(40))}

    def initialize(self, posterior: LaplaceState, frame: Frame, origin: Origin) -> WindowState:
        members, start, model = origin.members, origin.candidate_filter.start, origin.candidate_filter.cycle.model
        batch, count = members.shape[:-2], len(self.stencil.points)
        state = WindowState.of(
            posterior,
            **frame._asdict(),
            ensembles=members.unsqueeze(-3).expand(*batch, count, -1, -1).clone(),
            sums=members.new_zeros(*batch, count),
            log_mass=members.new_zeros(batch),
            observations=members.new_zeros(*batch, self.length, model.observation_size),
            time_steps=members.new_zeros(*batch, self.length, 2),
            # Reruns draw new first ensembles if those depend on the unknowns.
            start=start.to(members).expand(*batch, -1) if start is not None and model.slots["initial"].names else None,
        )
        return _anchored(state)

    def forward(self, state: WindowState, likelihood: Likelihood) -> tuple[WindowState, Frame, Tensor]:
        """The new state, the posterior and the cycle's log evidence."""
        slot, frame = likelihood.index % self.length, Frame(state.centre, state.root)
        state = self._remember(state if slot else _anchored(state), slot, likelihood)
        before, kept = state.log_mass, self.forgetting**likelihood.time_step.elapsed
        if self.forgetting < 1 and likelihood.index:
            before = self._fit(frame, kept * state.sums).log_mass

        ensembles, sums = (
            (state.ensembles, state.sums) if likelihood.index else self._from_anchor(state, frame, likelihood)
        )
        ensembles, latest = likelihood.advance(ensembles, self._values(frame))
        sums = kept * sums + latest
        fit = self._fit(frame, sums)
        scheduled = slot + 1 == self.length or (likelihood.index < self.length and slot + 1 in self._reruns)
        # While the posterior is still far from normal, a stencil that has gone flat would report it much too wide.
        due = (~fit.settled & scheduled) | (fit.flat & (likelihood.index < _EARLY)) | fit.far | ~sums.isfinite().all(-1)

        for _ in range(_PASSES if has_values(sums) else 1):
            if certainly_all(~due):
                break
            trial = self._next_frame(frame, fit, sums)
            new_ensembles, new_sums = self._rerun(state, trial, likelihood)
            new_fit = self._fit(trial, new_sums)
            # A move that makes things much worse is undone, and tried again from a smaller stencil.
            worse = ~(self._height(trial, new_sums) >= self._height(frame, sums) - 1) & sums.isfinite().all(-1)
            keep, undo = due & ~worse, due & worse
            shrunk = Frame(frame.centre, frame.root / 2)
            if not certainly_all(~undo):
                sums = where_run(undo, self._interpolate(frame, shrunk, sums[..., None]).squeeze(-1), sums)
                moved = self._interpolate(frame, shrunk, ensembles.flatten(-2)).reshape(ensembles.shape)
                ensembles = where_run(undo, moved, ensembles)
            ensembles, sums = where_run(keep, new_ensembles, ensembles), where_run(keep, new_sums, sums)
            frame = trial.where(keep, shrunk.where(undo, frame))
            fit, due = self._fit(frame, sums), undo | (keep & ~new_fit.settled)

        updated = state.replace(**frame._asdict(), ensembles=ensembles, sums=sums, log_mass=fit.log_mass, lost=fit.far)
        return updated, fit.frame, fit.log_mass - before

    def members_at(self, state: WindowState, z: Tensor) -> Tensor:
        """Each member as it would be at its own `z`, `(*batch, members, d)`, to first order."""
        ensembles = state.ensembles
        slopes = self.stencil.slope_weights(Frame(state.centre, state.root).locate(z))
        return ensembles[..., 0, :, :] + (slopes.mT.unsqueeze(-1) * ensembles).sum(-3)

    def _remember(self, state: WindowState, slot: int, likelihood: Likelihood) -> WindowState:
        y, (start, elapsed, forcing, error_sd) = likelihood.observed.values.squeeze(-2), likelihood.time_step

        def entered(table: Tensor | None, row: Tensor | None) -> Tensor | None:
            if table is None and row is None:
                return None
            row = torch.ones_like(y) if row is None else torch.atleast_1d(row)
            table = y.new_ones(*y.shape[:-1], self.length, row.shape[-1]) if table is None else table.clone()
            table[..., slot, :] = row
            return table

        return state.replace(
            observations=entered(state.observations, y),
            time_steps=entered(state.time_steps, torch.stack([y.new_full((), each) for each in (start, elapsed)])),
            forcings=state.forcings if forcing is None else entered(state.forcings, forcing),
            error_sds=entered(state.error_sds, error_sd),
        )

    def _record(self, state: WindowState, cycles: int, now: TimeStep) -> Record:
        """The window's first `cycles`, which end with the present one."""
        earlier = state.time_steps.reshape(-1, self.length, 2)[0, : cycles - 1]
        starts, elapsed = zip(
            *(earlier.tolist() if has_values(earlier) else [now[:2]] * len(earlier)), now[:2], strict=True
        )
        tables = state.observations, None if now.forcing is None else state.forcings, state.error_sds
        values, forcing, error_sd = map_tensors(lambda table: table.movedim(-2, 0)[:cycles], tables)
        if forcing is not None and now.forcing is not None and now.forcing.ndim <= 1:  # all runs share it
            forcing = forcing.reshape(cycles, -1, forcing.shape[-1])[:, 0].reshape(cycles, *now.forcing.shape)
        return Record(values, elapsed, forcing, error_sd, starts[0])

    def _values(self, frame: Frame) -> Values:
        return self.coordinates.values(frame.place(self.stencil.points))

    def _from_anchor(self, state: WindowState, frame: Frame, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
        """The ensembles and sums at the window's start, for the points of `frame`."""
        ensembles, sums = state.anchor_ensembles, state.anchor_sums
        if likelihood.index < self.length:
            candidate_filter = likelihood.candidate_filter._replace(start=state.start)
            return candidate_filter.initial(self._values(frame), ensembles[..., 0, :, :]), sums
        anchor = Frame(state.anchor_centre, state.anchor_root)
        moved = self._interpolate(anchor, frame, ensembles.flatten(-2)).reshape(ensembles.shape)
        return moved, self._interpolate(anchor, frame, (sums - sums[..., :1]).unsqueeze(-1)).squeeze(-1) + sums[..., :1]

    def _interpolate(self, source: Frame, target: Frame, table: Tensor) -> Tensor:
        return self.stencil.weights(source.locate(target.place(self.stencil.points))) @ table

    def _rerun(self, state: WindowState, frame: Frame, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
        ensembles, sums = self._from_anchor(state, frame, likelihood)
        slot = likelihood.index % self.length
        record, first = self._record(state, slot + 1, likelihood.time_step), likelihood.index - slot
        return likelihood.candidate_filter.run(ensembles, sums, self._values(frame), record, first, self.forgetting)

    def _log_posterior(self, frame: Frame, sums: Tensor) -> Tensor:
        return self.coordinates.log_prior(frame.place(self.stencil.points)) + sums

    def _height(self, frame: Frame, sums: Tensor) -> Tensor:
        """The log posterior at the centre, or NaN if any point failed."""
        values = self._log_posterior(frame, sums)
        return torch.where(values.isfinite().all(-1), values[..., 0], torch.nan)

    def _fit(self, frame: Frame, sums: Tensor) -> Fit:
        constant, gradient, hessian = self.stencil.quadratic(self._log_posterior(frame, sums))
        curvatures, axes = torch.linalg.eigh(-hessian.nan_to_num(0, 0, 0))
        curvatures = curvatures.clamp_min(_LEAST_CURVATURE)
        slopes = (gradient.unsqueeze(-2) @ axes).squeeze(-2)
        step = slopes / curvatures
        step = step * (_LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp_max(1)
        root = (axes * curvatures.rsqrt().unsqueeze(-2)).mT @ frame.root
        peak = constant + (slopes * step - curvatures * step.square() / 2).sum(-1)
        log_mass = peak + root.shape[-1] * LOG_TWO_PI / 2 + torch.linalg.slogdet(root)[1]
        step = (axes @ step.unsqueeze(-1)).squeeze(-1)

        # The stencil should have the posterior's covariance plus the floor's. From here on that is the unit.
        spread = frame._replace(centre=torch.zeros_like(step)).locate(
            torch.cat([root, self.floor.diag().expand(root.shape)], -2)
        )
        variances, axes = torch.linalg.eigh((spread.mT @ spread).nan_to_num(0, 0, 0))
        distance = ((step.unsqueeze(-2) @ axes).squeeze(-2) * variances.rsqrt()).norm(dim=-1)
        gentle = torch.where(distance[..., None] > _FAR, variances.clamp_min(1 / 4), variances)
        next_root = (axes * gentle.sqrt().unsqueeze(-2)).mT @ frame.root
        settled = (distance < _SETTLED_WITHIN) & ((variances > 1 / 4) & (variances < 2)).all(-1)
        travelling = step.norm(dim=-1) >= _LONGEST_STEP - 1e-6
        return Fit(
            Frame(frame.place(step.unsqueeze(-2)).squeeze(-2), root),
            travelling,
            next_root,
            log_mass,
            settled,
            travelling | (distance > _FAR),
            (variances > 2).any(-1),
        )

    def _next_frame(self, frame: Frame, fit: Fit, sums: Tensor) -> Frame:
        # Far from the mode, a stencil as narrow as the curvature suggests would take many passes to get there.
        moved = Frame(fit.frame.centre, 2 * frame.root).where(fit.travelling, Frame(fit.frame.centre, fit.next_root))
        # Where a point failed, retreat to the best one that did not, with a smaller stencil.
        values = self._log_posterior(frame, sums)
        best = self.stencil.points[values.nan_to_num(-torch.inf).argmax(-1)].unsqueeze(-2)
        return moved.where(values.isfinite().all(-1), Frame(frame.place(best).squeeze(-2), frame.root / 2))


def _anchored(state: WindowState) -> WindowState:
    return state.replace(
        anchor_centre=state.centre, anchor_root=state.root, anchor_ensembles=state.ensembles, anchor_sums=state.sums
    )
