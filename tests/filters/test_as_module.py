"""A filter behaves as other modules do under conversion, gradients, functional calls and loaded weights."""

import copy

import pytest
import torch
from support import random, run
from torch import nn
from torch.func import functional_call

import torchassim as ta

READINGS = 3 + random(2).normal((4, 2, 6))


def hybrid(initial=None, **options):
    torch.manual_seed(0)
    dynamics = ta.Hybrid(ta.Lorenz96(6), nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 6)))
    initial = initial or ta.Initial(3.0, ta.Diagonal(1.0))
    return ta.Filter(ta.StateSpaceModel(dynamics, ta.Diagonal(1), initial, ta.Diagonal(0.2)), 10, **options)


def gradient(enkf, state):
    total = 0
    for y in READINGS:
        state, step = enkf(state, y)
        total = total + step.log_likelihood.sum()
    return torch.cat([each.flatten() for each in torch.autograd.grad(total, list(enkf.parameters()))])


class Advection(nn.Module):
    def __init__(self):
        super().__init__()
        self.spectrum = nn.Parameter(torch.fft.rfft(torch.eye(6)[2]))

    def forward(self, x):
        return torch.fft.irfft(self.spectrum * torch.fft.rfft(x))


@pytest.mark.parametrize(("real", "wide"), [(torch.float64, torch.complex128), (torch.float32, torch.complex64)])
def test_complex_weights_keep_their_imaginary_part(real, wide):
    model = ta.StateSpaceModel(Advection(), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), sites=6)
    enkf = ta.Filter(model, 5).to(real)
    assert model.dynamics.spectrum.dtype == wide
    state = enkf.initialize()
    torch.testing.assert_close(enkf(state, READINGS[0, 0])[1].forecast, state.members.roll(2, -1), atol=1e-5, rtol=0)


def test_no_gradient_passes_through_a_chaotic_spin_up():
    enkf = hybrid("climatology")
    found = gradient(enkf, enkf.initialize(batch=2))
    assert torch.equal(found, gradient(enkf, enkf.initialize(batch=2).detach()))
    assert found.norm() < 1e4


def test_the_gradient_does_pass_through_a_linear_spin_up():
    a = nn.Parameter(torch.tensor(0.6, dtype=torch.float64))
    model = ta.StateSpaceModel(ta.AR1(a), ta.Diagonal(1), "climatology", ta.Diagonal(1), sites=1)
    (slope,) = torch.autograd.grad(ta.Filter(model, 5000).initialize().members.var(), a)
    assert float(slope) == pytest.approx(2 * 0.6 / (1 - 0.6**2) ** 2, rel=0.1)


def test_a_functional_call_uses_the_given_weights_and_leaves_the_filters_own():
    enkf = hybrid()
    before, other, state = copy.deepcopy(enkf.state_dict()), copy.deepcopy(enkf), enkf.initialize(batch=2)
    with torch.no_grad():
        for weight in other.parameters():
            weight += 0.3
    found = functional_call(enkf, dict(other.named_parameters()), (state, READINGS[0]))[0]
    assert torch.equal(found.members, other(state, READINGS[0])[0].members)
    torch.testing.assert_close(enkf.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("learners", [[], [ta.OnlineEM()]], ids=["alone", "OnlineEM"])
def test_local_domains_follow_a_loaded_half_width(learners):
    model = ta.StateSpaceModel(ta.AR1(0.8), ta.Diagonal(1), "climatology", ta.Diagonal(1), sites=ta.Ring(60))
    wide, narrow = (ta.Filter(model, 8, ta.LETKF(), ta.GaspariCohn(ta.Trained(h)), None, learners) for h in (7.0, 1.0))
    narrow.load_state_dict(wide.state_dict())
    values = random().normal((3, 60))
    torch.testing.assert_close(run(narrow, values)[0].members, run(wide, values)[0].members)


def test_a_replaced_member_has_no_part_in_the_gradient():
    enkf = hybrid(replace_failed=True)
    states = [enkf.initialize(batch=2).detach() for _ in range(2)]
    states[0].members[1, 3] *= 1e80
    states[1].members[1, 3] *= 1e30
    found = [gradient(enkf, state) for state in states]
    assert found[0].isfinite().all()
    torch.testing.assert_close(*found)


@pytest.mark.slow
def test_an_adaptive_solver_loses_only_the_member_that_blows_up():
    flow = ta.Flow(lambda x: x**2, 1.0, method="dopri5")
    model = ta.StateSpaceModel(flow, ta.Diagonal(1), ta.Initial(0, ta.Diagonal(0.01)), sites=1)
    enkf = ta.Filter(model, 12, replace_failed=True)
    state = enkf.initialize()
    state.members[0] = 3.0
    after, step = enkf(state, [0.0])
    assert after.memory["replaced_members"] == 1
    torch.testing.assert_close(step.forecast[1:], state.members[1:] / (1 - state.members[1:]), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("form", ["tendency", "correction"])
def test_a_hybrids_network_gets_the_keywords_that_it_declares(form):
    class Network(nn.Module):
        def forward(self, x, forcing=None):
            return 0 * x + (0 if forcing is None else forcing)

    dynamics = ta.Hybrid(ta.Flow(lambda x: 0 * x, 1.0), Network(), form)
    enkf = ta.Filter(ta.StateSpaceModel(dynamics, ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), sites=2), 5)
    state = enkf.initialize()
    torch.testing.assert_close(enkf(state, [0, 0], forcing=7.0)[1].forecast, state.members + 7)
