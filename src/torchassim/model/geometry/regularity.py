"""Recognising sites that are cells of a regular grid, from their coordinates alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.model.geometry.field import Field
from torchassim.model.geometry.sites import Line, Plane, Ring, Sites, Sphere, way_round
from torchassim.numerics.circulant import Axis, Cells

_MOST_CELLS_PER_SITE = 32
_FILE_ROUNDING = 4 * torch.finfo(torch.float32).eps  # files often keep coordinates in single precision
_MOST_SNAP = 1e-3  # of a cell


class Geometry(NamedTuple):
    """What gives the distance between two cells. It stays on the CPU, in float64."""

    spacings: tuple[float, ...]
    tracks: Tensor
    """The coordinates of each track across the axes, `(tracks, k)`."""
    radii: Tensor | None = None
    """Where the one axis is an angle: each track's distance from the pivot, `(tracks,)`."""
    along_arcs: bool = False
    periods: tuple[float | None, ...] = ()
    """For a `Field`: the length after which each axis wraps round, if it does."""

    def distances(self, lags: Sequence[int], device: torch.device) -> Tensor:
        """`(tracks, tracks, *lags)`, in float64."""
        across = (self.tracks[:, None] - self.tracks).square().sum(-1).to(device)
        counts = (torch.arange(count, dtype=torch.float64, device=device) for count in lags)
        steps = [spacing * count for spacing, count in zip(self.spacings, counts, strict=True)]
        for axis, period in enumerate(self.periods):
            steps[axis] = way_round(steps[axis], period, self.along_arcs)
        if self.radii is None:
            along = sum(torch.meshgrid([step.square() for step in steps], indexing="ij"))
            return (across[(..., *[None] * len(lags))] + along).sqrt()
        angle = torch.minimum(steps[0] % math.tau, -steps[0] % math.tau)
        gap = angle if self.along_arcs else 2 * torch.sin(angle / 2)
        return (across[..., None] + self.radii.outer(self.radii).to(device)[..., None] * gap.square()).sqrt()


class _Ruler(NamedTuple):
    place: Tensor
    axis: Axis
    spacing: float


def find_grid(sites: Sites) -> tuple[Cells, Geometry] | None:
    """The grid of `sites`, in any order and with any cells left out, if it has an evenly spaced direction.

    That is a coordinate of a `Line` or `Plane`, the way round a `Ring`, the longitude on a `Sphere`, or any axis
    of a `Field`.
    """
    if type(sites) is Field:
        return _grid_of_field(sites)
    points, rounding = sites.coordinates.cpu().double(), 16 * torch.finfo(sites.coordinates.dtype).eps
    radii = None
    if type(sites) in (Line, Plane):  # a subclass may have another metric
        found = [_ruler(column, rounding) for column in points.T]
        across = points[:, [ruler is None for ruler in found]]
    elif type(sites) is Ring:
        found, across = [_ruler(points[:, 0] * math.tau / sites.circumference, rounding, True)], points[:, :0]
        radii = torch.full_like(points[:, 0], sites.circumference / math.tau)
    elif type(sites) is Sphere:
        found, radii = [_ruler(points[:, 1].atan2(points[:, 0]), rounding, True)], points[:, :2].norm(dim=-1)
        across = torch.column_stack([radii, points[:, 2:]])
    else:
        return None
    rulers = [ruler for ruler in found if ruler is not None]

    track = torch.zeros(sites.size, dtype=torch.long)
    for column in across.T:
        distinct, level = _levels(column, rounding * float(column.abs().max()))
        track = (track * len(distinct) + level).unique(return_inverse=True)[1]
    tracks = int(track.max()) + 1
    if not rulers or tracks * math.prod(each.axis.length for each in rulers) > _MOST_CELLS_PER_SITE * sites.size:
        return None

    first = torch.zeros(tracks, dtype=torch.long).scatter_reduce(0, track, torch.arange(sites.size), "amax")
    field = torch.zeros_like(track) if sites.variable_index is None else sites.variable_index.cpu()
    places, axes, spacings = zip(*rulers, strict=True)
    index = torch.stack([field, track, *places]).to(sites.coordinates.device)
    geometry = Geometry(spacings, across[first], None if radii is None else radii[first], not sites.is_euclidean)
    return Cells(index, axes, tracks, int(field.max()) + 1), geometry


def _grid_of_field(field: Field) -> tuple[Cells, Geometry] | None:
    """A field knows its grid, but these may be only some of its cells, or places between them."""
    long = [axis for axis, length in enumerate(field.shape) if length > 1]
    counted = field.coordinates.cpu().double() / torch.tensor(field.spacing, dtype=torch.float64)
    places, shape = counted.round().long(), torch.tensor(field.shape)
    places = torch.where(torch.tensor(field.periodic), places % shape, places)
    is_on_grid = (counted - counted.round()).abs().max() <= _MOST_SNAP and ((places >= 0) & (places < shape)).all()
    if not (long and is_on_grid) or math.prod(field.shape) > _MOST_CELLS_PER_SITE * field.size:
        return None
    track = torch.zeros(field.size, dtype=torch.long)
    channel = track if field.variable_index is None else field.variable_index.cpu()
    index = torch.stack([channel, track, *places.T[long]]).to(field.coordinates.device)
    axes = tuple(Axis(field.shape[axis], field.shape[axis] if field.periodic[axis] else None) for axis in long)
    spacings, periods = tuple(field.spacing[axis] for axis in long), tuple(field.axis_periods[axis] for axis in long)
    geometry = Geometry(spacings, counted.new_zeros(1, 0), None, not field.is_euclidean, periods)
    return Cells(index, axes, 1, int(channel.max()) + 1), geometry


def _levels(values: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The increasing distinct `values`, taking as one those within `tolerance`, and which each value is."""
    distinct, which = values.unique(return_inverse=True)
    is_new = distinct.diff(prepend=distinct[:1] - math.inf) > tolerance
    level = is_new.cumsum(0) - 1
    if (distinct - distinct[is_new][level]).max() > tolerance:  # a chain of small steps, which rounding does not make
        return distinct, which
    return distinct[is_new], level[which]


def _ruler(values: Tensor, rounding: float, is_angle: bool = False) -> _Ruler | None:
    """The even steps on which `values` lie, if there are any."""
    size = math.tau if is_angle else float(values.abs().max())
    if is_angle:  # start after the widest gap, so that a region across the date line is in one piece
        ordered = (values % math.tau).unique()
        start = ordered[ordered.diff(prepend=ordered[-1:] - math.tau).argmax()]
        values = (values - start + rounding * size) % math.tau
    distinct, level = _levels(values, rounding * size)
    if len(distinct) < 2:
        return None
    gaps, offsets = distinct.diff(), distinct - distinct[0]
    unit = gaps[gaps < 1.5 * gaps.min()].mean()
    place = torch.cat([gaps.new_zeros(1), (gaps / unit).round().cumsum(0)])
    spacing = float(offsets[-1] / place[-1])

    def fits(spacing: float) -> bool:
        return bool((offsets - place * spacing).abs().max() <= min(_FILE_ROUNDING * size, _MOST_SNAP * spacing))

    if place[-1] > _MOST_CELLS_PER_SITE * len(values) or not fits(spacing):
        return None
    period = round(math.tau / spacing) if is_angle else 0
    if period > place[-1] and fits(math.tau / period):
        return _Ruler(place.long()[level], Axis(int(place[-1]) + 1, period), math.tau / period)
    return _Ruler(place.long()[level], Axis(int(place[-1]) + 1), spacing)
