"""What the CF conventions ask of a result, beyond its values and their names.

Only attributes and encodings are added here, so xarray reads the same names, axes and values with or without them.
"""

import re
from typing import Any

import xarray as xr

from torchassim.data.netcdf.cf import role_of
from torchassim.model.geometry.layout import STATIONS
from torchassim.results.fields import ANGLES, OBSERVED

_LONG_NAMES = {STATIONS: "site", "statistic": "statistic of the posterior"}
_VERTICAL = {"depth": "down", "height": "up", "altitude": "up"}
_WITH_LEAP_SECONDS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_TEMPERATURE = re.compile(r"k|kelvin|(deg(rees?)?|\xb0)[ _]?[ckf]|(degrees?[ _])?(celsius|fahrenheit)", re.IGNORECASE)


def conforming(dataset: xr.Dataset, title: str) -> xr.Dataset:
    """A copy of `dataset`, unread, that `to_netcdf` writes as CF. Attributes that it has are kept."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        is_label = name in dataset.coords
        added = _of_coordinate(str(name), variable) if is_label else _of_values(str(name), variable)
        variable.attrs = {**variable.attrs, **{key: each for key, each in added.items() if key not in variable.attrs}}
        is_padded = variable.ndim > 1 and "time" in variable.dims  # the places of readings, where those change
        if is_label and not is_padded:
            variable.encoding["_FillValue"] = None
        if variable.encoding.get("calendar") == "gregorian":
            variable.encoding["calendar"] = "standard"  # the same calendar, by the name that CF prefers
        if _is_text(variable):
            variable.encoding["dtype"] = "S1"  # a coordinate variable must hold numbers, and characters make it a label
    about = {"title": title, "history": f"Made by {dataset.attrs.get('source', 'torchassim')}"}
    if _is_of_stations(dataset):
        about["featureType"] = "timeSeries"
        dataset.variables[STATIONS].attrs["cf_role"] = "timeseries_id"
    dataset.attrs = {**about, **dataset.attrs}
    return dataset


def _of_coordinate(name: str, variable: xr.Variable) -> dict[str, Any]:
    if name == "time" and variable.dtype.kind in "iuf":
        return _undated(variable)
    if calendar := _calendar(variable):
        leaps = {"units_metadata": "leap_seconds: none"} if calendar in _WITH_LEAP_SECONDS else {}
        return {"standard_name": "time", **leaps}
    own, units = name.removeprefix(OBSERVED), str(variable.attrs.get("units", ""))
    role, is_named = role_of(own, variable), "standard_name" in variable.attrs
    if role in ANGLES and (not units or units.lower().startswith("degree")):
        return ANGLES[role]
    if (kind := variable.attrs.get("standard_name", own)) in _VERTICAL and units:
        return {"standard_name": kind, "positive": _VERTICAL[kind]}
    return {} if is_named else {"long_name": _LONG_NAMES.get(own, own) + " of the observation" * (own != name)}


def _undated(times: xr.Variable) -> dict[str, Any]:
    """CF knows no time without a unit and an origin, so plain numbers get nominal ones and the calendar "none".

    UDUNITS reads "since" in any case. xarray would try to make dates of the lower case, and fail on this calendar.
    """
    unit = "hours" if times.attrs.get("long_name") == "hours" else "days"
    return {
        "standard_name": "time",
        "long_name": "time",
        "units": f"{unit} SINCE 0001-01-01",
        "calendar": "none",
        "comment": "These are the data's own numbers, and no dates. The unit and the origin are nominal.",
    }


def _of_values(name: str, variable: xr.Variable) -> dict[str, Any]:
    standard = str(variable.attrs.get("standard_name", ""))
    if not standard:
        return {"long_name": name.replace(".", " of ", 1)}
    if _TEMPERATURE.fullmatch(str(variable.attrs.get("units", ""))):
        is_on_scale = standard.endswith("temperature") and not re.search("difference|change|anomaly", standard)
        return {"units_metadata": f"temperature: {'on_scale' if is_on_scale else 'unknown'}"}
    return {}


def _calendar(variable: xr.Variable) -> str:
    """That of its dates; empty if it holds none."""
    if variable.dtype.kind == "O" and variable.size:
        return str(getattr(variable.values.flat[0], "calendar", ""))
    return "proleptic_gregorian" if variable.dtype.kind == "M" else ""


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OU" and not _calendar(variable)


def _is_of_stations(dataset: xr.Dataset) -> bool:
    """Whether the state is a list of places on the Earth, and nothing is on a grid or moves."""
    placed = [each for each in dataset.coords.values() if each.attrs.get("standard_name") in ("longitude", "latitude")]
    lists = {each.dims for each in placed}
    return STATIONS in dataset.coords and (STATIONS,) in lists and lists <= {(STATIONS,), (OBSERVED + STATIONS,)}
