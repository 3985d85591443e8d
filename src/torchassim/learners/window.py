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

from torchassim.analysis.innovation import Observed
from torchassim.cycle.likelihood import Likelihood
from torchassim.learners.base import LearnerState, Origin
from torchassim.learners.coordinates import Coordinates
from torchassim.learners.stencil import Frame, Stencil, where_run
from torchassim.model.functions import Moment
from torchassim.numerics.gaussian import LOG_TWO_PI
from torchassim.numerics.host import certainly_all, has_values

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


class Window(nn.Module):
    """The state holds the stencil (`centre`, `root`) with its `ensembles` and `sums`; the same four as they were at
    the window's start (`anchor_...`); and the window's `observations` and `moments`, with any `forcings` and
    `error_sds`."""

    floor: Tensor

    def __init__(self, coordinates: Coordinates, length: int, forgetting: float, floor: Tensor) -> None:
        """`floor`, `(d,)`, widens the stencil, in coordinates over which the likelihood is known to be quadratic."""
        super().__init__()
        self.register_buffer("floor", floor, persistent=False)
        self.coordinates, self.length, self.forgetting = coordinates, length, forgetting
        self.stencil = Stencil(coordinates.size)
        self._reruns = {length, *(math.ceil(_RERUN_GROWTH**k) for k in range(40))}

    def initialize(self, frame: Frame, origin: Origin) -> LearnerState:
        members, bank = origin.members, origin.bank
        batch, count = members.shape[:-2], len(self.stencil.points)
        stencil = {**frame._asdict(), "sums": members.new_zeros(*batch, count)}
        stencil["ensembles"] = members.unsqueeze(-3).expand(*batch, count, -1, -1).clone()
        state = stencil | {f"anchor_{name}": value for name, value in stencil.items()}
        if bank.start is not None and bank.cycle.model.slots["initial"].names:  # reruns then draw new first ensembles
            state["start"] = bank.start.to(members).expand(*batch, -1)
        return state | {
            "observations": members.new_zeros(*batch, self.length, bank.cycle.model.observation_size),
            "moments": members.new_zeros(*batch, self.length, 2),
            "log_mass": members.new_zeros(batch),
        }

    def forward(self, state: LearnerState, likelihood: Likelihood) -> tuple[LearnerState, Frame, Tensor]:
        """The new state, the posterior and the cycle's log evidence."""
        slot, frame = likelihood.index % self.length, Frame(state["centre"], state["root"])
        if slot == 0:
            state = state | {f"anchor_{name}": state[name] for name in ("centre", "root", "sums", "ensembles")}
        state = self._remember(state, slot, likelihood)
        before = state["log_mass"]
        if self.forgetting < 1 and likelihood.index:
            before = self._fit(frame, self.forgetting**likelihood.moment.elapsed * state["sums"]).log_mass

        ensembles, sums = (
            self._from_anchor(state, frame, likelihood)
            if likelihood.index == 0
            else (state["ensembles"], state["sums"])
        )
        ensembles, sums = self._advance(
            ensembles, sums, frame, likelihood, likelihood.observed, likelihood.moment, likelihood.index
        )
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

        updated = state | {
            **frame._asdict(),
            "ensembles": ensembles,
            "sums": sums,
            "log_mass": fit.log_mass,
            "lost": fit.far,
        }
        return updated, fit.frame, fit.log_mass - before

    def members_at(self, state: LearnerState, z: Tensor) -> Tensor:
        """Each member as it would be at its own `z`, `(*batch, members, d)`, to first order."""
        ensembles = state["ensembles"]
        slopes = self.stencil.slope_weights(Frame(state["centre"], state["root"]).locate(z))
        return ensembles[..., 0, :, :] + (slopes.mT.unsqueeze(-1) * ensembles).sum(-3)

    def _remember(self, state: LearnerState, slot: int, likelihood: Likelihood) -> LearnerState:
        y, (start, elapsed, forcing, error_sd) = likelihood.observed.values.squeeze(-2), likelihood.moment
        entries = {
            "observations": y,
            "moments": torch.stack([torch.full_like(y[..., 0], each) for each in (start, elapsed)], -1),
        }
        if forcing is not None:
            entries["forcings"] = torch.atleast_1d(forcing).expand(*y.shape[:-1], -1)
        if error_sd is not None or "error_sds" in state:
            entries["error_sds"] = torch.ones_like(y) if error_sd is None else error_sd.expand(y.shape)
        updated = dict(state)
        for name, entry in entries.items():
            table = state[name].clone() if name in state else y.new_ones(*y.shape[:-1], self.length, entry.shape[-1])
            table[..., slot, :] = entry
            updated[name] = table
        return updated

    def _advance(
        self,
        ensembles: Tensor,
        sums: Tensor,
        frame: Frame,
        likelihood: Likelihood,
        observed: Observed,
        moment: Moment,
        index: int,
    ) -> tuple[Tensor, Tensor]:
        values = self.coordinates.values(frame.place(self.stencil.points))
        ensembles, latest = likelihood.bank.advance(ensembles, values, observed, moment, index)
        return ensembles, self.forgetting**moment.elapsed * sums + latest

    def _from_anchor(self, state: LearnerState, frame: Frame, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
        """The ensembles and sums at the window's start, for the points of `frame`."""
        ensembles, sums = state["anchor_ensembles"], state["anchor_sums"]
        if likelihood.index < self.length:
            values = self.coordinates.values(frame.place(self.stencil.points))
            return likelihood.bank._replace(start=state.get("start")).initial(values, ensembles[..., 0, :, :]), sums
        anchor = Frame(state["anchor_centre"], state["anchor_root"])
        moved = self._interpolate(anchor, frame, ensembles.flatten(-2)).reshape(ensembles.shape)
        return moved, self._interpolate(anchor, frame, (sums - sums[..., :1]).unsqueeze(-1)).squeeze(-1) + sums[..., :1]

    def _interpolate(self, source: Frame, target: Frame, table: Tensor) -> Tensor:
        return self.stencil.weights(source.locate(target.place(self.stencil.points))) @ table

    def _rerun(self, state: LearnerState, frame: Frame, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
        ensembles, sums = self._from_anchor(state, frame, likelihood)
        last, now = likelihood.index % self.length, likelihood.moment
        times = (
            state["moments"].reshape(-1, self.length, 2)[0, :last].tolist() if has_values(sums) else [now[:2]] * last
        )
        for slot, (start, elapsed) in enumerate([*times, now[:2]]):
            forcing = now.forcing
            if forcing is not None:
                row = state["forcings"][..., slot, :]
                forcing = row if forcing.ndim > 1 else row.reshape(-1, row.shape[-1])[0].reshape(forcing.shape)
            error_sd = state["error_sds"][..., slot, :] if "error_sds" in state else None
            observed = Observed.of(state["observations"][..., slot, :])
            moment = Moment(start, elapsed, forcing, error_sd)
            ensembles, sums = self._advance(
                ensembles, sums, frame, likelihood, observed, moment, likelihood.index - last + slot
            )
        return ensembles, sums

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
