"""Readings whose places change, and rejected readings, beside every other part of a model and every method."""

import numpy as np
import pytest
from generated.cases import EXACT, generate, with_spread
from generated.methods import ANALYSES, METHODS, case_for
from generated.moving import MOVABLE, moved
from generated.oracle import Joint, answers
from generated.running import FILTERED, SMOOTHED, assimilate, estimates, seeds, tables
from generated.test_ensembles import EVERYWHERE, assert_converges
from generated.test_exact import assert_exact

import torchassim as ta

pytestmark = pytest.mark.filterwarnings("ignore:The times are irregular")


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_the_exact_filter_and_smoother(seed):
    assert_exact(moved(generate(seed, **EXACT | MOVABLE), seed))


@pytest.mark.parametrize("seed", seeds(1, 3))
def test_a_record_ten_times_as_long(seed):
    parts = {"runs": 1, "dynamics": ("AR1 by site", "Transect")}
    assert_exact(moved(generate(1000 + seed, cycles=70, **EXACT | MOVABLE | parts), seed))


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("name", [name for name in ANALYSES if name != "SIR"])
def test_ensembles_converge(name, seed):
    analysis, allowed = ANALYSES[name]
    only_diagonal = {"observation_error": "Diagonal"} if allowed.get("observation_error") == "Diagonal" else {}
    case = moved(with_spread([seed, len(name)], **allowed | MOVABLE | only_diagonal), seed)
    method = ta.Smoother(case.model(), 1000, 2, analysis, EVERYWHERE if name == "LETKF" else None)
    assert_converges(case, method, 1000, (*FILTERED, *SMOOTHED), lag=2)


# Their result has no draws of the readings' shape, so it must not matter how the readings are laid out.
DETERMINISTIC = ["exact Laplace", "exact Grid", "exact Particles", "LETKF", "rotated ETKF", "RelaxToPriorSpread"]
REFUSED = {"OnlineEM by smoothing": "whose places change"}


@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("name", DETERMINISTIC)
def test_the_same_as_fixed_stations_with_gaps(name, seed):
    case = moved(case_for(name, seed, **MOVABLE), seed)
    results = [assimilate(METHODS[name][0](each, 20), each.data()) for each in (case, case.fixed())]
    for found, right in zip(*(tables(each, (*FILTERED, "log_likelihood")).values() for each in results), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in METHODS if name not in (*DETERMINISTIC, "exact BatchEM")])
def test_every_other_method_agrees_with_itself_on_fixed_stations(name):
    case = moved(case_for(name, 0, **MOVABLE | {"start": ("Diagonal", "Full")}), 0)
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            METHODS[name][0](case, 40)
        return
    copies = 1 if name in ("GibbsSmoother", "ParticleGibbs") else 12
    found, right = (
        tables(assimilate(METHODS[name][0](each, 40), each.data(copies)), FILTERED) for each in (case, case.fixed())
    )
    for run in range(case.runs):
        ours, theirs, spread = (each[run * copies : (run + 1) * copies] for each in (found["mean"], *right.values()))
        error = ((ours.var(0) + theirs.var(0)) / max(copies - 1, 1)) ** 0.5
        # EM weighs its cycles by their readings here, and alike there. One short chain is only a rough answer.
        slack = 3 if copies == 1 else 0.3 if "EM" in name else 0.02
        assert (np.abs(ours.mean(0) - theirs.mean(0)) <= 6 * error + slack * spread.mean(0) + 1e-9).all()


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_a_step_of_em_is_the_mean_square_error_of_the_readings_that_exist(seed):
    parts = EXACT | MOVABLE | {"clock": None, "observation_error": "Diagonal", "start": "Full"}
    case = moved(generate(seed, **parts), seed)
    found = estimates(assimilate(ta.BatchEM(case.model(), ["observation_error"], 1), case.data()))
    for run in range(case.runs):
        joint = Joint(case, run)
        posterior = joint.given(case.values[:, run])
        squares = np.array([np.diag(posterior(each).second_moment()) for each in joint.observation_errors])
        right = squares[~np.isnan(case.values[:, run])].mean()
        assert found["observation_error.variance"][run] == pytest.approx(right, rel=1e-7)


def with_gross_errors(case):
    """The case with two wild readings, and with those missing instead."""
    cycles, runs, columns = (~np.isnan(case.values[4:])).nonzero()
    where = tuple(each[[0, -1]] for each in (cycles + 4, runs, columns))
    spoilt, clean = case.values.copy(), case.values.copy()
    spoilt[where], clean[where] = spoilt[where] + np.array([1e4, -1e9]), np.nan
    return case.replace(values=spoilt), case.replace(values=clean)


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_a_rejected_reading_is_a_missing_one(seed):
    parts = EXACT | {"start": ("Diagonal", "Full", "known"), "observation_error": ("Diagonal", "Full", "Matern")}
    case = moved(generate(seed, **parts | MOVABLE), seed) if seed % 2 else generate(seed, **parts)
    spoilt, clean = with_gross_errors(case)
    result = assimilate(ta.KalmanSmoother(case.model(), reject=6), spoilt.data())
    found = tables(result, (*FILTERED, *SMOOTHED, "log_likelihood"))
    assert result.rejected == 2
    for run in range(case.runs):
        for name, right in answers(clean, run).items():
            np.testing.assert_allclose(found[name][run], right, rtol=1e-7, atol=1e-7, err_msg=f"{name} of {case}")


def rejecting(monkeypatch):
    """Every filter that `METHODS` builds then rejects. At 8 sds, the allowance for lost tails is below rounding."""
    for module in ("cycle.parts", "filters.kalman"):
        monkeypatch.setattr(f"torchassim.{module}.require_limit", lambda reject, model: 8.0)


SEQUENTIAL = [name for name in METHODS if "BatchEM" not in name and name not in ("GibbsSmoother", "ParticleGibbs")]
QUICK = ("Laplace", "local Laplace", "exact Grid", "OnlineEM", "ConjugateScale", "local Smoother")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in SEQUENTIAL])
def test_every_method_treats_a_rejected_reading_as_missing(name, monkeypatch):
    case = case_for(name, 0, start=("Diagonal", "Full"), observation_error=("Diagonal", "Matern"))
    spoilt, clean = with_gross_errors(case)
    right = assimilate(METHODS[name][0](case, 40), clean.data())
    rejecting(monkeypatch)
    found = assimilate(METHODS[name][0](case, 40), spoilt.data())
    assert found.rejected == 2
    for read in (lambda result: tables(result, (*FILTERED, "log_likelihood")), estimates):
        for key, table in read(right).items():
            np.testing.assert_allclose(read(found)[key], table, rtol=1e-5, atol=1e-5, err_msg=key)
