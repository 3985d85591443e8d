import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import positive_definite, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta


def constant(value):
    return ta.LocalNetwork(start=value)


def test_a_constant_tendency_is_extra_forcing_and_a_correction_is_added():
    physics, state = ta.Lorenz96(5, 6), random().normal((3, 5))
    hybrid = ta.Hybrid(physics, constant(2))
    assert_close(hybrid(state), ta.Lorenz96(5, 8)(state))
    assert_close(hybrid.physics_alone()(state), physics(state))
    assert_close(ta.Hybrid(physics, constant(2), "correction")(state, elapsed=0.5), physics(state, elapsed=0.5) + 1)


def test_the_spread_network_sets_each_members_noise():
    state = tensor([0, 1]).expand(20_000, 2)
    moved = ta.Hybrid(ta.AR1(1), spread=torch.nn.Identity())(state, random=random())
    assert_close((moved - state).std(0), state[0].exp(), rtol=4 / 200, atol=0)


def test_the_local_network_sees_only_its_neighbours():
    network = ta.LocalNetwork(radius=1)
    network.weights[-1].data.fill_(1)
    assert (torch.func.jacrev(network)(random().normal((6,)))[0] != 0).tolist() == [
        True,
        True,
        False,
        False,
        False,
        True,
    ]


def test_the_adjoint_reaches_the_network():
    gradients = []
    for options in {"step": 0.01}, {"method": "dopri5", "adjoint": True}:
        network = constant(1)
        ta.Hybrid(ta.Lorenz96(5, **options), network)(random().normal((3, 5))).square().sum().backward()
        gradients.append(network.weights[-1].grad)
    assert_close(*gradients, rtol=1e-4, atol=1e-6)


@given(st.integers(0, 1000))
def test_trained_numbers_start_at_their_value_and_stay_valid(seed):
    matrix = positive_definite(3)
    model = transect(
        3,
        model_error=ta.Full(ta.Trained(matrix)),
        observation_error=ta.PoweredExponential(*map(ta.Trained, (2, 1, 1.5))),
    )
    enkf = ta.Filter(
        model, 4, taper=ta.Wendland(ta.Trained(2)), inflation=[ta.Trained(1.1), ta.RelaxToPriorSpread(ta.Trained(0.5))]
    )
    assert_close(model.model_error().dense(), matrix)
    assert model.observation_error.power.item() == pytest.approx(1.5)
    for parameter in enkf.parameters():
        parameter.data += 2 * random(seed).normal(parameter.shape)
    run(enkf, tensor([[1, 2, 3], [3, 2, 1]]))[1].backward()
    assert len([each for each in enkf.parameters() if each.grad.isfinite().all()]) == 7


@pytest.mark.parametrize("members", [3, 8])
@pytest.mark.parametrize(
    "analysis", [ta.Stochastic(), ta.Huber(1), ta.Serial(), ta.SerialSquareRoot(), ta.ETKF(), ta.LETKF()], ids=repr
)
def test_gradcheck_of_a_network_through_several_cycles(analysis, members):
    values, network = with_gaps(ta.simulate(transect(), 4).values), ta.LocalNetwork(width=2)
    model = transect(dynamics=ta.Hybrid(ta.Lorenz96(5), network))
    enkf = ta.Filter(model, members, analysis, ta.Wendland(1) if isinstance(analysis, ta.LETKF) else None)
    # gradcheck perturbs its input in place, and this one is the network's own.
    assert torch.autograd.gradcheck(lambda _: run(enkf, values)[1], network.weights[-1])


def gradient(filter, values, runs):
    """Of the log-likelihood, for each of some independent runs."""
    found = []
    for seed in range(runs):
        found.append(torch.stack(torch.autograd.grad(run(filter, values, seed)[1], list(filter.model.parameters()))))
    return torch.stack(found)


@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.ETKF()], ids=repr)
@pytest.mark.parametrize("observations", [4, 400], ids=["more members", "fewer members"])
def test_the_ensemble_gradient_converges_to_the_exact_one(analysis, observations):
    # Without Q or a taper, 400 observations of 4 components are handled in ensemble space.
    operator = ta.MatrixOperator(random().normal((observations, 4)) / (observations / 4) ** 0.5)
    parts = {
        "dynamics": ta.Transect(4, ta.Trained(0.3)),
        "observation_error": ta.Diagonal(ta.Trained(0.7)),
        "operator": operator,
    }
    model = transect(4, model_error=None if observations > 4 else ta.Diagonal(ta.Trained(1)), **parts)
    values = with_gaps(ta.simulate(model, 4).values)
    exact = gradient(ta.KalmanFilter(model), values, 1)
    small, large = (gradient(ta.Filter(model, members, analysis), values, 12) - exact for members in (8, 300))
    assert large.square().mean().sqrt() < 0.3 * small.square().mean().sqrt()
    assert (large.mean(0).abs() < 4.5 * large.std(0) / 12**0.5).all()
