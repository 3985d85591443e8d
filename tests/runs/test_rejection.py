"""Gross errors: rejected, or else a reason for caution."""

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm
from support import tensor, transect

import torchassim as ta
from torchassim.cycle.screening import kept_variance

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCALE = ta.Unknown("r", ta.InverseGamma(2, 2))


def run(filter, data, out=None, **options):
    return ta.assimilate(filter, data, out, progress=False, **options)


def spoilt(model, cycles=30, size=700.0):
    data = ta.simulate(model, cycles)
    data.values[cycles // 2, 2] += size
    return data


def said(result, words):
    return any(words in each for each in result.cautions)


def noise_alone(variance, sites=50, **changes):
    """Readings of a state that is all but known, so that R's estimate is the mean square of those that count."""
    start = ta.Initial(0, ta.Diagonal(1e-8 * variance))
    return ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(variance), start, sites=ta.Line(sites), **changes)


@pytest.mark.parametrize("limit", [2, 3, 4])
def test_the_variance_that_is_kept(limit):
    assert kept_variance(limit) == pytest.approx(truncnorm(-limit, limit).var())


@pytest.mark.parametrize("members", [None, 4000])
@pytest.mark.parametrize("operator", [None, "Interpolation", "matrix", "regression"])
def test_the_limit_is_in_predicted_sds(members, operator):
    changes = {
        None: {},
        "Interpolation": {"operator": ta.Interpolation(ta.Line([0.5, 1.2, 3.3]))},
        "matrix": {"operator": ta.MatrixOperator([[1.0, 2, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, 0, 0, 3]])},
        "regression": {"regression": ta.Regression(priors={"intercept": ta.Normal(5, 3)})},
    }[operator]
    model = transect(**changes)
    exact, count = ta.KalmanFilter(model), model.observation_size
    residual, variance, *_ = exact(exact.initialize(), torch.zeros(count))[1].innovation
    sds = tensor([3.8, -4.2, 0.3, 4.2, -3.8][:count])
    filter = ta.KalmanFilter(model, reject=4) if members is None else ta.Filter(model, members, reject=4)
    _, step = filter(filter.initialize(), sds * variance[0].sqrt() - residual[0])
    assert step.screened.rejected.tolist() == (sds.abs() > 4).tolist()


def test_the_results_flag_and_count_it(tmp_path):
    data = spoilt(transect())
    run(ta.Filter(transect(), 40, reject=4), data, tmp_path)
    result = ta.Result.load(tmp_path)
    (row,) = result.readings().query("rejected").itertuples()
    assert (row.time, row.site, result.rejected, result.summary["rejected"]) == (16, 2, 1, 1)
    assert row.innovation == pytest.approx(700, abs=4 * row.innovation_sd)
    assert result.to_xarray()["observed"].values[15] == 4
    assert "1 of 150 readings rejected" in repr(result)
    assert result.scores["one_step_rmse"] < 2.5
    assert result.baselines["one_step_rmse"] < 4
    assert not result.cautions
    with pytest.raises(ValueError, match=r"reject was 4\.0 and is None"):
        run(ta.Filter(transect(), 40), data, tmp_path)


UNKNOWN = {"observation_error": ta.Diagonal(ta.LogNormal(1, 1))}


@pytest.mark.parametrize(
    "filter",
    [
        lambda: ta.Filter(transect(), 40),
        lambda: ta.KalmanFilter(transect(**UNKNOWN), learners=[ta.Laplace()]),
        lambda: ta.Filter(transect(**UNKNOWN), 40, learners=[ta.Grid(points=15)]),
        lambda: ta.Filter(transect(), 40, learners=[ta.OnlineEM(["observation_error"])]),
    ],
)
def test_without_it_a_gross_error_draws_a_caution(filter):
    assert said(run(filter(), spoilt(transect(), 12)), "in the cycle at 7, lies")
    assert not said(run(filter(), spoilt(transect(), 12, size=0)), "predicted sds")


def test_the_caution_looks_on_the_scale_of_a_transform():
    model = transect(transform="log")
    data = ta.simulate(model, 200)
    assert not said(run(ta.KalmanFilter(model), data), "predicted sds")
    data.values[50, 1] *= 1e-15
    assert said(run(ta.KalmanFilter(model), data), "in the cycle at 51")
    assert run(ta.KalmanFilter(model, reject=5), data).rejected == 1


LEARNERS = {
    "ConjugateScale": lambda: ta.Filter(noise_alone(SCALE), 10, learners=[ta.ConjugateScale()], reject=2.5),
    "exact ConjugateScale": lambda: ta.KalmanFilter(noise_alone(SCALE), learners=[ta.ConjugateScale()], reject=2.5),
    "shared Laplace": lambda: ta.Filter(noise_alone(SCALE), 10, learners=[ta.Laplace(window=1)], reject=2.5),
    "Laplace": lambda: ta.Filter(noise_alone(SCALE), 10, learners=[ta.Laplace()], reject=2.5),
    "exact Grid": lambda: ta.KalmanFilter(noise_alone(SCALE), learners=[ta.Grid(points=9)], reject=2.5),
    **{
        f"EM, {step}": lambda step=step: ta.Filter(
            noise_alone(2.0), 10, learners=[ta.OnlineEM(["observation_error"], step)], reject=2.5
        )
        for step in ("analytic", "smoother", "importance")
    },
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("Scale" not in n)) for n in LEARNERS])
def test_learnt_variances_allow_for_the_cut(name):
    """Without the allowance the estimate would settle 15% too low. 10,000 readings give it an sd of 2%."""
    data = ta.simulate(noise_alone(2.0), 200)
    data.values[::2, 7] = 40
    (posterior,) = run(LEARNERS[name](), data).parameters.values()
    assert posterior["mean"] == pytest.approx(2, rel=0.06)


def test_a_gradient_allows_for_the_cut():
    variance = torch.nn.Parameter(tensor(2.0))
    model = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(variance), ta.Initial(0, ta.Diagonal(1e-8)), sites=4)
    y = ta.simulate(noise_alone(2.0, 4), 1, replicates=10_000).values[0]
    for filter in ta.KalmanFilter(model, reject=2.5), ta.Filter(model, 3, reject=2.5):
        total = filter(filter.initialize(batch=len(y)), y)[1].log_likelihood.sum()
        # The score in log R has a variance of under 1 / 2 for each reading. Without the allowance it is 12 sds low.
        assert abs(2 * torch.autograd.grad(total, variance)[0]) < 4 * (y.numel() / 2) ** 0.5


@pytest.mark.parametrize("sites", [1, 50])
def test_a_first_guess_that_is_far_too_small_is_not_locked_in(sites):
    data = ta.simulate(noise_alone(4.0, sites), 4000 // (sites + 9))
    filter = ta.Filter(noise_alone(1e-4, sites), 10, learners=[ta.OnlineEM(["observation_error"])], reject=4)
    (found,) = run(filter, data).parameters.values()
    assert found["mean"] == pytest.approx(4, rel=5 * (2 / data.values.numel()) ** 0.5)


def test_a_filter_that_rejects_too_much_says_so():
    data = ta.simulate(noise_alone(8.0), 20)
    assert said(run(ta.KalmanFilter(noise_alone(1.0), reject=4), data), "of the readings were rejected")
    data.values[:17] /= 8**0.5
    data.values[17:] += 100
    assert said(run(ta.KalmanFilter(noise_alone(1.0), reject=4), data), "100% of the last readings were rejected")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ta.Filter(transect(), 10, reject=True), "from 2 upwards"),
        (lambda: ta.KalmanFilter(transect(), reject=0.01), "from 2 upwards"),
        (lambda: ta.Filter(transect(measurement=ta.StudentT(4)), 10, ta.Gibbs(), reject=4), "cannot go with StudentT"),
        (
            lambda: ta.KalmanFilter(transect(**UNKNOWN), {"observation_error.variance": [1.0, 2.0]}, reject=4),
            "could not be compared",
        ),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_site_that_is_rejected_again_and_again_is_named():
    data = ta.simulate(noise_alone(1.0), 30)
    data.values[10:14, 3] = data.values[15:19, 3] = 8
    assert not run(ta.KalmanFilter(noise_alone(1.0), reject=4), data).cautions
    data.values[14, 3] = torch.nan
    assert said(run(ta.KalmanFilter(noise_alone(1.0), reject=4), data), "in a row: those of site 3 up to 16.")


@pytest.mark.parametrize("named", [False, True])
def test_so_is_a_platform_or_a_place(named):
    generator, is_bad = np.random.default_rng(0), np.arange(400) % 40 == 0
    x = np.where(is_bad & ~np.bool_(named), 20.2, generator.uniform(0, 15, 400))
    labels = {"platform": np.where(is_bad, "drifter", "ship")} if named else {}
    data = ta.moving_observations(generator.normal(size=400) + 9 * is_bad, np.arange(400) // 40, {"x": x}, **labels)
    result = run(ta.KalmanFilter(noise_alone(1.0, operator=ta.Interpolation()), reject=4), data)
    assert said(result, "those of drifter up to 4" if named else "those at x 20.2 up to 4")


def test_one_full_cycle_of_gross_errors_does_not_outvote_the_others():
    data = ta.simulate(noise_alone(1.0), 12)
    data.values[:5, 2:], data.values[6:, 2:] = torch.nan, torch.nan
    data.values[5] += 273.15
    assert run(ta.KalmanFilter(noise_alone(1.0), reject=4), data).rejected == 50
    assert said(run(ta.KalmanFilter(noise_alone(1.0)), data), "50 readings lie over 10 predicted sds")


@pytest.mark.parametrize("sites", [5, 50])
def test_a_gross_error_that_passes_under_vague_priors_is_found_in_hindsight(sites):
    data, start = ta.simulate(noise_alone(0.1, sites), 30), ta.Initial(0, ta.Diagonal(1e-8))
    vague = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(ta.LogNormal(100, 2)), start, sites=sites)
    filter = ta.KalmanFilter(vague, learners=[ta.Grid(points=9)], reject=4)
    assert not said(run(filter, data), "predicted sds")
    data.values[0, 4] = 15
    assert said(run(filter, data), "of site 4 in the cycle at 1, lies")


def test_a_gross_error_among_held_out_readings_is_pointed_out():
    filter = ta.KalmanFilter(transect(), reject=4)
    assert said(run(filter, spoilt(transect()).hold_out(["2"])), "held-out reading at 16")
    assert not said(run(filter, spoilt(transect()).hold_out(["1"])), "held-out reading")


def test_the_long_tail_of_a_positive_quantity_is_kept():
    """Four plain sds would reject 0.6% of these readings. The members' own error leaves about 0.02%."""
    start = ta.Initial(1.0, ta.Diagonal(1e-6))
    model = ta.StateSpaceModel(ta.AR1(1.0), ta.Diagonal(1e-4), start, ta.Diagonal(0.4), sites=4, bounds=ta.Positive())
    y, filter = ta.simulate(model, 1, replicates=1000).values[0], ta.Filter(model, 100, reject=4)
    y[0, 0] = 60
    rejected = filter(filter.initialize(batch=len(y)), y)[1].screened.rejected
    assert rejected[0, 0]
    assert rejected.sum() < 7
