"""Keeping a state in range: the map between its physical units and the scale on which errors are added to it.

Members are always stored in physical units. Whatever adds to them or regresses on them goes to that scale and back.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchassim._runtime.host import free_to_read
from torchassim.model.description import tensor_text
from torchassim.model.geometry.sites import Sites
from torchassim.model.ranges import Angle, Bounded, Ranges, placed
from torchassim.numerics.angles import Circle
from torchassim.numerics.matrices import centre
from torchassim.numerics.special import normal_cdf

_DEPTH = 20.0  # how far beyond the last value that can be told from a bound its own z lies, so that no error lifts it
_KEPT = 0.01  # of its distance from a bound, by a member that an update takes past all the others
_NO_RANGE = (-math.inf, math.inf, 0.0, 0.0, 0.0, 0.0)


class _Table(NamedTuple):
    """By component. `floor` and `ceiling` are the ends of the transform, or zero where it has none."""

    lower: Tensor
    upper: Tensor
    is_curved: Tensor
    has_floor: Tensor
    has_ceiling: Tensor
    floor: Tensor
    ceiling: Tensor


class Bounds(nn.Module):
    """The ranges of a state at `sites`, and which of the readings at `readings` are angles.

    Without any it is false, and every method gives back what it was given. Methods take members, `(*batch, members,
    k n)`, which may hold k states side by side.
    """

    table: Tensor
    reading_table: Tensor | None

    def __init__(
        self, given: Ranges | None, sites: Sites, angles: Ranges | None, readings: Sites, is_read_linearly: bool
    ) -> None:
        super().__init__()
        self._given = {"bounds": given, "observed_angles": angles}
        own, observed = placed("bounds", given, sites), placed("observed_angles", angles, readings)
        if not all(isinstance(each, Angle) for _, each in observed):
            raise TypeError("observed_angles takes only Angle. For readings that are positive, see `transform`.")
        table, reading_table = (torch.tensor(_NO_RANGE).double().repeat(each.size, 1) for each in (sites, readings))
        for rows, ranges in (table, own), (reading_table, observed):
            for index, each in ranges:
                rows[torch.from_numpy(index)] = rows.new_tensor(_row(each))
        self.register_buffer("table", table.T.contiguous(), persistent=False)
        self.register_buffer("reading_table", reading_table.T[-2:].clone() if observed else None, persistent=False)
        self.ranges = tensor_text(torch.cat([table, reading_table]) if observed else table)  # for checkpoints
        limited = [each for _, each in own if isinstance(each, Bounded)]
        self.has_limits, self.has_angles = bool(limited), len(limited) < len(own)
        self.has_curves = any(not each.clamp for each in limited)
        self._is_stated = bool(own or observed)
        # An operator that is not linear may be one of the logarithm, for which the transform's own tail is exact.
        self._reach = 0.0 if is_read_linearly else 1.0

    def __bool__(self) -> bool:
        return self._is_stated

    def arguments(self) -> dict[str, Any]:
        """Those of a `StateSpaceModel` with the same ranges."""
        return dict(self._given)

    def refuse(self, user: str, cure: str) -> None:
        """For a `user` that cannot honour ranges."""
        if self:
            raise ValueError(f"{user} cannot honour the model's bounds or angles. {cure}")

    def circle(self, width: int) -> Circle | None:
        """The angles among `width` columns, if there are any."""
        return Circle(*self._rows(width)[-2:]) if self.has_angles else None

    def check(self, name: str, values: Tensor) -> None:
        """Refuse a state, `(..., n)`, that a user has given outside its range. An angle may be on any turn."""
        if self.has_limits and free_to_read(values):
            lower, upper, *_ = self._rows(values.shape[-1])
            if (outside := (values < lower) | (values > upper)).any():
                place = tuple(outside.nonzero()[0])
                raise ValueError(
                    f"{name} has {values[place].item():g} in component {place[-1]}, whose bounds are "
                    f"{lower[place[-1]]:g} and {upper[place[-1]]:g}. Give it within them, in physical units."
                )

    def clamped(self, states: Tensor) -> Tensor:
        """`states` within their limits. An infinite one has blown up, which must not be hidden."""
        if not self.has_limits:
            return states
        lower, upper, *_ = self._rows(states.shape[-1])
        return torch.where(states.isinf(), states, states.clamp(lower, upper))

    def wrapped(self, states: Tensor, target: Tensor | None = None) -> Tensor:
        """`states` with each angle in its range; or else within half a turn of a `target`."""
        if (circle := self.circle(states.shape[-1])) is None:
            return states
        return circle.wrapped(states) if target is None else circle.nearest(states, target)

    def gathered(self, members: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """`members` with each angle on the turn nearest to the others."""
        return members if (circle := self.circle(members.shape[-1])) is None else circle.gathered(members, log_weights)

    def scaled(self, members: Tensor, lifts: bool = True, beside: Tensor | None = None) -> Tensor:
        """`members` on the scale of the analysis, with angles on the turn of any scaled members `beside` them.

        A member on a bound has no finite z, and any fixed stand-in would swamp the covariance. So if it `lifts`, the k
        such members lie log(1 + k) beyond the nearest of the rest, which moves the mean by under 1 / N of that one's
        distance from the bound.
        """
        members = self.gathered(self.clamped(members))
        if beside is not None and (circle := self.circle(members.shape[-1])) is not None:
            members = circle.beside(members, beside.mean(-2, keepdim=True))
        if not self.has_curves:
            return members
        table = self._table(members)
        (above, on_floor), (below, on_ceiling) = _log_gaps(table, members)
        z = above - below
        if lifts:
            inside = z.isfinite() & ~on_floor & ~on_ceiling
            for sign, on_bound in (-1, on_floor), (1, on_ceiling):
                last = torch.where(inside, sign * z, -torch.inf).amax(-2, keepdim=True)
                lifted = sign * (last + on_bound.sum(-2, keepdim=True).to(z.dtype).log1p())
                z = torch.where(on_bound & last.isfinite(), lifted, z)
        return torch.where(table.is_curved, z, members)

    def physical(self, z: Tensor, prior: Tensor | None = None, log_weights: Tensor | None = None) -> Tensor:
        """The inverse of `scaled`, for members that a linear update may have moved from `prior`.

        The update knows nothing of how the transform bends beyond the prior members, and after a large innovation
        exp(z) would explode. So out there, x goes on no faster than in a straight line of slope sd(x) / sd(z).
        Source of linear tails: Simon and Bertino (2009).
        """
        if self.has_curves and prior is not None:
            table = self._table(z)
            z = torch.where(table.is_curved, _with_linear_tails(table, z, prior, self._reach), z)
            return self.gathered(self.clamped(z), log_weights)
        return self.gathered(self.each_physical(z), log_weights)

    def each_physical(self, z: Tensor) -> Tensor:
        """`physical`, for states `(..., n)` that are no ensemble."""
        if self.has_curves:
            table = self._table(z)
            z = torch.where(table.is_curved, _curve(table, z)[0], z)
        return self.clamped(z)

    def slopes(self, z: Tensor) -> Tensor:
        """dx / dz, as if nothing were clamped."""
        table = self._table(z)
        return torch.where(table.is_curved, _curve(table, z)[1], 1)

    def confined(self, z: Tensor) -> Tensor:
        """Scaled members, with those that lie beyond a bound moved onto it."""
        if not self.has_limits:
            return z
        table = self._table(z)
        lower, upper = table.lower, table.upper
        if self.has_curves:
            ends = torch.stack([lower, upper])
            (above, on_floor), (below, on_ceiling) = _log_gaps(table, ends.nan_to_num(0, 0, 0))
            is_finite = table.is_curved & ends.isfinite() & ~on_floor & ~on_ceiling
            unbounded = torch.stack([torch.full_like(lower, -torch.inf), torch.full_like(lower, torch.inf)])
            lower, upper = torch.where(is_finite, above - below, torch.where(table.is_curved, unbounded, ends))
        return torch.where(z.isinf(), z, z.clamp(lower, upper))

    def perturbed(self, states: Tensor, errors: Tensor) -> Tensor:
        """`states` plus `errors`, `(*batch, members, n)`, which are on the scale of the analysis."""
        if not self:
            return states + errors
        states, errors = torch.broadcast_tensors(states, errors)
        return self.physical(self.scaled(states, lifts=False) + errors)

    def anywhere(self, noise: Tensor) -> Tensor:
        """From standard normal `noise`, states spread over their ranges, from which to spin up a climatology."""
        if (circle := self.circle(noise.shape[-1])) is not None:
            noise = torch.where(circle.period > 0, circle.start + circle.period * normal_cdf(noise), noise)
        if not self.has_limits:
            return noise
        lower, upper, *_ = self._rows(noise.shape[-1])
        table = _tabled(lower, upper, torch.zeros_like(lower), lower.isfinite() | upper.isfinite())
        return torch.where(table.is_curved, _curve(table, noise)[0], noise)

    def blended(self, blend: Callable[[Tensor], Tensor], ensembles: Tensor) -> Tensor:
        """A linear `blend` of candidates' `ensembles`, `(*batch, candidates, members, n)`, into one or several."""
        if not self:
            return blend(ensembles)
        z = self.scaled(ensembles)
        if (circle := self.circle(z.shape[-1])) is not None:
            z = circle.beside(z, circle.direction(z.mean(-2)).unsqueeze(-2))
        found, everyone = blend(z), z.flatten(-3, -2)
        return self.physical(found, everyone if found.ndim < z.ndim else everyone.unsqueeze(-3))

    def on_bounds(self, members: Tensor) -> Tensor:
        """Where `members` lie on a bound that their transform cannot reach."""
        (_, on_floor), (_, on_ceiling) = _log_gaps(self._table(members), members.detach())
        return on_floor | on_ceiling

    def is_clamped(self, members: Tensor) -> Tensor:
        """Where `members`, scaled or not, lie on a bound that has no transform."""
        table = self._table(members)
        return ~table.is_curved & ((members <= table.lower) | (members >= table.upper))

    def is_curved(self, width: int) -> Tensor:
        """Which of `width` columns are transformed."""
        return self._rows(width)[3] > 0

    def _rows(self, width: int) -> Tensor:
        return self.table if width == self.table.shape[1] else self.table.repeat(1, width // self.table.shape[1])

    def _table(self, members: Tensor) -> _Table:
        lower, upper, offset, curved, *_ = self._rows(members.shape[-1])
        return _tabled(lower, upper, offset, curved > 0)


UNBOUNDED = Bounds(None, Sites(1), None, Sites(1), True)


def _row(each: Bounded | Angle) -> tuple[float, ...]:
    if isinstance(each, Angle):
        return (*_NO_RANGE[:-2], each.period, each.start)
    return each.lower, each.upper, each.offset, float(not each.clamp), 0.0, 0.0


def _tabled(lower: Tensor, upper: Tensor, offset: Tensor, is_curved: Tensor) -> _Table:
    has_floor, has_ceiling = is_curved & lower.isfinite(), is_curved & upper.isfinite()
    floor, ceiling = torch.where(has_floor, lower - offset, 0), torch.where(has_ceiling, upper + offset, 0)
    return _Table(lower, upper, is_curved, has_floor, has_ceiling, floor, ceiling)


def _resolution(end: Tensor) -> Tensor:
    """A distance from `end` that cannot be told from none."""
    precision = torch.finfo(end.dtype)
    return end.abs() * (precision.eps / 4) + math.sqrt(precision.tiny)


def _log_gaps(table: _Table, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For the floor and then the ceiling: the log distance from it, or zero without one; and where x is on it."""
    found = []
    for gap, end, exists in (
        (x - table.floor, table.floor, table.has_floor),
        (table.ceiling - x, table.ceiling, table.has_ceiling),
    ):
        on_bound = exists & (gap < (least := _resolution(end))) & gap.isfinite()
        logarithm = torch.where(exists & ~on_bound, gap, 1).log()
        found.append((torch.where(on_bound, least.log() - _DEPTH, logarithm), on_bound))
    return found


def _curve(table: _Table, z: Tensor) -> tuple[Tensor, Tensor]:
    """x and dx / dz at the curved components. Measuring from the nearer end keeps the digits of a small gap."""
    has_both = table.has_floor & table.has_ceiling
    from_ceiling = torch.where(has_both, z > 0, table.has_ceiling)
    odds = torch.where(table.is_curved, torch.where(from_ceiling, -z, z), 0).exp()
    total = 1 + torch.where(has_both, odds, 0)
    gap = torch.where(has_both, table.ceiling - table.floor, 1) * odds / total
    end = torch.where(from_ceiling, table.ceiling, table.floor)
    gap = torch.where(gap < _resolution(end), 0, gap)
    return torch.where(from_ceiling, end - gap, end + gap), gap / total


def _with_linear_tails(table: _Table, z: Tensor, prior: Tensor, reach: float) -> Tensor:
    edge = z.clamp(prior.amin(-2, keepdim=True) - reach, prior.amax(-2, keepdim=True) + reach)
    beyond, (x, tangent) = z - edge, _curve(table, edge)
    of_x, of_z = (centre(each)[1].square().sum(-2, keepdim=True) for each in (_curve(table, prior)[0], prior))
    varies = (of_x > 0) & (of_z > 0)
    slope = torch.where(varies, (torch.where(varies, of_x, 1) / torch.where(varies, of_z, 1)).sqrt(), tangent)
    straight, bent = slope * beyond, _curve(table, edge + beyond.clamp(-_DEPTH, _DEPTH))[0] - x
    step = torch.where(straight.abs() < bent.abs(), straight, bent)
    own = centre(z)[1].clamp(-2, 2).exp()  # so that members which stop short of a bound keep their spread
    step = torch.where(table.has_floor, step.maximum((1 - _KEPT * own) * (table.floor - x)), step)
    return x + torch.where(table.has_ceiling, step.minimum((1 - _KEPT / own) * (table.ceiling - x)), step)
