"""A record in many files, or in Zarr, must be the record that one file holds."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from click.testing import CliRunner

import torchassim as ta
from torchassim._runtime import disk, memory
from torchassim.cli.main import main

NAN = np.nan
DAYS = np.array([0, 1, 2, 3, 6, 7, 8, 9])
pytestmark = pytest.mark.usefixtures("in_tmp_path")


def ocean():
    """Two days are absent. One cell is land, and another has a value only on the last day. Packing loses nothing."""
    random = np.random.default_rng(0)
    sst, wind = random.integers(-40, 40, (2, len(DAYS), 3, 4)) / 8
    sst[:, 1, 2] = sst[:-1, 0, 0] = sst[2] = NAN
    axes = "time", "lat", "lon"
    variables = {
        "sst": (axes, sst, {"units": "K"}),
        "sd": (axes, random.integers(1, 9, sst.shape) / 8, {"units": "K"}),
        "wind": (axes, wind),
        "tide": ("time", random.normal(size=len(DAYS))),
        "slope": (axes[1:], random.normal(size=(3, 4))),
    }
    times = np.datetime64("2001-02-25", "us") + DAYS.astype("timedelta64[D]")
    return xr.Dataset(variables, {"time": times, "lat": [-10.0, 0, 10], "lon": [0.0, 90, 180, 270]})


OPTIONS = {"variables": "sst", "error_sd": "sd", "covariates": ["wind", "tide", "slope", "lat"]}


def saved(*parts, names=None):
    names = names or [f"part{number}.nc" for number in range(len(parts))]
    for part, name in zip(parts, names, strict=True):
        part.to_netcdf(name)
    return names


def halves(whole):
    return whole.isel(time=slice(4)), whole.isel(time=slice(4, None))


def assert_same(data, expected):
    np.testing.assert_array_equal(data.times, expected.times)
    assert (data.names, data.covariates.keys()) == (expected.names, expected.covariates.keys())
    tables = [
        [each.values, each.error_sd, each.forcing, each.covariates, getattr(each.sites, "coordinates", None)]
        for each in (data, expected)
    ]
    torch.testing.assert_close(*tables, rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def on_disk(monkeypatch):
    """Call it to have every table made in a file, a few numbers at a time."""

    def switch():
        monkeypatch.setattr(disk, "MOST_BYTES_IN_MEMORY", 0)
        monkeypatch.setattr(memory, "BLOCK_ELEMENTS", 25)

    return switch


def is_mapped(table):
    starts = (np.frombuffer(each(), np.uint8).ctypes.data for each in list(disk._maps.values()))
    return table.untyped_storage().data_ptr() in starts


def test_files_that_differ_in_every_way_of_storing_give_the_one_record(on_disk):
    whole = ocean()
    expected = ta.read_observations(whole, **OPTIONS)
    early, middle, late = whole.isel(time=[1, 0]), whole.isel(time=[2]), whole.isel(time=slice(3, None))
    middle.time.encoding = {"units": "hours since 1990-01-01 06:00"}  # and it has no value at all
    late = late.assign_coords(lon=(late.lon + 180) % 360 - 180).sortby("lon").isel(lat=[2, 1, 0])
    late = late[["slope", "tide", "wind", "sd", "sst"]].transpose("lon", "time", "lat")
    late["sd"] = (1000 * late.sd).assign_attrs(units="mK")
    late.sst.encoding = {"dtype": "int16", "scale_factor": 0.125, "add_offset": 2.0, "_FillValue": -32768}
    late.sst.attrs["units"] = "kelvin"
    saved(early, middle, late, names=["c.nc", "b.nc", "a.nc"])
    on_disk()
    data = ta.read_observations("*.nc", **OPTIONS)
    assert_same(data, expected)
    assert all(map(is_mapped, (data.values, data.error_sd, data.covariates["wind"])))
    # The reference is checked too, since it goes through some of the same code.
    np.testing.assert_array_equal(data.values[DAYS], np.delete(whole.sst.values.reshape(8, 12), 6, 1))
    assert data.values[4:6].isnan().all()
    assert torch.equal(ta.read_sites("*.nc", variables="sst").coordinates, expected.sites.coordinates)


@pytest.mark.parametrize("is_coordinate", [True, False])
def test_files_of_one_scalar_time_each(is_coordinate):
    whole = ocean().isel(time=[0, 1, 2, 7])
    days = [whole.isel(time=day) for day in range(4)]
    saved(*(days if is_coordinate else [day.reset_coords("time") for day in days]))
    assert_same(ta.read_observations(Path().glob("*.nc"), **OPTIONS), ta.read_observations(whole, **OPTIONS))


def test_each_variable_may_have_its_own_files_and_sites_may_bring_the_covariates():
    whole = ocean()
    names = saved(*halves(whole[["wind"]]), whole[["sst"]])
    both = {"variables": ["sst", "wind"]}
    assert_same(ta.read_observations(names, **both), ta.read_observations(whole, **both))
    with pytest.raises(ValueError, match=r"part2\.nc holds sst, but part0\.nc holds wind"):
        ta.read_observations(names)
    with pytest.raises(ValueError, match="none has a variable 'salt'"):
        ta.read_observations(names, variables=["sst", "wind", "salt"])
    found = [
        ta.read_observations("part2.nc", ta.read_sites(source, variables="sst"), covariates=["wind", "slope"])
        for source in (list(halves(whole)), whole)
    ]
    assert_same(*found)


def test_files_may_overlap_where_they_agree():
    whole = ocean()[["sst"]]
    early, late = whole.isel(time=slice(5)), whole.isel(time=slice(3, None)).copy(deep=True)
    assert_same(ta.read_observations([early, late]), ta.read_observations(whole))
    late.sst[1, 2, 3] = 7
    names = saved(early, late)
    with pytest.raises(ValueError, match=r"part1\.nc has other values at the time 2001-03-03.* than part0\.nc"):
        ta.read_observations(names)
    assert_same(ta.read_observations(names, duplicates="first"), ta.read_observations(whole))
    assert ta.read_observations(names, duplicates="last").values[6, -1] == 7


def counted(part, units):
    return part.assign_coords(time=("time", np.arange(4), {"units": units}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda part: part.assign(sst=part.sst.assign_attrs(units="degC")), "has sst in 'degC', but part0"),
        (lambda part: part.convert_calendar("noleap"), "has dates in the noleap calendar, but part0"),
        (lambda part: counted(part, "months since 2001-01-01"), "has times in 'months since 2001-01-01'"),
        (lambda part: part.assign_coords(lat=part.lat + 1), "sst has other coordinates than in part0"),
        (lambda part: part.assign_coords(depth=5.0), "sst has other coordinates"),
        (lambda part: part.isel(lon=[0, 1]), "sst has the shape"),
        (lambda part: part.isel(time=0, drop=True), "no axis of sst is marked as time"),
        (lambda part: part.fillna(-9999), "sst holds -9999"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_by_name(change, message):
    early, late = halves(ocean()[["sst"]])
    with pytest.raises(ValueError, match=f"^part1.nc.*{message}"):
        ta.read_observations(saved(early, change(late)))


def test_what_only_the_whole_record_shows_is_refused():
    early, late = halves(ocean()[["sst"]])
    with pytest.raises(ValueError, match="sst holds 9999, which looks like an undeclared mark"):
        ta.read_observations([early, xr.full_like(late, 9999)])
    with pytest.raises(ValueError, match="every value of sst is missing"):
        ta.read_observations([early * NAN, late * NAN])


def stations():
    values = np.random.default_rng(1).normal(size=(6, 3))
    values[:3, 2] = values[3:, 0] = NAN
    coordinates = {
        "time": xr.date_range("2030-02-27", periods=6, calendar="360_day"),
        "name": ("station", ["quay", "buoy", "mast"], {"cf_role": "timeseries_id"}),
        "lon": ("station", [3.0, 4, 5]),
        "lat": ("station", [50.0, 52, 51]),
    }
    variables = {"level": (("time", "station"), values), "bed": ("station", ["rock", "mud", "sand"])}
    return xr.Dataset(variables, coordinates)


def test_stations_match_by_name():
    whole = stations()
    expected = ta.read_observations(whole, covariates="bed")
    early, late = whole.isel(time=slice(3), station=[0, 1]), whole.isel(time=slice(3, None), station=[2, 1])
    assert_same(ta.read_observations(saved(late, early), covariates="bed"), expected)
    each_alone = [whole.isel(station=number) for number in range(3)]
    assert_same(ta.read_observations(saved(*each_alone), covariates="bed"), expected)
    moved = [early, late.assign_coords(lat=late.lat + 0.5)]
    with pytest.raises(ValueError, match=r"item 1 of the list has the station 'buoy' at lat 52\.5, but item 0"):
        ta.read_observations(moved)
    assert_same(ta.read_observations(moved, expected.sites, covariates="bed"), expected)
    with pytest.raises(ValueError, match="Stations may differ between files if they have names"):
        ta.read_observations([early.drop_vars("name"), late.drop_vars("name")])


def test_a_name_is_a_pattern_only_if_no_file_has_it():
    Path("run[1]").mkdir()
    early, late = halves(ocean()[["sst"]].isel(time=slice(6)))
    saved(early, late, early, names=["run[1]/sst[2].nc", "run[1]/sst[2]b.nc", "run[1]/sst2.nc"])
    Path("run[1]/latest.nc").symlink_to("sst[2]b.nc")
    assert len(ta.read_observations("run[1]/sst[2]b.nc")) == 2
    assert len(ta.read_observations("run[1]/sst[0-9].nc")) == 4
    assert len(ta.read_observations("run[1]/sst[2]?.nc")) == 2
    assert len(ta.read_observations("run[1]/*.nc")) == len(ta.read_observations("**/*.nc")) == 8
    with pytest.raises(FileNotFoundError, match="none matches it as a pattern"):
        ta.read_observations("run[1]/*.nc4")
    with pytest.raises(FileNotFoundError, match="It is a folder, and no Zarr store"):
        ta.read_observations("run[1]")
    with pytest.raises(FileNotFoundError, match=r"There is no file absent\.nc$"):
        ta.read_observations(["run[1]/sst2.nc", "absent.nc"])
    with pytest.raises(ValueError, match="the list is empty"):
        ta.read_observations(Path().glob("*.nc"))
    Path("run[1]/notes.txt").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"is NetCDF or Zarr, but .*notes\.txt is not"):
        ta.read_observations("run[1]/*")


@pytest.mark.skipif(sys.platform != "linux", reason="counts the open files in /proc")
def test_many_files_are_open_one_at_a_time_and_warn_only_a_few_times(monkeypatch):
    from torchassim.data.netcdf import many

    days = [xr.Dataset({"v": (("time", "x"), [[1.0, 7.0]], {"valid_max": 5.0})}, {"time": [day]}) for day in range(9)]
    counts, read = [], many.read_part

    def counting(*arguments, **options):
        counts.append(len(list(Path("/proc/self/fd").iterdir())))
        return read(*arguments, **options)

    monkeypatch.setattr(many, "read_part", counting)
    with pytest.warns(UserWarning) as caught:
        assert ta.read_observations(saved(*days)).values.shape == (9, 1)
    assert len(counts) == 9 and max(counts) == counts[0]
    assert [str(each.message)[:8] for each in caught] == ["part0.nc", "part1.nc", "part2.nc", "6 more f"]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_chunk_by_chunk_and_each_chunk_once(version, on_disk, monkeypatch):
    storage = pytest.importorskip("zarr.storage")
    whole = ocean()
    expected = ta.read_observations(whole, **OPTIONS)
    encoding = {"sst": {"chunks": (8, 2, 2), "dtype": "int16", "scale_factor": 0.125, "_FillValue": -32768}}
    whole.to_zarr("sea.zarr", zarr_format=version, consolidated=False, encoding=encoding)
    on_disk()
    keys, get = [], storage.LocalStore.get
    monkeypatch.setattr(
        storage.LocalStore, "get", lambda self, key, *a, **k: keys.append(key) or get(self, key, *a, **k)
    )
    assert_same(ta.read_observations("sea.zarr", **OPTIONS), expected)
    assert len([key for key in keys if key.startswith("sst/") and key[-1].isdigit()]) == 4
    with xr.open_dataset("sea.zarr", engine="zarr", consolidated=False) as lazy:
        assert_same(ta.read_observations(lazy, **OPTIONS), expected)
        assert not lazy.sst.variable._in_memory


def test_a_missing_zarr_package_is_named(monkeypatch):
    Path("sea.zarr").mkdir()
    Path("sea.zarr/zarr.json").write_text("{}")
    monkeypatch.setitem(sys.modules, "zarr.storage", None)
    with pytest.raises(ValueError, match=r"sea\.zarr: reading Zarr needs the package zarr"):
        ta.read_observations("sea.zarr")


def test_tables_in_a_list_are_one_table():
    # Only the second file shows that the day comes first.
    Path("b.csv").write_text("date,north,south\n11/02/2020,1,2\n12/02/2020,3,4\n")
    Path("a.csv").write_text("west,South,Date\n5,6,14/02/2020\n")
    data = ta.read_observations(["b.csv", "a.csv"], interval="1D")
    assert data.names == ("north", "south", "west") and str(data.times[0]).startswith("2020-02-11")
    np.testing.assert_array_equal(data.values, [[1, 2, NAN], [3, 4, NAN], [NAN] * 3, [NAN, 6, 5]])
    Path("c.csv").write_text("date,north\n15/02/2020,1\n12/02/2020,1\n")
    with pytest.raises(ValueError, match=r"line 3 of c\.csv.* repeats the time on line 3 of b\.csv"):
        ta.read_observations("*.csv")
    Path("c.csv").write_text("date;north\n15/02/2020;1.234\n")
    with pytest.raises(ValueError, match=r"c\.csv has ';' between its cells"):
        ta.read_observations("*.csv")

    rows = pd.DataFrame({"time": [1, 2, 1, 3], "site": list("aabb"), "depth (m)": [1.5, 2, 3, 4], "x": [0, 0, 7, 7]})
    for site, own in rows.groupby("site"):
        own.to_csv(f"{site}.txt", index=False)
    assert_same(ta.read_observations("?.txt"), ta.read_observations(rows))
    Path("c.txt").write_text("time,site,depth (ft),x\n1,c,3,9\n")
    with pytest.raises(ValueError, match=r"c\.txt has 'depth \(ft\)' in 'ft', but a\.txt has it in 'm'"):
        ta.read_observations("?.txt")


@pytest.mark.parametrize("kind", ["csv", "point", "profile"])
def test_readings_whose_places_change_come_in_a_file_for_each_float(kind):
    rows = pd.DataFrame(
        {
            "time": pd.to_datetime(["2020-01-03 05:00"] * 2 + ["2020-01-01 07:00"] * 2 + ["2020-01-03 09:00"]),
            "lon": [1.0, 1, 2, 2, 3],
            "lat": [5.0, 5, 6, 6, 7],
            "depth": [0.0, 10, 0, 20, 5],
            "heat": [11.0, 12, 13, 14, 15],
        }
    )
    for number, (_, own) in enumerate(rows.groupby("lon")):
        if kind == "csv":
            own.to_csv(f"float{number}", index=False)
            continue
        part = xr.Dataset({name: ("obs", column.to_numpy()) for name, column in own.items()})
        if kind == "profile":
            part = part.assign({name: part[name][0] for name in ("time", "lon", "lat")}).swap_dims(obs="depth")
        part.set_coords(["time", "lon", "lat", "depth"]).assign_attrs(featureType=kind).to_netcdf(f"float{number}")
    options = {"interval": "1D"}
    if kind == "profile":  # by itself, each is a fixed site
        with pytest.raises(ValueError, match="name their coordinates in `places`"):
            ta.read_observations("float*")
        options["places"] = ["lon", "lat", "depth"]
    data = ta.read_observations("float*", **options)
    np.testing.assert_array_equal(data.values, [[13, 14, NAN], [NAN] * 3, [11, 12, 15]])
    assert data.places.readings.columns["z"].tolist() == [0, 20, 0, 10, 5]
    assert data.places.readings.columns["lon"].tolist() == [2, 2, 1, 1, 3]


def learning(sites):
    initial = {"mean": 0, "covariance": ta.Diagonal(4)}
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(ta.LogNormal(4, 1)), initial, ta.Diagonal(4), sites=sites)
    return ta.KalmanFilter(model, learners=[ta.Laplace()])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_on_disk_resumes_with_a_new_file_and_ends_as_one_in_memory(on_disk):
    whole, options = ocean(), {"variables": "sst", "error_sd": "sd"}
    sites = ta.read_sites(whole, variables="sst")

    def run(source, out):
        data = ta.read_observations(source, sites, **options).hold_out(["3", "8"])
        return data, ta.assimilate(learning(sites), data, out, progress=False)

    run(whole, "one")
    on_disk()
    saved(whole.isel(time=[0, 1]), whole.isel(time=[2, 3]))
    run("part*.nc", "many")
    saved(halves(whole)[1], names=["part10.nc"])
    data, result = run("part*.nc", "many")
    assert result.resumed_from_cycle == 4 and is_mapped(data.held_out) and is_mapped(data.values)
    xr.testing.assert_equal(xr.load_dataset("many/results.nc"), xr.load_dataset("one/results.nc"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_assimilate_and_train_take_a_list(on_disk):
    whole = ocean()[["sst"]]
    names, sites = saved(*halves(whole)), ta.read_sites(whole)

    def outcome(source):
        initial = {"mean": 0, "covariance": ta.Diagonal(4)}
        model = ta.StateSpaceModel(ta.AR1(ta.Trained(0.5)), ta.Diagonal(4), initial, ta.Diagonal(4), sites=sites)
        filter = ta.Filter(model, 10)
        ta.train(filter, source, epochs=2, window=4, burn_in=0, progress=False)
        return ta.assimilate(filter, source, dtype="float32", progress=False).to_xarray()

    expected = outcome(whole)
    on_disk()
    xr.testing.assert_equal(outcome(names), expected)


@pytest.mark.parametrize("words", [["in/sea_*.nc"], ["in/sea_1.nc", "in/sea_2.nc"]])
def test_init_keeps_a_pattern_or_a_list_and_its_config_loads(words):
    Path("in").mkdir()
    saved(*halves(ocean().isel(lon=[1], lat=[0, 1])), names=["in/sea_1.nc", "in/sea_2.nc"])
    assert (done := CliRunner().invoke(main, ["init", *words, "data.variables=sst"])).exit_code == 0, done.output
    assert all(word in Path("sea.yaml").read_text() for word in words)
    from torchassim.cli.experiment import load_experiment

    with warnings.catch_warnings(action="ignore"):
        experiment = load_experiment(Path("sea.yaml"))
    assert experiment.data.values.shape == (10, 2)
    assert all(map(os.path.isabs, np.atleast_1d(experiment.resolved["data"]["observations"])))


def test_a_bare_pattern_in_yaml_is_explained():
    Path("job.yaml").write_text("data:\n  observations: *.nc\n")
    assert "needs quotes" in CliRunner().invoke(main, ["run", "job.yaml", "--out", "run"]).output


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory in /proc")
def test_what_has_been_gone_through_leaves_memory_and_keeps_its_values():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before, table = resident(), disk.scratch((6000, 1000))
    for rows in memory.row_blocks(table.shape):
        table[rows] = np.arange(rows.start, rows.stop)[:, None]
    assert resident() - before < table.nbytes / 4
    np.testing.assert_array_equal(table[:, 17], np.arange(6000))


def test_without_a_disk_a_table_is_held_in_memory_or_refused(on_disk, monkeypatch):
    with pytest.raises(MemoryError, match=r"GB free.*Set TMPDIR"):
        disk.scratch((10**8, 10**8))
    on_disk()
    monkeypatch.setattr("tempfile.tempdir", "absent")
    with pytest.warns(UserWarning, match="so it is held in memory"):
        assert disk.scratch((2, 3)).tolist() == [[0] * 3] * 2
