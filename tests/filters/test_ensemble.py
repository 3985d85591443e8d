import numpy as np
import pytest
import torch
from support import assert_identical, positive_definite, random, run, tensor, transect, with_gaps
from torch import nn
from torch.testing import assert_close

import torchassim as ta


@pytest.mark.parametrize(
    "changes",
    [{}, {"operator": ta.MatrixOperator(random().normal((3, 5))), "observation_error": ta.Full(positive_definite(3))}],
    ids=["diagonal", "correlated"],
)
def test_the_ensemble_converges_to_the_exact_filter_at_the_monte_carlo_rate(changes):
    model, runs = transect(**changes), 24
    values = with_gaps(ta.simulate(model, 8).values)
    exact, exact_log_likelihood = run(ta.KalmanFilter(model), values)
    errors = {}
    for members in 50, 5000:
        state, log_likelihood = run(ta.Filter(model, members), values, batch=runs)
        covariance = torch.stack([each.T.cov() for each in state.members])
        errors[members] = state.mean - exact.mean, covariance - exact.covariance, log_likelihood - exact_log_likelihood
    for small, large in zip(*errors.values(), strict=True):
        # A hundred times the members give a tenth of the error, and what is left has no detectable bias.
        assert large.square().mean().sqrt() < 0.2 * small.square().mean().sqrt()
        assert (large.mean(0).abs() < 4.5 * large.std(0) / runs**0.5).all()


def test_prediction_at_missing_sites_converges_to_the_exact_one():
    model, y = transect(3, observation_error=ta.Full(positive_definite(3))), tensor([2.0, torch.nan, -1.0])
    filters = ta.KalmanFilter(model), ta.Filter(model, 40_000)
    exact, found = (each.predictive(each(each.initialize(), y)[0], y) for each in filters)
    assert abs(found.mean[1] - exact.mean[1]) < 5 * exact.sd[1] / 200
    assert found.sd[1] / exact.sd[1] == pytest.approx(1, abs=5 / 280)


def test_lorenz96_reaches_the_benchmark_rmse():
    model = ta.StateSpaceModel(ta.Lorenz96(), ta.Diagonal(1), {"near_truth": 0.001})
    data = ta.simulate(model, 1200, replicates=4)
    result = ta.assimilate(ta.Filter(model, 40, inflation=1.06), data, burn_in=200, scores=["rmse"], progress=False)
    assert result.scores["rmse"] == pytest.approx(0.22, abs=0.015)


def test_runs_in_a_batch_do_not_affect_each_other():
    enkf, values = ta.Filter(transect(), 10), ta.simulate(transect(), 4, replicates=2).values
    changed = values.clone()
    changed[:, 1] = with_gaps(values[:, 1] + 3)
    assert_close(run(enkf, values)[0].members[0], run(enkf, changed)[0].members[0])


def test_a_cycle_without_observations_is_a_forecast():
    enkf = ta.Filter(transect(model_error=None), 4)
    start = enkf.initialize()
    state, step = enkf(start, [torch.nan] * 5)
    assert_close(state.members, ta.Transect(5)(start.members))
    assert step.log_likelihood == 0


def test_a_cycle_is_pure_and_ignores_global_state():
    enkf = ta.Filter(transect(model_error=ta.Diagonal(ta.Gamma(2, 1))), 6, learners=[ta.Laplace()])
    before, start = torch.get_rng_state(), enkf.initialize(3)
    assert_identical(enkf(start, [1.0] * 5), enkf(start, [1.0] * 5))
    assert_identical(start, enkf.initialize(3))
    assert not torch.equal(start.members, enkf.initialize(4).members)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("members", [3, 8])
def test_gradients_through_several_cycles(members):
    values = with_gaps(ta.simulate(transect(), 4).values)

    def log_likelihood(forcing, variance, inflation):
        model = transect(dynamics=ta.Lorenz96(5, forcing), model_error=None, observation_error=ta.Diagonal(variance))
        return run(ta.Filter(model, members, inflation=inflation), values)[1]

    assert torch.autograd.gradcheck(log_likelihood, tuple(tensor(v).requires_grad_() for v in (8.0, 0.7, 1.1)))


def test_parameters_and_networks_get_gradients_beside_a_learner():
    variance, network = nn.Parameter(torch.tensor(1.0)), nn.Linear(5, 5)
    errors = {"model_error": ta.Diagonal(variance), "observation_error": ta.Diagonal(ta.Gamma(2, 2))}
    enkf = ta.Filter(transect(dynamics=network, sites=5, **errors), 6, learners=[ta.Laplace()])
    run(enkf, ta.simulate(transect(), 3).values)[1].backward()
    assert set(enkf.parameters()) == {variance, network.weight, network.bias}
    assert all(parameter.grad.abs().sum() > 0 for parameter in enkf.parameters())


def test_numpy_dynamics_match_torch_even_when_they_work_in_place():
    values = ta.simulate(transect(), 4).values
    ends = [
        run(ta.Filter(transect(dynamics=dynamics, sites=ta.Line(5)), 6), values)[0].members
        for dynamics in (ta.FromNumPy(lambda x: np.sin(x, out=x)), torch.sin)
    ]
    assert_close(*ends)


def test_dynamics_and_operators_receive_the_time():
    seen = []
    model = transect(
        dynamics=lambda x, time, elapsed, forcing: seen.append((float(time), elapsed, float(forcing))) or x,
        operator=lambda x, time: x + 100 * time,
        model_error=None,
        sites=1,
        initial={"mean": 0, "covariance": ta.Diagonal(1e-20)},
    )
    data = ta.Observations([0, 0, 0], times=[1, 1.5, 4], interval=1, forcing=[7, 8, 9])
    result = ta.assimilate(ta.Filter(model, 3), data, progress=False)
    assert seen == [(0, 1, 7), (1, 0.5, 8), (1.5, 2.5, 9)]
    np.testing.assert_allclose(result.to_xarray()["innovation"][:, 0], [-100, -150, -400])


@pytest.mark.parametrize(
    ("changes", "y", "message"),
    [
        ({}, [0, 0, torch.inf, 0, 0], "Cycle 1: observation 2 is infinite"),
        ({"dynamics": lambda x: x / 0, "sites": ta.Line(5)}, [0] * 5, "Cycle 1: 4 of 4 members blew up"),
        ({"dynamics": lambda x: x / 0, "sites": ta.Line(5)}, [torch.nan] * 5, "blew up"),
        ({"dynamics": ta.Lorenz96(5, 1e300, method="dopri5")}, [0] * 5, "blew up"),
        ({"model_error": None, "observation_error": ta.Diagonal(0)}, [0] * 5, "observation error is above zero"),
    ],
)
def test_a_failed_cycle_names_its_cause(changes, y, message):
    enkf = ta.Filter(transect(**changes), 4)
    with pytest.raises(ta.FilterError, match=message):
        enkf(enkf.initialize(), y)


def test_misuse_is_named():
    enkf = ta.Filter(transect(), 4)
    with pytest.raises(ValueError, match=r"y has shape \(1,\)"):
        enkf(enkf.initialize(), [1.0])
    with pytest.raises(ValueError, match="can only advance by one"):
        enkf(enkf.initialize(), [1.0] * 5, elapsed=0.5)
    with pytest.raises(ValueError, match="true start"):
        ta.Filter(transect(initial={"near_truth": 1}), 4).initialize()
    with pytest.raises(ValueError, match="at least 2"):
        ta.Filter(transect(), 1)


@pytest.mark.parametrize("place", ["dynamics", "tendency", "operator"])
def test_functions_that_work_in_place_corrupt_nothing(place):
    def means(function):
        part = {"dynamics": ta.Flow(function, 0.1)} if place == "tendency" else {place: function}
        enkf = ta.Filter(transect(sites=ta.Line(5), **part), 6)
        return ta.assimilate(enkf, ta.simulate(transect(), 4), progress=False).to_xarray()["mean"]

    np.testing.assert_array_equal(means(lambda x: x.mul_(0.5)), means(lambda x: x * 0.5))


def test_the_gradient_beside_a_learner_is_that_of_the_evidence():
    def evidence(variance):
        errors = {"model_error": ta.Diagonal(variance), "observation_error": ta.Diagonal(ta.Gamma(2, 2))}
        return run(ta.Filter(transect(**errors), 1000, learners=[ta.Grid(shared=True)]), tensor([[5, -4, 6, 0, 3]]))[1]

    variance = tensor(1.0).requires_grad_()
    evidence(variance).backward()
    assert variance.grad.item() == pytest.approx((evidence(1.01) - evidence(0.99)).item() / 0.02, rel=0.05)


def test_a_forcing_per_run_reaches_that_runs_members():
    model = transect(2, dynamics=lambda x, forcing: 0 * x + forcing, sites=2, model_error=None)
    enkf, forcing = ta.Filter(model, 3), tensor([[1, 2], [3, 4], [5, 6]])
    assert_close(enkf(enkf.initialize(batch=3), [torch.nan] * 2, forcing=forcing)[0].mean, forcing)
    with pytest.raises(ValueError, match="forcing must be"):
        enkf(enkf.initialize(), [torch.nan] * 2, forcing=forcing)


def test_converting_a_changed_copy_leaves_the_original_model_alone():
    model = transect()
    model.given({"dynamics.upper": 0.1}).float()
    assert {each.dtype for each in model.buffers() if each.is_floating_point()} == {torch.float64}
