"""Words that show that a title or a cell names a quantity or a unit, and not a site."""

import re

_QUANTITIES = (
    *("temp temperature tavg tmean tobs atmp t2m tas", "tmax", "tmin", "wtmp sst", "dewp dewpoint"),
    *("prcp precip precipitation rain rainfall", "snow snowfall", "snwd", "evap evaporation"),
    *("pres pressure slp mslp baro", "humidity rh rhum", "sunshine radiation irradiance"),
    *("wind wspd awnd windspeed", "wdir direction", "gst gust", "wvht"),
    *("discharge streamflow", "stage", "salinity", "conductivity conductance", "turbidity", "oxygen"),
    *("o3 ozone", "no2", "nox", "so2", "co2", "ch4", "n2o", "pm10", "pm25", "aqi", "elevation altitude"),
    *("mean average avg", "min minimum", "max maximum", "median", "trend", "deseasonalized interpolated", "anomaly"),
)
_QUANTITY_OF = {word: words for words in _QUANTITIES for word in words.split()}
_WEATHER = {"rain", "snow", "wind", "gust", "sunshine", "interpolated", "average", "mean"}
_UNIT = re.compile(
    r"[a-z\xb5\u03bc]{1,4}[\d\xb2\xb3]?(/| per )[a-z]{1,4}[\d\xb2\xb3]?|%|(\xb0|deg(rees?)?) ?[cfkt]?|"
    r"[cmk]?m|ft|in|nmi|[hk]?pa|mb(ar)?|pp[mbt]v?|psu|kts?|knots|mph|cfs|k|sec|yr|mo|dy|hr|mn|days|hours",
    re.IGNORECASE,
)


def quantity_in(title: str) -> frozenset[str]:
    """The quantities that `title` mentions: the same for "temp_a" and "Temperature B", and none for most sites."""
    words = re.findall(r"[a-z]+\d*[a-z]?", title.casefold().replace("2.5", "25"))
    return frozenset(_QUANTITY_OF[word] for word in words if word in _QUANTITY_OF)


def is_quantity(cell: str) -> bool:
    """Whether `cell` names a quantity, in a word that could not as well describe the day's weather or the reading."""
    return bool(quantity_in(cell)) and len(cell.split()) == 1 and cell.casefold() not in _WEATHER


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def unit_in(title: str) -> str:
    """What `title` has in brackets at its end, as in "x (km)"."""
    found = re.search(r"[(\[]([^(\[]*)[)\]]$", title)
    return found[1].strip() if found else ""
