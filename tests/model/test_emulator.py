"""A user's network as the dynamics: its dtype, mode, shapes, past states and device."""

import copy

import numpy as np
import pytest
import torch
from support import random, run
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchassim as ta

FIELD = ta.Field((6, 4), 2, periodic=True)
START = {"mean": 0, "covariance": ta.Diagonal(1)}
QUIET = {"progress": False}


class Spectral(nn.Module):
    """It has complex weights, a batch norm and dropout, and notes what it is given."""

    def __init__(self, history=1):
        super().__init__()
        self.weight = nn.Parameter(torch.full((2, 6, 3), 0.3 + 0.2j) / history)
        self.norm, self.dropout, self.seen = nn.BatchNorm2d(2 * history), nn.Dropout(0.2), []

    def forward(self, x):
        self.seen.append((x.dtype, tuple(x.shape), self.training))
        x = self.dropout(self.norm(x)).unflatten(1, (-1, 2)).sum(1)
        return torch.fft.irfft2(torch.fft.rfft2(x) * self.weight)


def model_of(network, history=1, chunk=None, **parts):
    parts = {"observation_error": ta.Diagonal(0.1), "initial": START, "model_error": ta.Diagonal(0.5)} | parts
    return ta.StateSpaceModel(ta.Emulator(network, FIELD, history, chunk), **parts)


def test_runs_leave_the_network_its_dtype_and_mode():
    network = Spectral().eval()
    before, enkf = copy.deepcopy(network.state_dict()), ta.Filter(model_of(network, chunk=4), 10)
    data = ta.simulate(enkf.model, 3, replicates=3)
    network.seen.clear()
    ta.assimilate(enkf, data, dtype="float32", **QUIET)
    assert (
        enkf.train().to(torch.float32).double()(enkf.initialize(), data.values[0, 0])[0].members.dtype == torch.float64
    )
    assert set(network.seen) == {(torch.float32, (rows, 2, 6, 4), False) for rows in (4, 2)}
    assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert ta.Emulator(network, FIELD).to(torch.float64).network.weight.dtype == torch.complex64


def test_it_is_the_network_in_any_chunks_with_the_oldest_state_first():
    network, past = Spectral(3).eval(), random().normal((2, 5, 3, 2, 6, 4))
    network.norm.weight.data = torch.arange(6.0)
    expected = network(past.flatten(0, 1).flatten(1, 2).float()).double().reshape(2, 5, 1, 2, 6, 4)
    for chunk in None, 3:
        found = ta.Emulator(network, FIELD, 3, chunk)(past.flip(2).flatten(2))
        assert_close(found, torch.cat([past[:, :, 1:], expected], 2).flip(2).flatten(2), rtol=1e-5, atol=1e-5)


def test_a_network_that_works_in_place_gets_each_runs_forcing_and_the_time():
    def network(x, forcing, time):
        return x.add_(forcing[:, :, None, None] * time)

    state, forcing = random().normal((3, 5, 48)), random(1).normal((3, 1, 2))
    expected = state + 2 * forcing.repeat_interleave(24, -1)
    assert_close(ta.Emulator(network, FIELD, chunk=4)(state, forcing=forcing, time=torch.tensor(2.0)), expected)
    assert_close(state, random().normal((3, 5, 48)))


def test_dropout_that_is_left_on_follows_the_seed_and_is_cautioned():
    network = Spectral()
    network.norm.eval()
    enkf, before = ta.Filter(model_of(network, model_error=None), 5).eval(), torch.get_rng_state()
    first, again = (run(enkf, torch.zeros(2, 48))[0].members for _ in range(2))
    assert torch.equal(first, again)
    assert torch.equal(before, torch.get_rng_state())
    assert network.seen[-1][2]
    assert ["network.dropout is in training mode" in text for text in enkf.model.cautions()] == [True]


class SecondOrder(nn.Module):
    """x_t = a x_{t-1} + b x_{t-2}, with the older state moved on by one cell."""

    def __init__(self, a=1.1, b=-0.5):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([a, b]))

    def forward(self, x):
        return self.weight[0] * x[:, 1:] + self.weight[1] * x[:, :1].roll(1, -1) * 0.5


LINE, Q = ta.Field(4, periodic=True), ta.Exponential(0.5, 1)
H = {
    "all": (None, np.eye(4)),
    "Selection": (ta.Selection([2, 0]), np.eye(4)[[2, 0]]),
    "Interpolation": (ta.Interpolation(ta.Line([3.5])), np.array([[0.5, 0, 0, 0.5]])),
    "MatrixOperator": (ta.MatrixOperator([[1, -1, 0, 2]], sites=LINE.at([1])), np.array([[1.0, -1, 0, 2]])),
    "function": (lambda x: x.flip(-1), np.eye(4)[::-1]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", H)
def test_past_states_are_analysed_as_in_the_exact_filter(kind):
    operator, rows = H[kind]
    emulator = ta.Emulator(SecondOrder().requires_grad_(False), LINE, history=2)
    model = ta.StateSpaceModel(emulator, ta.Diagonal(1), START, Q, operator)
    companion = np.block([[1.1 * np.eye(4), -0.25 * np.roll(np.eye(4), 1, 0)], [np.eye(4), np.zeros((4, 4))]])
    whole = ta.StateSpaceModel(
        ta.Linear(companion),
        ta.Diagonal(1),
        {"mean": 0, "covariance": ta.Full(np.kron(np.ones((2, 2)), np.eye(4)))},
        ta.Full(np.pad(Q.on(LINE)().dense(), (0, 4))),
        ta.MatrixOperator(np.pad(rows, ((0, 0), (0, 4)))),
    )
    values = ta.simulate(model, 5).values
    exact, exact_fit = run(ta.KalmanFilter(whole), values)
    sd = exact.covariance.diagonal().sqrt()
    for parts, members in ((), 2000), ((ta.LETKF(domain_size=3), ta.GaspariCohn(500)), 200):
        state, fit = run(ta.Filter(model, members, *parts), values, batch=4)
        error = 5 / (4 * members) ** 0.5 * 5**0.5  # five standard errors, gathered over five cycles
        assert ((state.mean.mean(0) - exact.mean) / sd).abs().max() < error
        assert (state.members.std(-2).mean(0) / sd - 1).abs().max() < error / 2
        assert parts or (fit.mean(-1) - exact_fit).abs().max() < error * len(rows)


def test_results_and_twins_concern_the_present():
    model = model_of(Spectral(2).eval(), 2, initial=ta.Climatology(3))
    data, enkf = ta.simulate(model, 4), ta.Filter(model, 8, ta.LETKF(), ta.GaspariCohn(1))
    assert data.truth.states.shape == data.values.shape == (4, 48)
    results = ta.assimilate(enkf, data, forecast=2, forecast_members=3, **QUIET).to_xarray()
    present = run(enkf, data.values)[0].mean[:48].detach()
    assert_close(
        torch.tensor(results["mean.channel1"].values[-1]).double(), FIELD.to_tensor(present)[1], atol=1e-5, rtol=0
    )
    assert results["rmse"].values[-1] == pytest.approx(float((present - data.truth.states[-1]).norm()) / 48**0.5, 1e-5)
    assert results["forecast_members.channel0"].shape == (2, 3, 6, 4)
    other = ta.simulate(model, 4, truth={"dynamics": ta.AR1(0.5)})
    assert other.truth.states.shape == (4, 48)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_training_moves_complex_weights_but_not_the_batch_norm(tmp_path):
    network, truth = Spectral(2).eval(), Spectral(2).eval()
    truth.weight.data *= 1.5
    enkf = ta.Filter(model_of(network, 2, 16, model_error=ta.Diagonal(ta.Trained(1.0))), 10, taper=ta.GaspariCohn(1))
    data = ta.simulate(model_of(truth, 2), 50)
    result = ta.train(enkf, data, tmp_path, epochs=2, window=5, burn_in=2, **QUIET)
    assert result.summary["validation_loss"][1] < result.summary["validation_loss"][0]
    assert network.weight.dtype == torch.complex64
    assert (network.weight != 0.15 + 0.1j).all()
    assert not network.norm.running_mean.any()
    assert {mode for *_, mode in network.seen} == {False}
    fresh = ta.Filter(model_of(Spectral(2).eval(), 2, model_error=ta.Diagonal(ta.Trained(1.0))), 10)
    ta.load_weights(fresh, tmp_path / "weights.pt")
    assert torch.equal(fresh.model.dynamics.network.weight, network.weight)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ta.Emulator(nn.Identity(), (6, 4)), "Field"),
        (lambda: ta.Emulator(nn.Identity(), FIELD, 2)(torch.zeros(3, 96)), r"\(3, 2, 6, 4\), but returned"),
        (lambda: ta.Emulator(nn.Identity(), FIELD, 2)(torch.zeros(3, 48)), "newest first"),
        (lambda: ta.Emulator(lambda x, elapsed: x, FIELD, 2), "one interval apart"),
        (lambda: ta.Emulator(nn.Conv2d(3, 2, 1), FIELD)(torch.zeros(5, 48)), r"float32 of shape \(5, 2, 6, 4\)"),
        (lambda: ta.Hybrid(ta.Emulator(Spectral(2), FIELD, 2)), "inside the Emulator"),
        (lambda: ta.Filter(model_of(Spectral(2), 2), 5, learners=[ta.OnlineEM()]), "history"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        attempt()


@pytest.mark.parametrize("emulated", [True, False])
def test_everything_follows_the_filter_to_its_device(emulated):
    own = ta.StateSpaceModel(ta.KuramotoSivashinsky(48, 22.0), ta.Diagonal(1), ta.Climatology(2), ta.Matern(1, 1, 1.5))
    model = model_of(Spectral(2).eval(), 2, 7, model_error=Q) if emulated else own
    enkf = ta.Filter(model, 5, ta.LETKF(), ta.GaspariCohn(1)).to("meta", torch.float32)
    with FakeTensorMode(allow_non_fake_inputs=True):
        state, _ = enkf(enkf.initialize(batch=2), torch.empty(2, 48, device="meta"))
    assert (state.members.device.type, state.members.dtype) == ("meta", torch.float32)


def test_a_tensor_that_stays_behind_is_named():
    class Relaxing(nn.Module):
        def __init__(self, cure):
            super().__init__()
            self.usual, self.cure = torch.ones(4), cure

        def forward(self, x):
            return x - (self.usual.to(x) if self.cure else self.usual)

    def advance(cure):
        return ta.Emulator(Relaxing(cure), ta.Field((4,)))(torch.empty(5, 4, device="meta"))

    with pytest.raises(RuntimeError, match=r"not on meta: Relaxing.usual\..*tensor.to\(state\)"):
        advance(cure=False)
    assert advance(cure=True).is_meta
