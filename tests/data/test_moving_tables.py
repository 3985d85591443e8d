"""Tables with a place in each row."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("error")

SHIPS = "time,ship,lon,lat,sst\n2,b,11,51,7.5\n1,a,-99,40,5\n1,b,10.5,50,6\n2,a,-98,41,\n3,a,-97,42,8\n"


@pytest.fixture
def read(tmp_path):
    def reader(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return ta.read_observations(tmp_path / "t.csv", **options)

    return reader


def rows(data, *names):
    """Each reading's value and its `names`, in order of value."""
    columns = data.places.readings.columns | {"sd": None if data.error_sd is None else data.flat(data.error_sd)}
    return sorted(zip(data.flat(data.values).tolist(), *(columns[name].tolist() for name in names), strict=True))


def test_a_platform_whose_coordinates_change(read):
    data = read(SHIPS)
    expected = [(5, 1, "a", -99, 40), (6, 1, "b", 10.5, 50), (7.5, 2, "b", 11, 51), (8, 3, "a", -97, 42)]
    assert rows(data, "time", "platform", "lon", "lat") == expected
    assert (data.places.counts.tolist(), data.sites) == ([2, 1, 1], None)
    assert rows(read(SHIPS, missing=[-99]), "time", "platform", "lon", "lat") == expected
    assert rows(read(SHIPS.replace(",", ";").replace(".", ",")), "time", "platform", "lon", "lat") == expected
    numbered = SHIPS.replace("ship", "PLATFORM_NUMBER").replace(",a,", ",007,").replace(",b,", ",19,")
    assert [name for _, name in rows(read(numbered), "platform")] == ["007", "19", "19", "007"]


def test_a_frame_without_names_is_gathered_by_interval():
    times = pd.to_datetime(["2024-03-01 05:10", "2024-03-01 00:20", "2024-03-01 13:00"])
    frame = pd.DataFrame({"time": times, "lon": [1.0, 2, 3], "lat": 9.0, "depth (m)": [5, 0, 7], "heat (K)": [3, 4, 5]})
    data = ta.read_observations(frame.assign(**{"sd (mK)": [100, 200, 300]}), interval="6h")
    assert data.places.counts.tolist() == [2, 0, 1]
    assert data.times[0] == np.datetime64("2024-03-01T06")
    assert rows(data, "lon", "z", "variable") == [(3, 1, 5, "heat"), (4, 2, 0, "heat"), (5, 3, 7, "heat")]
    about = data.places.readings.attrs
    assert (about["heat"], about["z"]) == ({"units": "K"}, {"units": "m", "positive": "down"})


def test_several_variables_side_by_side_or_stacked(read):
    wide = "time,x,y,u (m/s),h (m),u_sd (cm/s),h_sd\n1,0,1,3,,50,\n1,2,1,4,9,25,2\n"
    stacked = "time,x,y,variable,unit,value,sd\n1,0,1,u,m/s,3,0.5\n1,2,1,u,m/s,4,0.25\n1,2,1,h,m,9,2\n"
    for data in read(wide, variables=["u (m/s)", "h (m)"], error_sd=["u_sd (cm/s)", "h_sd"]), read(stacked):
        assert rows(data, "variable", "x", "sd") == [(3, "u", 0, 0.5), (4, "u", 2, 0.25), (9, "h", 2, 2)]
        assert [data.places.readings.attrs[name]["units"] for name in "uh"] == ["m/s", "m"]
    with pytest.raises(ValueError, match=r"line 3.*'cm/s' differs from this variable's 'm/s' on line 2"):
        read(stacked.replace("m/s,4", "cm/s,4"))


def test_a_mark_is_known_by_its_own_variable(read):
    text = "time,lon,lat,parameter,value\n1,0,0,slp,990\n1,1,0,slp,1010\n1,0,0,t,5\n1,1,0,t,999.9\n"
    with pytest.raises(ValueError, match=r"line 5.*looks like a code"):
        read(text)
    assert len(rows(read(text, missing=999.9))) == 3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SHIPS.replace("10.5,50", "10.5,"), {}, r"line 4, column 'lat'.*is not a coordinate, and the row has a value"),
        (SHIPS.replace("10.5,50", "-999,50"), {"missing": -999}, r"line 4, column 'lon'.*is not a coordinate"),
        (SHIPS.replace("lon,lat", "lat,lon"), {}, r"line 3, column 'lat'.*swapped"),
        (SHIPS.replace("7.5", "-9999"), {}, r"line 2.*looks like a code"),
        (SHIPS, {"covariates": "lat"}, "`covariates` is only read for fixed sites"),
        (SHIPS, {"places": ["lon"]}, "`places` must name lon and lat"),
        (SHIPS, {"places": []}, "differs from this site's place"),
        ("time,lon,lat,a,b\n1,2,3,4,5\n", {}, "Set `variables` to one or more of: a, b"),
        ("time,x,y,value\n1,2,3,4\n1,5,3,(2)\n", {}, r"line 3, column 'value'.*not a finite number"),
        ("time,lon,lat,v\n1,2,3,\n", {}, "every value is missing"),
        ("lon,lat,v,w\n1,2,3,4\n", {}, "no column that is clearly the time"),
        ("time,lon,lat,v,sd\n1,2,3,4,0\n", {}, r"line 2.*not a positive error sd"),
        ("time,lon,lat,v\n1,2,3,4\n", {"sites": ta.Line(2)}, "`sites` does not apply"),
        ("time,lon,lat,depth,v\n1,2,3,5,4\n2,2,3,-9999,4\n", {}, r"line 3, column 'depth'.*looks like a code"),
    ],
)
def test_what_is_wrong_is_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_row_without_a_value_needs_no_place(read):
    assert rows(read(SHIPS.replace("-98,41", ","))) == rows(read(SHIPS))


def test_the_levels_of_a_profile_do_not_land_on_one(read):
    text = "time,lon,lat,pres (dbar),temp\n1,2,3,10,15\n1,2,3,500,7\n1,4,3,10,16\n"
    with pytest.raises(ValueError, match=r"line 3 repeats the time and place of .*line 2.*'pres \(dbar\)' is their"):
        read(text, variables="temp")
    assert rows(read(text, places=["lon", "lat", "pres (dbar)"]), "z") == [(7, 500), (15, 10), (16, 10)]


def test_repeats_are_pointed_out_or_merged(read):
    text = "time,lon,lat,v,sd\n1,2,3,4,3\n1,5,3,9,1\n1,2,3,6,4\n"
    with pytest.warns(UserWarning, match=r"line 4 repeats the time and place of .*line 2.*independent"):
        assert len(rows(read(text))) == 3
    for way, kept in {"mean": (5, 2.5), "first": (4, 3), "last": (6, 4)}.items():
        assert rows(read(text, duplicates=way), "sd") == [kept, (9, 1)]


def test_what_could_be_fixed_sites_is_read_as_that(read):
    assert read("time,x,y,z\n1,2,3,4\n2,3,4,5\n").names == ("x", "y", "z")
    assert read("time,site,lon,lat,v\n1,a,1.5,2,3\n2,a,1.50,2,4\n").sites.size == 1
    assert read("time,site,x,v\n1,a,1,3\n2,a,2,4\n", covariates="x").names == ("a",)
    assert read(SHIPS, sites=ta.Line([0, 1], ["a", "b"])).names == ("a", "b")
    with pytest.raises(ValueError, match="repeats the time on line 3"):
        read("time,x,speed\n1,2,3\n2,3,4\n2,4,5\n3,4,5\n")

    track = "time,lon,lat,sst\n1,2,3,4\n2,3,4,5\n"
    with pytest.warns(UserWarning, match=r"set `places` to \['lon', 'lat'\]"):
        assert read(track, variables="sst").names == ("sst",)
    assert read(track, variables="sst", places=[]).names == ("sst",)
    assert rows(read(track, variables="sst", places=["lat", "lon"]), "lon") == [(4, 2), (5, 3)]


def test_a_station_with_a_slip_in_its_place_is_pointed_out(read):
    text = "time,station,lon,lat,v\n" + "".join(f"{time},a,{1 + (time == 3)},2,5\n" for time in range(6))
    with pytest.warns(UserWarning, match="line 5, column 'station': 'a' has moved"):
        read(text)
    with warnings.catch_warnings(action="error"):
        read(text, places=["lon", "lat"])
