"""From observation times to model intervals."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from torchassim.numerics.checks import require_positive

Array = np.ndarray[Any, Any]

_MOST_CYCLES_PER_ROW = 1000
_TOLERANCE = 1e-3  # of an interval: times are often written with few digits


class Timeline(NamedTuple):
    """The `times` of all cycles, the intervals `elapsed` before each, and the cycle of each input row."""

    times: Array
    elapsed: Array
    rows: Array


def build_timeline(times: Any, interval: float | str | None = None) -> Timeline:
    """Lay increasing `times`, numbers or dates, out as cycles.

    One model interval is `interval`, or else the most common gap. If every gap is a whole number of
    intervals, absent rows become cycles of their own. Dates that keep their place in the month are counted
    in months, so that monthly and yearly series are regular.
    """
    times = _as_times(times)
    position, unit = _positions(times, interval)
    gaps = np.diff(position)
    if unit is None:
        unit = _most_common(gaps)
    steps = gaps / unit
    whole = np.rint(steps)
    if (np.abs(steps - whole) > _TOLERANCE).any() or (whole < 1).any():
        if interval is None:
            typical = int(np.abs(steps - 1).argmin())
            warnings.warn(
                f"The times are irregular. One model interval is taken to be the gap from {times[typical]} to "
                f"{times[typical + 1]}; set `interval` to choose another.",
                stacklevel=3,
            )
        return Timeline(times, np.concatenate([[1.0], steps]), np.arange(len(times)))

    rows = np.concatenate([[0], whole.cumsum()]).astype(np.int64)
    if rows[-1] > _MOST_CYCLES_PER_ROW * len(times):
        widest = int(gaps.argmax())
        raise ValueError(
            f"The gap from {times[widest]} to {times[widest + 1]} is {whole[widest]:,.0f} intervals long. "
            "Check those times, and `interval`."
        )
    return Timeline(_filled(times, rows, interval is None), np.ones(rows[-1] + 1), rows)


def _as_times(times: Any) -> Array:
    array = np.asarray(times)
    if array.dtype.kind in "OUS":
        try:
            array = array.astype("datetime64[us]")
        except (TypeError, ValueError) as error:
            raise ValueError(f"Times must be numbers or dates: {error}") from None
    if array.ndim != 1 or array.dtype.kind not in "iufM" or not np.isfinite(array).all():
        raise ValueError("Times must be a list of numbers or dates, with none missing")
    array = array.astype("datetime64[us]") if array.dtype.kind == "M" else array
    if (late := np.flatnonzero(array[1:] <= array[:-1])).size:
        raise ValueError(f"Times must increase, but {array[late[0]]} is followed by {array[late[0] + 1]}")
    return array


def _positions(times: Array, interval: float | str | None) -> tuple[Array, float | None]:
    """The times as plain numbers, and `interval` in the same unit."""
    if times.dtype.kind != "M":
        return times.astype(np.float64), None if interval is None else require_positive("interval", interval)
    if interval is None and _is_monthly(times):
        return times.astype("datetime64[M]").astype(np.float64), None
    return (times - times[0]) / np.timedelta64(1, "s"), None if interval is None else _seconds(interval)


def _is_monthly(times: Array) -> bool:
    months = times.astype("datetime64[M]")
    if len(times) < 2 or len(np.unique(months)) < len(times):
        return False
    day = np.timedelta64(1, "D")
    from_start, to_end = (times - months) / day, (months + np.timedelta64(1, "M") - times) / day
    return bool(min(np.ptp(from_start), np.ptp(to_end)) == 0 or np.abs(from_start - to_end).max() <= 4)


def _seconds(interval: float | str) -> float:
    import pandas as pd

    problem = ValueError(f"With dates, interval must be a duration such as '6h' or '1D', not {interval!r}")
    if not isinstance(interval, str) or not any(character.isalpha() for character in interval):
        raise problem
    try:
        return require_positive("interval", pd.Timedelta(interval).total_seconds())
    except ValueError:
        raise problem from None


def _most_common(gaps: Array) -> float:
    if not len(gaps):
        return 1.0
    ordered = np.sort(gaps)
    ends = np.searchsorted(ordered, ordered * (1 + _TOLERANCE), side="right")
    start = int((ends - np.arange(len(ordered))).argmax())
    return float(ordered[start : ends[start]].mean())


def _filled(times: Array, rows: Array, by_month: bool) -> Array:
    """A time for every cycle: the input's own where there is one."""
    cycles = np.arange(rows[-1] + 1)
    if len(cycles) == len(times):
        return times
    filled: Array
    if times.dtype.kind == "M" and by_month and _is_monthly(times):
        months = times.astype("datetime64[M]")
        starts = np.rint(np.interp(cycles, rows, months.astype(np.int64))).astype(np.int64).astype("datetime64[M]")
        last_day = starts + np.timedelta64(1, "M") - np.timedelta64(1, "D")
        filled = np.minimum(starts + (times - months).max(), last_day).astype(times.dtype)
    else:
        offsets = times - times[0]
        between = np.interp(cycles, rows, offsets.astype(np.float64))
        exact = times.dtype.kind == "f" or (times.dtype.kind != "M" and (between % 1 > 1e-9).any())
        filled = times[0] + (between if exact else np.rint(between).astype(np.int64).astype(offsets.dtype))
    filled[rows] = times
    return np.asarray(filled)
