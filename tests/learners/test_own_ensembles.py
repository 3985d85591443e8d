"""The learners whose candidates each run their own ensemble, against exact posteriors."""

from functools import cache

import numpy as np
import pytest
import torch
import xarray as xr
from support import ROOT, Crash, axis, exact_posterior, random, run, tensor, transect, with_gaps
from torch.testing import assert_close

import torchassim as ta

PRIOR = ta.LogNormal(1, 1)
PROBLEMS = {
    "Q and R": (
        {
            "dynamics": ta.AR1(0.9),
            "sites": 4,
            "model_error": ta.Diagonal(PRIOR),
            "observation_error": ta.Diagonal(PRIOR),
        },
        {"model_error.variance": (0.5, axis(0.1, 1.5)), "observation_error.variance": (2, axis(1, 3.6))},
    ),
    "dynamics": (
        {"dynamics": ta.Transect(5, ta.Normal(0, 0.3)), "observation_error": ta.Diagonal(PRIOR)},
        {"dynamics.diagonal": (0.2, axis(-0.1, 0.5)), "observation_error.variance": (2, axis(0.7, 4))},
    ),
    "initial": ({"initial": ta.Initial(ta.Normal(0, 5), ta.Diagonal(1))}, {"initial.mean": (6, axis(-3, 15))}),
}
LEARNERS = {
    "Laplace": ta.Laplace(),
    "short window": ta.Laplace(window=20),
    "Grid": ta.Grid(points=13),
    "Particles": ta.Particles(particles=1500),
}


@cache
def problem(name):
    parts, unknowns = PROBLEMS[name]
    model = transect(**parts)
    values = with_gaps(ta.simulate(model, 70, truth={key: each[0] for key, each in unknowns.items()}).values, 0.1)
    return model, values, exact_posterior(model, values, {key: each[1] for key, each in unknowns.items()})


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_posterior_matches_the_exact_one(name, learner):
    model, values, exact = problem(name)
    enkf = ta.Filter(model, 50 if learner == "Particles" else 100, learners=[LEARNERS[learner]])
    for key, table in enkf.summary(run(enkf, values)[0]).items():
        assert abs(table[0] - exact[key][0]) < 0.5 * exact[key][1]
        assert table[1].item() == pytest.approx(exact[key][1], rel=0.2)


@pytest.mark.parametrize(
    "learner", [ta.Laplace(), ta.Laplace(window=4), ta.Grid(points=13), ta.Particles(particles=500)], ids=repr
)
def test_the_evidence_and_the_state_have_the_unknowns_integrated_out(learner):
    model, grid = transect(2, dynamics=ta.AR1(0.9, ta.Normal(0, 10)), sites=ta.Line(2)), axis(-50, 50, 801)
    values = ta.simulate(model, 9, truth={"dynamics.mean": 8}).values
    values[-3:] = torch.nan
    kalman = ta.KalmanFilter(model, {"dynamics.mean": grid})
    each, log_joint = run(kalman, values)
    log_joint = log_joint + model.unknowns["dynamics.mean"].log_prob({"dynamics.mean": grid})
    enkf = ta.Filter(model, 1000, learners=[learner])
    state, evidence = run(enkf, values)
    assert evidence.item() == pytest.approx((log_joint.logsumexp(0) + np.log(0.125)).item(), abs=0.25)

    far, weights = kalman.forecast(each, 30)[-1], log_joint.softmax(0)
    mean = weights @ far.mean
    sd, found = (weights @ (far.sd**2 + (far.mean - mean) ** 2)).sqrt(), enkf.forecast(state, 30)[-1]
    assert (sd > 1.5 * far.sd[0]).all()
    assert_close(found.mean, mean, atol=0.2 * sd[0], rtol=0)
    assert_close(found.sd, sd, rtol=0.12, atol=0)


def test_the_default_form_suits_the_unknowns_and_is_reported():
    def method(learner, **parts):
        return ta.Filter(transect(**parts), 10, learners=[learner]).methods()[0]

    both = PROBLEMS["Q and R"][0]
    assert "an ensemble for each" in method(ta.Laplace(), **both)
    assert "window 50" in method(ta.Laplace(window=50), **both)
    assert "an ensemble for each" in method(ta.Grid(), **both)
    assert "shared" in method(ta.Laplace(), model_error=None, observation_error=ta.Diagonal(PRIOR))
    for forced in ta.Laplace(window=1), ta.Grid(shared=True), ta.Particles(shared=True):
        with pytest.warns(UserWarning, match="cannot tell model error from observation error"):
            method(forced, **both)


def drifting():
    model = transect(20, model_error=None, observation_error=ta.Diagonal(PRIOR), initial=ta.Initial(0, ta.Diagonal(0)))
    return model, random().normal((120, 20)) * torch.where(torch.arange(120) < 60, 1, 2)[:, None]


@pytest.mark.parametrize(
    "learner",
    [
        ta.Grid(forgetting=0.9),
        ta.Laplace(forgetting=0.9),
        ta.Laplace(window=25, forgetting=0.9),
        ta.Particles(drift=0.05, shared=True),
    ],
    ids=repr,
)
def test_forgetting_follows_a_change(learner):
    model, values = drifting()
    weights = 0.9 ** torch.arange(119, -1, -1.0).double()
    expected, count = weights @ values.square().mean(1) / weights.sum(), 20 * weights.sum()
    enkf = ta.Filter(model, 4, learners=[learner])
    mean, sd, *_ = enkf.summary(run(enkf, values)[0])["observation_error.variance"]
    assert abs(mean - expected) < sd
    assert sd.item() == pytest.approx((expected * (2 / count) ** 0.5).item(), rel=0.3)


def test_the_window_replays_irregular_times_and_forcing():
    def dynamics(x, elapsed, forcing):
        return x + elapsed * forcing

    model = transect(
        2,
        dynamics=dynamics,
        sites=2,
        model_error=None,
        observation_error=ta.Diagonal(PRIOR),
        initial=ta.Initial(0, ta.Diagonal(0)),
    )
    elapsed, forcing, noise = (
        0.5 + random(1).uniform((40,)),
        50 * random(2).normal((40, 2)),
        3 * random(3).normal((40, 2)),
    )
    elapsed[0] = 1
    data = ta.Observations(
        (elapsed[:, None] * forcing).cumsum(0) + noise, elapsed.cumsum(0), interval=1, forcing=forcing
    )
    found = ta.assimilate(ta.Filter(model, 2, learners=[ta.Laplace(window=16)]), data, replicates=2, progress=False)
    posterior = found.parameters["observation_error.variance"]
    assert abs(posterior["mean"] - noise.square().mean()) < 0.5 * posterior["sd"]


def test_the_window_replays_each_readings_error_sd():
    model, noise, error_sd = drifting()[0], 3 * random(1).normal((30, 20)), (2 * random(2).normal((30, 20))).exp()
    enkf = ta.Filter(model, 2, learners=[ta.Laplace(window=16)])
    state, _ = enkf(enkf.initialize(), noise[0])
    for y, sd in zip(noise[1:], error_sd[1:], strict=True):
        state, _ = enkf(state, y * sd, error_sd=sd)
    mean, sd, *_ = enkf.summary(state)["observation_error.variance"]
    assert abs(mean - noise.square().mean()) < 0.5 * sd


def test_the_windows_memory_does_not_grow():
    model, values, _ = problem("Q and R")
    enkf = ta.Filter(model, 10, learners=[ta.Laplace(window=5)])
    early, late = (
        {name: part.shape for name, part in run(enkf, values[:cycles])[0].learners[0].items()} for cycles in (1, 23)
    )
    assert early == late


@pytest.mark.parametrize("learner", [ta.Laplace(window=6), ta.Grid(points=7), ta.Particles(particles=30)], ids=repr)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_they_resume_bit_for_bit(learner, tmp_path):
    model, values, _ = problem("dynamics")
    enkf, options = ta.Filter(model, 10, learners=[learner]), {"checkpoint_every": 4, "progress": False, "forecast": 2}
    with pytest.raises(ZeroDivisionError):
        ta.assimilate(enkf, values[:15], tmp_path, callbacks=[Crash(12)], **options)
    xr.testing.assert_identical(
        *(ta.assimilate(enkf, values[:15], out, **options).to_xarray() for out in (tmp_path, None))
    )


def test_particles_report_their_collapse():
    model, _ = drifting()
    enkf = ta.Filter(model, 4, learners=[ta.Particles(particles=20)])
    assert "effective particles" in enkf.cautions(run(enkf, tensor([[30.0] * 20]))[0])[0]


@pytest.mark.parametrize(
    "learner", [ta.Laplace(), ta.Grid(points=21), ta.Particles(particles=400, threshold=1)], ids=repr
)
def test_the_state_and_its_near_forecast_keep_their_link_with_the_dynamics(learner):
    # The state is all but a function of the unknown mean, so its spread is that unknown's.
    errors = {
        "model_error": ta.Diagonal(0.01),
        "observation_error": ta.Diagonal(4),
        "initial": ta.Initial(0, ta.Diagonal(1)),
    }
    model, grid = transect(dynamics=ta.AR1(0.8, ta.Normal(0, 10)), sites=1, **errors), axis(-40, 40, 801)
    values, kalman = ta.simulate(model, 10).values, ta.KalmanFilter(model, {"dynamics.mean": grid})
    each, log_joint = run(kalman, values)
    weights, enkf = (log_joint - grid.square() / 200).softmax(0), ta.Filter(model, 400, learners=[learner])
    state, _ = run(enkf, values)
    for exact, found in zip(
        *([f.marginals(s), *f.forecast(s, 3)] for f, s in ((kalman, each), (enkf, state))), strict=True
    ):
        mean = weights @ exact.mean
        sd = (weights @ (exact.sd**2 + (exact.mean - mean) ** 2)).sqrt()
        assert abs(found.mean - mean) < 0.3 * sd
        # The particles' sd scatters by about 8% from seed to seed.
        assert found.sd.item() == pytest.approx(sd.item(), rel=0.3 if isinstance(learner, ta.Particles) else 0.15)


def test_drifting_unknowns_go_on_drifting_in_a_forecast():
    model = transect(dynamics=ta.AR1(0, ta.Normal(0, 1e-3)), sites=1, model_error=None)
    enkf = ta.Filter(model, 2000, learners=[ta.Particles(particles=2, drift=0.5)])
    assert enkf.forecast(enkf.initialize(), 16)[-1].sd.item() == pytest.approx(2, rel=0.07)


def test_early_intervals_on_the_nile_are_no_wider_than_the_prior():
    prior, start = ta.LogNormal(9330, 1), ta.Initial(919.35, ta.Diagonal(28400))
    model = ta.StateSpaceModel(ta.AR1(0.796, 919.35), ta.Diagonal(prior), start, ta.Diagonal(prior), sites=1)
    values = ta.read_observations(ROOT / "configs" / "nile.csv").values[:12]
    result = ta.assimilate(ta.Filter(model, 100, learners=[ta.Laplace()]), values, progress=False).to_xarray()
    # The exact quantile is 41,000 to 52,000 from cycle 7 on, and the prior's is 66,000.
    assert result["parameter.observation_error.variance"].sel(statistic="q975")[6:].max() < 66_000
