"""Cautions about gross errors: those that were assimilated, and too many readings that were not."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.memory import row_blocks
from torchassim.analysis.stochastic import Huber
from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter
from torchassim.model.geometry.layout import Array, Layout
from torchassim.model.observation.transforms import Transform
from torchassim.results.fields import folded

_GROSS = 10  # predicted sds
# A learner takes an outlier into R at once, so that it seems near. It is then known by the sds of the cycle before.
_SUSPECT, _GROWTH = 3, 30
_MEDIAN_SDS = 0.6745
_MANY, _MOST = 0.05, 0.5


def outliers(filter: SequentialFilter[Any], run: xr.Dataset, data: Observations, layout: Layout) -> list[str]:
    """`run` has the innovations of the assimilated readings alone, which are laid out as `layout` says."""
    found = _skipped(data) + (_too_many(run, filter.reject) if filter.reject is not None else [])
    is_robust = not filter.model.measurement.is_gaussian or any(isinstance(each, Huber) for each in filter.modules())
    return found if is_robust else found + _assimilated(filter, run, data, layout)


def _skipped(data: Observations) -> list[str]:
    if not (count := getattr(data, "skipped", 0)) or data.places is None or count < _MANY * len(data.places.readings):
        return []
    return [
        f"{count:,} of the {len(data.places.readings):,} readings lie off the grid or among masked cells, and were "
        "skipped. If that is more than you expect, check their positions and units."
    ]


def _too_many(run: xr.Dataset, limit: float) -> list[str]:
    rejected, kept = (run[name].values.reshape(run.sizes["time"], -1) for name in ("rejected_count", "observed"))
    chance = math.erfc(limit / math.sqrt(2))
    for rows, bar, when in (slice(-max(len(kept) // 10, 1), None), _MOST, " last"), (slice(None), _MANY + chance, ""):
        count, total = rejected[rows].sum(0), (rejected + kept)[rows].sum(0)
        if (is_many := count > bar * total + 2 * np.sqrt(bar * total)).any():
            return [
                f"{(count[is_many] / total[is_many]).max():.0%} of the{when} readings were rejected, where chance "
                f"gives {chance:.2%}. Unless so many are really bad, the filter is too sure of itself, and leaves out "
                "the readings that would correct it. Put priors on the errors, or use inflation."
            ]
    return []


def _assimilated(filter: SequentialFilter[Any], run: xr.Dataset, data: Observations, layout: Layout) -> list[str]:
    """Where most readings are far off, the filter is at fault and they are not. Other cautions say that."""
    count, worst, total, beyond = 0, (0.0, 0, 0), 0, 0
    for first, sds in _distances(run, data, layout, filter.model.transform, bool(filter.model.unknowns)):
        total, beyond = total + np.isfinite(sds).sum(), beyond + (sds > _SUSPECT).sum()
        if sds.shape[-1] >= 10:  # enough to tell a bad reading from a bad forecast
            sds = sds / np.fmax(_median(sds) / _MEDIAN_SDS, 1)
        if (gross := sds > _GROSS).any():
            cycle, _, column = map(int, np.unravel_index(np.nanargmax(sds), sds.shape))
            count, worst = count + int(gross.sum(-1).max(1).sum()), max(worst, (np.nanmax(sds), first + cycle, column))
    if not count or beyond > _MOST * total:
        return []
    size, cycle, column = worst
    where = data.labels[column] if data.names else f"number {column}"
    if data.places is not None:
        where = "at " + ", ".join(f"{role} {at[column]:g}" for role, at in data.places[cycle].positions.items())
    cure = "give Filter or KalmanFilter reject=4" if filter.reject is None else "give `initial` a mean nearer the data"
    return [
        f"{count:,} reading{'s lie' if count > 1 else ' lies'} over {_GROSS} predicted sds from the forecast. The "
        f"worst, {where} in the cycle at {data.times[cycle]}, lies {size:,.0f} away. Such a reading pulls the "
        f"estimates with it, and inflates any learnt variance. If it is a gross error, make it missing, or {cure}. If "
        "it is real, the errors are not normal: try a transform, or StudentT with Gibbs."
    ]


def _median(table: Array) -> Array:
    """Along the last axis, and NaN without a warning where there is no number."""
    return torch.from_numpy(table).nanmedian(-1, keepdim=True).values.numpy()


def _distances(
    run: xr.Dataset, data: Observations, layout: Layout, transform: Transform | None, learns: bool
) -> Iterator[tuple[int, Array]]:
    """By blocks of cycles: the first of them, and how many sds away each reading is, `(cycles, runs, readings)`."""
    last: Array | float = np.nan
    for rows in row_blocks((len(data), run.sizes.get("replicate", 1), data.values.shape[-1])):
        miss, sd = (folded(run, layout, name, rows) for name in ("innovation", "innovation_sd"))
        if transform is not None:  # on whose scale the errors are normal
            y = torch.from_numpy(folded(run, layout, "observation", rows))
            forecast = y - torch.from_numpy(miss)
            miss = (transform(y) - transform(forecast)).numpy()
            sd = transform.error_sd(forecast, torch.from_numpy(sd)).numpy()
        sds = np.abs(miss) / np.where(sd > 0, sd, np.nan)
        if learns:
            typical = _median(sd)
            before = np.concatenate([np.broadcast_to(last, typical[:1].shape), typical[:-1]])
            earlier, last = sds * typical / before, typical[-1:]
            sds = np.where((sds > _SUSPECT) & (earlier > _GROWTH), np.fmax(earlier, sds), sds)
        yield rows.start, sds
