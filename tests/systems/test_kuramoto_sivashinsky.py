import numpy as np
import pytest
import torch
from scipy.fftpack import diff
from scipy.integrate import solve_ivp
from support import random
from torch.testing import assert_close

import torchassim as ta


def by_scipy(u, duration, length, advection=1.0, diffusion=1.0, hyperdiffusion=1.0):
    """The method of lines in physical space, with an adaptive implicit solver."""

    def rate(_, u):
        second, fourth = (diff(u, order, length) for order in (2, 4))
        return -advection * u * diff(u, 1, length) - diffusion * second - hyperdiffusion * fourth

    return torch.tensor(solve_ivp(rate, (0, duration), u.numpy(), "LSODA", rtol=1e-10, atol=1e-11).y[:, -1])


def on_the_attractor(dynamics, runs=()):
    state = random().normal((*runs, dynamics.size))
    for _ in range(dynamics.spin_up()):
        state = dynamics(state)
    return state


def test_the_default_step_is_near_scipys_solution():
    state = on_the_attractor(dynamics := ta.KuramotoSivashinsky())
    exact = by_scipy(state, 1, 32 * np.pi)
    assert (dynamics(state) - exact).norm() < 0.01 * (state - exact).norm()


@pytest.mark.parametrize("size", [64, 63])
def test_it_converges_to_scipys_solution_at_a_high_order(size):
    numbers = {"advection": 0.7, "diffusion": 1.2, "hyperdiffusion": 0.9}
    state = on_the_attractor(ta.KuramotoSivashinsky(size, 22.0, step=0.25, **numbers))
    # SciPy's derivatives ignore the shortest wave of an even grid, which therefore lacks its damping.
    exact = torch.fft.irfft(torch.fft.rfft(by_scipy(state, 1.5, 22.0, **numbers))[:32], size)
    coarse, fine = (
        (ta.KuramotoSivashinsky(size, 22.0, 2.0, step, **numbers)(state, elapsed=0.75) - exact).abs().max()
        for step in (0.025, 0.0125)
    )
    assert fine < min(1e-6, coarse / 8)


def test_gradients_in_the_state_and_the_coefficients():
    dynamics, names = ta.KuramotoSivashinsky(16, 4 * np.pi), ("advection", "diffusion", "hyperdiffusion")
    inputs = [random().normal((2, 16)), *torch.ones(3, dtype=torch.float64)]  # so that one wave is neutral

    def advance(state, *numbers):
        return torch.func.functional_call(dynamics, dict(zip(names, numbers, strict=True)), (state,))

    assert torch.autograd.gradcheck(advance, [each.clone().requires_grad_() for each in inputs])


def test_each_member_has_its_own_coefficient_in_either_precision():
    model = ta.StateSpaceModel(ta.KuramotoSivashinsky(diffusion=ta.Normal(1, 0.1)), ta.Diagonal(1), "climatology")
    states, values = on_the_attractor(ta.KuramotoSivashinsky(), (2,)), torch.tensor([0.9, 1.1], dtype=torch.float64)
    together = model.part("dynamics", {"dynamics.diffusion": values})(states)
    for state, value, found in zip(states, values, together, strict=True):
        assert_close(found, ta.KuramotoSivashinsky(diffusion=value)(state))
        assert_close(found.float(), ta.KuramotoSivashinsky(diffusion=value).float()(state.float()))


def test_a_grid_that_is_too_coarse_is_cautioned():
    assert not ta.KuramotoSivashinsky().cautions()
    assert "size of 96" in ta.KuramotoSivashinsky(64).cautions()[0]
