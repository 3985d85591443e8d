import pytest
import torch
from support import random, run, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta
from torchassim._runtime import memory
from torchassim.learners.em import conditioning, expectation_steps
from torchassim.learners.em.conditioning import Conditioning, LocalConditioning
from torchassim.model.covariances import structures

BOTH = ["model_error", "observation_error"]
SIZE = 60
pytestmark = pytest.mark.filterwarnings("ignore:With lag=0")

OPERATORS = {
    "all": lambda: None,
    "some, twice": lambda: ta.Selection([*range(0, SIZE, 2), 4, 4, 31]),
    "matrix": lambda: ta.MatrixOperator(random(4).normal((20, SIZE)) / 8, sites=ta.Line(range(0, SIZE, 3))),
    "between sites": lambda: ta.Interpolation(ta.Line((SIZE - 1) * random(5).uniform((45,)))),
}


def estimates(model_error, operator, lag, half_width, expectation="analytic", local=True):
    """After a few cycles with gaps, in a batch of two, with a variance for each observation."""
    operator = OPERATORS[operator]()
    count = SIZE if operator is None else operator.on(ta.Line(SIZE)).sites.size
    error = ta.Diagonal(0.5 + random(1).uniform((count,)))
    model = ta.StateSpaceModel(ta.Transect(SIZE), error, ta.Initial(0, ta.Diagonal(1)), model_error, operator)
    learner = ta.OnlineEM(BOTH, expectation, lag, step=0.5)
    enkf = ta.Filter(model, 8, ta.LETKF(domain_size=2), ta.GaspariCohn(half_width), learners=[learner])
    step = enkf.learners[0]._step
    if expectation == "analytic":
        assert isinstance(step.conditioning, LocalConditioning)
        step.conditioning = step.conditioning if local else Conditioning()
    return enkf.summary(run(enkf, with_gaps(2 * random(2).normal((5, 2, count))))[0])


@pytest.mark.parametrize(
    ("operator", "lag"), [("all", 0), ("all", 1), ("some, twice", 2), ("matrix", 1), ("between sites", 1)]
)
@pytest.mark.parametrize("model_error", [ta.Diagonal([1.0] * SIZE), ta.Banded([1, 0.3, 0.1])], ids=["sites", "bands"])
def test_blocks_that_see_every_observation_give_the_dense_e_step(model_error, lag, operator, monkeypatch):
    monkeypatch.setattr(memory, "_CPU_CHUNK", 10**4)
    found, dense = (estimates(model_error, operator, lag, 1e7, local=local) for local in (True, False))
    assert_close(found, dense)


def test_under_a_narrow_taper_they_differ_only_by_what_lies_beyond_it(monkeypatch):
    dense = estimates(ta.Banded([1, 0.3]), "all", 1, 3, local=False)
    assert_close(estimates(ta.Banded([1, 0.3]), "all", 1, 3), dense, rtol=2e-3, atol=0)
    monkeypatch.setattr(conditioning, "_SITES_PER_BLOCK", SIZE)
    assert_close(estimates(ta.Banded([1, 0.3]), "all", 1, 3), dense)


@pytest.mark.parametrize("operator", ["some, twice", "between sites"])
def test_observation_errors_are_put_at_their_nearest_sites(operator, monkeypatch):
    found = estimates(ta.Diagonal(1.0), operator, 2, 1e7, "smoother")
    monkeypatch.setattr(expectation_steps, "LocalAnalysis", type(None))  # they then ride as columns without a position
    assert_close(found, estimates(ta.Diagonal(1.0), operator, 2, 1e7, "smoother"))


@pytest.mark.parametrize("sites", [ta.Line(40), ta.Ring(40)], ids=repr)
def test_bands_that_are_never_formed_are_fitted_as_dense_ones_and_stay_definite(sites, monkeypatch):
    guess = ta.Banded([1, 0, 0])
    mild, wild = guess.form.outer(random().normal((9, 40))), guess.form.outer(random().normal((1, 40)).cumsum(-1))
    dense = guess.on(sites).fit(mild)
    monkeypatch.setattr(structures, "MOST_DENSE", 0)
    assert_close(guess.on(sites).fit(mild), dense)
    fitted = ta.Banded(**guess.on(sites).fit(wild)).on(sites)()
    assert fitted.is_valid()
    assert 0 < torch.linalg.eigvalsh(fitted.dense())[0] < 0.02 * fitted.diagonal()[0]


def test_the_offset_leads_to_the_kalman_mean_whatever_the_filter_does():
    model = transect(6, model_error=ta.Banded([1, 0.3]))
    values = with_gaps(ta.simulate(model, 4).values)
    enkf = ta.Filter(model, 5, ta.LETKF(), ta.GaspariCohn(1e7), learners=[ta.OnlineEM(step=1e-9)])
    state, transition, q = enkf.initialize(), model.dynamics.transition(6, 1), model.model_error().dense()
    mean = state.mean
    for y in values:
        state, step = enkf(state, y)
        mean, prior, seen = transition @ mean, step.forecast.T.cov() + q, ~y.isnan()
        total = (prior + 0.7 * torch.eye(6))[seen][:, seen]
        mean = mean + prior[:, seen] @ torch.linalg.solve(total, (y - mean)[seen])
        assert_close(state.mean + state.learners[0]["offset"][0], mean, rtol=0, atol=1e-6)
    assert state.learners[0]["offset"].abs().max() > 0.05


def test_it_finds_both_errors_from_wrong_guesses():
    def model(q, r):
        return ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(r), ta.Climatology(20), ta.Diagonal(q), sites=ta.Line(1200))

    enkf = ta.Filter(model(1, 0.2), 20, ta.LETKF(), ta.GaspariCohn(0.5), 1.05**0.5, [ta.OnlineEM(BOTH)])
    found = enkf.summary(run(enkf, ta.simulate(model(0.5, 0.5), 250).values)[0])
    assert [each.item() for each in found.values()] == pytest.approx([0.5, 0.5], rel=0.1)
