"""Cautions about the settings of the windowed methods, and of finite-size inflation."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.random import Random, Stream
from torchassim.analysis.finite_size import FACTOR, FiniteSize
from torchassim.filters.base import SequentialFilter
from torchassim.filters.state import State
from torchassim.results.dataset import Labeller
from torchassim.results.diagnostics import start_signs
from torchassim.results.fields import folded
from torchassim.results.misses import first_run_inputs
from torchassim.smoothers.windowed.ensemble import IterativeSmoother
from torchassim.smoothers.windowed.variational import FourDVar

_NOTICEABLE, _STRETCHES = 1.5, 4
_IMPULSES, _NUDGE, _LEAST_KEPT = 9, 0.1, 0.35


def window_cautions(filter: SequentialFilter[Any], state: State, run: xr.Dataset, label: Labeller) -> list[str]:
    found = _unchecked_inflation(run, label) if any(isinstance(each, FiniteSize) for each in filter.modules()) else []
    if isinstance(filter, IterativeSmoother):
        found += _outrun_taper(filter, state, label)
    if isinstance(filter, FourDVar) and start_signs(run):
        found.append(
            "FourDVar takes only the mean of `initial`, and measures its error by the `background`. So more initial "
            "variance will not help: give a mean near the data, or a `burn_in`."
        )
    return found


def _unchecked_inflation(run: xr.Dataset, label: Labeller) -> list[str]:
    """A component that the readings do not reach, and that the dynamics do not damp, keeps all of its inflation."""
    total = np.log(run[FACTOR].values.reshape(run.sizes["time"], -1, 1)).cumsum(0)
    ends = np.linspace(len(total) // 2, len(total) - 1, _STRETCHES + 1).astype(int)
    if len(total) < 4 * _STRETCHES or total[-1].max() < np.log(_NOTICEABLE):
        return []
    spreads = np.concatenate([folded(run, label.places.state, "spread", slice(end, end + 1)) for end in ends])
    growth, given = np.diff(np.log(np.where(spreads > 0, spreads, np.nan)), axis=0), np.diff(total[ends], axis=0)
    is_unchecked = ((growth > 0.7 * given) & (growth < 1.4 * given)).all(0) & (total[-1] > np.log(_NOTICEABLE))
    if not is_unchecked.any():
        return []
    return [
        f"The spread of component {int(is_unchecked.any(0).argmax())} grows with every cycle's inflation, since the "
        f"readings do not reach it. FiniteSize has multiplied it by about {np.exp(total[-1].max()):.2g}. Use "
        "inflation=1 or a taper, or leave out of the state what is never observed."
    ]


@torch.no_grad()
def _outrun_taper(filter: IterativeSmoother, state: State, label: Labeller) -> list[str]:
    """A few sites are nudged, to see how much of the response is still under their taper at the window's end."""
    model, taper = filter.model, filter.cycle.taper
    if taper is None:
        return []
    members = state.ensemble.reshape(-1, *state.ensemble.shape[-2:])[0]
    sd, sites = members.std(0), torch.linspace(0, model.sites.present.size - 1, _IMPULSES).long()
    states = members[0].repeat(_IMPULSES + 1, 1)
    states[range(_IMPULSES), sites] += _NUDGE * sd[sites]
    values, time_step = first_run_inputs(filter, state, label.data)
    for _ in range(filter.lag):
        states = model.propagate(states, values, time_step, Random(0, 0, Stream.SCORES, like=sd))
    response = ((states[:-1] - states[-1]) / sd).square().nan_to_num(0, 0, 0)
    weights = taper.between(model.sites, sites.unsqueeze(-1), model.sites, torch.arange(model.size))
    if not (kept := ((weights * response).sum(-1) / response.sum(-1)).nanmedian()) < _LEAST_KEPT:
        return []
    return [
        f"Across the window the dynamics carry an error out from under the taper, which keeps {kept:.0%} of it. So "
        "readings correct the wrong places, and the likelihood and whatever is learnt are off. Widen the taper, "
        "shorten the lag, or use Filter with LETKF."
    ]
