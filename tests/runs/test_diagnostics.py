import pytest
from support import transect

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cautions(model, truth, learners=(), seed=0):
    filter = ta.Filter(model, 50, learners=learners) if learners else ta.KalmanFilter(model)
    return " ".join(ta.assimilate(filter, ta.simulate(model, 200, seed, truth), progress=False).cautions)


@pytest.mark.parametrize("seed", range(3))
def test_a_right_model_raises_no_alarm(seed):
    assert cautions(transect(), {}, seed=seed) == ""


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"observation_error.variance": 40}, "diverged"),
        ({"observation_error.variance": 1.4, "model_error.variance": 4}, "too large"),
        ({"observation_error.variance": 0.2, "model_error.variance": 0.6}, "too small"),
        ({"dynamics.diagonal": -0.2}, "correlated in time (-"),
    ],
)
def test_a_wrong_model_is_named(truth, message):
    assert message in cautions(transect(), truth)


def test_only_the_unknown_that_the_data_do_not_inform_is_named():
    hidden = ta.Unknown("hidden", ta.LogNormal(1, 1))
    model = transect(model_error=ta.Diagonal(ta.LogNormal(1, 1)), observation_error=ta.Diagonal(1 + 1e-6 * hidden))
    assert "say little about hidden:" in cautions(model, {}, [ta.Laplace()])
