"""Valid ranges, orders of dimensions, gathered grids and rotated grids."""

import numpy as np
import pytest
import xarray as xr

import torchassim as ta

pytestmark = [pytest.mark.usefixtures("in_tmp_path"), pytest.mark.filterwarnings("error::UserWarning")]

NAN = np.nan
RANGES = [{"valid_range": [0.0, 100]}, {"valid_min": 0.0, "valid_max": 100.0}]


def humidity(attrs):
    values = np.random.default_rng(0).uniform(20, 90, (40, 3))
    return xr.DataArray(values, {"time": np.arange(40), "x": [0.0, 1, 2]}, name="v", attrs=attrs)


def reloaded(array):
    array.to_netcdf("v.nc")
    return xr.load_dataarray("v.nc")


@pytest.mark.parametrize("attrs", RANGES)
@pytest.mark.parametrize("change", [lambda v: v - v.mean("time"), lambda v: v + 12, lambda v: v + 273.15])
def test_a_range_that_outlived_arithmetic_masks_nothing(attrs, change):
    changed = change(reloaded(humidity(attrs))).assign_attrs(attrs)
    with pytest.warns(UserWarning, match="valid_.*are kept"):
        np.testing.assert_array_equal(ta.read_observations(changed).values, changed)


def test_a_stale_range_in_a_file_is_not_applied_in_silence():
    field = humidity(RANGES[0])
    for source in reloaded(field.copy(data=field.values - 55)), "v.nc":
        with pytest.warns(UserWarning, match=r"\d+ of 120 values.*valid_range.*read as missing"):
            ta.read_observations(source)
    with pytest.raises(ValueError, match=r"every value.*valid_range.*remove"):
        ta.read_observations(reloaded(field.copy(data=field.values + 273)))


def test_a_range_that_holds_still_masks():
    field = humidity(RANGES[0])
    field[3, 1] = 254
    for source in reloaded(field), "v.nc":
        assert ta.read_observations(source).values.isnan().nonzero().tolist() == [[3, 1]]
    with pytest.warns(UserWarning, match="read as missing"):
        assert ta.read_observations(field).values.isnan().nonzero().tolist() == [[3, 1]]


@pytest.mark.parametrize("order", [("i", "j"), ("j", "i")])
@pytest.mark.parametrize("described", ["name", "x", ""])
def test_incomplete_series_have_their_dimensions_in_any_order(order, described):
    about = {"name": ("i", ["a", "b"]), "x": ("i", [3.0, 7])}
    series = xr.Dataset(
        {
            "v": (("i", "j"), [[1, 2, 3], [4, 5, NAN]]),
            "time": (("i", "j"), [[0, 1, 2], [0, 2, NAN]], {"units": "days since 2000-01-01"}),
            **({described: about[described]} if described else {}),
        }
    )
    data = ta.read_observations(series.transpose(*order))
    np.testing.assert_array_equal(data.values, [[1, 4], [2, NAN], [3, 5]])
    assert data.names == (("a", "b") if described == "name" else None)
    assert data.sites.has_geometry == (described == "x")


def test_the_index_of_a_ragged_array_may_be_a_coordinate():
    index = ("obs", [0, 1, 0], {"instance_dimension": "station"})
    series = xr.Dataset({"v": ("obs", [1.0, 2, 3])}, {"time": ("obs", [1, 2, 3]), "of": index, "station": ["a", "b"]})
    np.testing.assert_array_equal(ta.read_observations(series).values, [[1, NAN], [NAN, 2], [3, NAN]])


def test_stacked_variables_do_not_pass_for_stations_in_silence():
    both = xr.Dataset({"temperature": ("time", [8.0, 9]), "pressure": ("time", [1000.0, 1001])}, {"time": [1, 2]})
    with pytest.warns(UserWarning, match="'variable'.*different quantities"):
        ta.read_observations(both.to_array())
    assert ta.read_observations(both, variables=list(both)).sites.variable_index.tolist() == [0, 1]
    assert ta.read_observations(both.rename(temperature="a", pressure="b").to_array()).names == ("a", "b")


def gathered(index=(5, 0, 1)):
    axes = {
        "time": [1, 2],
        "land": ("land", list(index), {"compress": "lat lon"}),
        "lat": [10.0, 20],
        "lon": [1.0, 2, 3],
    }
    return xr.Dataset({"v": (("land", "time"), [[1, 2], [3, 4], [5, 6]])}, axes)


def test_a_gathered_list_is_put_back_on_its_grid():
    both = gathered().assign(sd=lambda each: each["v"] / 10)
    both.to_netcdf("g.nc")
    data = ta.read_observations("g.nc", error_sd="sd")
    np.testing.assert_array_equal(data.sites.to_grid(data.values[0]), [[3, 5, NAN], [NAN, NAN, 1]])
    np.testing.assert_allclose(np.stack(data.sites.lon_lat()), [[1, 2, 3], [10, 10, 20]])
    np.testing.assert_allclose(data.error_sd, data.values / 10)
    assert len(ta.read_sites(gathered() > 2)) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [(gathered()["v"], "whole Dataset"), (gathered((6, 0, 1)), "from 0 to 5"), (gathered((1, 1, 2)), "once")],
)
def test_a_gathered_list_that_cannot_be_placed_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        ta.read_observations(source)


def rotated(rlon):
    axes = {
        "rlat": ("rlat", [0.0, 1], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude", "units": "degrees"}),
    }
    return xr.DataArray(np.ones((1, 2, len(rlon))), {"time": [1], **axes}, name="v")


@pytest.mark.parametrize("rlon", [[358.0, 359, 0], [179.0, -180, -179], [1.0, 0, 359], [-1.0, 0, 1]])
def test_rotated_longitudes_wrap(rlon):
    assert ta.read_sites(rotated(rlon)).distances()[0, :4].tolist() == [0, 1, 2, 1]


def test_a_rotated_grid_may_go_all_the_way_round():
    distances = ta.read_sites(rotated(np.arange(0.0, 360, 2))).distances()
    assert distances[0, [1, 179]].tolist() == pytest.approx([2, 2], rel=1e-4)


def test_grids_match_across_a_wrap_and_across_units():
    data = ta.read_observations(rotated([0.0, -1]) * [5, 6], ta.read_sites(rotated([358.0, 359, 0])))
    np.testing.assert_array_equal(data.values[0, :3], [NAN, 6, 5])

    def line(x, units):
        return xr.DataArray([x], {"time": [1], "x": ("x", x, {"units": units})}, name="v")

    data = ta.read_observations(line([2.0, 1], "km"), line([0.0, 1000, 2000], "m"))
    np.testing.assert_array_equal(data.values, [[NAN, 1, 2]])
    with pytest.raises(ValueError, match="not unmasked cells"):
        ta.read_observations(line([1.0, 2], "km"), line([1.0, 2], "m"))


def test_true_longitudes_win_over_rotated_ones_that_claim_to_be_east():
    field = rotated([0.0, 1]).assign_coords(
        lon=(("rlat", "rlon"), [[8.0, 9]] * 2), lat=(("rlat", "rlon"), [[50.0] * 2, [51] * 2])
    )
    field["rlon"].attrs["units"], field["rlat"].attrs["units"] = "degrees_east", "degrees_north"
    np.testing.assert_allclose(ta.read_sites(field).lon_lat()[0], [8, 9, 8, 9])
