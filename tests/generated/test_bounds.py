"""Bounds and angles under every method, against answers that owe nothing to them."""

import math

import numpy as np
import pytest
import torch
from generated.running import assimilate, estimates, tables
from scipy import special, stats

import torchassim as ta

SIZE = 4
TAPER = ta.GaspariCohn(1.0)
MIXING = 0.7 * torch.eye(SIZE).double() + 0.2 * torch.eye(SIZE).double().roll(1, 0)
PRIOR = ta.LogNormal(0.02, 0.7)


def method(kind=ta.Filter, members=20, **options):
    return lambda model: kind(model, members, **options)


METHODS = {
    "Stochastic": method(inflation=[1.05, ta.Additive(ta.Diagonal(1e-3))]),
    "tapered": method(taper=TAPER, inflation=ta.Adaptive(), replace_failed=True),
    "ETKF": method(analysis=ta.ETKF(), inflation=ta.RelaxToPriorSpread(0.3)),
    "LETKF": method(analysis=ta.LETKF(), taper=TAPER),
    "local inflation": method(analysis=ta.LETKF(), taper=TAPER, inflation=ta.Adaptive(local=True)),
    "Serial": method(analysis=ta.Serial()),
    "SerialSquareRoot": method(analysis=ta.SerialSquareRoot(), taper=TAPER),
    "Huber": method(analysis=ta.Huber()),
    "Gibbs": method(analysis=ta.Gibbs()),
    "SIR": method(members=200, analysis=ta.SIR(jitter=0.5)),
    "VMPF": method(analysis=ta.VMPF(iterations=3)),
    "lag": method(ta.Smoother, lag=2),
    "local lag": method(ta.Smoother, lag=2, analysis=ta.LETKF(), taper=TAPER),
    "particles' lag": method(ta.Smoother, 200, lag=2, analysis=ta.SIR()),
    "backwards": method(ta.Smoother),
    "reject": method(reject=2),
}
LEARNERS = {
    "Laplace": method(learners=[ta.Laplace()]),
    "shared Grid": method(learners=[ta.Grid(shared=True)]),
    "local Laplace": method(analysis=ta.LETKF(), taper=TAPER, learners=[ta.Laplace()]),
    "local shared Grid": method(analysis=ta.LETKF(), taper=TAPER, learners=[ta.Grid(shared=True)]),
    "Grid": method(learners=[ta.Grid()]),
    "Particles": method(learners=[ta.Particles(particles=20)]),
    "LiuWest": method(members=200, analysis=ta.SIR(), learners=[ta.LiuWest()]),
}
EVERY = METHODS | LEARNERS


def cases(quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in EVERY]


def states(filter, values, **options):
    state = filter.initialize(**options)
    for y in values:
        state, step = filter(state, y)
        yield state, step


def on_a_scale(forward, inverse, bounds, q=0.02):
    """A model that is linear and Gaussian in `forward(x)`, and the same written without bounds, for that."""
    parts = {"observation_error": ta.Diagonal(0.05), "model_error": ta.Diagonal(q), "sites": ta.Ring(SIZE)}
    start = torch.full((SIZE,), 0.3).double()
    bounded = ta.StateSpaceModel(
        lambda x: inverse(forward(x) @ MIXING.T),
        initial=ta.Initial(inverse(start), ta.Diagonal(0.1)),
        operator=forward,
        bounds=bounds,
        **parts,
    )
    plain = ta.StateSpaceModel(
        lambda z: z @ MIXING.T, initial=ta.Initial(start, ta.Diagonal(0.1)), operator=lambda z: z + 0, **parts
    )
    exact = ta.StateSpaceModel(ta.Linear(MIXING), initial=ta.Initial(start, ta.Diagonal(0.1)), **parts)
    return bounded, plain, exact


SCALES = {
    "log": (torch.log, torch.exp, ta.Positive()),
    "logit": (lambda x: torch.logit((x - 2) / 3), lambda z: 2 + 3 * torch.sigmoid(z), ta.Bounded(2, 5)),
    "upper": (lambda x: -torch.log(7 - x), lambda z: 7 - torch.exp(-z), ta.Bounded(upper=7)),
}


@pytest.mark.parametrize("name", cases({"Stochastic", "LETKF", "SIR", "lag", "shared Grid"}))
def test_every_method_gives_what_it_gives_for_the_transformed_model(name):
    forward, inverse, _ = scale = list(SCALES.values())[len(name) % 3]
    bounded, plain, _ = on_a_scale(*scale, PRIOR if name in LEARNERS else 0.02)
    values = ta.simulate(on_a_scale(*scale)[2], 6, missing=0.2).values
    for (ours, our_step), (theirs, their_step) in zip(
        *(states(EVERY[name](model), values) for model in (bounded, plain)), strict=True
    ):
        torch.testing.assert_close(forward(ours.members), theirs.members, atol=1e-5, rtol=0)
        torch.testing.assert_close(our_step.log_likelihood, their_step.log_likelihood, atol=1e-5, rtol=0)
        if ours.past is not None:
            torch.testing.assert_close(ours.past, inverse(theirs.past))


@pytest.mark.parametrize("lag", [None, pytest.param(8, marks=pytest.mark.slow)])
def test_a_model_that_is_linear_in_logarithms_has_the_kalman_answer(lag):
    bounded, _, exact = on_a_scale(*SCALES["log"])
    values, members = ta.simulate(bounded, 8, missing=0.2).values, 4000
    right = tables(assimilate(ta.KalmanSmoother(exact), values), ["mean", "spread", "smoothed_mean", "smoothed_spread"])
    result = assimilate(ta.Smoother(bounded, members, lag), values)
    found = tables(result, [*right, "q975"])
    for kind in "", "smoothed_":
        normal = stats.lognorm(right[f"{kind}spread"], scale=np.exp(right[f"{kind}mean"]))
        # The gain's own noise about doubles the standard error of a sample's mean.
        assert (np.abs(found[f"{kind}mean"] - normal.mean()) < 8 * normal.std() / members**0.5).all()
        np.testing.assert_allclose(found[f"{kind}spread"], normal.std(), rtol=5 / members**0.5)
    np.testing.assert_allclose(found["q975"], np.exp(right["mean"] + 1.96 * right["spread"]), rtol=0.04)


@pytest.mark.slow
def test_laplace_finds_the_exact_posterior_of_the_variance_of_logarithms():
    bounded, _, exact = on_a_scale(*SCALES["log"], PRIOR)
    values = ta.simulate(bounded, 60, truth={"model_error.variance": 0.04}).values
    ours = assimilate(ta.Filter(bounded, 100, learners=[ta.Laplace()]), values)
    right = assimilate(ta.KalmanFilter(exact, learners=[ta.Laplace()]), values)
    (mean,), (wanted,), (sd,) = (each.values() for each in (estimates(ours), estimates(right), estimates(right, "sd")))
    assert abs(mean - wanted) < 0.3 * sd


def bayes_on_a_grid(z, x, transition, start, densities):
    """The posterior weights at `x`, cycle by cycle, and the log-likelihood, for a state that is a function of `z`."""
    weights, found, total = start / start.sum(), [], 0
    for density in densities:
        weights = weights @ (transition / transition.sum(1, keepdims=True)) * density(x)
        total += math.log(weights.sum())
        found.append(weights := weights / weights.sum())
    return np.array(found), total


def seasons(x):
    return 0.1 + 0.75 * x


@pytest.mark.parametrize(
    ("bounds", "q", "forward", "inverse"),
    [
        (ta.Bounded(0, 1), 0.05, special.logit, special.expit),
        (ta.Positive(), 0.01, np.log, np.exp),
        (ta.Positive(offset=1), 0.06, np.log1p, lambda z: np.expm1(z).clip(0)),
        (ta.Bounded(0, 1, clamp=True), 0.1, lambda x: x, lambda z: z.clip(0, 1)),
    ],
    ids=["logit", "log", "offset", "clamp"],
)
def test_filters_agree_with_bayes_rule_on_a_fine_grid(bounds, q, forward, inverse):
    model = ta.StateSpaceModel(
        seasons, ta.Diagonal(0.01), ta.Initial(0.3, ta.Diagonal(q)), ta.Diagonal(q), sites=1, bounds=bounds
    )
    values, members = ta.simulate(model, 12).values, 20_000
    z = np.linspace(-4, 3, 1000)
    x, sd = inverse(z), q**0.5
    transition = np.exp(-(((z - forward(seasons(x))[:, None]) / sd) ** 2) / 2)
    densities = [lambda x, y=y: stats.norm.pdf(y, x, 0.1) for y in values.numpy()]
    weights, log_likelihood = bayes_on_a_grid(z, x, transition, stats.norm.pdf(z, forward(0.3), sd), densities)
    mean = weights @ x
    spread = (weights @ x**2 - mean**2) ** 0.5
    # Particles converge to it, with about a tenth of them effective. A linear update does so only as skew vanishes.
    is_smooth = not (bounds.offset or bounds.clamp)
    for analysis, allowed in [(ta.SIR(), 5 / (members / 10) ** 0.5), *[(ta.Stochastic(), 0.15)] * is_smooth]:
        found = list(states(filter := ta.Filter(model, members, analysis), values))
        marginals = [filter.marginals(state) for state, _ in found]
        assert (np.abs([each.mean.item() for each in marginals] - mean) < allowed * spread).all()
        np.testing.assert_allclose([each.sd.item() for each in marginals], spread, rtol=allowed)
        assert sum(step.log_likelihood.item() for _, step in found) == pytest.approx(log_likelihood, abs=2 * allowed)


def test_the_gain_and_the_likelihood_have_the_moments_of_a_lognormal():
    initial, members = ta.Initial(2.0, ta.Diagonal(0.1)), 100_000
    model = ta.StateSpaceModel(ta.AR1(1.0), ta.Diagonal(0.5), initial, ta.Diagonal(0.3), sites=1, bounds=ta.Positive())
    [(state, step)] = states(ta.Filter(model, members), [[2.0]])
    x = stats.lognorm(0.4**0.5, scale=2)
    # These are five standard errors. The slope at the mean would be off by 14% in the mean, and 55% in the variance.
    assert 2 - step.innovation.residual.item() == pytest.approx(x.mean(), rel=0.011)
    assert step.innovation.variance.item() == pytest.approx(x.var() + 0.5, rel=0.06)
    gain = 0.4 * x.mean() / (x.var() + 0.5)
    assert state.members.log().mean().item() == pytest.approx(math.log(2) + gain * (2 - x.mean()), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"learners": [ta.Laplace()]}, {"learners": [ta.Grid(shared=True)], "analysis": ta.Gibbs()}],
    ids=["own ensembles", "shared"],
)
def test_the_variance_of_logarithms_is_learnt_from_physical_readings(options):
    error, initial = ta.Diagonal(ta.LogNormal(0.15, 1)), ta.Initial(1.0, ta.Diagonal(0.1))
    model = ta.StateSpaceModel(ta.AR1(0.5, 1.0), ta.Diagonal(0.04), initial, error, sites=2, bounds=ta.Positive())
    data = ta.simulate(model, 60, truth={"model_error.variance": 0.3}, replicates=64)
    (found,) = estimates(assimilate(ta.Filter(model, 50, **options), data)).values()
    # Shared members have the bend of the central value only, and come out a tenth high. Without it they find 0.55.
    assert abs(found.mean() - 0.3) - 0.03 * bool(options["learners"][0].shared) < 3 * found.std() / 64**0.5 < 0.04


def melting(x):
    return 1.3 * x - 0.15  # which steps past both ends


RANGES = {0: ta.Bounded(0, 1), 1: ta.Bounded(0, 1, clamp=True), 2: ta.Bounded(0, 1, offset=0.1), 3: ta.Bounded(0, 1)}


def only_in_range(function):
    def checked(x):
        # Trials of the user's code use made-up states, of another shape.
        assert x.shape[-2:-1] not in ((20,), (200,)) or not in_a_cycle or ((x >= 0) & (x <= 1)).all()
        return function(x)

    return checked


in_a_cycle = []


@pytest.mark.parametrize("name", cases({"tapered", "LETKF", "VMPF", "local lag"}))
def test_members_stay_in_range_whatever_the_readings(name):
    dtype = torch.float32 if name in METHODS else torch.float64
    model = ta.StateSpaceModel(
        only_in_range(melting),
        ta.Diagonal(0.01),
        ta.Initial([0.5, 0.5, 0.1, 0.0], ta.Diagonal(0.3)),
        ta.Diagonal(PRIOR if name in LEARNERS else 0.02),
        only_in_range(lambda x: x + 0),
        ta.Ring(SIZE),
        bounds=RANGES,
    ).to(dtype)
    filter, values = EVERY[name](model), torch.tensor([0.5, 0.0, -0.3, 1.4, 1.0, 0.2]).unsqueeze(-1).expand(-1, SIZE)
    next(states(filter, values, batch=2))  # the trials
    in_a_cycle.append(True)
    try:
        for state, step in states(filter, values, batch=2):
            candidates = [each["ensembles"] for each in state.learners if each.get("ensembles") is not None]
            for members in state.members, step.forecast, step.prior[0], *candidates, state.past:
                assert members is None or ((members >= 0) & (members <= 1)).all()
    finally:
        in_a_cycle.clear()
    paths = filter.forecast_members(state, 3, 10)
    assert paths.dtype == dtype and ((paths >= 0) & (paths <= 1)).all()


def headings(origin, bounds, q=25.0, **parts):
    """Angles that swing about `origin` and pull on their neighbours."""

    def dynamics(x):
        return x - 15 * torch.deg2rad(x - origin).sin() + 5 * torch.deg2rad(x.roll(1, -1) - x).sin()

    between = ta.Interpolation(ta.Line([0.0, 0.6, 1.5, 2.3, 3.0]))
    parts = {"observation_error": ta.Diagonal(36.0), "operator": between, "model_error": ta.Diagonal(q), **parts}
    initial = ta.Initial(origin + 3, ta.Diagonal(50.0))
    return ta.StateSpaceModel(dynamics, initial=initial, sites=ta.Line(SIZE), bounds=bounds, **parts)


def assert_rotates(make, places=None, **parts):
    """Far from the wrap nothing is special, so a model there without angles is the answer."""
    found = []
    for model in headings(180, None, **parts), headings(0, ta.Angle(360), **parts):
        data = ta.simulate(model.given(dict.fromkeys(model.unknowns, 25.0)), 8, missing=0.1, places=places)
        assert 0 <= data.values.nan_to_num().min() <= data.values.nan_to_num().max() < 360
        result = assimilate(
            make(model), data.hold_out(0.25 if places else [1]), forecast=2, forecast_members=5, burn_in=0
        )
        found.append(result.to_xarray())
    plain, turned = found
    assert turned["observation"].max() > 350 and turned["observation"].min() < 10
    assert turned["mean"].min() >= 0 and turned["mean"].max() < 360
    for name in plain.data_vars.keys() & turned.data_vars.keys():
        difference = (turned[name] - plain[name]).values
        if name.endswith(("mean", "q025", "q975", "forecast_members", "truth", "observation", "held_out")):
            difference = difference % 360 - 180
        np.testing.assert_array_equal(turned[name].isnull(), plain[name].isnull(), name)
        assert np.abs(np.nan_to_num(difference)).max() < 1e-4, name
    assert {"rmse", "crps", "holdout_crps", "innovation"} <= turned.data_vars.keys()


@pytest.mark.parametrize("name", cases({"Stochastic", "LETKF", "particles' lag"}))
def test_results_do_not_depend_on_where_the_wrap_lies(name):
    q = ta.LogNormal(25.0, 0.5) if name in LEARNERS else 25.0
    assert_rotates(EVERY[name], q=q)


def test_correlated_errors_of_angles_do_not_depend_on_the_wrap():
    error = ta.Exponential(36.0, 1.0)
    assert_rotates(method(), observation_error=error, operator=None)


@pytest.mark.parametrize("learns", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_angles_read_at_places_that_change(learns):
    options = {"analysis": ta.LETKF(), "taper": TAPER, "reject": 2.5}
    make = method(learners=[ta.Laplace()], **options) if learns else method(ta.Smoother, lag=1, **options)
    places = [{"x": np.linspace(0.2, 2.9, count)} for count in (3, 5, 1, 4, 6, 2, 4, 5)]
    assert_rotates(make, places, operator=ta.Interpolation(), q=ta.LogNormal(25.0, 0.5) if learns else 25.0)
