import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import torchassim as ta
from torchassim.cli.document import load_document
from torchassim.cli.main import main

pytestmark = [pytest.mark.usefixtures("in_tmp_path"), pytest.mark.filterwarnings("ignore::UserWarning")]


def command(*arguments, status=0):
    done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


def init_and_run(*arguments):
    command("init", *arguments, "--out", "configs/start.yaml")
    command("run", "configs/start.yaml", "run.progress=false", "--out", "out")
    return load_document(Path("configs/start.yaml")), json.loads(Path("out/summary.json").read_text())


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_starter_is_scaled_to_the_data_and_finds_their_errors():
    sites = ta.Line(1e4 * np.arange(6), [f"0{n}" for n in range(6)])
    start = {"mean": 1e-2, "covariance": ta.Diagonal(1e-7)}
    world = ta.StateSpaceModel(ta.AR1(0.8, 1e-2), ta.Diagonal(1e-8), start, ta.Exponential(4e-8, 2e4), sites=sites)
    pd.DataFrame(ta.simulate(world, 150, missing=0.1).values, columns=sites.names).to_csv("my data.csv", na_rep="M")
    pd.DataFrame({"x": sites.coordinates[:, 0]}, sites.names).to_csv("sites.csv")
    config, summary = init_and_run("my data.csv", "data.missing=M", "--sites", "sites.csv")
    assert config["data"] == {"observations": "../my data.csv", "sites": "../sites.csv", "missing": "M", "interval": 1}
    assert config["model"]["dynamics"]["coefficient"] == pytest.approx(0.8, abs=0.15)
    for found, truth in zip(summary["parameters"].values(), (4e-8, 2e4, 1e-8), strict=True):
        assert abs(found["mean"] - truth) < 3 * found["sd"]
        assert found["sd"] < 0.6 * found["mean"]


@pytest.mark.parametrize(
    "text",
    [
        "time,a\n1,0\n",
        "time,a,b\n2024-01-01,5,\n2024-01-02 07:00,5,\n2024-01-04,5,\n",
        "time,site,value,sd,lon,lat\n1,a,1,0.1,0,0\n1,b,2,0.2,1,0\n2,c,3,0.1,1,0\n",
        pd.DataFrame(noise(4, 40)).add_prefix("s").to_csv(),
    ],
    ids=["one value", "constant and irregular", "errors and shared places", "many sites without places"],
)
def test_the_starter_runs_on_awkward_tables(text):
    Path("y.csv").write_text(text)
    assert np.isfinite(init_and_run("y.csv")[1]["scores"]["log_likelihood"])
    assert xr.load_dataset("out/results.nc")["site"].values.tolist() == list(ta.read_observations("y.csv").names)


@pytest.mark.parametrize("side", [3, 11])
def test_the_starter_scales_each_variable_of_a_grid(side):
    axes = {
        "time": xr.date_range("2000", periods=5, freq="MS", calendar="360_day"),
        "lat": range(side),
        "lon": range(side),
    }
    field = xr.DataArray(noise(5, side, side), axes)
    xr.Dataset({"pressure": 1e5 + 1e3 * field, "humidity": 1e-2 + 1e-3 * field}).to_netcdf("grid.nc")
    config, _ = init_and_run("grid.nc", "data.variables=[pressure, humidity]")
    assert config["data"]["interval"] == "1 month"
    results = xr.load_dataset("out/results.nc")
    for name, sd in ("pressure", 1e3), ("humidity", 1e-3):
        assert 0.1 * sd < results[f"spread.{name}"].mean() < sd


def test_init_overwrites_nothing_and_writes_nothing_for_a_bad_file():
    Path("y.csv").write_text("time,a\n1,1\n2,-9999\n")
    assert "`data.missing`" in command("init", "y.csv", status=1)
    assert "only options for reading" in command("init", "y.csv", "seed=1", status=1)
    assert not Path("y.yaml").exists()
    assert "torchassim run y.yaml" in command("init", "y.csv", "data.missing=-9999")
    assert "exists already" in command("init", "y.csv", "data.missing=[]", status=1)


def test_a_bundled_config_runs_by_name_on_a_file_in_the_working_folder():
    Path("mine.csv").write_text("year,flow\n2000,1000\n2001,1100\n")
    assert "2 cycles" in command("run", "nile", "data.observations=mine.csv", "filter.members=10", "--out", "out")
    assert "demo, hybrid_two_scale, nile" in command("run", "nil", "--out", "out", status=2)


def test_added_rows_continue_a_monthly_run_but_never_change_its_interval():
    def run_on(*months, interval="null", out="out", status=0):
        Path("y.csv").write_text("time,a\n" + "".join(f"2024-{month:02}-01,{1000 + month}\n" for month in months))
        options = (
            f"data={{observations: y.csv, interval: {interval}}}",
            "filter={members: 10, learners: [{type: Grid, points: 5}]}",
        )
        return command("run", "nile", *options, "--out", out, status=status)

    run_on(1, 3, 5)
    run_on(1, 3, 5, 9)
    assert json.loads(Path("out/summary.json").read_text())["resumed_from_cycle"] == 3
    assert "`interval`" in run_on(1, 3, 5, 9, 10, 11, 12, status=1)
    run_on(1, 3, 5, 9, 10, 11, 12, interval="2 months")
    run_on(1, 3, 5, 9, 10, 11, 12, interval="2 months", out="whole")
    xr.testing.assert_identical(*(xr.load_dataset(f"{out}/results.nc") for out in ("out", "whole")))


def test_the_starters_mean_keeps_the_digits_that_a_small_spread_needs():
    radius = 6378137.25 + 0.001 * noise(20)
    pd.DataFrame({"radius": radius}).to_csv("y.csv")
    command("init", "y.csv")
    assert load_document(Path("y.yaml"))["model"]["dynamics"]["mean"] == pytest.approx(radius.mean(), abs=1e-4, rel=0)


def test_running_the_data_instead_of_a_config_points_to_init():
    Path("y.csv").write_text("time,a\n1,0\n")
    assert "torchassim init" in command("run", "y.csv", "--out", "out", status=1)
