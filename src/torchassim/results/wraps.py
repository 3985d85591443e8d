"""A caution for dynamics that take an angle as a plain number."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.memory import row_blocks
from torchassim._runtime.random import Random, Stream
from torchassim.filters.base import SequentialFilter
from torchassim.filters.state import State
from torchassim.model.probes import trial_copy
from torchassim.results.dataset import Labeller
from torchassim.results.fields import folded
from torchassim.results.misses import first_run_inputs

_NEAR, _JUMP = 1e-5, 0.01  # in turns
_REACH = 3  # sds


@torch.no_grad()
def jumps_at_wrap(filter: SequentialFilter[Any], state: State, run: xr.Dataset, label: Labeller) -> list[str]:
    """The angles whose members have reached the wrap are put just either side of it, and advanced."""
    model, data = filter.model, label.data
    if (circle := model.bounds.circle(model.size)) is None or model.sites.present is not model.sites:
        return []
    period, start = (each.numpy(force=True) for each in circle)
    reached = np.zeros(model.size, bool)
    for rows in row_blocks((len(data), run.sizes.get("replicate", 1), model.size)):
        mean, spread = (folded(run, label.places.state, name, rows) for name in ("mean", "spread"))
        reached |= (np.minimum(mean - start, start + period - mean) < _REACH * spread).any((0, 1)) & (period > 0)
    if not reached.any():
        return []
    member, is_moved = state.ensemble.reshape(-1, model.size)[:1], torch.from_numpy(reached)
    values, time_step = first_run_inputs(filter, state, data)
    with trial_copy(model) as copied:
        below, above = (
            copied.propagate(side.where(is_moved, member), values, time_step, Random(0, 0, Stream.SCORES, like=member))
            for side in (circle.start + (1 - _NEAR) * circle.period, circle.start + _NEAR * circle.period)
        )
    if not ((circle.short(below - above).abs() > _JUMP * circle.period) & (circle.period > 0)).any():
        return []
    return [
        "The dynamics jump where an angle wraps round, and the ensemble has reached that place. So members on its two "
        "sides are torn apart. Write the dynamics with sines and cosines of the angle, or give Angle another `start`."
    ]
