"""Looking for modes other than the one that a learner has followed."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchassim._runtime.host import certainly_all
from torchassim.learners.likelihood.newton import Fit, Newton, Trial
from torchassim.learners.likelihood.replay import Replay
from torchassim.learners.likelihood.stencil import Frame, where_run
from torchassim.numerics.matrices import take_rows

SEARCHES = tuple(2 * 3**k for k in range(25))
"""The cycles after which a search is made."""
HIGHER, COMPARABLE = 1.0, -6.0
"""In log density over the present mode. The second is generous, because an ensemble's likelihood is noisy."""

_JOINT_RAYS = 12
_LEAST_RISE, _LEAST_SHARE = 0.5, 0.1
_APART = 3.0  # posterior sds
_ELEMENTS = 2**22
_STRETCHES, _STRETCH = 8, 20  # in a sample of the record, and the cycles in each
_CLEAR = 5.0  # in log-likelihood
_NEAR = 0.5  # prior sds, within which a sample may not tell a point from the mode


class Rival(NamedTuple):
    """Another mode, and the log of its density over the present one's; minus infinity in runs that have none."""

    trial: Trial
    fit: Fit
    height: Tensor
    is_apart: Tensor
    """False where it is only a higher point of the same mode."""


class Scouts(nn.Module):
    """Weighs points along rays from the present mode, and climbs from the best that lies beyond a valley.

    The rays cross the prior, along each coordinate that is `searched`, `(d,)`, and towards `prior_points`.
    """

    ends: Tensor
    moves: Tensor
    prior_points: Tensor
    prior_sd: Tensor

    def __init__(self, searched: list[bool], prior_points: Tensor, prior_quantiles: Tensor) -> None:
        super().__init__()
        (least, low, _, high, most), count = prior_quantiles, sum(searched)
        mask = torch.tensor(searched, device=least.device)
        axes = torch.diag_embed(mask)[mask]
        self._joint_rays = _JOINT_RAYS * (count > 1)
        self._points_per_ray = 8 if count == 1 else 4 if count <= 5 else 2
        tables = {
            "ends": torch.cat([least.expand(count, -1), most.expand(count, -1)]),
            "moves": torch.cat([axes, axes, mask.expand(self._joint_rays, -1)]),
            "prior_points": prior_points,
            "prior_sd": (high - low) / 2 * mask,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def forward(self, newton: Newton, replay: Replay, mode: Frame, known: Tensor, like: Trial | None) -> Rival | None:
        """The best rival of `mode` that is found, if any run has one. `known` is where one was last seen."""
        rays, centre = self._rays(mode.centre, known, replay.stop), mode.centre.unsqueeze(-2)
        model, members = replay.candidate_filter.cycle.model, replay.candidate_filter.cycle.members
        together = max(_ELEMENTS // (centre[..., 0].numel() * members * model.size), newton.count)
        points = torch.cat([centre, rays.flatten(-3, -2)], -2)
        if self._is_clearly_alone(replay, points, together, rays.shape[-3:-1]):
            return None
        heights = torch.cat([replay.log_posterior(some) for some in points.split(together, -2)], -1)
        present, along = heights[..., 0], (heights[..., 1:] - heights[..., :1]).unflatten(-1, rays.shape[-3:-1])

        best, place = torch.where(_is_hopeful(along), along, -torch.inf).flatten(-2).max(-1, keepdim=True)
        if certainly_all(~(due := best.squeeze(-1).isfinite())):
            return None

        start = where_run(due, take_rows(rays.flatten(-3, -2), place).squeeze(-2), mode.centre)
        width = torch.maximum(mode.root.norm(dim=-2), self.prior_sd / 10)
        trial = newton.rerun(replay, Frame(start, torch.diag_embed(width)), like)
        trial, fit, _ = newton.settle(trial, newton.fit(trial), due, replay, like)
        # Measured from both ends, since a posterior that has two modes in it is as wide as they are apart.
        gaps = mode.locate(fit.frame.centre.unsqueeze(-2)), fit.frame.locate(centre)
        is_apart, height = torch.cat(gaps, -2).norm(dim=-1).amax(-1) > _APART, fit.peak - present
        is_rival = due & ((is_apart & ~fit.far & height.isfinite()) | (height > HIGHER))
        return Rival(trial, fit, torch.where(is_rival, height, -torch.inf), is_apart & is_rival)

    def _is_clearly_alone(self, replay: Replay, points: Tensor, together: int, shape: torch.Size) -> bool:
        """Whether a sample of a long record already shows a steady fall along every ray, in every run."""
        is_long = replay.stop - replay.skipped >= 2 * _STRETCHES * _STRETCH
        if not is_long or replay.forgetting < 1 or replay.candidate_filter.cycle.is_exact:
            return False
        centre, others, falls = points[..., :1, :], points[..., 1:, :], []
        for some in others.split(max(together - 1, 1), -2):
            sums = replay.weigh_stretches(torch.cat([centre, some], -2), _STRETCHES, _STRETCH)
            falls.append(sums[..., 1:] - sums[..., :1])
        along = torch.cat(falls, -1)  # the prior is left out, or it would count for more than its share
        is_near = ((others - centre).abs() <= _NEAR * self.prior_sd).logical_or(self.prior_sd == 0).all(-1)
        is_lower = (along < -_CLEAR) & ~_is_hopeful(along.unflatten(-1, shape)).flatten(-2)
        return certainly_all(is_lower | (is_near & (along < _CLEAR)))

    def _rays(self, centre: Tensor, known: Tensor, cycles: int) -> Tensor:
        """Points `(*batch, rays, points, d)`, outwards from the `centre`. Each search takes others than the last."""
        centre, search = centre.unsqueeze(-2), sum(each < cycles for each in SEARCHES)
        joint = self.prior_points.roll(-search * _JOINT_RAYS, 0)[: self._joint_rays]
        steps = torch.arange(1, self._points_per_ray + 1).to(centre) / self._points_per_ray
        reach = 1 - (search * 0.618) % 1 / self._points_per_ray  # the golden ratio spreads the searches most evenly
        spans = torch.cat([reach * (self.ends - centre), joint - centre], -2) * self.moves
        spans = torch.cat([spans, known.unsqueeze(-2) - centre], -2)
        return centre.unsqueeze(-2) + steps.unsqueeze(-1) * spans.unsqueeze(-2)


def _is_hopeful(along: Tensor) -> Tensor:
    """Which points lie beyond a valley. A small rise on a long way down is noise, as from a filter that is lost."""
    floor = along.nan_to_num(0, 0, 0).clamp_max(0).cummin(-1).values
    return along - floor > (-_LEAST_SHARE * floor).clamp_min(_LEAST_RISE)
