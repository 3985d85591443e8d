"""Cautions about readings that a run has left out, and perhaps should not have."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import xarray as xr

from torchassim._runtime.checks import abridge
from torchassim._runtime.memory import row_blocks
from torchassim.data.observations import Observations
from torchassim.model.geometry.layout import Array, Layout
from torchassim.model.state_space import StateSpaceModel
from torchassim.results.fields import folded
from torchassim.results.outliers import reading_at

_MANY, _MOST = 0.05, 0.5
_IN_A_ROW = 5


def left_out(
    model: StateSpaceModel, limit: float | None, run: xr.Dataset, data: Observations, layout: Layout
) -> list[str]:
    """For readings that were skipped off the grid, or rejected beyond the `limit`."""
    if limit is None:
        return _skipped(data)
    return _skipped(data) + (_too_many(run, limit) or _locked_out(model, run, data, layout))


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


def _locked_out(model: StateSpaceModel, run: xr.Dataset, data: Observations, layout: Layout) -> list[str]:
    """A broken instrument and a real change that the model cannot follow look alike. Only the user can tell."""
    counts = run["rejected_count"].values.reshape(len(data), -1)
    if counts.sum(0).max() < _IN_A_ROW:
        return []
    streaks: dict[tuple[int, str], Counter[Any]] = defaultdict(Counter)
    found: dict[tuple[str, Any], str] = {}
    for rows in row_blocks((len(data), counts.shape[1], data.values.shape[-1])):
        for cycle, by_run in enumerate(folded(run, layout, "rejected", rows), rows.start):
            for kind, labels in (
                _sources(model, data, cycle).items() if counts[cycle].any() or any(streaks.values()) else ()
            ):
                for replicate, flags in enumerate(by_run[:, : len(labels)]):
                    for column in _lengthened(streaks[replicate, kind], labels, flags):
                        name = f"of {labels[column]}" if kind == "platform" else reading_at(data, cycle, column)
                        found.setdefault((kind, labels[column]), f"{name} up to {data.times[cycle]}")
    if not found:
        return []
    return [
        f"These readings were rejected in {_IN_A_ROW} or more cycles in a row: those {abridge(found.values(), 3)}. "
        "If the instrument is at fault, all is well. If the state has really changed there, the estimate has not "
        "followed it: allow more model error, or raise `reject`."
    ]


def _lengthened(streak: Counter[Any], labels: Array, flags: Array) -> list[int]:
    """Add a cycle to the `streak` of each label that was mostly rejected. Gives a column for each long one."""
    distinct, first, which = np.unique(labels, return_index=True, return_inverse=True)
    bad, good = (np.bincount(which, flags == flag, len(distinct)) for flag in (1, 0))
    running = np.array(list(streak), distinct.dtype if distinct.dtype.kind == "i" else str)
    for label in running[np.isin(running, distinct[(good >= bad) & (good > 0)])].tolist():
        del streak[label]
    streak.update(failing := distinct[bad > good].tolist())
    return [
        column for label, column in zip(failing, first[bad > good].tolist(), strict=True) if streak[label] == _IN_A_ROW
    ]


def _sources(model: StateSpaceModel, data: Observations, cycle: int) -> dict[str, Array]:
    """What the readings of a `cycle` may have in common with earlier ones: a site, a cell or a platform."""
    if data.places is None or model.moving is None:
        return {"site": np.arange(data.values.shape[-1])}
    if not len(places := data.places[cycle]):
        return {}
    stencils = model.moving.located(places).stencils
    cells = np.take_along_axis(stencils.sites, stencils.weights.argmax(1, keepdims=True), 1)[:, 0]
    return {"cell": cells} | ({"platform": places.columns["platform"]} if "platform" in places.columns else {})
