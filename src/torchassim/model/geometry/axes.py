"""The units of coordinates and of errors, and expressing one source's positions in those of another."""

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchassim.model.geometry.layout import Array, Coordinate, Layout

_SIZES = {
    "length": {
        "m meter metre": 1,
        "km kilometer kilometre": 1000,
        "dm decimeter decimetre": 0.1,
        "cm centimeter centimetre": 0.01,
        "mm millimeter millimetre": 0.001,
        "ft foot feet": 0.3048,
        "ussurveyfoot ussurveyfeet ftus usft": 1200 / 3937,
        "yd yard": 0.9144,
        "mi mile": 1609.344,
        "nmi nauticalmile": 1852,
    },
    "pressure": {
        "pa pascal": 1,
        "hpa hectopascal mb mbar millibar": 100,
        "kpa kilopascal": 1000,
        "dbar decibar": 1e4,
        "bar": 1e5,
    },
    "angle": {"deg degree \xb0": 1, "rad radian": 180 / math.pi, "microrad microradian": 180e-6 / math.pi},
}
_UNITS = {
    name: (kind, size) for kind, sizes in _SIZES.items() for names, size in sizes.items() for name in names.split()
}

# What else a reading may be in. An error is a difference, so a kelvin is a degree Celsius.
_OTHER_SIZES: dict[str, dict[str, float]] = {
    "temperature": {"k kelvin c celsius centigrade": 1, "f fahrenheit": 5 / 9, "mk": 1e-3},
    "time": {"s sec second": 1, "min minute": 60, "h hr hour": 3600, "d day": 86400},
    "mass": {"kg": 1e3, "g": 1, "mg": 1e-3, "ug": 1e-6, "ng": 1e-9},
    "amount": {"mol": 1, "mmol": 1e-3, "umol": 1e-6, "nmol": 1e-9},
    "length": {"in inch inches": 0.0254, "um": 1e-6},
    "": {"ppm ppmv": 1e-6, "ppb ppbv": 1e-9},
}
_OF_READINGS = {
    name: (kind, size)
    for kind, sizes in _OTHER_SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
}
_COMPOUNDS = {
    "l": "dm3",
    "kt": "nmi/h",
    "kts": "nmi/h",
    "knot": "nmi/h",
    "knots": "nmi/h",
    "mph": "mi/h",
    "cfs": "ft3/s",
}


class Axis(NamedTuple):
    """How positions are counted along one axis. Empty text means that the source does not say."""

    unit: str = ""
    positive: str = ""
    """Whether levels count `up` or `down`."""
    start: float | None = None
    """For a rotated longitude: where its turn of 360 degrees begins, which is as far from the sites as can be."""


def measure(unit: str) -> tuple[str, float] | None:
    """What `unit` measures, and its size. It may have a factor in front, as in "100 km"."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?)?(.*)", re.sub(r"[\s_]", "", unit.lower()))
    assert found is not None
    name = re.sub(r"^(degrees?)(east|north|e|n)$", r"\1", found[2])
    known = _UNITS.get(name) or (_UNITS.get(name.removesuffix("s")) if len(name) > 2 else None)
    factor = float(found[1] or 1)
    return (known[0], known[1] * factor) if known and 0 < factor < math.inf else None


def ratio(source: Axis, target: Axis, role: str) -> float:
    """What a position along `source` is multiplied by to lie along `target`."""
    ours, theirs = measure(source.unit), measure(target.unit)
    problem = f"Positions along {role} are in {source.unit!r}, but must match others in {target.unit!r}"
    cure = "Convert one of them, or if they are the same, give both the same `units`."
    size = 1.0
    if ours and theirs:
        if ours[0] != theirs[0]:
            raise ValueError(f"{problem}, and nothing converts {ours[0]} to {theirs[0]}. {cure}")
        size = ours[1] / theirs[1]
    elif source.unit and target.unit and source.unit.lower() != target.unit.lower():
        warnings.warn(f"{problem}. No conversion is known, so they are taken as they are. {cure}", stacklevel=2)
    # A pressure is the same number whichever way the file says that it grows.
    is_flipped = {source.positive, target.positive} == {"up", "down"} and not (ours and ours[0] == "pressure")
    return -size if is_flipped else size


def error_factor(sd_unit: str, unit: str, label: str) -> float:
    """What an error sd is multiplied by to be in the `unit` of its values. Warns if they differ in another way."""
    (ours, size), (theirs, other_size) = _dimensions(sd_unit), _dimensions(unit)
    is_known = all(name[0] != "?" for name in {*ours, *theirs}) and size and other_size
    is_percent = [re.search("%|per ?cent|pct", each.lower()) is not None for each in (sd_unit, unit)]
    if is_percent == [True, False]:
        cure = "If it is relative, multiply it by the value and divide by 100. If not, give both the same unit."
    elif theirs and ours == {name: 2 * power for name, power in theirs.items()}:
        cure = "It seems to be a variance, so give its square root."
    elif ours == theirs and size and other_size:
        return 1.0 if math.isclose(size, other_size) else size / other_size
    elif is_known and {*ours, *theirs} != {"angle", "temperature"}:  # a bare "degrees" may be either
        cure = "Convert one of them, or if they are the same, give both the same unit."
    else:  # brackets may hold something else, and an unknown word may be another spelling
        return 1.0
    stated = f"are in {unit!r}" if unit else "state no unit"
    warnings.warn(f"{label} is in {sd_unit!r} and the values {stated}, but it is taken as it is. {cure}", stacklevel=2)
    return 1.0


def _dimensions(unit: str) -> tuple[dict[str, int], float]:
    """The powers in a unit such as "cm s-1", with ? before an unknown word; and its size, or 0 if that is unsure."""
    text = unicodedata.normalize("NFKC", unit).lower().replace("\u03bc", "u").replace("\u2212", "-")
    text = re.sub(r"(\xb0|deg(rees?)?)[ _]*(?=[kcf])|\*\*|\^", "", text).replace(" per ", "/")
    powers, size = Counter[str](), float(re.match(r"\s*[a-z\xb0]", text) is not None)
    for divides, word, digits in re.findall(r"(/?)\s*([^\s\d/.*()\xb7-]+)(-?\d(?!\d))?", text):
        power = int(digits or 1) * (-1 if divides else 1)
        singular = word.removesuffix("s") if len(word) > 3 else word  # "ms-1" has no plural in it
        kind, each = measure(word) or _OF_READINGS.get(word) or _OF_READINGS.get(singular) or (f"?{word}", 1)
        parts, each = _dimensions(_COMPOUNDS[word]) if word in _COMPOUNDS else ({kind: 1}, each)
        powers.update({name: power * own for name, own in parts.items()})
        size *= each**power
    # A number within it may be a factor or a remark.
    is_sure = not re.search(r"\d[\d.]|[\s/(]\d", text)
    return {name: power for name, power in powers.items() if name and power}, size * is_sure


def converted(positions: Array, source: Axis, target: Axis, role: str) -> Array:
    """`positions` along `source`, as `target` counts them."""
    positions = np.array(positions.astype(float) * ratio(source, target, role))
    if target.start is not None:
        positions -= 360 * np.floor((positions - target.start) / 360)
    return positions


def axes_of(layout: Layout) -> dict[str, Axis]:
    """One way to count for each role: that of its first coordinate, with y in the unit of x and angles in degrees."""
    first: dict[str, Coordinate] = {}
    for variable in layout.variables:
        for role, name in variable.roles.items():
            if role not in first or (
                role == "z" and first[role].values.size == 1 < layout.coordinates[name].values.size
            ):
                first[role] = layout.coordinates[name]
    axes = {role: stated_axis(role, coordinate.attrs) for role, coordinate in first.items()}
    for role in {"lon", "lat"} & set(axes):
        axes[role] = Axis("degrees")
    if "x" in axes:
        if "y" in axes and _kind(axes["x"]) and _kind(axes["x"]) == _kind(axes["y"]):
            axes["y"] = Axis(axes["x"].unit)
        if measure(axes["x"].unit) == ("angle", 1):
            axes["x"] = axes["x"]._replace(start=start_of_turn(first["x"].values))
    return axes


def expressed(layout: Layout, axes: Mapping[str, Axis]) -> Layout:
    """`layout` with its positions as `axes` count them."""
    coordinates, variables = dict(layout.coordinates), []
    for variable in layout.variables:
        roles = dict(variable.roles)
        for role in roles.keys() & axes.keys():
            own = layout.coordinates[roles[role]]
            stated = stated_axis(role, own.attrs)
            if role == "z" and own.values.size == 1 and len({_kind(stated), _kind(axes[role])} - {None}) > 1:
                del roles[role]  # a height of 2 m has no place among pressure levels
            else:
                coordinates[roles[role]] = own._replace(values=converted(own.values, stated, axes[role], role))
        variables.append(variable._replace(roles=roles))
    return replace(layout, variables=tuple(variables), coordinates=coordinates)


def goes_round(angles: Array) -> bool:
    """Whether these nodes of a grid, in degrees, leave no gap in the circle."""
    gaps = np.sort(_gaps(np.unique(angles % 360)))
    return len(gaps) > 2 and bool(gaps[-1] < 1.5 * gaps[-2])


def _kind(axis: Axis) -> str | None:
    known = measure(axis.unit)
    return known[0] if known else None


def stated_axis(role: str, attrs: Mapping[str, Any]) -> Axis:
    """How a coordinate with these CF `attrs` counts."""
    unit, positive, standard = (str(attrs.get(key, "")).strip() for key in ("units", "positive", "standard_name"))
    is_angle = role in ("lon", "lat") or standard in ("grid_longitude", "grid_latitude")
    if is_angle and measure(unit) is None:  # files spell degrees in many ways
        unit = "degrees"
    implied = {"depth": "down", "height": "up", "altitude": "up"}.get(standard, "")
    return Axis(unit, (positive.lower() or implied) if role == "z" else "")


def _gaps(nodes: Array) -> Array:
    """From each of the sorted `nodes` to the next one round the circle."""
    return np.diff(nodes, append=nodes[:1] + 360)


def start_of_turn(angles: Array) -> float | None:
    """The middle of the widest gap, which is the one outside the numbers unless they plainly wrap."""
    angles = np.unique(angles[np.isfinite(angles)]).astype(float)
    if not len(angles) or np.ptp(angles) > 360:
        return None
    nodes, index = np.unique(angles % 360, return_index=True)
    gaps, outside = _gaps(nodes), 360 - np.ptp(angles)
    if 1.5 * outside > gaps.max():
        return float(angles[0] - outside / 2)
    return float(angles[index[(gaps.argmax() + 1) % len(nodes)]] - gaps.max() / 2)
