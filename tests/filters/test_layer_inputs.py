"""What the filter makes of its arguments when it is called as a layer."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import tensor

import torchassim as ta


def walk(dynamics=None, size=2, initial=None):
    one = ta.Diagonal(1)
    sites = ta.Sites(size, names=list("abc")[:size])
    return ta.StateSpaceModel(dynamics or ta.AR1(1.0), one, initial or ta.Initial(0, one), one, sites=sites)


@pytest.mark.parametrize(
    "row",
    [
        np.ma.masked_values([6.0, -999.0], -999.0),
        np.ma.masked_equal([6, -999], -999),
        [6.0, np.ma.masked],
        [6.0, None],
        pd.Series([6.0, pd.NA], dtype="Float64"),
        pd.Series({"b": np.nan, "a": 6.0}),
    ],
    ids=["masked", "masked integers", "masked element", "None", "pandas NA", "named in another order"],
)
def test_a_missing_reading_stays_missing(row):
    kalman = ta.KalmanFilter(walk())
    torch.testing.assert_close(kalman(kalman.initialize(), row)[0].mean, tensor([4, 0]))


@pytest.mark.parametrize("initial", [None, "climatology"])
@pytest.mark.parametrize("kind", [ta.KalmanFilter, lambda model: ta.Filter(model, 2000)])
def test_start_replaces_the_initial_mean(kind, initial):
    start = tensor([[100, 200], [300, 400]])
    state = kind(walk(ta.AR1(0.5), initial=initial)).initialize(batch=2, start=start)
    torch.testing.assert_close(state.mean, start, atol=4 / 2000**0.5, rtol=0)


def test_a_start_that_does_not_fit_is_refused():
    for start in torch.zeros(3), tensor([0, np.nan]):
        with pytest.raises(ValueError, match="start must be finite"):
            ta.Filter(walk(), 5).initialize(start=start)


def test_a_twins_true_start_reaches_only_a_model_that_asks_for_it():
    enkf = ta.Filter(walk(), 5)
    with pytest.warns(UserWarning, match="true start is ignored"):
        state = enkf.initialize(start=ta.simulate(enkf.model, 2).truth.start)
    assert torch.equal(state.members, enkf.initialize().members)


def pushed_means(forcing):
    enkf = ta.Filter(walk(lambda x, forcing: 0 * x + forcing, 3), 10)
    return enkf(enkf.initialize(batch=3), [np.nan] * 3, forcing=forcing)[0].mean


def test_a_forcing_that_fits_the_runs_and_the_state_draws_a_warning_that_says_how_to_choose():
    forcing = tensor([1, 2, 3])
    with pytest.warns(UserWarning, match=r"one value per run, give it shape \(3, 1\)"):
        pushed_means(forcing)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(pushed_means(forcing[:, None]), forcing[:, None].expand(3, 3))
        torch.testing.assert_close(pushed_means(forcing[None]), forcing.expand(3, 3))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 1), (4, 1, 3)])
def test_a_run_cautions_of_such_a_forcing(shape):
    forcing = np.arange(12.0).reshape(shape)
    data = ta.Observations(np.zeros((4, 3, 3)), forcing=forcing)
    result = ta.assimilate(ta.Filter(walk(lambda x, forcing: 0 * x + forcing, 3), 2000), data, progress=False)
    assert any("one value per run" in caution for caution in result.cautions) == (len(shape) == 2)
    torch.testing.assert_close(result.state.mean, tensor(forcing[-1] / 2).expand(3, 3))


def test_a_missing_forcing_is_named():
    with pytest.raises(ta.FilterError, match="Cycle 1: its row of the forcing is missing"):
        pushed_means(np.ma.masked_values([[1.0], [-9.0], [1.0]], -9.0))
