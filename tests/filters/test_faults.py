"""Faults name their cycle and cause, and repairs are counted."""

import pytest
import torch
from support import random, run, tensor, transect
from torch.testing import assert_close

import torchassim as ta
from torchassim.cycle.mending import failed_members, replace_members

VALUES = ta.simulate(transect(), 6).values


def exploding(members, size):
    """Dynamics under which the first `members` become `size` in the third cycle."""

    def dynamics(x, time):
        x[..., : members * int(time == 2), :] = size
        return 0.9 * x

    return transect(dynamics=dynamics, sites=ta.Line(5))


@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.ETKF(), ta.Serial()], ids=lambda each: type(each).__name__)
def test_members_without_spread_are_refused(analysis):
    model = transect(model_error=None, initial={"mean": 1, "covariance": ta.Diagonal(0)})
    with pytest.raises(ta.FilterError, match="Cycle 1: the members are identical"):
        run(ta.Filter(model, 8, analysis), VALUES)


def test_a_conserved_sum_is_not_taken_for_a_lack_of_spread():
    enkf = ta.Filter(transect(dynamics=ta.AR1(1), sites=2, model_error=None), 2)
    state = enkf.initialize()._replace(members=tensor([[1, -1], [-1, 1]]))
    assert enkf(state, [0, 0])[0].members.std(0).min() > 0


@pytest.mark.parametrize("size", [torch.nan, torch.inf, 1e30])
def test_failed_members_are_replaced_on_request_and_reported(size):
    with pytest.warns(UserWarning, match="3 members blew up and were replaced"):
        result = ta.assimilate(ta.Filter(exploding(3, size), 20, replace_failed=True), VALUES, progress=False)
    assert result.to_xarray()["replaced_members"].values.tolist() == [0, 0, 3, 3, 3, 3]
    assert result.state.members.abs().max() < 20


@pytest.mark.parametrize(("members", "replace"), [(1, False), (10, True)])
def test_otherwise_failed_members_stop_the_run(members, replace):
    with pytest.raises(ta.FilterError, match=f"Cycle 3: {members if replace else ''}.* blew up"):
        run(ta.Filter(exploding(members, torch.nan), 20, replace_failed=replace), VALUES)


def test_replacements_follow_the_healthy_members_distribution():
    healthy, count = random().normal((6, 2)) @ tensor([[1, 0.8], [0, 0.5]]) + 5, 20_000
    members = torch.cat([healthy, torch.full((1, 2), torch.nan)]).expand(count, -1, -1)
    failed = failed_members(members)
    mended = replace_members(members, failed, random(1))
    assert failed.sum(0).tolist() == [0] * 6 + [count]
    assert torch.equal(mended[0, :6], healthy)
    variance = healthy.var(0).max()
    assert_close(mended[:, 6].mean(0), healthy.mean(0), rtol=0, atol=4 * (variance / count) ** 0.5)
    assert_close(mended[:, 6].T.cov(), healthy.T.cov(), rtol=0, atol=4 * variance * (2 / count) ** 0.5)


def test_jitter_is_counted_only_where_it_matters():
    singular = transect(model_error=ta.Full(torch.ones(5, 5)))
    with pytest.warns(UserWarning, match="In 6 cycles Q or R was singular"):
        ta.assimilate(ta.Filter(singular, 20), VALUES, progress=False)
    assert run(ta.Filter(transect(), 20), VALUES)[0].memory["jittered_cycles"] == 0


def test_an_error_in_the_dynamics_names_its_cycle():
    model = transect(dynamics=lambda x, time: x[..., : 5 - int(time == 3)], sites=ta.Line(5))
    with pytest.raises(ValueError, match=r"(?s)must keep the shape.*in cycle 4"):
        run(ta.Filter(model, 8), VALUES)


def test_an_error_sd_acts_as_that_cycles_variance():
    sd = tensor([1, 2, 0.5, 3, 1])
    for build in ta.KalmanFilter, lambda model: ta.Filter(model, 10), lambda model: ta.Filter(model, 10, ta.ETKF()):
        scaled, stated = build(transect()), build(transect(observation_error=ta.Diagonal(0.7 * sd**2)))
        found, expected = scaled(scaled.initialize(), VALUES[0], error_sd=sd), stated(stated.initialize(), VALUES[0])
        assert_close((found[0].ensemble, found[1].log_likelihood), (expected[0].ensemble, expected[1].log_likelihood))
        with pytest.raises(ValueError, match="Cycle 1: every reading needs a positive"):
            scaled(scaled.initialize(), VALUES[0], error_sd=sd - 1)
