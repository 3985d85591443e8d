import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import positive_definite, transect

import torchassim as ta


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1871, 1872, 1874], [1871, 1872, 1873, 1874]),
        ([0.1, 0.2, 0.3, 0.5], [0.1, 0.2, 0.3, 0.4, 0.5]),
        (["1987-08-27", "1987-08-28", "1987-08-30"], ["1987-08-27", "1987-08-28", "1987-08-29", "1987-08-30"]),
        (["2001-01-01", "2001-02-01", "2001-04-01"], ["2001-01-01", "2001-02-01", "2001-03-01", "2001-04-01"]),
        (["2000-12-31", "2001-01-31", "2001-03-31"], ["2000-12-31", "2001-01-31", "2001-02-28", "2001-03-31"]),
        (["2003-07-01", "2004-07-01", "2006-07-01"], ["2003-07-01", "2004-07-01", "2005-07-01", "2006-07-01"]),
    ],
)
def test_a_missing_row_is_a_cycle_without_observations(times, expected):
    data = ta.Observations(np.ones(len(times)), times)
    np.testing.assert_array_equal(data.times, np.array(expected, dtype=data.times.dtype))
    assert data.values[:, 0].isnan().tolist() == [time not in times for time in expected]
    assert (data.elapsed == 1).all()


@given(st.sets(st.integers(0, 60), min_size=1), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_every_row_lands_on_its_own_cycle(steps, interval, origin):
    steps = np.array(sorted(steps))
    data = ta.Observations(steps, origin + interval * steps, interval=interval)
    assert data.values[steps - steps[0], 0].tolist() == steps.tolist()
    assert data.values.isfinite().sum() == len(steps)


def test_irregular_times_are_measured_in_intervals():
    times = ["2020-01-01T00", "2020-01-02T00", "2020-01-02T12", "2020-01-03T12"]
    with pytest.warns(UserWarning, match="irregular"):
        assert ta.Observations([1] * 4, times).elapsed.tolist() == [1, 1, 0.5, 1]
    assert len(ta.Observations([1] * 4, times, interval="12h")) == 6


def test_held_out_sites_leave_the_values():
    data = ta.Observations(np.ones((3, 10)), names=list("abcdefghij"))
    split = data.hold_out(["b", "j"])
    assert split.values.isnan().all(0).nonzero().flatten().tolist() == [1, 9]
    assert torch.equal(split.held_out.isnan(), ~split.values.isnan())
    assert data.hold_out(0.3).held_out.isfinite().all(0).sum() == 3
    assert data.values.isfinite().all()
    with pytest.raises(ValueError, match="no site has that name"):
        data.hold_out(["z"])


def test_a_twin_has_the_stated_errors():
    r = positive_definite(3)
    model = transect(3, observation_error=ta.Full(r), model_error=ta.Diagonal(ta.Gamma(2, 1)))
    data = ta.simulate(model, 100, truth={"model_error.variance": 4, "dynamics.upper": 0}, replicates=200)
    states = data.truth.states
    model_errors = (states[1:] - ta.Transect(3, upper=0)(states[:-1])).flatten(0, 1)
    for errors, covariance in ((data.values - states).flatten(0, 1), r), (model_errors, 4 * torch.eye(3)):
        assert (errors.T.cov() - covariance).abs().max() < 4 * covariance.max() * (2 / len(errors)) ** 0.5


def test_unknowns_without_a_true_value_are_drawn_for_each_replicate():
    data = ta.simulate(transect(observation_error=ta.Diagonal(ta.LogNormal(1, 2))), 400, replicates=6)
    variance = data.truth.parameters["observation_error.variance"]
    assert len(variance.unique()) == 6
    np.testing.assert_allclose((data.values - data.truth.states).var((0, 2)), variance, rtol=4 * 1000**-0.5)


def test_error_sd_follows_its_value_through_gaps_holding_out_and_arranging():
    nan = float("nan")
    values, sd = [[1, nan], [3, 4], [5, 6]], [[0.1, nan], [0.3, 0.4], [0.5, 0.6]]
    data = ta.Observations(values, times=[1, 2, 4], names=["a", "b"], error_sd=sd)
    data = data.hold_out(["b"]).arranged_for(ta.Sites(3, ["b", "c", "a"]))
    assert data.error_sd.tolist() == [[1, 1, 0.1], [0.4, 1, 0.3], [1, 1, 1], [0.6, 1, 0.5]]
    with pytest.raises(ValueError, match="error sd of b at 2 must be a positive"):
        ta.Observations(values, names=["a", "b"], error_sd=[1, 0])
    with pytest.raises(ValueError, match=r"error_sd has shape \(3,\)"):
        ta.Observations(values, error_sd=[1, 2, 3])


def test_a_memory_mapped_array_is_not_copied(tmp_path):
    np.save(tmp_path / "values.npy", np.ones((5, 2), np.float32))
    mapped = np.load(tmp_path / "values.npy", mmap_mode="r")
    assert ta.Observations(mapped).values.data_ptr() == mapped.ctypes.data


@pytest.mark.parametrize("kind", [np.array, torch.tensor, list])
def test_a_mark_for_missing_in_an_array_is_refused_until_it_is_declared(kind):
    values = kind([[1.0, -999.9], [-9999.0, -1500.0]])
    with pytest.raises(ValueError, match=r"Set `missing` to \[-9999, -999.9\]"):
        ta.read_observations(values)
    read = ta.read_observations(values, missing=[-9999, -999.9]).values
    assert read.nan_to_num(7).tolist() == [[1, 7], [7, -1500]]
    assert values[1][0] == -9999
    assert ta.read_observations(values, missing=[]).values[1, 0] == -9999


@pytest.mark.parametrize("mark", [9999, -99.9, 999.9, -999.99, -999999, 32767, 1e20])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_an_array_is_questioned_as_a_table_is(mark, kind):
    values = np.array([[1, mark], [3, 4]], kind)
    with pytest.raises(ValueError, match=re.escape(f"Set `missing` to [{mark}]")):
        ta.read_observations(values)
    assert ta.read_observations(values, missing=mark).values.nan_to_num(7).tolist() == [[1, 7], [3, 4]]


def test_nines_among_their_like_are_readings():
    assert ta.read_observations([[999.9, 999], [1013, 1002]]).values.isfinite().all()


@pytest.mark.parametrize("kind", [np.float16, torch.float16, torch.bfloat16])
def test_a_mark_is_found_in_half_precision(kind):
    values = (torch.tensor if isinstance(kind, torch.dtype) else np.array)([1, -9999], dtype=kind)
    with pytest.raises(ValueError, match=r"Set `missing` to \[-9999"):
        ta.read_observations(values)
    assert ta.read_observations(values, missing=-9999).values.nan_to_num(7).tolist() == [[1], [7]]


@pytest.mark.parametrize("missing", [np.float32(0), np.int16(0), np.array([0]), np.array([0, -1]), torch.tensor(0)])
def test_missing_may_come_from_numpy_or_torch(missing):
    assert ta.read_observations([1, 0], missing=missing).values.nan_to_num(7).tolist() == [[1], [7]]


def test_infinity_as_a_mark_blanks_only_itself():
    assert ta.read_observations([1, np.inf], missing=np.inf).values.nan_to_num(7).tolist() == [[1], [7]]


@pytest.mark.parametrize("missing", [True, [None], [[1]]])
def test_what_is_no_mark_is_refused(missing):
    with pytest.raises(ValueError, match="must list numbers or words"):
        ta.read_observations([1, 0], missing=missing)


@pytest.mark.parametrize("read", [ta.Observations, ta.read_observations])
def test_an_interval_without_times_is_refused(read):
    with pytest.raises(ValueError, match="`interval`"):
        read(np.ones((3, 2)), interval=0.5)


@pytest.mark.parametrize("read", [ta.Observations, ta.read_observations])
@pytest.mark.parametrize(
    "values", [[1j, 2], torch.tensor([1j, 2]), np.arange(2).astype("M8[D]"), np.arange(2).astype("m8[D]")], ids=str
)
def test_values_that_are_not_real_numbers_are_refused(read, values):
    with pytest.raises(TypeError, match="real numbers"):
        read(values)


def test_a_list_of_masked_rows_keeps_its_masks():
    rows = [np.ma.array([1, 2], mask=[0, 1]), np.ma.array([3, 4], mask=[1, 0])]
    assert ta.Observations(rows).values.isnan().tolist() == [[False, True], [True, False]]


MASKED = {
    "array": np.ma.masked_equal([1, 7, 3], 7),
    "elements": [1, np.ma.masked, 3],
    "rows": [np.ma.array([1]), np.ma.array([7], mask=True), [3]],
    "None": [1, None, 3],
    "rows of runs": [[np.ma.array([1])], [np.ma.array([7], mask=True)], [np.ma.array([3])]],
    "NA": [1, pd.NA, 3],
    "objects": np.array([1, pd.NA, 3], object),
    "nullable": pd.Series([1, None, 3], dtype="Int64"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", MASKED)
def test_what_is_masked_never_becomes_a_number(form):
    masked, times = MASKED[form], [10, 20, 30]
    data = ta.Observations(masked, times, error_sd=masked)
    np.testing.assert_array_equal(data.values.flatten(), [1, np.nan, 3])
    with pytest.warns(UserWarning, match=r"forcing at 20 \(row 1, from 0\) is missing"):
        ta.Observations([1, 2, 3], times, forcing=masked)
    with pytest.raises(ValueError, match="error sd of 0 at 20"):
        ta.Observations(torch.ones_like(data.values), times, error_sd=masked)
    with pytest.raises(ValueError, match=r"Times must.*none missing"):
        ta.Observations([1, 2, 3], masked)


def test_a_forcing_is_needed_at_absent_times_too():
    with pytest.raises(ValueError, match=r"each of the 4 cycles.*has 3.*first is at 3"):
        ta.Observations([1, 2, 3], [1, 2, 4], forcing=[0, 0, 0])
    with pytest.warns(UserWarning, match=r"forcing at 3 \(row 2, from 0\) is infinite"):
        ta.Observations([1, 2, 3], [1, 2, 4], forcing=[[0, 0], [0, 0], [0, np.inf], [0, 0]])


def test_dates_in_a_frame_are_no_forcing():
    frame = pd.DataFrame({"day": pd.date_range("2000", periods=2), "rain": pd.array([1, 2], "Int64")})
    with pytest.raises(TypeError, match="real numbers"):
        ta.Observations([1, 2], forcing=frame)
    assert ta.Observations([1, 2], forcing=frame[["rain"]]).forcing.tolist() == [[1], [2]]


def test_numbers_held_as_objects_are_not_dates():
    assert ta.Observations([1, 2], np.array([1871, 1872], object)).times.tolist() == [1871, 1872]


def test_a_masked_coordinate_is_refused():
    with pytest.raises(ValueError, match="finite"):
        ta.Line(np.ma.masked_equal([1, -9999], -9999))


def held(data):
    return data.held_out.isfinite().any(0).nonzero().flatten().tolist()


def test_a_random_hold_out_picks_among_the_sites_that_have_data():
    values = np.ones((2, 10))
    assert held(ta.Observations(values).hold_out(0.3, seed=1)) == [1, 3, 9]
    values[:, 4:] = np.nan
    for seed in range(8):
        assert len(held(ta.Observations(values).hold_out(0.5, seed))) == 2


def test_a_hold_out_that_scores_or_leaves_nothing_says_so():
    data = ta.Observations([[1, 2, np.nan]], names=["a", "b", "c"])
    with pytest.warns(UserWarning, match="no values to score: c"):
        data.hold_out(["b", "c"])
    for sites in ["a", "b"], 0.9:
        with pytest.raises(ValueError, match=r"no observation to assimilate.*2 of the 3 sites"):
            data.hold_out(sites)
