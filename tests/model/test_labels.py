"""A labelled number is taken by the names of the sites."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchassim as ta
from torchassim.runs.assimilate import observations_for

SITES = ta.Sites(3, ["b", "c", "a"])
SERIES = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
RIGHT = [2, 3, 1]


def model(dynamics=None, error=None, mean=0, sites=SITES, **parts):
    initial = ta.Initial(mean, ta.Diagonal(1))
    return ta.StateSpaceModel(dynamics or ta.AR1(0.5), error or ta.Diagonal(1), initial, sites=sites, **parts)


@pytest.mark.parametrize("value", [SERIES, xr.DataArray(SERIES)])
def test_vectors_follow_the_sites_and_the_callers_objects_stay(value):
    dynamics, error = ta.AR1(0.5, value), ta.Diagonal(ta.LogNormal(value, 1))
    built = model(dynamics, error, value)
    assert built.dynamics.mean.tolist() == built.initial.mean.tolist() == RIGHT
    assert built.unknowns["observation_error.variance"].prior.median.tolist() == RIGHT
    assert dynamics.mean.tolist() == error.variance.median.tolist() == [1, 2, 3]
    assert model(built.dynamics).dynamics.mean.tolist() == RIGHT
    given = built.given({"observation_error.variance": 2 * value, "initial.mean": 2 * value})
    assert given.observation_error.variance.tolist() == given.initial.mean.tolist() == [4, 6, 2]


@pytest.mark.parametrize("index", [SERIES.index, None])
def test_a_covariance_moves_on_both_axes(index):
    matrix = pd.DataFrame(np.diag(SERIES), index, SERIES.index)
    assert model(error=ta.Full(matrix)).observation_error.matrix.tolist() == np.diag(RIGHT).tolist()


def test_the_operator_and_its_errors_follow_the_observed_sites():
    matrix = pd.DataFrame([SERIES, 2 * SERIES], ["p", "q"])
    operator = ta.MatrixOperator(matrix, sites=ta.Sites(2, ["q", "p"]))
    built = model(error=ta.Diagonal(matrix["a"]), operator=operator)
    assert built.operator.matrix.tolist() == [[4, 6, 2], RIGHT]
    assert built.observation_error.variance.tolist() == [2, 1]


def test_labels_that_cannot_be_followed_are_reported():
    with pytest.warns(UserWarning, match="Only some labels"):
        model(mean=SERIES.rename({"c": "z"}))
    data, unnamed = ta.Observations(np.ones((2, 3)), sites=SITES), model(mean=SERIES, sites=3)
    with pytest.warns(UserWarning, match="initial.mean .* in another order"):
        observations_for(unnamed, data)
    observations_for(unnamed.given({"initial.mean": RIGHT}), data)


def test_labels_count_in_arithmetic_and_in_tables_by_time():
    sites, series = ta.Sites(2, names=["b", "a"]), pd.Series({"a": 1.0, "b": 4.0})
    error, table = ta.Diagonal(ta.Unknown("scale", ta.Gamma(2, 2)) * series), pd.DataFrame([series, 2 * series])
    model = ta.StateSpaceModel(
        ta.AR1(0.0), error, ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(ta.Periodic(table)), sites=sites
    )
    kalman = ta.KalmanFilter(model, {"scale": 3.0})
    assert kalman(kalman.initialize(), [0, 0])[1].innovation.variance.flatten().tolist() == [16, 4]
    with pytest.warns(UserWarning, match="by position"):
        ta.Trained(series)
