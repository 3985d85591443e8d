"""Ensemble filters and smoothers converge to the joint normal of the record."""

import numpy as np
import pytest
from generated.cases import generate, with_spread
from generated.methods import ANALYSES
from generated.oracle import answers
from generated.running import FILTERED, SMOOTHED, assimilate, seeds, tables

import torchassim as ta

COPIES = 20
EVERYWHERE = ta.GaspariCohn(1e6)


def assert_converges(case, method, members, names, lag=None):
    """The mean of independent runs is within its Monte Carlo error, and a bias of order 1 / members, of the answer."""
    found = tables(assimilate(method, case.data(COPIES)), names)
    for run in range(case.runs):
        right = answers(case, run, lag)
        for name in names:
            copies = found[name][run * COPIES : (run + 1) * COPIES]
            error = copies.std(0, ddof=1) / COPIES**0.5
            sd = 1 if name == "log_likelihood" else right[name.replace("mean", "spread")]
            # Six standard errors, with 19 degrees of freedom, are passed once in 100,000 times.
            excess = np.abs(copies.mean(0) - right[name]) - 6 * error - 20 * sd / members - 1e-6
            assert excess.max() < 0, f"{name} of {case}"
            assert np.median(error - 0.03 * sd) < 1e-6, f"{name} of {case} is too noisy to show anything"


def build(kind, name, seed, members=1000, **options):
    analysis, allowed = ANALYSES[name]
    case = with_spread([seed, len(name), len(options)], **allowed)
    members *= 8 if name == "SIR" else 1
    taper = EVERYWHERE if name == "LETKF" else None
    return case, kind(case.model(), members, analysis=analysis, taper=taper, **options), members


@pytest.mark.parametrize("seed", seeds(3, 12))
@pytest.mark.parametrize("name", ANALYSES)
def test_filters(name, seed):
    # The likelihood of LETKF is that of independent innovations.
    names = FILTERED if name == "LETKF" else (*FILTERED, "log_likelihood")
    assert_converges(*build(ta.Filter, name, seed), names)


@pytest.mark.parametrize("seed", seeds(1, 6))
@pytest.mark.parametrize("name", ANALYSES)
def test_smoothers_with_a_lag(name, seed):
    assert_converges(*build(ta.Smoother, name, seed, lag=2), SMOOTHED, lag=2)


@pytest.mark.parametrize("seed", seeds(2, 10))
@pytest.mark.parametrize("name", [name for name in ANALYSES if ANALYSES[name][0].is_kalman])
def test_smoothers_of_the_whole_record(name, seed):
    assert_converges(*build(ta.Smoother, name, 100 + seed, 2000), SMOOTHED)


@pytest.mark.parametrize("seed", seeds(6, 20))
def test_steps_that_are_not_whole(seed):
    case = with_spread(seed, times="irregular", dynamics=("AR1", "AR1 by site", "function", "function"))
    assert_converges(case, ta.Smoother(case.model(), 1000), 1000, (*FILTERED, *SMOOTHED, "log_likelihood"))


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_a_record_ten_times_as_long(seed):
    case = generate(seed, cycles=70, runs=1, dynamics=("AR1 by site", "Transect"), model_error=("Full", "Matern"))
    assert_converges(case, ta.Smoother(case.model(), 1000), 1000, (*FILTERED, *SMOOTHED))
