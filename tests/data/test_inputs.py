"""Covariates and forcing are read from tables and NetCDF data, for observations and for new places."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import REAL_DATA

import torchassim as ta
from torchassim.cli.experiment import load_experiment
from torchassim.data.places import read_places

NAN = np.nan
NEW_YORK = REAL_DATA / "new_york" / "observations.csv"
LONG = """time,site,x,value,rain,height,wind,kind
1,b,5,1.5,0.1,20,3,old
1,a,0,1.0,0.1,10,4,new
2,a,0,2.0,0.2,10,5,new
4,a,0,4.0,0.4,10,6,new
4,b,5,4.5,0.4,,7,old
4,c,9,,0.4,30,8,Mid
5,a,0,,0.5,10,9,new
"""


@pytest.fixture
def write(tmp_path):
    def written(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def assert_holds(found, expected):
    assert list(found) == list(expected)
    for name, table in expected.items():
        assert found[name].shape == np.shape(table), name
        assert_allclose(found[name], table, err_msg=name, atol=1e-12)


@pytest.mark.parametrize("source", [lambda path: path, pd.read_csv])
def test_long_table(write, source):
    data = ta.read_observations(source(write(LONG)), covariates=["rain", "height", "wind", "kind", "x"])
    assert data.names == ("a", "b", "c")
    assert data.times.tolist() == [1, 2, 3, 4, 5]
    assert data.values[-1].isnan().all()
    expected = {
        "rain": [[0.1], [0.2], [NAN], [0.4], [0.5]],
        "height": [[10, 20, 30]],
        "wind": [[4, 3, NAN], [5, NAN, NAN], [NAN] * 3, [6, 7, 8], [9, NAN, NAN]],
        "kind=new": [[1, 0, 0]],
        "kind=old": [[0, 1, 0]],
        "x": [[0, 5, 9]],
    }
    assert_holds(data.covariates, expected)
    assert data.sites.has_geometry


def test_nothing_is_filled_in_without_evidence(write):
    lone = ta.read_observations(write("time,site,value,u\n1,a,1,7\n2,b,1,8\n3,a,1,9\n"), covariates="u")
    assert_holds(lone.covariates, {"u": [[7, NAN], [NAN, 8], [9, NAN]]})
    table = write("time,site,value,fire,dose\n1,a,1,1,none\n1,b,1,1,none\n2,a,1,1,high\n2,b,1,,none\n")
    events = ta.read_observations(table, covariates=["fire", "dose"])
    assert_holds(events.covariates, {"fire": [[1, 1], [1, NAN]], "dose=none": [[1, 1], [0, 1]]})
    one = ta.read_observations(write("time,site,value,u\n1,b,1,7\n2,b,1,7\n"), ta.Line(2, "ab"), covariates="u")
    assert_holds(one.covariates, {"u": [[NAN, 7]]})


def test_a_covariate_called_x_need_not_be_a_place(write):
    data = ta.read_observations(write("time,site,y,x\n1,a,1,5\n1,b,2,6\n2,a,3,7\n"), covariates="x")
    assert_array_equal(data.values, [[1, 2], [3, NAN]])
    assert_holds(data.covariates, {"x": [[5, 6], [7, NAN]]})


def test_sites_and_categories_are_levels():
    frame = pd.DataFrame({"time": [1, 1, 2], "site": [7, 9, 7], "value": 1.0, "make": pd.Categorical([2, 3, 3])})
    data = ta.read_observations(frame, site_column="site", covariates=["site", "make"])
    assert_holds(data.covariates, {"site=9": [[0, 1]], "make=3": [[0, 1], [1, NAN]]})


@pytest.mark.parametrize(("how", "expected"), [("mean", 3), ("first", 2), ("last", 4)])
def test_duplicates_follow_their_readings(write, how, expected):
    table = write("time,site,value,u\n1,a,,100\n1,a,20,2\n1,a,40,4\n1,b,1,1\n2,a,,5\n")
    with pytest.warns(UserWarning, match="merged"):
        data = ta.read_observations(table, covariates="u", duplicates=how)
    assert data.values[0, 0] == 10 * expected
    assert_holds(data.covariates, {"u": [[expected, 1], [5, NAN]]})


def test_wide_table_with_a_table_of_sites(write):
    wide = write("date;b;rain;a;day type\n2024-03-02;2;0,5;1;rest\n2024-03-01;4;1,5;3;work\n2024-03-03;;2,5;;work\n")
    sites = write("name,lon,lat,height,land\nc,3,52,30,town\na,1,50,10,farm\nb,2,51,-9999,town\n", "sites.csv")
    with pytest.raises(ValueError, match=r"sites\.csv, line 4.*`missing`"):
        ta.read_observations(wide, sites, covariates=["day type", "height"], forcing="rain")
    for located in sites, pd.read_csv(sites), ta.read_sites(sites):
        names = ["day type", "height", "land", "latitude"]
        data = ta.read_observations(wide, located, covariates=names, forcing="rain", missing=-9999)
        assert data.names == ("b", "a", "c")
        expected = {"height": [[NAN, 10, 30]], "land=town": [[1, 0, 1]], "latitude": [[51, 50, 52]]}
        assert_holds(data.covariates, {"day type=work": [[1], [0], [1]], **expected})
        assert data.forcing.tolist() == [1.5, 0.5, 2.5]
    array = ta.read_observations(np.ones((3, 2, 3)), sites, covariates="lat")
    assert_holds(array.covariates, {"lat": [[[52, 50, 51]]]})


def test_both_tables_give_a_covariate(write):
    sites = pd.DataFrame({"name": list("abcd"), "x": [0, 5, 9, 12], "height": [10, NAN, 30, 40]})
    data = ta.read_observations(write(LONG), sites, covariates=["height", "x"])
    assert_holds(data.covariates, {"height": [[10, 20, 30, 40]], "x": [[0, 5, 9, 12]]})
    data = ta.read_observations(write(LONG), ta.Line([0, 5, 9, 12], "abcd"), covariates="x")
    assert_holds(data.covariates, {"x": [[0, 5, 9, 12]]})
    with pytest.raises(ValueError, match="differ at site c"):
        ta.read_observations(write(LONG), sites.replace(30, 31), covariates="height")


def test_forcing(write):
    table = write("time,site,value,u,v,w\n1,a,1,1,2,3\n1,b,1,1,2,4\n2,b,,5,6,8\n2,a,,5,6,7\n")
    assert ta.read_observations(table, forcing="u").forcing.tolist() == [1, 5]
    several = ta.read_observations(table, forcing=["v", "u"])
    assert several.covariates == {}
    assert several.arranged_for(ta.Sites(2, "ba")).forcing.tolist() == [[2, 1], [6, 5]]
    by_site = ta.read_observations(table, forcing="w")
    assert by_site.forcing.tolist() == [[3, 4], [7, 8]]
    assert by_site.arranged_for(ta.Sites(2, "ba")).forcing.tolist() == [[4, 3], [8, 7]]
    with pytest.raises(ValueError, match="have none at c"):
        by_site.arranged_for(ta.Sites(3, "abc"))
    with pytest.raises(ValueError, match="must be the only one"):
        ta.read_observations(table, forcing=["u", "w"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"forcing": "rain"}, "'rain' is missing at 3.*reading is blank"),
        (LONG, {"forcing": "kind"}, "needs numbers"),
        (LONG, {"covariates": "rian"}, "Did you mean 'rain'"),
        (LONG, {"covariates": "lat"}, "neither the observations nor their sites"),
        (LONG, {"covariates": ["rain", "rain"]}, "each once"),
        (LONG, {"covariates": {"rain": [1]}}, "Give arrays to Observations"),
        (LONG, {"covariates": "value", "variables": "value"}, "holds the readings"),
        (LONG.replace(",6,", ",-9999,"), {"covariates": "wind"}, "line 5.*code for a missing value"),
        (LONG.replace(",6,", ",calm,"), {"covariates": "wind"}, "line 5.*'calm' is not a finite number"),
        ("time;a;u\n1;1;1,234\n2;2;2,345\n", {"covariates": "u"}, "decimals or thousands"),
        ("time,a,u\n1,1,3 mm\n2,2,4 mm\n", {"covariates": "u"}, "has a unit"),
        ("time,a,u\n1,1,2020-01-01\n2,2,2020-01-02\n", {"covariates": "u"}, "is a date"),
        ("time,a,u\n1,1,old\n2,2,old\n", {"covariates": "u"}, "'old' throughout"),
        ("time,a,u\n1,1,\n2,2,NA\n", {"covariates": "u"}, "has no values"),
        ("u,a,b\n1,1,1\n2,2,2\n", {"covariates": "u"}, "would be the time too"),
    ],
)
def test_refusals(write, text, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ta.read_observations(write(text), **options)


def test_config(write):
    write("time,a,b,2020,u\n1,1,2,3,4\n2,,,5,6\n")
    write("name;x;height\nb;1;2,5\na;0;1,5\n", "sites.csv")
    config = """
data: {observations: table.csv, sites: {path: sites.csv, decimal: ","}, covariates: [2020, height], forcing: u}
model:
  dynamics: {type: AR1, coefficient: 0.5}
  observation_error: {type: Diagonal, variance: 1}
  initial: {mean: 0, covariance: {type: Diagonal, variance: 1}}
filter: {members: 5}
"""
    data = load_experiment(write(config, "config.yaml")).data
    assert_holds(data.covariates, {"2020": [[3], [5]], "height": [[1.5, 2.5]]})
    assert data.forcing.tolist() == [4, 6]
    with pytest.raises(ValueError, match=r"`data\.covariates` is 'hieght'"):
        load_experiment(write(config, "config.yaml"), ["data.covariates=[hieght]"])


@pytest.mark.skipif(not NEW_YORK.exists(), reason="needs the New York ozone data")
def test_new_york():
    names, frame = ["temperature", "wind", "humidity", "lat"], pd.read_csv(NEW_YORK)
    data = ta.read_observations(NEW_YORK, covariates=names)
    for name, table in {"ozone": data.values, **data.covariates}.items():
        assert_allclose(table.expand_as(data.values), frame.pivot(index="date", columns="site", values=name))


def grid():
    random, dims = np.random.default_rng(0), ("time", "lat", "lon")
    dataset = xr.Dataset(
        {
            "sst": (dims, random.normal(size=(3, 2, 4))),
            "salt": (("lon", "time", "lat"), random.normal(size=(4, 3, 2))),
            "wind": (("lat", "lon", "time"), random.normal(size=(2, 4, 3))),
            "floor": (("lon", "lat"), random.normal(size=(4, 2))),
            "index": ("time", [3.0, 1.0, 2.0]),
            "is_shelf": (dims[1:], [[True, False, False, False], [True, True, False, False]]),
            "basin": ("lon", ["west", "west", "east", "east"]),
            "bed": ("lat", [7, 4], {"flag_values": [4, 7], "flag_meanings": "sand mud"}),
        },
        {"time": pd.to_datetime(["2020-01-03", "2020-01-01", "2020-01-02"]), "lat": [10, 20], "lon": [0, 1, 2, 3]},
    )
    dataset["sst"][:, 0, 1] = dataset["salt"][3, :, 1] = NAN
    return dataset


def test_grid_with_masks_and_several_variables(tmp_path):
    dataset, names = grid(), ["wind", "floor", "is_shelf", "lat", "basin", "bed"]
    dataset.to_netcdf(tmp_path / "grid.nc")
    for source in dataset, tmp_path / "grid.nc":
        data = ta.read_observations(source, variables=["sst", "salt"], covariates=[*names, "index"], forcing="index")
        assert data.forcing.tolist() == [1, 2, 3]
        where = {axis: xr.DataArray(along, dims="site") for axis, along in data.sites.positions().items()}
        at = dataset.sortby("time").sel(where).transpose("time", "site")
        expected = {name: np.atleast_2d(at[name]) for name in names[:4]}
        expected |= {"basin=west": [at["basin"] == "west"], "bed=sand": [at["bed"] == 4], "index": [[1], [2], [3]]}
        assert_holds(data.covariates, expected)
    assert ta.read_observations(dataset[["sst", "wind"]], covariates="wind").values.shape == (3, 7)
    mapped = ta.read_observations(np.ones((2, 7)), ta.read_sites(dataset, variables="sst"), covariates="floor")
    assert_holds(mapped.covariates, {"floor": [np.delete(dataset["floor"].values.T, 1)]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": ("month", [1.0, 2.0])}, "varies along month"),
        ({"u": ("time", [1.0, -9999.0, 2.0])}, "undeclared mark"),
        ({"u": ("lat", [1j, 2j])}, "real numbers or text"),
        ({"uu": ("time", [1.0, 2.0, 3.0])}, "Did you mean 'uu'"),
    ],
)
def test_netcdf_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        ta.read_observations(grid().assign(change), variables="sst", covariates="u")


def test_ragged_stations():
    dataset = xr.Dataset(
        {
            "value": ("obs", [1.0, 2.0, 3.0]),
            "wind": ("obs", [4.0, 5.0, 6.0]),
            "elevation": ("station", [10.0, 20.0]),
            "count": ("station", [2, 1], {"sample_dimension": "obs"}),
        },
        {"time": ("obs", [1, 3, 3]), "station": ["b", "a"], "lon": ("station", [0, 1]), "lat": ("station", [5, 6])},
    )
    data = ta.read_observations(
        dataset, ta.Sphere([1, 0, 2], [6, 5, 7], names="abc"), 1, covariates=["wind", "elevation", "lat"]
    )
    wind = [[NAN, 4, NAN], [NAN] * 3, [6, 5, NAN]]
    assert_holds(data.covariates, {"wind": wind, "elevation": [[20, 10, NAN]], "lat": [[6, 5, 7]]})


def test_places_on_a_grid():
    dataset, times = grid(), np.array(["2020-01-02", "2020-01-03", "2020-01-04"], "datetime64[us]")
    dataset["floor"][1, 0] = NAN
    sites, found = read_places(dataset, ["floor", "wind", "basin=west", "is_shelf", "latitude"], times)
    assert sites.size == 7
    assert sites.is_gridded
    at = dataset.sel({axis: xr.DataArray(along, dims="site") for axis, along in sites.positions().items()})
    wind = at["wind"].reindex(time=times).transpose("time", "site")
    expected = {"basin=west": [at["basin"] == "west"], "is_shelf": [at["is_shelf"]], "latitude": [at["lat"]]}
    assert_holds(found, {"floor": [at["floor"]], "wind": wind, **expected})
    assert read_places(dataset, ["is_shelf"])[0].size == 8
    assert read_places(dataset[["floor", "basin"]], ["basin=west"])[0].size == 7
    assert read_places(dataset, ["lat"], variables="salt")[1]["lat"].shape == (1, 7)
    with pytest.raises(ValueError, match="at none of the times"):
        read_places(dataset, ["wind"], times + np.timedelta64(1, "h"))


def test_places_in_a_table(write):
    table = write("x,y,height,land\n5,0,1,town\n0,0,2,town\n")
    sites, found = read_places(table, ["height", "land=town", "land=wood", "x"])
    assert sites.coordinates.tolist() == [[5, 0], [0, 0]]
    assert_holds(found, {"height": [[1, 2]], "land=town": [[1, 1]], "land=wood": [[0, 0]], "x": [[5, 0]]})
    with pytest.raises(ValueError, match="land=town, but the record has only land=park"):
        read_places(table, ["land=park"])
    sites, found = read_places(write(LONG), ["rain", "height", "wind"], [4, 3])
    assert sites.names == ("b", "a", "c")
    assert_holds(found, {"rain": [[0.4] * 3, [NAN] * 3], "height": [[20, 10, 30]], "wind": [[7, 6, 8], [NAN] * 3]})
