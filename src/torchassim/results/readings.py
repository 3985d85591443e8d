"""The readings in a run's results: their places if those change, their list, and those that were rejected."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchassim.model.geometry.layout import Array, Coordinate, Layout, Variable
from torchassim.model.observation.places import RecordPlaces
from torchassim.results.lazy import Table

if TYPE_CHECKING:
    import pandas as pd

READING = "reading"
"""The axis of a cycle's readings, where their places change. A cycle's come first along it, and the rest is NaN."""
BY_READING = frozenset(
    {"innovation", "innovation_sd", "rejected", "observation_weight"}
    | {f"fitted_{moment}" for moment in ("mean", "spread", "q025", "q975")}
)
"""The rows of a run's history that have an entry for each reading."""

_LISTED = ("observation", "held_out", "innovation", "innovation_sd", "rejected")
_LABELS = {"variable": "observed_variable", "platform": "platform"}
_ANGLES = {"lon": ("longitude", "degrees_east"), "lat": ("latitude", "degrees_north")}


def moving_layout(places: RecordPlaces, times: Array) -> Layout:
    """That of readings at `places`, for cycles at these `times`. A name is given by its number in a list."""
    readings, dims, coordinates = places.readings, ("time", READING), {}
    for role, values in readings.positions.items():
        about = {"long_name": f"{role} of the reading", **readings.attrs.get(role, {})}
        about |= dict(zip(("standard_name", "units"), _ANGLES[role], strict=True)) if role in _ANGLES else {}
        coordinates[f"{READING}_{role}"] = Coordinate(dims, places.by_cycle(values, np.nan), about)
    if (own := readings.columns.get("time")) is not None:
        when = np.repeat(times.astype(np.result_type(times, own))[:, None], places.width, 1)
        when[places.filled()] = own
        coordinates[f"{READING}_time"] = Coordinate(dims, when, {"long_name": "time at which the reading was taken"})
    names = np.array([""])
    for label, axis in _LABELS.items():
        if label in readings.columns:
            distinct, numbers = np.unique(readings.columns[label], return_inverse=True)
            names = distinct if label == "variable" else names
            about = {"long_name": f"position along {axis} of the reading's {label}, or -1"}
            coordinates[f"{READING}_{label}"] = Coordinate(dims, places.by_cycle(numbers.astype(np.int32), -1), about)
            coordinates[axis] = Coordinate((axis,), distinct, {"long_name": f"name of the {label}"})
    name = str(names[0]) if len(names) == 1 else ""
    only = Variable(name, readings.attrs.get(name, {}), (READING,), (places.width,), np.arange(places.width), {})
    return Layout((only,), coordinates, readings.attrs.get("time", {}))


def accepted(run: xr.Dataset) -> xr.Dataset:
    """`run` without the innovations of rejected readings, which say nothing of the filter. It is read on demand."""

    def read(values: xr.Variable, flags: xr.Variable, rows: slice) -> Array:
        return np.where(flags[rows].values == 1, np.nan, values[rows].values)

    masked = {}
    for suffix in _suffixes(run, "rejected"):
        for name in (f"innovation{suffix}", f"innovation_sd{suffix}"):
            values = run.variables[name]
            table = Table(partial(read, values, run.variables[f"rejected{suffix}"]), len(values))
            masked[name] = table.variable(tuple(map(str, values.dims)), values.attrs)
    return run.assign(masked)


def listed_readings(run: xr.Dataset) -> "pd.DataFrame":
    """A row for each reading, and for each replicate."""
    import pandas as pd

    parts = []
    for suffix in _suffixes(run, "observation"):
        names: Mapping[Any, str] = {name + suffix: name for name in _LISTED if name + suffix in run}
        table = run[list(names)].rename(names).to_dataframe(run[f"innovation{suffix}"].dims).reset_index()
        table = table.dropna(how="all", subset=[name for name in _LISTED[:2] if name in table])
        parts.append(table.assign(variable=suffix[1:]) if suffix else table)
    table = pd.concat(parts, ignore_index=True).drop(columns=READING, errors="ignore")
    for label, axis in _LABELS.items():
        if f"{READING}_{label}" in table:
            table[f"{READING}_{label}"] = run[axis].values[table[f"{READING}_{label}"]]
    table["rejected"] = table["rejected"] == 1 if "rejected" in table else False
    plain = {name: name.removeprefix(f"{READING}_").removeprefix("observed_") for name in table.columns}
    table = table.rename(columns=plain | {f"{READING}_time": f"{READING}_time"})
    return table[[*(name for name in table if name not in _LISTED), *(name for name in _LISTED if name in table)]]


def _suffixes(run: xr.Dataset, field: str) -> list[str]:
    return [str(name).removeprefix(field) for name in run.data_vars if str(name).partition(".")[0] == field]
