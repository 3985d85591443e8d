import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import torchassim as ta

NAN = np.nan
DAYS = ("time", [0, 1, 2], {"units": "days since 2001-02-27"})


def field(**attrs):
    """The value is 100 t + 10 row + column; one cell is land."""
    values = 100.0 * np.arange(3)[:, None, None] + 10 * np.arange(2)[:, None] + np.arange(4)
    values[:, 1, 2] = NAN
    coordinates = {"time": DAYS, "lat": [10.0, -10.0], "lon": [0.0, 90.0, 180.0, 270.0]}
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), "sst", attrs)


def written(tmp_path, data, **options):
    data.to_netcdf(tmp_path / "in.nc", **options)
    return tmp_path / "in.nc"


def test_a_packed_grid_gives_its_unmasked_cells_at_their_places(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -32768}
    data = ta.read_observations(written(tmp_path, field(valid_max=np.int16(224)), encoding={"sst": packing}))
    np.testing.assert_array_equal(data.values[2], [200, 201, 202, 203, 210, 211, NAN])  # 213 is packed as 226
    lon, lat = data.sites.lon_lat()
    np.testing.assert_allclose(lon.round() % 360, [0, 90, 180, 270, 0, 90, 270])
    np.testing.assert_allclose(lat, [10] * 4 + [-10] * 3)
    assert str(data.times[-1]).startswith("2001-03-01")


def test_cells_that_were_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("time", 2), file.createDimension("x", 2)
        file.createVariable("level", "f4", ("time", "x"))[0] = [1, 2]
    np.testing.assert_array_equal(ta.read_observations(tmp_path / "in.nc").values, [[1, 2], [NAN, NAN]])


def test_projected_axes_and_levels_set_the_distances():
    coordinates = {
        "time": [1, 2],
        "k": ("k", [0.0, 40.0], {"positive": "down"}),
        "e": ("e", [0.0, 3.0], {"standard_name": "projection_x_coordinate"}),
    }
    data = xr.DataArray(np.ones((2, 2, 2)), coordinates, ("k", "time", "e"))
    with pytest.raises(ValueError, match="vertical_scale"):
        ta.read_observations(data)
    assert ta.read_observations(data, vertical_scale=0.1).sites.distances()[0].tolist() == [0, 3, 4, 5]


def test_look_alikes_of_times_and_levels_are_not_taken_for_them():
    expected, ground = ta.read_observations(field()), field().isel(time=0, drop=True).fillna(0)
    assert torch.equal(ta.read_observations(field(units="K").rename("t")).values, expected.values)
    assert ta.read_observations(field(units="K").isel(lat=0, lon=1).rename("t")).values.tolist() == [[1], [101], [201]]
    assert ta.read_observations(field().isel(lat=0, lon=1).rename("t")).values.tolist() == [[1], [101], [201]]
    assert torch.equal(
        ta.read_observations(field().assign_coords(altitude=ground)).sites.coordinates, expected.sites.coordinates
    )


def stations(form):
    table = np.array([[1, 2, 3], [NAN, 5, NAN]])
    fixed = {
        "lon": ("station", [1.0, 2.0]),
        "lat": ("station", [50.0, 51.0]),
        "code": ("station", np.array([b"007", b"010"]), {"cf_role": "timeseries_id"}),
    }
    units = DAYS[2]
    forms = {
        "orthogonal": {"level": (("station", "time"), table), "time": DAYS},
        "incomplete": {
            "level": (("station", "obs"), [[1, 2, 3], [5, NAN, NAN]]),
            "time": (("station", "obs"), [[0, 1, 2], [1, NAN, NAN]], units),
        },
        "contiguous": {
            "level": ("obs", [1.0, 2, 3, 5]),
            "time": ("obs", [0, 1, 2, 1], units),
            "count": ("station", [3, 1], {"sample_dimension": "obs"}),
        },
        "indexed": {
            "level": ("obs", [3.0, 5, 2, 1]),
            "time": ("obs", [2, 1, 1, 0], units),
            "which": ("obs", [0, 1, 0, 0], {"instance_dimension": "station"}),
        },
    }
    return xr.Dataset(fixed | forms[form], attrs={"featureType": "timeSeries"})


@pytest.mark.parametrize("form", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_every_form_of_station_series_reads_alike(form, tmp_path):
    data = ta.read_observations(written(tmp_path, stations(form), format="NETCDF3_CLASSIC"))
    np.testing.assert_array_equal(data.values, [[1, NAN], [2, 5], [3, NAN]])
    assert data.names == ("007", "010")
    np.testing.assert_allclose(data.sites.lon_lat()[1], [50, 51])
    assert str(data.times[0]).startswith("2001-02-27")


def test_variables_lie_side_by_side():
    data = ta.read_observations(xr.Dataset({"a": field(), "b": -field().fillna(0)}), variables=["b", "a"])
    assert data.sites.variable_index.tolist() == [0] * 8 + [1] * 7
    assert data.values[1, [0, 8]].tolist() == [-100, 100]
    both = stations("orthogonal").assign(flow=lambda each: each["level"])
    assert ta.read_observations(both, variables=["level", "flow"]).names == (
        "level:007",
        "level:010",
        "flow:007",
        "flow:010",
    )


def test_a_variable_may_hold_the_error_sd():
    both = xr.Dataset({"sst": field(), "error": (field().fillna(0) + 1).transpose()}).isel(time=[2, 0, 1])
    data = ta.read_observations(both, error_sd="error")
    assert torch.equal(data.error_sd, ta.read_observations(field()).values + 1)


def test_values_pass_between_the_sites_and_the_grid():
    data = ta.read_observations(xr.Dataset({"a": field(), "b": -field().fillna(0)}), variables=["a", "b"])
    np.testing.assert_array_equal(data.sites.to_grid(data.values, "a"), field())
    assert torch.equal(data.sites.from_grid(field().sortby("lat").transpose(), -field().fillna(0).values), data.values)
    with pytest.raises(ValueError, match="not on the grid of a"):
        data.sites.from_grid(field().assign_coords(lat=[1, 2]), field())


def test_a_grid_matches_the_model_by_position_and_not_by_order():
    sites = ta.read_sites(field().fillna(0))
    other = field().transpose("lon", "time", "lat").assign_coords(lon=[0, 90, -180, -90]).sortby(["lon", "lat"])
    arranged = ta.read_observations(other).arranged_for(sites)
    np.testing.assert_array_equal(arranged.values, field().values.reshape(3, -1))
    with pytest.raises(ValueError, match=r"7 of the data's 7 sites are not.*Interpolation"):
        ta.read_observations(field().assign_coords(lat=[11, -11])).arranged_for(sites)
    with pytest.raises(ValueError, match="in 'K', but the observed sst is in 'degC'"):
        ta.read_observations(field(units="degC")).arranged_for(ta.read_sites(field(units="K")))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (xr.Dataset({"a": field(), "b": field()}), {}, "several variables: a, b. Choose .* `variables`"),
        (field(), {"variables": "ssst"}, "Did you mean 'sst'"),
        (field().drop_vars("time").rename(time="step"), {}, "Choose one of step, lat, lon with `time`"),
        (field().expand_dims(date=[1, 2]), {}, "any of date, time could be the time"),
        (field().expand_dims(member=2), {}, "'member' of sst is neither a time nor a place"),
        (field().fillna(-9999), {}, r"Set `missing` to \[-9999\]"),
        (field().fillna(1e20), {}, r"Set `missing` to \[1e\+20\]"),
        (field().isel(time=[0, 1, 1]), {}, "2001-02-28.* occurs twice"),
        (field() * NAN, {}, "every value of sst is missing"),
        (field().assign_coords(lat=[0, NAN]), {}, "lacks its lat"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(data, options, message):
    with pytest.raises(ValueError, match=message):
        ta.read_observations(data, **options)


def test_the_options_settle_it():
    expected = ta.read_observations(field()).values
    assert torch.equal(ta.read_observations(field().fillna(-9999), missing=[-9999]).values, expected)
    assert torch.equal(
        ta.read_observations(field().drop_vars("time").rename(time="step"), time="step").values, expected
    )
    assert torch.equal(ta.read_observations(xr.decode_cf(field().to_dataset()).isel(time=1)).values, expected[1:2])
    assert ta.read_observations(field().fillna(-9999), missing=[]).values.min() == -9999
    sea = field().isel(time=0, drop=True).notnull()
    assert len(ta.read_sites(sea)) == 7
    with pytest.raises(ValueError, match="looks like a mask"):
        ta.read_sites(sea.astype(int))


@pytest.mark.parametrize("sizes", [(10**5, 10**5), (2, 10**10)])
def test_a_file_too_large_is_refused_unread(sizes, tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("time", sizes[0]), file.createDimension("x", sizes[1])
        file.createVariable("level", "f4", ("time", "x"), chunksizes=(1, 100))
    with pytest.raises(ValueError, match="the limit is"):
        ta.read_observations(tmp_path / "in.nc")


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(format, tmp_path):
    path = written(tmp_path, xr.DataArray(np.ones((50, 20)), dims=("time", "x"), name="level"), format=format)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"in\.nc"):
        ta.read_observations(path)


@given(st.permutations(["time", "lat", "lon"]), st.permutations(range(3)), st.permutations(range(4)), st.booleans())
@settings(max_examples=20, deadline=None)
def test_the_order_of_axes_and_of_their_entries_does_not_matter(dims, times, columns, decoded):
    data = field().isel(time=list(times), lon=list(columns)).transpose(*dims).to_dataset()
    plain = ta.read_observations(field())
    found = ta.read_observations(xr.decode_cf(data) if decoded else data).arranged_for(plain.sites)
    assert torch.equal(found.values, plain.values)
    assert (found.times == plain.times).all()


NAMES = st.sampled_from(["time", "t", "lat", "lon", "x", "y", "depth", "station", "site", "obs", "v"])
WORDS = st.sampled_from(
    ["T", "X", "Z", "time", "obs", "station", "degrees_east", "days since 2000-1-1", "since", "noleap"]
)
KEYS = "units axis calendar standard_name cf_role sample_dimension instance_dimension bounds grid_mapping coordinates"
NUMBER_KEYS = "scale_factor add_offset _FillValue missing_value valid_min valid_range"
ATTRS = st.dictionaries(st.sampled_from(f"{KEYS} {NUMBER_KEYS}".split()), WORDS | st.integers(-1, 2), max_size=2)


@st.composite
def datasets(draw):
    sizes = draw(st.dictionaries(NAMES, st.integers(0, 3), min_size=1, max_size=3)) | {"time": draw(st.integers(1, 3))}
    variables = {}
    for name in draw(st.lists(NAMES, min_size=1, max_size=4, unique=True)):
        dims = [name] if name in sizes else draw(st.lists(st.sampled_from(list(sizes)), unique=True))
        values = np.arange(np.prod([sizes[dim] for dim in dims], dtype=int)).reshape([sizes[dim] for dim in dims])
        values = draw(st.sampled_from([values, values * 1.5, values * NAN, values.astype(str), values > 0]))
        variables[name] = dims, values, draw(ATTRS)
    return xr.Dataset({**variables, "level": (list(sizes), np.ones(list(sizes.values())), draw(ATTRS))})


@given(datasets(), st.sampled_from([None, "level"]), st.sampled_from([None, "time"]))
@settings(max_examples=80, deadline=None)
@pytest.mark.filterwarnings("ignore")
def test_any_dataset_gives_observations_or_a_clear_error(dataset, variables, time):
    try:
        data = ta.read_observations(dataset, variables=variables, time=time, vertical_scale=1)
    except ValueError as error:
        assert str(error).startswith("The xarray data")
    else:
        assert data.values.shape == (len(data.times), len(data.sites))


def test_a_snapshot_takes_its_own_time_and_not_its_forecasts_start():
    snapshot = field().isel(time=2).assign_coords(reference=np.datetime64("2001-01-01"))
    assert str(ta.read_observations(snapshot).times[0]).startswith("2001-03-01")


def test_every_undeclared_mark_is_listed():
    marked = field()
    marked[0, 0, :3] = [-999, -9999, 1e20]
    with pytest.raises(ValueError, match=r"to \[-9999, -999, 1e\+20\]"):
        ta.read_observations(marked)


def test_a_mark_among_packed_values_is_found_by_its_stored_number(tmp_path):
    def packed(*stored):
        about = {"scale_factor": 0.1, "add_offset": 20.0}
        xr.DataArray(np.array(stored, "i2"), {"time": [1, 2, 3]}, name="v", attrs=about).to_netcdf(tmp_path / "t.nc")
        return tmp_path / "t.nc"

    def read(path, **options):
        return ta.read_observations(path, **options).values.nan_to_num(7).flatten().tolist()

    with pytest.raises(ValueError, match=r"Set `missing` to \[-9999\]"):
        read(packed(10, -9999, 30))
    for mark in (-9999, -979.9):
        assert read(packed(10, -9999, 30), missing=mark) == pytest.approx([21, 7, 23])
    for options in ({}, {"missing": -9999}):
        assert read(packed(-20000, -9999, 30), **options) == pytest.approx([-1980, -979.9, 23])
