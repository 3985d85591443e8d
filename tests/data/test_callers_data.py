"""Reading leaves the caller's objects as they were, and keeps no hold on them."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchassim as ta


def scribble(data):
    """Overwrite everything in `data` that can be changed in place."""
    arrays = [data.values, data.times, data.forcing, data.error_sd, data.sites.coordinates]
    for coordinate in data.sites.layout.coordinates.values() if data.sites.layout else ():
        arrays += [coordinate.values, *coordinate.attrs.values()]
        coordinate.attrs["scribbled"] = True
    for array in arrays:
        if isinstance(array, torch.Tensor) or (isinstance(array, np.ndarray) and array.flags.writeable):
            array[...] = 0


def test_arrays():
    given = {
        "values": np.ma.masked_equal([[1.0, 2], [3, 4]], 2),
        "times": np.array([1.0, 2]),
        "forcing": np.array([5.0, 6]),
        "error_sd": np.ones((2, 2)),
    }
    before, places = copy.deepcopy(given), torch.ones(2, 2, dtype=torch.float64)
    scribble(ta.Observations(**given, sites=ta.Plane(places)))
    scribble(ta.read_observations(given["values"], ta.Line(places[0]), missing=3))
    assert (places == 1).all()
    for name, array in given.items():
        np.testing.assert_array_equal(np.asarray(array), np.asarray(before[name]))
    assert given["values"].mask.sum() == 1


def test_frames():
    frame = pd.DataFrame({"time": [1.5, 2.5], "site": ["a\xa0", "a"], "value": [-999.0, 4], "sd": 0.5, "x": 3.0})
    before = frame.copy(deep=True)
    scribble(ta.read_observations(frame, missing=-999))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.filterwarnings("ignore:.*valid_range")
@pytest.mark.parametrize("whole", [True, False])
def test_xarray_objects(whole):
    about = {"valid_range": np.array([0.0, 5]), "missing_value": 2.0, "grid_mapping": "crs"}
    coordinates = {
        "time": ("obs", np.array([1.0, 2])),
        "x": ("x", [0.0, 1], {"units": "km", "actual_range": np.array([0.0, 1])}),
        "crs": ((), 0, {"standard_parallel": np.array([30.0, 60])}),
    }
    field = xr.DataArray([[1.0, 2], [-999, 9]], coordinates, ("obs", "x"), "v", about)
    source = field.to_dataset() if whole else field
    before = copy.deepcopy(source)
    scribble(ta.read_observations(source, missing=-999))
    xr.testing.assert_identical(source, before)
    assert not (source["v"] if whole else source).encoding


def test_a_run_never_writes_to_a_tensor_that_it_shares():
    values, forcing, sd = (
        torch.tensor([[1.0, torch.nan], [3, 4]]).double(),
        torch.ones(2).double(),
        torch.ones(2, 2).double(),
    )
    errors = ta.Diagonal(1)
    model = ta.StateSpaceModel(lambda x, forcing: x + forcing, errors, ta.Initial(0, errors), errors, sites=2)
    data = ta.Observations(values, forcing=forcing, error_sd=sd)
    for each in data, data.hold_out(["1"]):
        ta.assimilate(ta.Filter(model, 5), each, progress=False)
    ta.read_observations(values, missing=3)
    assert [each._version for each in (values, forcing, sd)] == [0, 0, 0]
