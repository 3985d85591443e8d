"""The serial and transform analyses."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import positive_definite, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta
from torchassim.analysis.base import AugmentedBlock
from torchassim.analysis.innovation import Observed
from torchassim.analysis.localization.domains import find_domains
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.functional.transforms import inverse_square_root, rotate
from torchassim.model.time_step import TimeStep

SIZE = 7
WIDE = ta.GaspariCohn(1e7)


def analyse(analysis, model, members, y, taper=None, augmented=None):
    cycle = Cycle(model, members.shape[-2], analysis, taper)
    return cycle.analyse(Ensemble(members), Observed.of(y), Parameters({}), TimeStep(), random(), blocks=augmented)


def joint_kalman(members, predicted, y, r):
    """The mean, covariance and log-likelihood that conditioning the sample's Gaussian gives."""
    keep, size = ~y.isnan(), members.shape[-1]
    joint = torch.cat([members, predicted[:, keep]], -1).T.cov()
    s, e = joint[size:, size:] + r[keep][:, keep], (y - predicted.mean(0))[keep]
    gain = torch.linalg.solve(s, joint[size:, :size]).T
    covariance = joint[:size, :size] - gain @ joint[size:, :size]
    return members.mean(0) + gain @ e, covariance, stats.multivariate_normal(cov=s).logpdf(e)


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("kind", [ta.ETKF, ta.SerialSquareRoot, ta.LETKF])
def test_square_root_updates_are_exact_for_the_sample(kind, rotate, count):
    local = kind is ta.LETKF
    r = torch.diag(random().uniform((SIZE,)) + 0.2) if local else positive_definite(SIZE)
    model = transect(
        SIZE, model_error=None, operator=torch.sin, observation_error=ta.Diagonal(r.diag()) if local else ta.Full(r)
    )
    everything, y = random(1).normal((2, count, 2 * SIZE + 2)), with_gaps(random(2).normal((3, SIZE)), 0.3)[:2]
    members, free, past = everything.split([SIZE, 2, SIZE], -1)
    blocks = {"free": AugmentedBlock(free), "past": AugmentedBlock(past, located=True)}
    outcome = analyse(kind(rotate=rotate), model, members, y, WIDE if local else None, blocks)
    found = torch.cat([outcome.ensemble.members, outcome.augmented["free"], outcome.augmented["past"]], -1)
    for index in range(2):
        mean, covariance, log_likelihood = joint_kalman(everything[index], members[index].sin(), y[index], r)
        assert_close(found[index].mean(0), mean)
        assert_close(found[index].T.cov(), covariance)
        assert local or outcome.innovation.log_likelihood[index].item() == pytest.approx(log_likelihood)


@pytest.mark.parametrize("analysis", [ta.Serial(), ta.SerialSquareRoot(), ta.ETKF()], ids=repr)
def test_with_model_error_they_converge_to_the_exact_filter(analysis):
    model, runs = transect(observation_error=ta.Full(positive_definite(5))), 20
    values = with_gaps(ta.simulate(model, 5).values)
    exact, exact_log_likelihood = run(ta.KalmanFilter(model), values)
    state, log_likelihood = run(ta.Filter(model, 3000, analysis), values, batch=runs)
    for error in (
        state.mean - exact.mean,
        state.members.var(-2) - exact.covariance.diag(),
        log_likelihood - exact_log_likelihood,
    ):
        assert error.std() < 15 / 3000**0.5  # small enough for the next line to mean something
        assert (error.mean(0).abs() < 4.5 * error.std(0) / runs**0.5).all()


@pytest.mark.parametrize(
    "sites",
    [
        ta.Ring(20),
        ta.Plane(8 * random().uniform((20, 2))),
        ta.Sphere(360 * random(1).uniform((20,)), 60 * random(2).uniform((20,)), 3),
    ],
    ids=repr,
)
def test_each_letkf_site_is_an_etkf_with_tapered_precisions(sites):
    rows, taper = [0, 3, 4, 9, 15, 19], ta.GaspariCohn(1.5)
    model = transect(20, sites=sites, model_error=None, operator=ta.Selection(rows))
    members, y = random(3).normal((5, 20)), random(4).normal((6,))
    found = analyse(ta.LETKF(), model, members, y, taper).ensemble.members
    for site, weights in enumerate(taper(sites.distances()[:, rows])):
        local = transect(
            20, model_error=None, operator=ta.Selection(rows), observation_error=ta.Diagonal(0.7 / (weights + 1e-30))
        )
        assert_close(found[:, site], analyse(ta.ETKF(), local, members, y).ensemble.members[:, site])


@given(st.integers(1, 40), st.integers(1, 6), st.floats(0.05, 2), st.integers(0, 99))
def test_domains_cover_the_state_and_miss_no_observation(count, size, reach, seed):
    state, observations = (ta.Ring(3 * random(seed + k).uniform((n,)), 3) for k, n in enumerate((count, 15)))
    domains = find_domains(state, observations, min(size, count), reach)
    assert domains.sites.flatten()[domains.place].tolist() == list(range(count))
    for sites, neighbours, distances in zip(domains.sites, domains.neighbours, domains.distances, strict=True):
        expected = state.distances(observations)[sites].mean(0)
        assert set(neighbours[distances < reach].tolist()) == set((expected < reach).nonzero().flatten().tolist())


@pytest.mark.parametrize(
    "analysis", [ta.Stochastic(), ta.Serial(), ta.SerialSquareRoot(), ta.LETKF(domain_size=2)], ids=repr
)
def test_a_taper_cuts_off_distant_sites_but_not_parameters(analysis):
    model = transect(12, model_error=None, operator=ta.Selection([0]))
    members = random().normal((30, 1)).expand(-1, 12)
    blocks = {"free": AugmentedBlock(members[:, :1]), "past": AugmentedBlock(members, located=True)}
    outcome = analyse(analysis, model, members, tensor([3.0]), ta.GaspariCohn(2), blocks)
    assert_close(outcome.ensemble.members[:, 4:], members[:, 4:])
    assert_close(outcome.augmented["past"], outcome.ensemble.members)
    assert outcome.augmented["free"].mean() > members.mean() + 0.1


@pytest.mark.parametrize("members", [3, 8])
@pytest.mark.parametrize(
    "analysis", [ta.Serial(), ta.SerialSquareRoot(True), ta.ETKF(True), ta.LETKF(domain_size=2)], ids=repr
)
def test_gradients_through_several_cycles_with_missing_values(analysis, members):
    values = with_gaps(ta.simulate(transect(), 4).values)

    def log_likelihood(numbers):
        upper, variance, half_width = numbers
        model = transect(dynamics=ta.Transect(5, upper=upper), observation_error=ta.Diagonal(variance))
        taper = None if isinstance(analysis, ta.ETKF) else ta.GaspariCohn(half_width)
        return run(ta.Filter(model, members, analysis, taper), values)[1]

    assert torch.autograd.gradcheck(log_likelihood, tensor([0.5, 0.7, 1.1]).requires_grad_())


def test_the_inverse_square_root_has_two_derivatives_at_repeated_eigenvalues():
    def root(column):
        return inverse_square_root(torch.eye(4, dtype=torch.float64) + column @ column.T)

    column = random().normal((4, 1)).requires_grad_()
    assert_close(root(column), root(column.detach()))
    assert torch.autograd.gradcheck(root, column)
    assert torch.autograd.gradgradcheck(root, column)


def test_rotations_are_uniform():
    rotated = rotate(tensor([[2.0], [-1], [-1]]).expand(4000, 3, 1), random())
    assert stats.kstest(rotated[:, 0, 0], stats.arcsine(-2, 4).cdf).pvalue > 1e-3


def test_blown_up_members_get_the_filters_own_error():
    enkf = ta.Filter(transect(dynamics=lambda x: x / 0, sites=ta.Line(5)), 4, ta.ETKF())
    with pytest.raises(ta.FilterError, match="blew up"):
        enkf(enkf.initialize(), [0.0] * 5)


@pytest.mark.parametrize(
    ("analysis", "taper", "changes", "message"),
    [
        (ta.ETKF(), WIDE, {}, "Use LETKF"),
        (ta.LETKF(), None, {}, "needs a taper"),
        (
            ta.LETKF(),
            WIDE,
            {"observation_error": ta.Exponential(1, 1)},
            "LETKF with a taper needs a Diagonal.*Exponential",
        ),
        (ta.Serial(), WIDE, {"observation_error": ta.Exponential(1, 1)}, "Serial with a taper needs a Diagonal"),
        (ta.SerialSquareRoot(), WIDE, {"operator": ta.MatrixOperator(torch.eye(5))}, "positions"),
    ],
)
def test_what_an_analysis_cannot_take_is_refused_by_name(analysis, taper, changes, message):
    with pytest.raises(ValueError, match=message):
        ta.Filter(transect(**changes), 4, analysis, taper)
