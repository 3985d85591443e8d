"""CF's points, trajectories and profiles, in each of the forms of its appendix H."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Two floats. The first has two profiles, of which one has two levels.
READINGS = pd.DataFrame(
    {
        "float": ["a", "a", "a", "b"],
        "hour": [0.0, 0, 12, 6],
        "lon": [-99.0, -99, -98, 20],
        "lat": [1.0, 1, 2, 3],
        "depth": [5.0, 50, 6, 7],
        "heat": [10.0, 11, 12, 13],
    }
)
ABOUT = {
    "t": {"standard_name": "time", "units": "hours since 2024-03-01"},
    "east": {"units": "degrees_east"},
    "north": {"standard_name": "latitude"},
    "down": {"axis": "Z", "units": "m", "positive": "down"},
    "heat": {"units": "K", "coordinates": "t east north down"},
    "name": {"cf_role": "trajectory_id"},
    "cast": {"cf_role": "profile_id"},
}
COLUMNS = {"t": "hour", "east": "lon", "north": "lat", "down": "depth", "heat": "heat"}


def dataset(feature, **variables):
    made = {
        name: (dims, np.array(values), dict(*own or [ABOUT.get(name, {})]))
        for name, (dims, values, *own) in variables.items()
    }
    return xr.Dataset(made, attrs={"featureType": feature})


def along(dims, rows, names=tuple(COLUMNS)):
    """The `rows` of the readings, where -1 is padding."""
    return {name: (dims, np.append(READINGS[COLUMNS[name]], np.nan)[np.array(rows)]) for name in names}


def forms():
    names, flat, casts = (
        {"name": ("track", ["a", "b"])},
        along("obs", range(4)),
        along("profile", [0, 2, 3], ["t", "east", "north"]),
    )
    levels, padded = along("obs", range(4), ["down", "heat"]), [[0, 1, 2], [3, -1, -1]]
    sizes = {"size": ("profile", [2, 1, 1], {"sample_dimension": "obs"}), "cast": ("profile", [7, 8, 9])}
    return {
        "point": dataset("point", **flat),
        "unmarked": dataset("", **flat),
        "multidimensional": dataset("trajectory", **names, **along(("track", "obs"), padded)),
        "transposed": dataset("trajectory", **names, **along(("obs", "track"), np.transpose(padded))),
        "contiguous": dataset(
            "trajectory", **names, **along("obs", [0, 1, 2, 3, -1]), size=("track", [3, 1], {"sample_dimension": "obs"})
        ),
        "indexed": dataset(
            "Trajectory",
            **names,
            **along("obs", [3, 2, 0, 1]),
            owner=("obs", [1, 0, 0, 0], {"instance_dimension": "track"}),
        ),
        "profile": dataset(
            "profile", **casts, **along(("profile", "level"), [[0, 1], [2, -1], [3, -1]], ["down", "heat"])
        ),
        "ragged profile": dataset("profile", **casts, **levels, **sizes),
        "ragged trajectoryProfile": dataset(
            "trajectoryProfile",
            **names,
            **casts,
            **levels,
            **sizes,
            owner=("profile", [0, 0, 1], {"instance_dimension": "track"}),
        ),
        "trajectoryProfile": dataset(
            "trajectoryProfile",
            **names,
            **along(("track", "profile"), [[0, 2], [3, -1]], ["t", "east", "north"]),
            **along(("track", "profile", "level"), [[[0, 1], [2, -1]], [[3, -1], [-1, -1]]], ["down", "heat"]),
        ),
    }


def table(data):
    columns = data.places.readings.columns
    return pd.DataFrame({"value": data.flat(data.values).numpy(), **columns}).sort_values("value", ignore_index=True)


@pytest.mark.parametrize("form", forms())
def test_every_form_gives_the_same_readings(form, tmp_path):
    made = forms()[form]
    made.to_netcdf(tmp_path / "in.nc", format="NETCDF3_CLASSIC" if "ragged" in form else "NETCDF4")
    for source in made, tmp_path / "in.nc", xr.load_dataset(tmp_path / "in.nc"):
        data = ta.read_observations(source)
        found = table(data)
        np.testing.assert_array_equal(found[["lon", "lat", "z", "value"]], READINGS[["lon", "lat", "depth", "heat"]])
        assert ((found["time"] - pd.Timestamp("2024-03-01")) / pd.Timedelta("1h")).tolist() == READINGS["hour"].tolist()
        assert data.places.counts.tolist() == [2, 1, 1]
        if "name" in made:
            assert found["platform"].tolist() == READINGS["float"].tolist()
        about = data.places.readings.attrs
        assert (about["heat"], about["z"]) == ({"units": "K"}, {"units": "m", "positive": "down"})


def test_a_single_trajectory_on_a_plane_in_another_calendar():
    time = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    coordinates = {"time": time, "x": ("time", [1.0, 2, 3], {"units": "km"}), "id": ((), "glider", ABOUT["name"])}
    track = xr.Dataset({"u": ("time", [4.0, np.nan, 6])}, coordinates, {"featureType": "trajectory"})
    data = ta.read_observations(track, interval="1D")
    assert table(data)[["value", "x", "platform"]].values.tolist() == [[4, 1, "glider"], [6, 3, "glider"]]
    assert data.times.tolist() == time.tolist()
    with pytest.warns(UserWarning, match=r"set `places` to \['x'\]"):
        assert ta.read_observations(track.drop_vars("id").drop_attrs(deep=False)).values.shape == (3, 1)
    assert ta.read_observations(track, places=[]).values.shape == (3, 1)


def test_packing_ranges_marks_and_errors_are_honoured(tmp_path):
    made = forms()["multidimensional"]
    made["salt"] = (made["heat"] + 20).assign_attrs(units="1", valid_max=32.5)
    made["heat_sd"] = made["heat"].copy(data=[[1, 2, 3], [4, 0, 0]]).assign_attrs(units="K")
    made["salt_sd"] = ("track", [0.5, 0.25])
    made["heat"][0, 0] = -99
    made.to_netcdf(tmp_path / "in.nc", encoding={"heat": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}})
    options = {"variables": ["heat", "salt"], "error_sd": ["heat_sd", "salt_sd"]}
    with pytest.raises(ValueError, match="heat holds -99"):
        ta.read_observations(tmp_path / "in.nc", **options)
    with pytest.warns(UserWarning, match="1 of 4 values of salt lie outside"):
        data = ta.read_observations(tmp_path / "in.nc", missing=-99, **options)
    pairs = sorted(zip(data.flat(data.values).tolist(), data.flat(data.error_sd).tolist(), strict=True))
    assert pairs == [(11, 2), (12, 3), (13, 4), (30, 0.5), (31, 0.5), (32, 0.5)]
    assert table(data)["lon"].tolist() == [-99, -98, 20, -99, -99, -98]


@pytest.mark.parametrize(
    ("form", "name", "where", "value", "message"),
    [
        ("multidimensional", "north", (1, 0), np.nan, r"heat\[track=1, obs=0\] has a value, but no north"),
        ("multidimensional", "t", (0, 2), np.nan, r"heat\[track=0, obs=2\] has a value, but no t\."),
        ("ragged profile", "east", 1, -999, r"heat\[obs=2\] has a value, but its east is out of range"),
        ("contiguous", "size", 1, 0, r"heat\[obs=3\] has a value, but size gives it no track"),
        ("contiguous", "size", 1, 9, "size counts 12 readings, but there are 5"),
        ("indexed", "owner", 2, 2, r"heat\[obs=2\] has a value, but owner gives it no track"),
        ("point", "heat", slice(None), np.nan, "every value is missing"),
    ],
)
def test_what_is_wrong_is_named(form, name, where, value, message):
    made = forms()[form]
    made[name][where] = value
    with pytest.raises(ValueError, match=message):
        ta.read_observations(made)


def test_a_pressure_that_is_no_coordinate_is_only_a_level_on_request():
    made = forms()["point"].rename(down="PRES")
    made["PRES"].attrs, made["heat"].attrs = {"units": "dbar"}, {}
    with pytest.raises(ValueError, match=r"heat\[obs=1\] repeats the time and place.*'PRES' is their level"):
        ta.read_observations(made, variables="heat")
    assert table(ta.read_observations(made, places=["east", "north", "PRES"]))["z"].tolist() == [5, 50, 6, 7]
