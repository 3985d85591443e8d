"""Covariates follow a record of observations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import torchassim as ta

NAN = np.nan


def record(rows=3, **covariates):
    return ta.Observations(np.ones((rows, 2)), names=["a", "b"], covariates=covariates)


def test_each_has_the_axes_of_the_values():
    given = {"time": [1, 2, 3], "site": [4, 5], "both": np.ones((3, 2)), "neither": 7}
    shapes = {"time": (3, 1), "site": (1, 2), "both": (3, 2), "neither": (1, 1)}
    assert {name: each.shape for name, each in record(**given).covariates.items()} == shapes
    batch = ta.Observations(np.ones((3, 4, 2)), covariates={**given, "run": np.ones((1, 4, 1))}).covariates
    assert [each.shape for each in batch.values()] == [(3, 1, 1), (1, 1, 2), (3, 1, 2), (1, 1, 1), (1, 4, 1)]
    assert ta.Observations([1.0, 2.0]).covariates == {}
    assert_array_equal(record(h=pd.Series({"b": 2, "a": 1})).covariates["h"], [[1, 2]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], r"shape \(2, 1\) if it varies by time"),
        ([1, 2, 3], r"has shape \(3,\)"),
        (np.ones((2, 1, 2)), "has shape"),
        ([[1, np.inf]], "infinite"),
        ([["a", "b"]], "must hold numbers"),
        (pd.DataFrame(np.ones((2, 2))), "would be ignored"),
    ],
)
def test_refusals(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        record(2, u=given)


def test_absent_rows():
    given = {"rows": [1, 2, 3], "cycles": [1, 2, 3, 4], "site": [5, 6]}
    covariates = ta.Observations(np.ones((3, 2)), [1, 2, 4], interval=1, covariates=given).covariates
    assert_array_equal(covariates["rows"][:, 0], [1, 2, NAN, 3])
    assert_array_equal(covariates["cycles"][:, 0], [1, 2, 3, 4])
    assert_array_equal(covariates["site"], [[5, 6]])


def test_arranging_holding_out_and_stacking():
    data = record(t=[1, 2, 3], h=[4, 5])
    arranged = data.arranged_for(ta.Sites(3, names=["b", "c", "a"])).hold_out(["b"])
    assert_array_equal(arranged.covariates["h"], [[5, NAN, 4]])
    assert_array_equal(arranged.covariates["t"], [[1], [2], [3]])
    other = ta.Observations(np.ones((2, 2)), names=["b", "a"], covariates={"t": [[1, 2], [3, 4]], "h": [[7, 6]]})
    stacked = ta.Observations.stack([data, other]).covariates
    assert_array_equal(stacked["h"], [[[4, 5], [6, 7]]])
    assert_array_equal(stacked["t"], [[[1, 1], [2, 1]], [[2, 2], [4, 3]], [[3, 3], [NAN, NAN]]])
    with pytest.raises(ValueError, match="same covariates"):
        ta.Observations.stack([data, record(t=[1, 2, 3])])
