"""Grid and Laplace beside LETKF."""

from functools import cache

import pytest
import torch
from support import axis, exact_posterior, random, run, transect, with_gaps
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchassim as ta

Q, R = "model_error.variance", "observation_error.variance"
FORMS = {"Laplace": ta.Laplace(), "Grid": ta.Grid(points=7), "shared": ta.Laplace(window=1, iterations=9)}
pytestmark = pytest.mark.filterwarnings("ignore:.*with a shared ensemble")


def ring(size, length=3, **changes):
    prior = ta.LogNormal(2, 1)
    parts = {
        "dynamics": ta.AR1(0.6),
        "model_error": ta.Exponential(prior, length) if length else ta.Diagonal(prior),
        "observation_error": ta.Diagonal(prior),
        "initial": ta.Initial(0, ta.Diagonal(1)),
    }
    return transect(sites=ta.Ring(size), **(parts | changes))


def letkf(model, learner, members=20):
    return ta.Filter(model, members, ta.LETKF(), ta.GaspariCohn(3), learners=[learner])


@cache
def problem():
    values = with_gaps(ta.simulate(ring(96), 14, truth={Q: 1, R: 0.5}).values, 0.1)
    return values, exact_posterior(ring(96), values, {Q: axis(0.55, 1.6, 11), R: axis(0.25, 0.8, 11)})


@pytest.mark.parametrize("form", ["Laplace", "Grid"])
@pytest.mark.slow
def test_twenty_members_find_the_exact_posterior_of_q_and_r(form):
    (values, exact), enkf = problem(), letkf(ring(96), FORMS[form])
    state, _ = run(enkf, values)
    for name, table in enkf.summary(state).items():
        assert abs(table[0] - exact[name][0]) < 0.75 * exact[name][1]
        assert table[1].item() == pytest.approx(exact[name][1], rel=0.15)
    assert "blocks of 64" in enkf.methods()[0]
    assert not enkf.cautions(run(enkf, values[:1])[0])


@pytest.mark.slow
def test_without_debiasing_many_readings_leave_a_small_bias_and_the_run_says_so():
    # With LETKF's own ensembles for the candidates, Q comes out 50% too large here.
    model = ring(1500, None, dynamics=ta.AR1(0.9))
    enkf = letkf(model, ta.Laplace(debias=False))
    state, _ = run(enkf, ta.simulate(model, 7, truth={Q: 1, R: 1}).values)
    for table in enkf.summary(state).values():
        assert abs(table[0] - 1) < 0.06 + 3 * table[1]  # the bias, and the sampling error
        assert table[1] < 0.04
    (caution,) = enkf.cautions(state)
    assert "20 members give, which after 10,500 readings" in caution


def test_correlation_beyond_a_block_is_reported():
    for length, reported in (0.5, False), (40, True):
        model = ring(128, length).given({R: 0.5})
        enkf = letkf(model, ta.Laplace(window=1, block_size=8))
        state, _ = run(enkf, ta.simulate(model, 12, truth={Q: 1}).values)
        assert any("larger block_size" in caution for caution in enkf.cautions(state)) == reported


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.elements = max([self.elements, *(each.numel() for each in tree_leaves(result) if torch.is_tensor(each))])
        return result


@pytest.mark.parametrize("learner", [ta.Laplace(), ta.Laplace(window=1), ta.Grid(shared=True, refine=False)], ids=repr)
def test_no_tensor_is_nearly_as_large_as_a_dense_covariance(learner):
    with Largest() as largest:
        run(letkf(ring(3000, None).given({R: 1}), learner, 4), random().normal((1, 3000)))
    assert largest.elements < 3000**2 / 10


@pytest.mark.parametrize("form", FORMS)
def test_they_keep_to_the_filters_device_and_precision(form):
    values = with_gaps(random().normal((3, 2, 70)))
    state, log_likelihood = run(letkf(ring(70), FORMS[form], 4).float(), values)
    assert {each.dtype for each in (log_likelihood, *state.learners[0].values())} <= {torch.float32, torch.bool}
    enkf = letkf(ring(70), FORMS[form], 4).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        state, _ = enkf(enkf.initialize(batch=2), torch.empty(2, 70, dtype=torch.float64, device="meta"))
    assert {each.device.type for each in state.learners[0].values()} == {"meta"}


@pytest.mark.parametrize(
    ("analysis", "learner", "message"),
    [
        (ta.ETKF(), ta.Laplace(window=1), "observations together .* analysis=LETKF"),
        (ta.LETKF(), ta.Grid(), "each of 441 values .* fewer points"),
        (ta.LETKF(), ta.Particles(), "fewer particles"),
        (ta.LETKF(), ta.Laplace(block_size=5000), "blocks of 3,000 .* smaller block_size"),
    ],
)
def test_what_cannot_fit_is_refused_with_what_can(analysis, learner, message, monkeypatch):
    monkeypatch.setattr("torchassim._runtime.memory.capacity", lambda device: 2e8)
    taper = ta.GaspariCohn(3) if isinstance(analysis, ta.LETKF) else None
    with pytest.raises(MemoryError, match=message):
        ta.Filter(ring(3000, None), 20, analysis, taper, learners=[learner])


def test_a_scale_is_integrated_out_of_the_blocks_as_it_is_of_the_whole():
    scale, found = ta.Unknown("scale", ta.InverseGamma(3, 3)), []
    model = ring(20, model_error=ta.Exponential(scale, ta.LogNormal(2, 1)), observation_error=ta.Diagonal(scale))
    for analysis in ta.LETKF(), ta.Stochastic():
        enkf = ta.Filter(model, 10, analysis, ta.GaspariCohn(3), learners=[ta.Grid(), ta.ConjugateScale(["scale"])])
        found.append(enkf.summary(run(enkf, random().normal((1, 20)))[0]))
    torch.testing.assert_close(*found)


def test_a_block_size_needs_letkf():
    with pytest.raises(ValueError, match="block_size is for LETKF"):
        ta.Filter(ring(8), 4, learners=[ta.Grid(block_size=4)])
