import pytest
import torch
from support import random, tensor
from torch.testing import assert_close

import torchassim as ta


def test_the_transect_matrix():
    transect, matrix = ta.Transect(3), tensor([[0.3, 0.6, 0], [0.1, 0.3, 0.6], [0, 0.1, 0.3]])
    state = random().normal((4, 3))
    assert_close(transect.transition(3, 1), matrix)
    assert_close(transect(state), state @ matrix.T)


@pytest.mark.parametrize("coefficient", [0.6, 1.0, [0.2, 0.9]])
def test_ar1_over_two_irregular_steps_equals_three_whole_ones(coefficient):
    initial = {"mean": [3, -1], "covariance": ta.Diagonal(1)}
    model = ta.StateSpaceModel(ta.AR1(coefficient, mean=5), ta.Diagonal(1), initial, ta.Full([[2, 1], [1, 3]]))
    kalman, ends = ta.KalmanFilter(model), []
    for steps in (1, 1, 1), (0.4, 2.6):
        state = kalman.initialize()
        for elapsed in steps:
            state, _ = kalman(state, [torch.nan] * 2, elapsed)
        ends.append(state[:2])
    assert_close(*ends)
