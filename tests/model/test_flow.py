import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import random, tensor
from torch import nn
from torch.testing import assert_close
from torchdiffeq import odeint

import torchassim as ta


def test_rk4_is_the_classical_rule():
    # One step of dx/dt = x^2 by hand. The 3/8 rule differs in the fourth decimal.
    k1 = 1
    k2 = (1 + 0.25 * k1) ** 2
    k3 = (1 + 0.25 * k2) ** 2
    k4 = (1 + 0.5 * k3) ** 2
    assert ta.Flow(torch.square, 0.5)(tensor([1.0])).item() == pytest.approx(
        1 + (k1 + 2 * k2 + 2 * k3 + k4) / 12, 1e-14
    )


@pytest.mark.parametrize("steps", range(1, 40, 3))
def test_rounding_never_changes_the_number_of_steps(steps):
    calls = []
    ta.Flow(lambda x: calls.append(1) or x, interval=steps * 0.01, step=0.01)(tensor([1.0]))
    assert len(calls) == 4 * steps


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_time_forcing_and_irregular_steps(method):
    flow = ta.Flow(lambda x, time, forcing: forcing * torch.cos(time) + 0 * x, 0.5, 0.02, method, rtol=1e-9)
    moved = flow(tensor([0.0]), elapsed=2.6, time=3.0, forcing=tensor(2.0))
    assert moved.item() == pytest.approx(2 * (math.sin(2.8) - math.sin(1.5)), abs=1e-7)


def test_noise_is_a_variance_per_unit_time():
    flow = ta.Flow(lambda x: -x, interval=0.6, step=0.005, noise=[1.0, 4.0])
    variance = flow(torch.zeros(20_000, 2, dtype=torch.float64), random=random()).var(0)
    assert_close(variance, tensor([1, 4]) * (1 - math.exp(-1.2)) / 2, rtol=4 * (2 / 20_000) ** 0.5 + 0.005, atol=0)


def test_the_adjoint_agrees_with_backpropagation_on_a_short_solve():
    gradients = []
    for options in {"step": 0.005}, {"method": "dopri5"}, {"method": "dopri5", "adjoint": True}:
        forcing = nn.Parameter(tensor(8.0))
        ta.Lorenz96(6, forcing, interval=0.1, **options)(random().normal((3, 6))).square().sum().backward()
        gradients.append(forcing.grad)
    assert_close(torch.stack(gradients), gradients[0].expand(3), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("system", "tendency"),
    [
        (
            ta.Lorenz63(step=0.001),
            lambda x: [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]],
        ),
        (ta.Lorenz96(7, interval=0.25, step=0.001), lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8),
    ],
)
def test_lorenz_systems_match_scipy(system, tendency):
    start = 3 * random().normal((system.default_sites().size,))
    expected = solve_ivp(lambda t, x: tendency(x), (0, 0.25), start.numpy(), rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(system(start), expected, atol=1e-7)


@pytest.mark.parametrize("method", ["dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun"])
def test_adaptive_steps_are_as_accurate_as_torchdiffeqs(method):
    def rate(x, time):
        return -2 * time * x**2

    # The solution is 1 / (1 / x0 + t^2), and its derivative in x0 is (x / x0)^2.
    start, options = tensor([[0.5], [3.0]]).requires_grad_(), {"method": method, "rtol": 1e-5, "atol": 1e-12}
    exact = 1 / (1 / start.detach() + 4)

    def errors(end):
        slope = torch.autograd.grad(end.sum(), start)[0]
        return torch.stack([(end.detach() / exact - 1).abs().max(), (slope * (start / exact) ** 2 - 1).abs().max()])

    theirs = errors(odeint(lambda time, x: rate(x, time), start, tensor([0, 2]), **options)[-1])
    assert (errors(ta.Flow(rate, 2.0, **options)(start)) < 2 * theirs + options["rtol"]).all()


def test_dopri5_holds_over_a_long_orbit_with_no_more_rates_than_torchdiffeq():
    calls, start = [], tensor([0.4, 0, 0, 2])  # Kepler's problem, with an eccentricity of 0.6 and a period of 2 pi

    def kepler(x):
        calls.append(1)
        return torch.cat([x[2:], -x[:2] / x[:2].norm() ** 3])

    theirs = odeint(lambda time, x: kepler(x), start, tensor([0, 10 * math.pi]))[-1]
    their_calls = len(calls)
    ours = ta.Flow(kepler, 10 * math.pi, method="dopri5", rtol=1e-7, atol=1e-9)(start)
    assert (ours - start).norm() < 1.1 * (theirs - start).norm() < 1e-3
    assert len(calls) - their_calls <= their_calls


def test_a_step_that_leaves_the_domain_is_tried_again_shorter():
    # The tank is nearly empty at the end, so a long step takes the root of a negative level.
    level = ta.Flow(lambda x: -x.sqrt(), 1.99, method="dopri5", rtol=1e-3)(tensor([1.0]))
    assert level.item() == pytest.approx((1 - 1.99 / 2) ** 2, abs=1e-4)
