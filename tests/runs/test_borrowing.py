"""A job gives the caller's filter back as it found it."""

import signal
from contextlib import nullcontext

import pytest
import torch
from pytorch_lightning import Callback
from support import Crash, assert_identical, run, transect
from torch import nn

import torchassim as ta

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_results_on_disk")]
VALUES = ta.simulate(transect(), 20).values
SHORT = {"epochs": 1, "window": 6, "burn_in": 1, "progress": False}


class Network(nn.Module):
    """It has a frozen layer, running statistics, a constant and a cache."""

    def __init__(self):
        super().__init__()
        self.free, self.frozen = (nn.Parameter(torch.full((5,), 0.1, dtype=torch.float64)) for _ in range(2))
        self.frozen.requires_grad = False
        self.norm = nn.BatchNorm1d(5)
        self.register_buffer("scale", torch.tensor(0.3, dtype=torch.float64))
        self.cache = {}

    def forward(self, x):
        scale = self.cache.setdefault("scale", self.scale / 3)
        return scale * (self.free + self.frozen) * self.norm(x.reshape(-1, 5)).reshape(x.shape)


def hybrid(network):
    dynamics = ta.Hybrid(ta.AR1(0.3, 0.1), network, "correction")
    return ta.Filter(transect(dynamics=dynamics, sites=ta.Line(5)), 6, taper=ta.GaspariCohn(2.1), inflation=1.1)


def condition(filter):
    tensors = dict(filter.named_parameters()) | dict(filter.named_buffers())
    found = {
        name: (id(each), each.dtype, each.tolist(), each.requires_grad, id(each.grad)) for name, each in tensors.items()
    }
    return found | {"modes": [module.training for module in filter.modules()]}


class Terminate(Callback):
    def on_train_batch_start(self, *args):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize(
    ("callbacks", "ending"), [([], None), ([Crash(1)], ZeroDivisionError), ([Terminate()], SystemExit)]
)
def test_a_run_in_float32_leaves_no_trace(callbacks, ending):
    filter = hybrid(network := Network())
    network.norm.eval()
    network.free.grad = torch.full_like(network.free, 0.7)
    before = condition(filter)
    with pytest.raises(ending) if ending else nullcontext():
        result = ta.assimilate(filter, VALUES, dtype="float32", forecast=1, progress=False, callbacks=callbacks)
        assert result.state.members.dtype == torch.float32
    assert condition(filter) == before
    assert network.free.grad.tolist() == 5 * [0.7]
    assert_identical(run(filter.eval(), VALUES[:3]), run(hybrid(Network()).eval(), VALUES[:3]))


@pytest.mark.parametrize(
    "build",
    [
        lambda model: ta.Filter(model, 6, learners=[ta.Grid(points=5)]),
        lambda model: ta.GibbsSmoother(model, 12, iterations=2, chains=2),
    ],
)
def test_other_filters_on_the_model_are_untouched(build):
    def model():
        return transect(observation_error=ta.Diagonal(ta.Gamma(2.1, 1.1)))

    shared, fixed = model(), {"observation_error.variance": 0.7}
    ta.assimilate(build(shared), VALUES[:3], dtype="float32", progress=False)
    assert [each.tolist() for each in shared.buffers()] == [each.tolist() for each in model().buffers()]
    assert_identical(*(run(ta.KalmanFilter(each.given(fixed)), VALUES[:3]) for each in (shared, model())))


def test_complex_weights_keep_their_imaginary_part():
    seen = []

    class Shift(nn.Module):
        def forward(self, x):
            seen.append(self.phase.detach().clone())
            return torch.fft.irfft(self.phase * torch.fft.rfft(x), 5)

    filter = ta.Filter(transect(dynamics=(shift := Shift()), sites=ta.Line(5)), 6)
    phase = torch.exp(-2j * torch.pi * torch.fft.rfftfreq(5, dtype=torch.float64))
    shift.phase = nn.Parameter(phase.clone())
    ta.assimilate(filter, VALUES[:2], dtype="float32", progress=False)
    assert_identical((seen[-1], shift.phase.data), (phase.to(torch.complex64), phase))


def test_a_buffer_that_the_dynamics_write_to_is_put_back_after_resuming_too(tmp_path):
    class Warming(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("heat", torch.zeros(()))

        def forward(self, x):
            return 0.5 * x + self.heat.add_(0.1)

    filter = ta.Filter(transect(dynamics=Warming(), sites=ta.Line(5)), 6)
    ta.assimilate(filter, VALUES[:2], tmp_path, progress=False)
    resumed, whole = (ta.assimilate(filter, VALUES[:4], out, progress=False) for out in (tmp_path, None))
    assert filter.model.dynamics.heat == 0
    assert_identical(resumed.state, whole.state)


def test_training_changes_only_what_it_trains():
    filter = hybrid(network := Network())
    before = condition(filter)
    result = ta.train(filter, VALUES, **SHORT)
    changed = {name.rpartition("correction.")[2] for name, now in condition(filter).items() if now != before[name]}
    statistics = {"norm.running_mean", "norm.running_var", "norm.num_batches_tracked"}
    assert changed == {"free", "norm.weight", "norm.bias", *statistics}
    assert (network.free.dtype, network.free.grad) == (torch.float64, None)
    assert run(result.baseline, VALUES[:2])[0].members.dtype == result.test.state.members.dtype


def test_a_failed_training_changes_nothing():
    before = condition(filter := hybrid(Network()))
    with pytest.raises(ZeroDivisionError):
        ta.train(filter, VALUES, **SHORT, callbacks=[Crash(2)])
    assert condition(filter) == before


def test_a_refused_training_loads_no_weights(tmp_path):
    ta.train(hybrid(Network()), VALUES, tmp_path, **SHORT | {"epochs": 2})
    before = condition(filter := hybrid(Network()))
    with pytest.raises(ValueError, match="holds 2 epochs"):
        ta.train(filter, VALUES, tmp_path, **SHORT)
    assert condition(filter) == before
