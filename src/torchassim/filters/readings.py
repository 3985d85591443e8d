"""One cycle's readings, as a caller gives them to a filter."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.checks import as_tensor
from torchassim._runtime.host import free_to_read
from torchassim.filters.state import State
from torchassim.model.observation.moving import MovingPlaces
from torchassim.model.observation.places import CyclePlaces
from torchassim.model.state_space import StateSpaceModel

_FIXED = "`places` were given, but the model's are fixed. Give it operator=Interpolation()."


def read_cycle(
    model: StateSpaceModel, state: State, y: Any, error_sd: Any, places: Any
) -> tuple[Tensor, Tensor | None, CyclePlaces | None]:
    """`y` and any `error_sd` as `(*batch, m)`, and the `places` if those change."""
    if (moving := model.moving) is not None:
        return _at_places(moving, state, as_tensor(y).to(state.ensemble), error_sd, places)
    if places is not None:
        raise ValueError(_FIXED)
    y = _per_site("y", y, model, state)
    return y, None if error_sd is None else _per_site("error_sd", error_sd, model, state), None


def read_places(model: StateSpaceModel, given: Any) -> CyclePlaces | None:
    """Places at which an estimate is wanted."""
    if (model.moving is None) != (given is None):
        raise ValueError("Under Interpolation(), give the `places` that you want." if given is None else _FIXED)
    if model.moving is None:
        return None
    places = model.moving.read(given)
    if model.moving.astray(places, np.zeros(len(places), bool)).any():
        raise ValueError("Some of the places lie outside the grid, or among masked cells. Leave them out.")
    return places


def _per_site(name: str, given: Any, model: StateSpaceModel, state: State) -> Tensor:
    names = model.operator.sites.names
    if type(given) is not Tensor and names and set(map(str, getattr(given, "keys", tuple)())) == set(names):
        by_name = {str(site): value for site, value in given.items()}  # a row of a table, in any order
        given = [by_name[site] for site in names]
    return _for_each_run(name, as_tensor(given).to(state.ensemble), model.observation_size, state)


def _for_each_run(name: str, values: Tensor, size: int, state: State) -> Tensor:
    expected = (*state.ensemble.shape[:-2], size)
    if values.shape == expected:
        return values
    if values.shape != expected[-1:]:
        raise ValueError(
            f"Cycle {state.cycle + 1}: {name} has shape {tuple(values.shape)}, but this state needs {expected}. "
            "Pass one cycle at a time, with NaN for missing values; for several runs, use initialize(batch=...)."
        )
    return values.expand(expected)


def _at_places(
    moving: MovingPlaces, state: State, y: Tensor, error_sd: Any, given: Any
) -> tuple[Tensor, Tensor | None, CyclePlaces]:
    """Beyond the places, `y` may be filled up with NaN, as a row of a record is."""
    places, when = moving.read([] if given is None else given), f"Cycle {state.cycle + 1}"
    count, size = len(places), y.shape[-1] if y.ndim else -1
    if size < count or ((free_to_read(y) or given is None) and not y[..., count:].isnan().all()):
        raise ValueError(
            f"{when}: y has shape {tuple(y.shape)}, but there are {count} places. Under Interpolation(), give each "
            "cycle `places`, with one for each reading."
        )

    def trimmed(name: str, values: Tensor, filler: float) -> Tensor:
        values = _for_each_run(name, values, size, state)[..., :count]
        return values if count else torch.nn.functional.pad(values, (0, 1), value=filler)

    y = trimmed("y", y, torch.nan)
    if count and (astray := moving.astray(places, np.zeros(count, bool))).any():
        moving.astray(places, (~y.isnan()).reshape(-1, count).any(0).numpy(force=True), when)
        y = y.masked_fill(torch.from_numpy(astray).to(y.device), torch.nan)
    return y, None if error_sd is None else trimmed("error_sd", as_tensor(error_sd).to(y), 1), places
