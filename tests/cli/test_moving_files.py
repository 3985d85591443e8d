"""From files of readings whose places change to results, by a config."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import torchassim as ta
from torchassim.cli.main import main

CONFIG = """
data: {{observations: {source}, interval: 1 day{more}}}
model:
  sites: grid.nc
  operator: {{type: Interpolation}}
  dynamics: {{type: AR1, coefficient: 0}}
  model_error: {{type: Diagonal, variance: 1}}
  observation_error: {{type: Diagonal, variance: 1}}
  initial: {{mean: 0, covariance: {{type: Diagonal, variance: 1}}}}
filter: {{type: KalmanFilter}}
"""


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "more"), [("ships.csv", ", places: [lon, lat]"), pytest.param("ships.nc", "", marks=pytest.mark.slow)]
)
def test_a_config_assimilates_ships(source, more, in_tmp_path):
    xr.DataArray(np.ones((2, 3)), {"lat": [40.0, 41], "lon": [10.0, 11, 12]}, name="sst").to_netcdf("grid.nc")
    times = pd.to_datetime(["2024-03-01 06:00", "2024-03-01 09:30", "2024-03-03 12:00"])
    ships = pd.DataFrame(
        {"time": times, "ship": list("aba"), "lon": [10, 12, 11.5], "lat": [40, 41, 40], "sst": [2, 4, 3]}
    )
    ships.to_csv("ships.csv", index=False)
    ships.to_xarray().assign_attrs(featureType="point").to_netcdf("ships.nc")
    (in_tmp_path / "ships.yaml").write_text(CONFIG.format(source=source, more=more))
    done = CliRunner().invoke(main, ["run", "ships.yaml", "--out", "out"], catch_exceptions=False)
    assert done.exit_code == 0, done.output

    # On a cell the gain is 1/2. Halfway between two, each has (1/2) / (1/4 + 1/4 + 1).
    expected = [[[1, 0, 0], [0, 0, 2]], np.zeros((2, 3)), [[0, 1, 1], [0, 0, 0]]]
    np.testing.assert_allclose(xr.load_dataset("out/results.nc")["mean"], expected, atol=1e-12)
    listed = ta.Result.load("out").readings()
    assert listed[["platform", "lon", "innovation"]].values.tolist() == ships[["ship", "lon", "sst"]].values.tolist()
    assert listed["reading_time"].tolist() == times.tolist()


def test_init_says_that_it_chooses_no_grid(in_tmp_path):
    (in_tmp_path / "ships.csv").write_text("time,lon,lat,sst\n1,2,3,4\n2,3,4,5\n")
    done = CliRunner().invoke(main, ["init", "ships.csv"], catch_exceptions=False)
    assert (done.exit_code, "cannot choose a grid" in done.output) == (1, True)
