"""On a linear model the windowed methods are exact."""

import numpy as np
import pytest
from generated.cases import NOISY, with_spread
from generated.methods import PUSHED, SCALABLE, with_factor, with_push
from generated.moving import MOVABLE, moved
from generated.oracle import Joint, answers, parts_of
from generated.running import FILTERED, SMOOTHED, assimilate, estimates, seeds, tables
from generated.test_learners import posterior, pushed
from scipy.stats import lognorm, norm

import torchassim as ta

FIELDS = (*FILTERED, *SMOOTHED, "log_likelihood")
MODEST = NOISY | {"start": ("Diagonal", "Full", "known")}


def steps_of(case):
    return [len(parts_of(each)) for each in case.elapsed]


def within_window(case, run, lag):
    """The oracle's answers, with each state smoothed by the readings of `lag` more steps."""
    joint, ends = Joint(case, run), np.cumsum(steps_of(case))
    reach = np.searchsorted(ends, ends + lag, side="right")
    smoothed = [joint.given(case.values[:stop, run])(state) for stop, state in zip(reach, joint.states, strict=True)]
    mean, spread = np.array([each.mean for each in smoothed]), np.array([each.sd for each in smoothed])
    return answers(case, run) | {"smoothed_mean": mean, "smoothed_spread": spread}


def assert_exact(method, case, lag, tolerance=1e-5):
    data = case.data()
    found = tables(assimilate(method, data), FIELDS)
    rows = np.isin(case.elapsed.cumsum(), np.asarray(data.elapsed).cumsum())
    for run in range(case.runs):
        for name, right in within_window(case, run, lag).items():
            np.testing.assert_allclose(found[name][run], right[rows], tolerance, tolerance, err_msg=f"{name} of {case}")


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_the_iterative_smoother_is_the_exact_fixed_lag_smoother(seed):
    case, lag = with_spread([seed, 19], **MODEST), 1 + seed % 3
    members = (lag + 1) * case.size + 1
    assert_exact(ta.IterativeSmoother(case.model(), members, lag, 3, 1, mda=seed % 4 == 3), case, lag)


@pytest.mark.parametrize("seed", seeds(0, 6))
def test_a_vague_start_costs_a_few_digits(seed):
    case = with_spread([seed, 20], **NOISY, start="vague")
    assert_exact(ta.IterativeSmoother(case.model(), 20, 2, inflation=1), case, 2, 1e-2)


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_a_wide_taper_changes_nothing(seed):
    case = with_spread([seed, 21], **MODEST | {"observation_error": "Diagonal"})
    smoother = ta.IterativeSmoother(case.model(), 16, 2, 3, 1, taper=ta.GaspariCohn(1e6), mda=seed % 2 == 1)
    assert_exact(smoother, case, 2)


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_one_window_of_4d_var_is_the_exact_smoother(seed):
    case = with_spread([seed, 22], **MODEST)
    lag = sum(steps_of(case))
    var = ta.FourDVar(case.model(), case.initial.stated(), lag, lag, members=(lag + 1) * case.size + 1)
    assert_exact(var, case, lag)


@pytest.mark.filterwarnings("ignore:The times are irregular")
@pytest.mark.parametrize("seed", seeds(2, 8))
def test_readings_whose_places_change(seed):
    case = moved(with_spread([seed, 23], **MODEST | MOVABLE | {"observation_error": "Diagonal"}), seed)
    taper = ta.GaspariCohn(1e6) if seed % 2 else None
    assert_exact(ta.IterativeSmoother(case.model(), 16, 2, inflation=1, taper=taper), case, 2)


def assert_posterior(method, case, name, right, slack):
    result = assimilate(method, case.data())
    for statistic, value in zip(("mean", "sd"), right, strict=True):
        assert abs(estimates(result, statistic)[name] - value) < slack * right[1], f"{statistic} of {case}"


# The likelihood is exact, so the slack, in posterior sds, is for the learner alone.
@pytest.mark.parametrize("seed", seeds(1, 6))
def test_learners_weigh_a_factor_by_the_exact_likelihood(seed):
    case = with_spread([seed, 24], cycles=9, runs=1, **MODEST | SCALABLE)
    part = ["model_error", "observation_error"][seed % 2]
    right = posterior(np.linspace(0.05, 6, 80), lognorm(0.5), lambda factor: case.scaled(factor, [part]))
    choices = [
        (ta.Grid(points=21, debias=False), 0.05),
        (ta.Laplace(debias=False), 0.25),
        (ta.Particles(particles=200), 0.3),
    ]
    (learner, slack), model, lag = choices[seed % 3], with_factor(case, [part]), sum(steps_of(case))
    if seed < 4:
        method = ta.IterativeSmoother(model, 13, 2, inflation=1, learners=[learner])
    else:
        method = ta.FourDVar(model, case.initial.stated(), lag, lag, members=4, learners=[learner])
    assert_posterior(method, case, "factor", right, slack)


@pytest.mark.parametrize("seed", seeds(0, 2))
def test_members_that_carry_a_number_in_the_dynamics(seed):
    case = with_spread([seed, 25], runs=1, **PUSHED | MODEST)
    smoother = ta.IterativeSmoother(with_push(case), 300, 2, learners=[ta.Augmentation()], mda=bool(seed), iterations=2)
    assert_posterior(
        smoother, case, "push", posterior(np.linspace(-4, 4, 81), norm(), pushed(case)), 4 * 300**-0.5 + 0.1
    )
