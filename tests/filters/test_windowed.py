"""The iterative smoother and 4D-Var on nonlinear models, and as parts of a run."""

import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from click.testing import CliRunner
from scipy.optimize import least_squares
from support import Crash, assert_identical, random, run, tensor, transect, with_gaps

import torchassim as ta
from torchassim.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # short records draw cautions

START = tensor([1.5, -1.5, 25.0])


def lorenz63(variance=0.5, rho=28.0, **changes):
    dynamics = ta.Lorenz63(rho=rho, interval=0.15, step=0.05)
    return ta.StateSpaceModel(dynamics, ta.Diagonal(variance), ta.Initial(START, ta.Diagonal(1)), **changes)


METHODS = {
    "smoother": lambda model, **more: ta.IterativeSmoother(model, 8, 2, **more),
    "mda": lambda model, **more: ta.IterativeSmoother(model, 8, 2, 2, mda=True, **more),
    "4d-var": lambda model, **more: ta.FourDVar(model, ta.Diagonal(1), 3, 2, members=8, **more),
}


@pytest.mark.parametrize("error", [None, 0.3])
def test_4d_var_finds_the_least_cost_of_each_window(error):
    model = lorenz63(model_error=error and ta.Diagonal(error))
    y, var = ta.simulate(model, 4).values, ta.FourDVar(model, ta.Diagonal(2), 2, 2)

    def path(controls):
        states = [tensor(controls[:3])]
        for step in (1, 2):
            states.append(model.dynamics(states[-1]) + (tensor(controls[3 * step : 3 * step + 3]) if error else 0))
        return torch.stack(states).numpy()

    state, background = var.initialize(), START.numpy()
    for readings in y.split(2):

        def misfits(controls, background=background, readings=readings):
            prior = [(controls[:3] - background) / 2**0.5, controls[3:] / (error or 1) ** 0.5]
            return np.concatenate([*prior, (path(controls)[1:] - readings.numpy()).ravel() / 0.5**0.5])

        right = path(least_squares(misfits, np.r_[background, np.zeros(6 * bool(error))]).x)
        state = var(var(state, readings[0])[0], readings[1])[0]
        # It stops within a tenth of a posterior sd, which is below that of a reading.
        np.testing.assert_allclose([each.mean for each in var.smoothed(state)], right, atol=0.1 * 0.5**0.5)
        background = state.mean.numpy()


def test_iterations_find_a_posterior_that_one_step_misses():
    model = ta.StateSpaceModel(lambda x: x + x**3, ta.Diagonal(0.04), ta.Initial(0, ta.Diagonal(1)), sites=1)
    axis = np.linspace(0, 3, 3001)
    weights = np.exp(-(axis**2) / 2 - (axis + axis**3 - 6) ** 2 / 0.08)
    mean = np.average(axis, weights=weights)
    sd = np.average((axis - mean) ** 2, weights=weights) ** 0.5

    def start(**options):
        smoother = ta.IterativeSmoother(model, 20, inflation=1, **options)
        state, step = smoother(smoother.initialize(), tensor([6.0]))
        return smoother.smoothed(state)[0], step

    found, step = start()
    assert abs(found.mean - mean) < 0.1 * sd and float(found.sd) == pytest.approx(sd, rel=0.05)
    evidence = np.log(weights.sum() * 1e-3 / (2 * np.pi * 0.2))
    assert float(step.log_likelihood) == pytest.approx(evidence, abs=0.05)
    # Annealing has no fixed point to converge to, so it is rougher.
    assert abs(start(mda=True, iterations=20)[0].mean - mean) < 2 * sd < abs(start(iterations=1)[0].mean - mean) / 3


def test_a_local_step_on_a_linear_model_is_the_letkf():
    model, taper = transect(model_error=None, dynamics=ta.AR1(0.9), sites=ta.Line(5)), ta.GaspariCohn(1.2)
    y, members = with_gaps(ta.simulate(model, 4).values), random().normal((4, 5))
    found = []
    for method in (
        ta.IterativeSmoother(model, 4, rotate=False, taper=taper, iterations=1),
        ta.Filter(model, 4, ta.LETKF(), taper),
    ):
        state = method.initialize(members=members)
        for row in y:
            state = method(state, row)[0]
        found.append(state.members)
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("name", ["smoother", "4d-var"])
def test_a_run_does_not_depend_on_the_rest_of_its_batch(name):
    method = METHODS[name](lorenz63())
    y = ta.simulate(method.model, 3, replicates=2).values
    wild = y + tensor([[0.0], [5]])
    torch.testing.assert_close(run(method, y)[0].members[0], run(method, wild)[0].members[0], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", METHODS)
def test_single_precision(name):
    model = lorenz63(model_error=ta.Diagonal(0.1))
    y, found = with_gaps(ta.simulate(model, 5).values), []
    for dtype in torch.float64, torch.float32:
        method = METHODS[name](model).to(dtype)
        state = method.initialize()
        for row, elapsed in zip(y, [1, 0.3, 1, 2.1, 1], strict=True):
            state = method(state, row.to(dtype), elapsed)[0]
        found.append(state.members)
    torch.testing.assert_close(found[0].float(), found[1], rtol=0, atol=0.01)


@pytest.mark.parametrize("name", METHODS)
def test_the_likelihood_has_the_right_gradient(name):
    y = ta.simulate(lorenz63(), 3).values

    def log_likelihood(rho):
        return run(METHODS[name](lorenz63(rho=rho)), y)[1]

    rho = torch.nn.Parameter(tensor(27.0))
    difference = (log_likelihood(27 + 1e-6) - log_likelihood(27 - 1e-6)) / 2e-6
    torch.testing.assert_close(torch.autograd.grad(log_likelihood(rho), rho)[0], difference, rtol=1e-4, atol=1e-5)
    assert not difference.requires_grad


@pytest.mark.parametrize("name", ["smoother", pytest.param("4d-var", marks=pytest.mark.slow)])
def test_resuming_is_exact(name, tmp_path):
    data = ta.simulate(lorenz63(), 5)
    method = METHODS[name](lorenz63(ta.LogNormal(1, 0.5)), learners=[ta.Laplace()])
    whole = ta.assimilate(method, data, progress=False, forecast=2)
    with pytest.raises(ZeroDivisionError):
        ta.assimilate(method, data, tmp_path, checkpoint_every=1, callbacks=[Crash(4)], progress=False, forecast=2)
    resumed = ta.assimilate(method, data, tmp_path, progress=False, forecast=2)
    assert resumed.resumed_from_cycle >= 3
    assert_identical(whole.state.past, resumed.state.past)
    xr.testing.assert_equal(whole.to_xarray(), resumed.to_xarray())


@pytest.mark.parametrize(
    ("stated", "name"),
    [
        ("{type: IterativeSmoother, members: 8, lag: 2, inflation: {type: FiniteSize}}", "smoother"),
        ("{type: FourDVar, background: {type: Diagonal, variance: 1}, lag: 3, shift: 2, members: 8}", "4d-var"),
    ],
)
def test_a_config(stated, name, tmp_path):
    data = ta.simulate(lorenz63(), 4)
    rows = [f"{time},{x!r},{y!r},{z!r}" for time, (x, y, z) in enumerate(data.values.tolist(), 1)]
    (tmp_path / "y.csv").write_text("\n".join(["time,x,y,z", *rows]))
    (tmp_path / "run.yaml").write_text(
        f"""
data: {{observations: y.csv}}
model:
  dynamics: {{type: Lorenz63, interval: 0.15, step: 0.05}}
  observation_error: {{type: Diagonal, variance: 0.5}}
  initial: {{mean: {START.tolist()}, covariance: {{type: Diagonal, variance: 1}}}}
filter: {stated}
"""
    )
    done = CliRunner().invoke(main, ["run", str(tmp_path / "run.yaml"), "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    right = ta.assimilate(METHODS[name](lorenz63()), data, progress=False).to_xarray()
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out/results.nc")["smoothed_mean"], right["smoothed_mean"])


def test_candidates_that_start_from_views_of_one_window():
    # With this many members the window's times fit into one column, and are read without a copy.
    smoother = ta.IterativeSmoother(lorenz63(ta.LogNormal(1, 1)), 20, learners=[ta.Laplace()])
    assert run(smoother, ta.simulate(lorenz63(), 1).values)[1].isfinite()


def test_predictions_at_new_places_are_of_the_newest_state():
    model = transect(dynamics=ta.AR1(0.5), sites=ta.Line(5))
    result = ta.assimilate(ta.IterativeSmoother(model, 16, 2), ta.simulate(model, 4), progress=False)
    np.testing.assert_allclose(result.predict(model.sites)["mean"], result.to_xarray()["mean"], atol=1e-5)


@pytest.mark.slow
def test_a_long_window_finds_the_truth_from_a_climatology():
    # Without its limit, the finite-size factor runs away in the first cycles.
    model = ta.StateSpaceModel(ta.Lorenz96(interval=0.2), ta.Diagonal(1), "climatology")
    data = ta.simulate(model, 40, replicates=4)
    assert ta.assimilate(ta.IterativeSmoother(model, 25, 4), data, burn_in=25, progress=False).scores["rmse"] < 0.4


def test_iterations_that_do_not_settle_are_reported():
    model = ta.StateSpaceModel(ta.Lorenz63(interval=1, step=0.05), ta.Diagonal(0.1), ta.Initial(START, ta.Diagonal(9)))
    result = ta.assimilate(ta.IterativeSmoother(model, 8, 2, 1), ta.simulate(model, 4), progress=False)
    assert any("Use a shorter lag, or more iterations" in each for each in result.cautions)


def step_once(method, *more):
    return method(method.initialize(batch=2), START.expand(2, 3), *more)


UNKNOWN = ta.LogNormal(1, 1)
NUMPY = ta.StateSpaceModel(lambda x: x.detach() * 0.9, ta.Diagonal(1), ta.Initial(START, ta.Diagonal(1)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ta.IterativeSmoother(transect(dynamics=ta.Lorenz96(5, noise=0.1)), 8), "as the model's `model_error`"),
        (lambda: ta.IterativeSmoother(transect(regression={}), 8), "cannot take a regression"),
        (lambda: ta.IterativeSmoother(lorenz63(), 8, inflation=ta.Adaptive()), "not Adaptive"),
        (lambda: ta.FourDVar(transect(operator=ta.Interpolation()), ta.Diagonal(1), 2, 2), "Leave `shift` at 1"),
        (lambda: ta.IterativeSmoother(lorenz63(bounds={"z": ta.Positive()}), 8), "within bounds"),
        (lambda: ta.FourDVar(lorenz63(observed_angles=ta.Angle(360)), ta.Diagonal(1)), "nor take angles"),
        (lambda: ta.IterativeSmoother(lorenz63(), 8, lag=0), "lag"),
        (lambda: ta.IterativeSmoother(lorenz63(UNKNOWN), 8, learners=[ta.Laplace(window=1)]), "a window of its own"),
        (lambda: ta.IterativeSmoother(transect(), 8, learners=[ta.OnlineEM()]), "cannot take OnlineEM"),
        (lambda: ta.FourDVar(lorenz63(rho=UNKNOWN), ta.Diagonal(1), learners=[ta.Augmentation()]), "Use Laplace"),
        (lambda: ta.FourDVar(lorenz63(measurement=ta.StudentT(3)), ta.Diagonal(1)), "Gaussian measurement"),
        (lambda: ta.FourDVar(lorenz63(), ta.Diagonal(1), 2, 3), "would skip readings"),
        (lambda: ta.FourDVar(lorenz63(), ta.Diagonal(UNKNOWN)), "cannot have a prior"),
        (lambda: step_once(ta.FourDVar(NUMPY, ta.Diagonal(1))), "no gradient comes through"),
        (lambda: step_once(ta.IterativeSmoother(lorenz63(), 8), tensor([1, 2])), "`elapsed` is one number"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def pendulum(x):
    for _ in range(5):
        speed = x[..., 1] - 0.1 * x[..., 0].sin()
        x = torch.stack([x[..., 0] + 0.1 * speed, speed], -1)
    return x


def swinging():
    start = ta.Initial([2.0, 0.0], ta.Diagonal(0.02))
    return ta.StateSpaceModel(pendulum, ta.Diagonal(0.02), start, ta.Diagonal(0.001), ta.Selection([0]))


@pytest.mark.parametrize("kind", ["iterative", "ETKF"])
def test_a_gap_is_a_free_run(kind):
    model, gap = swinging(), torch.full((25, 1), torch.nan)
    filter = ta.IterativeSmoother(model, 60) if kind == "iterative" else ta.Filter(model, 60, ta.ETKF(rotate=True))
    free = run(ta.Filter(model, 4000), gap)[0].members
    # A few members swing over the top, so the sd says less than the quartiles do.
    found, right = (each[:, 0].quantile(tensor([0.25, 0.75])).diff() for each in (run(filter, gap)[0].members, free))
    assert 0.5 < found / right < 2


@pytest.mark.parametrize("lag", [1, 2])
def test_the_readings_after_a_gap_are_fitted(lag):
    data = ta.simulate(swinging(), 34, replicates=4)
    data.values[10:30] = torch.nan
    found = ta.assimilate(ta.IterativeSmoother(swinging(), 30, lag), data, progress=False).to_xarray()
    assert (abs(found["mean"] - found["truth"])[-1, :, 0] < 4 * 0.02**0.5).all()
    assert (found["spread"][-1, :, 0] < 2 * 0.02**0.5).all()


def test_a_wrong_adjoint_is_refused_or_pointed_out():
    def model(dynamics):
        return ta.StateSpaceModel(dynamics, ta.Diagonal(1), ta.Initial([2.0, 0.0], ta.Diagonal(1)), ta.Diagonal(1))

    with pytest.raises(ValueError, match="no gradient comes through"):
        ta.FourDVar(model(ta.FromNumPy(np.sin)), ta.Diagonal(1))
    with pytest.warns(UserWarning, match="adjoint is wrong"):
        run(ta.FourDVar(model(lambda x: x + x.detach().sin()), ta.Diagonal(1)), torch.zeros(1, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for dtype in torch.float32, torch.float64:
            run(ta.FourDVar(model(pendulum), ta.Diagonal(1)).to(dtype), torch.zeros(1, 2))


@pytest.mark.parametrize("kept", [1.0, 0.8])
def test_inflation_of_what_is_never_read_draws_a_caution(kept):
    parts = ta.Initial([0.0, 0.0], ta.Diagonal(1)), ta.Diagonal([0.5, 0.0]), ta.Selection([0])
    model = ta.StateSpaceModel(lambda x: x * tensor([0.9, kept]), ta.Diagonal(0.3), *parts)
    result = ta.assimilate(ta.IterativeSmoother(model, 20), ta.simulate(model, 40), progress=False)
    assert any("component 1 grows" in each for each in result.cautions) == (kept == 1)


@pytest.mark.parametrize("lag", [1, 4])
def test_a_taper_that_the_flow_outruns_draws_a_caution(lag):
    start = ta.Initial(0, ta.Diagonal(1))
    model = ta.StateSpaceModel(lambda x: x.roll(1, -1), ta.Diagonal(1), start, sites=ta.Ring(16))
    smoother = ta.IterativeSmoother(model, 8, lag, taper=ta.GaspariCohn(3))
    result = ta.assimilate(smoother, ta.simulate(model, 2), progress=False)
    assert any("out from under the taper" in each for each in result.cautions) == (lag == 4)
