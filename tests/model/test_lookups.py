import numpy as np
import pytest
from support import tensor, transect

import torchassim as ta
from torchassim.model.time_step import TimeStep


def variances(variance, time, **values):
    model = transect(3, observation_error=ta.Diagonal(variance))
    return model.observation_covariance(values, TimeStep(time - 1)).diagonal().tolist()


def test_lookups_pick_by_site_and_time():
    assert variances(ta.ByGroup([4, 9], [1, 0, 1]), 1) == [9, 4, 9]
    assert [variances(ta.Periodic([4, 1]), time)[0] for time in (1, 2, 3)] == [4, 1, 4]
    assert [variances(ta.Schedule([2, 4], [1, 3]), time)[0] for time in (1, 3, 9)] == [1, 2, 3]
    a = ta.Unknown("a", ta.Gamma(1, 1))
    assert variances(ta.ByGroup([a, 2], [0, 1, 0]), 1, a=tensor([5, 6])) == [[5, 2, 5], [6, 2, 6]]


def test_a_twins_true_values_may_vary_in_time():
    model = transect(200, observation_error=ta.Diagonal(ta.Gamma(1, 1)))
    data = ta.simulate(model, 4, truth={"observation_error.variance": ta.Periodic([100, 1])})
    np.testing.assert_allclose((data.values - data.truth.states).var(-1), [100, 1, 100, 1], rtol=0.4)


def test_a_group_without_a_value_is_refused():
    with pytest.raises(ValueError, match="0 to 1"):
        ta.ByGroup([4, 9], [0, 2])
