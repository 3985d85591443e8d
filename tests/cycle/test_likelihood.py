"""The candidates' likelihood: its fast and local forms against the plain one."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import axis, random, tensor, transect
from torch.testing import assert_close

import torchassim as ta
from torchassim._runtime import memory
from torchassim.analysis.innovation import Observed
from torchassim.analysis.localization.blocks import Groups
from torchassim.analysis.localization.patches import PatchUpdate
from torchassim.cycle.candidates import CandidateFilter
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood
from torchassim.cycle.likelihoods.blocks import IndependentBlocks
from torchassim.cycle.likelihoods.joint import JointNormal
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.model.parameters.scales import is_scale
from torchassim.model.time_step import TimeStep

A, B = ta.Unknown("a", ta.LogNormal(1, 1)), ta.Unknown("b", ta.LogNormal(1, 1))
BETWEEN = ta.Line(38 * random(5).uniform((25,)))
OPERATORS = {
    "all": None,
    "some": ta.Selection([7, 3, 3, 30, *range(10, 29, 2)]),
    "between": ta.Interpolation(BETWEEN),
    "matrix": ta.MatrixOperator(random(6).normal((25, 40)) / 6, offset=B, sites=BETWEEN),
}
CANDIDATES = {"a": tensor([[0.5, 1, 3], [2, 1, 0.2]]), "b": tensor([[1, 2, 0.3], [4, 1, 1]])}


def model_with(**changes):
    errors = {"model_error": ta.Exponential(A, B), "observation_error": ta.Diagonal(0.5 * A)}
    return transect(40, **(errors | {"dynamics": ta.AR1(1), "sites": ta.Line(40)} | changes))


def likelihood_of(model, block_size=None, half_width=3, members=8):
    """For two runs, with gaps and a different error for each reading."""
    cycle, shape = Cycle(model, members, ta.Stochastic(), ta.GaspariCohn(half_width)), (2, model.observation_size)
    y = torch.where(random(1).uniform(shape) < 0.2, torch.nan, 2 * random(2).normal(shape))
    strategy = JointNormal() if block_size is None else IndependentBlocks(cycle, block_size, shared=False)
    candidate_filter = CandidateFilter(strategy.for_candidates(cycle), Parameters({}, {}, 1), 0, {})
    propagated, time_step = (
        random(4).normal((2, members, model.size)),
        TimeStep(error_sd=0.5 + random(3).uniform(shape)),
    )
    return Likelihood(strategy, candidate_filter, propagated, Observed.of(y), time_step, 0)


def advance(likelihood):
    return likelihood.advance(likelihood.propagated.unsqueeze(1).expand(-1, 3, -1, -1), CANDIDATES)


@pytest.mark.parametrize("operator", OPERATORS)
def test_one_block_gives_the_dense_likelihood_in_both_forms(operator):
    model = model_with(operator=OPERATORS[operator])
    dense, local = likelihood_of(model), likelihood_of(model, 40)
    expected = advance(dense)[1]
    for found in dense(CANDIDATES)[0], local(CANDIDATES)[0], advance(local)[1]:
        assert_close(found, expected)


def test_blocks_that_are_independent_give_the_dense_likelihood():
    model = model_with(sites=ta.Line([1e4 * (site % 4) + site / 4 for site in range(40)]))
    expected = likelihood_of(model)(CANDIDATES)[0]
    assert_close(likelihood_of(model, 10)(CANDIDATES)[0], expected)
    assert (likelihood_of(model, 5)(CANDIDATES)[0] - expected).abs().max() > 0.5


def test_the_likelihood_is_a_product_over_blocks_however_it_is_chunked(monkeypatch):
    local = likelihood_of(model_with(), 12)
    members, y, error_sd = local.propagated[0].numpy(), local.observed.values[0, 0].numpy(), local.time_step.error_sd[0]
    gaps = ta.Line(40).distances()
    covariance = ta.GaspariCohn(3)(gaps) * tensor(np.cov(members.T)) + 0.5 * (-gaps).exp() + (error_sd**2 / 4).diag()
    blocks = [[site for site in range(first, min(first + 12, 40)) if np.isfinite(y[site])] for first in (0, 12, 24, 36)]
    expected = sum(stats.multivariate_normal(members.mean(0)[b], covariance[b][:, b]).logpdf(y[b]) for b in blocks)
    whole = local(CANDIDATES)[0], *advance(local)
    assert whole[0][0, 0].item() == pytest.approx(expected)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 1)
    monkeypatch.setattr("torchassim.analysis.localization.blocks._MOST_WEIGHTS_KEPT", 0)
    assert_close((local(CANDIDATES)[0], *advance(local)), whole)


def test_a_nonlinear_operator_sees_model_error_through_the_members():
    found = likelihood_of(model_with(operator=ta.FromNumPy(lambda x: x)), 40, 1e4, members=4000)
    expected = likelihood_of(model_with(), None, 1e4, members=4000)(CANDIDATES)[0]
    # The noise in S is about 2% in each of 500 entries, against squared innovations of up to 10 times their variance.
    assert_close(found(CANDIDATES)[0], expected, rtol=0.02, atol=0)
    assert_close(advance(found)[1], expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_patches_move_the_mean_as_the_dense_gain_does(operator):
    model = model_with(operator=OPERATORS[operator])
    for half_width, tolerance in (50, 1e-9), (3, 0.05):  # the patches hold all observations, or the near ones
        dense, local = (advance(likelihood_of(model, size, half_width))[0].mean(-2) for size in (None, 8))
        if operator != "matrix" or half_width == 50:  # that one is not local
            assert_close(local, dense, atol=tolerance, rtol=0)


def test_each_member_gets_the_gain_of_the_others_to_first_order():
    model, count = model_with(model_error=None, observation_error=ta.Diagonal(2)), 60
    members, y, taper = random(1).normal((count, 40)), random(2).normal((40,)), ta.GaspariCohn(4)
    weights, cycle = taper(ta.Line(40).distances()), Cycle(model, count, ta.Stochastic(), taper)
    update = PatchUpdate(model, cycle.taper, Groups.compact("blocks", model.sites, 40), 40)
    plain, found = (
        each.analyse(Ensemble(members), Observed.of(y), Parameters({}), TimeStep(), random()).ensemble.members
        for each in (cycle, Cycle(model, count, update, taper))
    )

    def gain(sample):
        spread = weights * sample.T.cov()
        return torch.linalg.solve(spread + 2 * torch.eye(40), spread)

    misfits = torch.linalg.solve(gain(members), plain - members, left=False)
    misfits = misfits - misfits.mean(0)
    changes = torch.stack(
        [d @ (gain(members[torch.arange(count) != i]) - gain(members)) for i, d in enumerate(misfits)]
    )
    changes = changes - changes.mean(0)
    # The next order is smaller by a member's leverage, about the taper's width over the number of members.
    assert (found - plain - changes).norm() < 0.12 * changes.norm()


@pytest.mark.parametrize("block_size", [None, 12])
@pytest.mark.parametrize("model_error", [None, ta.Exponential(2, 3), ta.Matern(A * 3 / 2, 2, 1.5)], ids=["0", "2", "a"])
def test_one_factorisation_serves_all_values_of_a_scale(model_error, block_size):
    likelihood, scales = likelihood_of(model_with(model_error=model_error), block_size), axis(-5, 5, 60).exp()
    candidates = {"a": scales.reshape(30, 2).T}
    assert_close(likelihood._along_scale(candidates), likelihood._fit(candidates))
    assert likelihood._along_scale({"a": candidates["a"] ** 3}) is None  # too wide a range to resolve


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"model_error": ta.Exponential(B * A, B)}, True),
        ({"model_error": ta.Exponential(A, A)}, False),
        ({"model_error": ta.Diagonal(A * A)}, False),
        ({"model_error": ta.Diagonal(1 / A)}, False),
        ({"model_error": ta.Diagonal(A**2)}, False),
        ({"model_error": ta.Exponential(A + [0, 1] * 20, 1)}, False),
        ({"model_error": ta.LowRank(A * torch.ones(40, 1), 1)}, False),
        ({"operator": ta.MatrixOperator(torch.eye(40), offset=A)}, False),
        ({"dynamics": ta.AR1(A)}, False),
    ],
)
def test_only_a_factor_on_variances_is_a_scale(changes, expected):
    assert is_scale(model_with(**changes), "a") == expected
