"""A part of each kind, written with nothing but `torchassim.extend`, works beside the built-in ones."""

import io

import numpy as np
import pytest
import torch
from support import Crash, assert_identical, run, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta
from torchassim import extend
from torchassim.smoothers.ensemble import FixedLag

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VALUES = with_gaps(ta.simulate(transect(), 8, replicates=2).values)


class Exchangeable(extend.Covariance):
    def __init__(self, own, common):
        super().__init__()
        self.add_number("own", own, extend.POSITIVE)
        self.add_number("common", common, extend.NON_NEGATIVE)

    def build(self, size):
        return extend.DenseMatrix(self.own[..., None] * torch.eye(size).to(self.own) + self.common[..., None])


class Cauchy(extend.Kernel):
    def correlation(self, distance):
        return 1 / (1 + (distance / self.length) ** 2)


class Differences(extend.Operator):
    def on(self, state_sites):
        placed = Differences()
        placed.sites = ta.Sites(state_sites.size - 1)
        return placed

    def forward(self, state):
        return state.diff()

    def tangent(self, state):
        return extend.Tangent(matrix=torch.eye(state.shape[-1]).to(state).diff().T)


class Triangle(extend.Taper):
    def profile(self, r):
        return 1 - r / 2


class Stretch(extend.Inflation):
    def forward(self, members, memory, random):
        return members + 0.25 * (members - members.mean(-2, keepdim=True))


class OneStepBack(extend.Smoothing):
    lag = 1

    def keep(self, before, after, step):
        return {"members": after.past[..., : after.members.shape[-1]]}

    def forward(self, filter, passed):
        members = torch.cat([passed.kept["members"][1:], passed.last.members[None]])
        return extend.Smoothed(members.mean(-2), members.std(-2))


def exact(**parts):
    state, log_likelihood = run(ta.KalmanFilter(transect(**parts)), VALUES[..., : transect(**parts).observation_size])
    return state.mean, state.covariance, log_likelihood


def test_a_covariance():
    assert_close(exact(model_error=Exchangeable(2, 0.5)), exact(model_error=ta.Full(2 * np.eye(5) + 0.5)))


def test_a_kernel():
    matrix = 2 / (1 + (np.subtract.outer(range(5), range(5)) / 1.5) ** 2)
    assert_close(exact(observation_error=Cauchy(2, 1.5)), exact(observation_error=ta.Full(matrix)))


def test_an_operator():
    assert_close(exact(operator=Differences()), exact(operator=ta.MatrixOperator(np.diff(np.eye(5), axis=0))))


def test_a_taper():
    enkf = ta.Filter(transect(model_error=None), 6, taper=Triangle(1.5))
    state, step = enkf(enkf.initialize(), y := torch.ones(5).double())
    p = step.forecast.T.cov() * (1 - ta.Line(5).distances() / 3).clamp_min(0)
    mean = step.forecast.mean(0)
    assert_close(state.mean, mean + p @ torch.linalg.solve(p + 0.7 * torch.eye(5).double(), y - mean))


def test_an_inflation():
    found, right = (run(ta.Filter(transect(), 6, inflation=each), VALUES)[0] for each in (Stretch(), 1.25))
    assert_close(found.members, right.members)


def test_a_smoothing():
    methods = ta.Filter(transect(), 9, smoothing=OneStepBack()), ta.Filter(transect(), 9, smoothing=FixedLag(1))
    found, right = (ta.assimilate(each, VALUES, progress=False).to_xarray() for each in methods)
    for name in "smoothed_mean", "smoothed_spread":
        np.testing.assert_allclose(found[name], right[name])


def test_all_of_them_together_learn_and_resume(tmp_path):
    def build():
        parts = {"model_error": Exchangeable(ta.LogNormal(1, 1), 0.5), "observation_error": ta.Diagonal(0.5)}
        model = transect(operator=Differences(), initial=ta.Initial(0, Cauchy(ta.LogNormal(1, 1), 1.5)), **parts)
        return ta.Filter(model, 10, None, Triangle(2), Stretch(), [ta.Laplace()], smoothing=OneStepBack())

    values, options = VALUES[..., :4], {"progress": False, "checkpoint_every": 2}
    with pytest.raises(ZeroDivisionError):
        ta.assimilate(build(), values, tmp_path, callbacks=[Crash(5)], **options)
    resumed, whole = (ta.assimilate(build(), values, out, **options) for out in (tmp_path, None))
    assert resumed.resumed_from_cycle == 4
    assert_identical(resumed.state, whole.state)
    np.testing.assert_array_equal(resumed.to_xarray()["smoothed_mean"], whole.to_xarray()["smoothed_mean"])


@pytest.mark.parametrize("flags", [{}, {"weighs": True}], ids=["today", "as version 0.1 asked"])
def test_a_learner_that_weighs_and_reads_the_released_names(flags):
    grid = torch.linspace(0.2, 3, 15, dtype=torch.float64)

    class Best(type("Flagged", (extend.Learner,), flags)):
        def initialize(self, origin, random):
            assert origin.bank is origin.candidate_filter
            return {"sums": torch.zeros_like(grid)}

        def values(self, state):
            return {self.unknowns[0]: grid[state["sums"].argmax(-1, keepdim=True)]}

        centre = summary = values

        def forward(self, state, likelihood, random):
            return {"sums": state["sums"] + likelihood({self.unknowns[0]: grid})[0]}, None

        def absorb(self, state, aftermath, random):
            assert (aftermath.moment, aftermath.passengers) == (aftermath.time_step, {})
            assert aftermath.forecast is aftermath.prior
            return state, aftermath

    model = transect(
        dynamics=ta.AR1(0.0), sites=5, model_error=ta.Diagonal(1), observation_error=ta.Diagonal(ta.Gamma(2, 2))
    )
    state, _ = run(ta.Filter(model, 6, learners=[Best()]), VALUES[:, 0])
    _, right = run(ta.KalmanFilter(model, {"observation_error.variance": grid}), VALUES[:, 0])
    assert_close(state.learners[0]["sums"], right)


def test_a_built_in_learners_state_is_typed_and_still_plain_data():
    enkf = ta.Filter(transect(model_error=ta.Diagonal(ta.LogNormal(1, 1))), 6, learners=[ta.Laplace()])
    state, _ = run(enkf, VALUES[:3])
    assert state.learners[0].precision is state.learners[0]["precision"]
    torch.save(state._asdict(), file := io.BytesIO())
    file.seek(0)
    loaded = ta.FilterState(**torch.load(file, weights_only=True))
    assert_identical(enkf(loaded, VALUES[3])[0], enkf(state, VALUES[3])[0])
