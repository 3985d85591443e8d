import numpy as np
import pytest
import torch
from support import random

import torchassim as ta


def test_the_tendency_matches_the_equations_term_by_term():
    state = random().normal((4 + 12,))
    x, y = state[:4].tolist(), state[4:].tolist()
    slow = [
        x[k - 1] * (x[(k + 1) % 4] - x[k - 2]) - x[k] + 20 - 2 * 5 / 7 * sum(y[3 * k : 3 * k + 3]) for k in range(4)
    ]
    fast = [35 * y[(j + 1) % 12] * (y[j - 1] - y[(j + 2) % 12]) - 5 * y[j] + 2 * 5 / 7 * x[j // 3] for j in range(12)]
    system = ta.TwoScaleLorenz96(4, 3, coupling=2, amplitude_ratio=7, time_ratio=5)
    np.testing.assert_allclose(system.tendency(state), slow + fast)


def test_a_twin_from_larger_dynamics_shows_their_first_components():
    model = ta.StateSpaceModel(ta.AR1(0), ta.Diagonal(0), "climatology", ta.Diagonal(100), sites=2)
    data = ta.simulate(model, 3, truth={"dynamics": ta.Linear(torch.zeros(3, 3), [1, 2, 3])})
    assert data.values.tolist() == data.truth.states.tolist() == [[1, 2]] * 3


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"dynamics": ta.TwoScaleLorenz96(size=4, fast=4)}, "size 4"),
        ({"dynamics": ta.Lorenz96(8, interval=0.25)}, "interval 0.25"),
        ({"observation_error": ta.Diagonal(1), "observation_error.variance": 2}, "whole"),
    ],
)
def test_a_truth_that_does_not_fit_the_model_is_refused(truth, message):
    with pytest.raises(ValueError, match=message):
        ta.simulate(ta.StateSpaceModel(ta.Lorenz96(8), ta.Diagonal(1), "climatology"), 2, truth=truth)
