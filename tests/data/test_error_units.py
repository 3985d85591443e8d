"""An error sd is in the unit of its values, or the reader says that it may not be."""

import numpy as np
import pytest
import xarray as xr

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["titles", "netcdf"])
def read(request, tmp_path):
    def sd(unit, sd_unit):
        if request.param == "titles":
            (tmp_path / "y.csv").write_text(f"time,site,value ({unit}),sd ({sd_unit})\n1,a,1,5\n2,a,1,5\n", "utf-8")
            return ta.read_observations(tmp_path / "y.csv").error_sd[0].item()
        parts = {"h": ("time", np.ones(2), {"units": unit}), "e": ("time", [5.0, 5.0], {"units": sd_unit})}
        return ta.read_observations(xr.Dataset(parts, {"time": [1, 2]}), error_sd="e").error_sd[0].item()

    return sd


@pytest.mark.parametrize(
    ("unit", "sd_unit", "right"),
    [
        *[("m", "mm", 0.005), ("hPa", "Pa", 0.05), ("m s-1", "cm/s", 0.05), ("mg/L", "µg/l", 0.005)],
        *[("K", "degC", 5), ("degrees_Celsius", "kelvin", 5), ("°C", "deg", 5), ("metres", "m", 5), ("m", "", 5)],
        *[("m/s", "m s**-1", 5), ("m/s", "ms-1", 5), ("psu", "1e-3", 5), ("percent", "%", 5), ("m", "1 sigma", 5)],
    ],
)
def test_a_certain_conversion_is_made_in_silence(read, unit, sd_unit, right):
    assert read(unit, sd_unit) == pytest.approx(right)


@pytest.mark.parametrize(
    ("unit", "sd_unit", "cure"),
    [("K", "K2", "root"), ("m/s", "m2 s-2", "root"), ("m", "%", "100"), ("", "%", "100"), ("m", "hPa", "Convert")],
)
def test_other_differences_warn(read, unit, sd_unit, cure):
    with pytest.warns(UserWarning, match=f"is in '{sd_unit}'.*{unit}.*{cure}"):
        read(unit, sd_unit)


def test_a_row_of_units_counts(tmp_path):
    (tmp_path / "y.csv").write_text("time,site,value,sd\n,,m,mm\n1,a,1.2,5\n2,a,1.3,4\n")
    assert ta.read_observations(tmp_path / "y.csv").error_sd[:, 0].tolist() == [0.005, 0.004]
