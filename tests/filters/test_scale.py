"""What scales never forms a square matrix, and what does not is refused before it tries."""

import pytest
import torch
from support import Crash, assert_identical, random, run
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchassim as ta
from torchassim._runtime import memory

BOTH = ["model_error", "observation_error"]
SIDE = 80
SIZE = SIDE**2
GRID = ta.Plane(torch.cartesian_prod(*[torch.arange(SIDE)] * 2))
TAPER = ta.GaspariCohn(1.2)


class NothingSquare(TorchDispatchMode):
    """Fails at any tensor as large as a matrix of the fewest observations used here by themselves."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for each in tree_leaves(result):
            assert not isinstance(each, torch.Tensor) or each.numel() < (SIZE // 3) ** 2, (function, each.shape)
        return result


def model(model_error=None, sites=GRID, observation_error=None, **parts):
    error = observation_error or ta.Diagonal(1.0)
    return ta.StateSpaceModel(ta.AR1(0.9), error, ta.Initial(0, ta.Diagonal(1)), model_error, sites=sites, **parts)


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2e8)


def test_the_watch_sees_a_square_matrix():
    with pytest.raises(AssertionError, match="2133, 2133"), NothingSquare():
        torch.empty(SIZE // 3, SIZE // 3)


@pytest.mark.parametrize(
    ("model_error", "learner", "thinned"),
    [
        (ta.Matern(1.0, 2.0, 1.5), None, False),
        (ta.LowRank(random().normal((SIZE, 2)), 0.5), ta.OnlineEM(["observation_error"]), False),
        (ta.Banded([1.0, 0.2]), ta.OnlineEM(BOTH, lag=2), True),
        (ta.Diagonal(1.0), ta.OnlineEM(BOTH, "smoother"), True),
    ],
    ids=["kernel", "low rank", "bands", "smoother"],
)
@pytest.mark.filterwarnings("ignore:The innovations")
def test_letkf_forms_nothing_square_from_set_up_to_results(model_error, learner, thinned):
    with NothingSquare():
        large = model(model_error, operator=ta.Selection(range(0, SIZE, 3)) if thinned else None)
        data = ta.simulate(large, 3)
        data.values[1, ::5] = torch.nan
        enkf = ta.Filter(large, 6, ta.LETKF(True, 2), TAPER, 1.02, [learner] if learner else [])
        assert ta.assimilate(enkf, data, progress=False).scores["rmse"] < 2


@pytest.mark.parametrize(
    ("analysis", "model_error"),
    [
        (ta.Stochastic(), None),
        (ta.Huber(), None),
        (ta.Stochastic(classical=True), ta.Exponential(1, 2)),
        (ta.ETKF(), ta.Exponential(1, 2)),
        (ta.SIR(jitter=1), ta.Diagonal(1)),
    ],
    ids=repr,
)
def test_low_rank_methods_are_not_refused(analysis, model_error):
    with NothingSquare():
        assert run(ta.Filter(model(model_error), 5, analysis), torch.zeros(1, SIZE))[1].isfinite()
        ta.Filter(model(model_error), 5, ta.Serial())


SCATTERED = ta.Plane(random().uniform((SIZE, 2)))
DENSE = {
    "Stochastic, Q": (lambda: ta.Filter(model(ta.Diagonal(1)), 5), "Stochastic with 6,400 variables.*LETKF"),
    "Stochastic, taper": (lambda: ta.Filter(model(), 5, taper=TAPER), "LETKF"),
    "Huber": (lambda: ta.Filter(model(), 5, ta.Huber(), TAPER), "Huber.*LETKF"),
    "Gibbs": (lambda: ta.Filter(model(), 5, ta.Gibbs()), "Gibbs.*LETKF"),
    "Serial": (lambda: ta.Filter(model(), 5, ta.SerialSquareRoot(), TAPER), "SerialSquareRoot.*LETKF"),
    "KalmanFilter": (lambda: ta.KalmanFilter(model()), "exact filter.*LETKF"),
    "KalmanSmoother": (lambda: ta.KalmanSmoother(model()), "exact filter.*LETKF"),
    "Smoother": (lambda: ta.Smoother(model(), 5, 1, taper=TAPER), "LETKF"),
    "BatchEM": (lambda: ta.BatchEM(model(ta.Diagonal(1))), "BatchEM.*OnlineEM"),
    "OnlineEM": (lambda: ta.Filter(model(ta.Diagonal(1)), 5, ta.ETKF(), learners=[ta.OnlineEM()]), "OnlineEM.*LETKF"),
    "scattered kernel": (lambda: model(ta.Exponential(1, 1), SCATTERED), "not on a regular grid.*FFT"),
    "long kernel": (lambda: ta.Exponential(1, 1e4).on(GRID)().draw((1, SIZE), random()), "shorter length"),
    "correlated R": (
        lambda: run(ta.Filter(model(observation_error=ta.Banded([1, 0.1])), 5, ta.ETKF()), torch.zeros(1, SIZE)),
        "Forming a covariance of 6,400 sites.*LETKF",
    ),
    "many runs": (
        lambda: ta.Filter(model(ta.Diagonal(1), ta.Line(300)), 2).initialize(batch=500),
        "in 500 runs.*LETKF",
    ),
    "many exact runs": (lambda: ta.KalmanFilter(model(sites=300)).initialize(batch=500), "in 500 runs"),
    "long record": (
        lambda: ta.assimilate(ta.BatchEM(model(ta.Diagonal(1), 100)), torch.zeros(2000, 100), progress=False),
        "all 2,000 cycles.*lag",
    ),
}


@pytest.mark.parametrize("name", DENSE)
def test_a_dense_method_refuses_before_it_allocates_and_names_one_that_scales(name):
    build, message = DENSE[name]
    with pytest.raises(MemoryError, match=message), NothingSquare():
        build()


def test_a_full_covariance_is_refused_before_it_is_factorised():
    with pytest.raises(MemoryError, match=r"Full covariance of 2,300 sites.*Banded"):
        ta.Full(torch.eye(2300, dtype=torch.float64))


def learning_filter():
    ring = ta.StateSpaceModel(ta.Lorenz96(2100), ta.Diagonal(1.0), ta.Climatology(2), ta.Banded([0.3, 0.1]))
    return ta.Filter(ring, 6, ta.LETKF(domain_size=2), ta.GaspariCohn(3), learners=[ta.OnlineEM(BOTH)])


@pytest.mark.filterwarnings("ignore:The innovations")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_local_learning_resumes_bit_for_bit(dtype, tmp_path):
    values, options = random().normal((4, 2100)), {"dtype": dtype, "checkpoint_every": 2, "progress": False}
    with pytest.raises(ZeroDivisionError):
        ta.assimilate(learning_filter(), values, tmp_path, callbacks=[Crash(3)], **options)
    resumed = ta.assimilate(learning_filter(), values, tmp_path, **options)
    assert resumed.resumed_from_cycle == 2
    assert_identical(resumed.state, ta.assimilate(learning_filter(), values, **options).state)
