import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchassim.data.timeline import build_timeline


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian"])
def test_model_calendars_keep_their_own_days_and_months(calendar):
    days = cftime.num2date(np.arange(55, 65), "days since 2000-01-01", calendar)
    months = np.array([cftime.datetime(2000 + n // 12, n % 12 + 1, 16, calendar=calendar) for n in range(10, 20)])
    for dates, interval in (days, "1 day"), (months, "1 month"):
        timeline = build_timeline(np.delete(dates, [3, 4]))
        assert (timeline.times.tolist(), timeline.interval) == (dates.tolist(), interval)
        assert (timeline.elapsed == 1).all()


STARTS = pd.date_range("1999-11-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    "dates",
    [
        STARTS,
        STARTS + pd.offsets.MonthEnd(),
        STARTS + pd.Timedelta(days=27, hours=23),
        STARTS + pd.to_timedelta(STARTS.days_in_month / 2, "D"),
        STARTS + pd.to_timedelta(np.minimum(STARTS.days_in_month, 30) - 1, "D"),
        STARTS.tz_localize("Europe/London"),
    ],
    ids=["starts", "ends", "28th", "middles", "30th", "summer time"],
)
def test_monthly_dates_stay_monthly_as_rows_are_added(dates):
    kept = np.delete(np.arange(30), [3, 16, 17])
    whole = build_timeline(dates[kept])
    assert whole.rows.tolist() == kept.tolist()
    for rows in range(2, len(kept)):
        part = build_timeline(dates[kept[:rows]])
        assert part.interval == "1 month"
        assert (part.elapsed == 1).all()
        np.testing.assert_array_equal(part.times, whole.times[: len(part.times)])


@given(st.lists(st.sampled_from([0.25, 1, 1.7, 2, 30, 31, 61]), min_size=2), st.sampled_from(["1D", "6h", "1 month"]))
def test_with_a_stated_interval_later_rows_never_change_earlier_cycles(gaps, interval):
    dates = pd.Timestamp("2020-01-31") + pd.to_timedelta(np.cumsum(gaps), "D")
    part, whole = build_timeline(dates[:-1], interval), build_timeline(dates, interval)
    np.testing.assert_array_equal(part.times, whole.times[: len(part.times)])
    np.testing.assert_array_equal(part.elapsed, whole.elapsed[: len(part.times)])
    assert (np.diff(whole.times) > np.timedelta64(0)).all()


@given(st.lists(st.sampled_from([1e-3, 0.5, 90, 3600, 86400]), min_size=1, max_size=5))
def test_the_inferred_interval_can_be_stated(gaps):
    dates = pd.Timestamp("2020-01-31") + pd.to_timedelta(np.cumsum([0, *gaps[:1] * 6, *sorted(gaps)[:1]]), "s")
    with warnings.catch_warnings(action="ignore"):
        inferred = build_timeline(dates)
    np.testing.assert_array_equal(build_timeline(dates, inferred.interval).elapsed, inferred.elapsed)


def test_four_weeks_are_not_a_month():
    assert build_timeline(pd.date_range("2021-02-01", periods=6, freq="28D")).interval == "28 days"


@pytest.mark.parametrize("interval", ["1M", "6", 6, "0h", "-1D", "soon", "1e400h"])
def test_an_unclear_duration_is_refused(interval):
    with pytest.raises(ValueError, match="a duration such as"):
        build_timeline(["2020-01-01", "2020-02-01"], interval)
