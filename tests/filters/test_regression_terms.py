"""A regression beside learners, chaotic dynamics, several variables and checkpoints. tests/generated has the rest."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from generated.running import assimilate
from scipy import optimize, stats
from support import REAL_DATA, needs_real_data

import torchassim as ta
from torchassim.cli.experiment import load_experiment

SITES, CYCLES = 8, 40


def stations(**parts):
    base = {
        "dynamics": ta.AR1(0.6),
        "observation_error": ta.Diagonal(0.3),
        "initial": "stationary",
        "model_error": ta.Exponential(ta.LogNormal(1, 1), 3),
        "regression": ta.Regression(["z"], site_effects=ta.Exponential(ta.LogNormal(1, 1), 2)),
        "sites": ta.Line(SITES),
    }
    return ta.StateSpaceModel(**base | parts)


def twin(cycles=CYCLES, **options):
    z = np.random.default_rng(0).normal(size=(CYCLES, SITES))[:cycles]
    truth = {
        "model_error.variance": 0.7,
        "regression.site_effects.variance": 2,
        "regression.z": 1.5,
        "regression.intercept": 1e3,
    }
    return ta.simulate(stations(), cycles, truth=truth, covariates={"z": z}, missing=0.1, **options)


def restricted_posterior(data):
    """The mode and sds of the log variances, and z's coefficient there, from the whole record's covariance."""
    y, lags, gaps = data.values.numpy().ravel(), *(abs(np.arange(n)[:, None] - np.arange(n)) for n in (CYCLES, SITES))
    seen = ~np.isnan(y)
    design = np.column_stack([np.ones(len(y)), data.covariates["z"].ravel()])[seen]
    parts = np.kron(0.6**lags / 0.64, np.exp(-gaps / 3)), np.kron(lags**0, np.exp(-gaps / 2))

    def fit(z):
        covariance = (np.exp(z[0]) * parts[0] + np.exp(z[1]) * parts[1] + 0.3 * np.eye(len(y)))[np.ix_(seen, seen)]
        information = design.T @ np.linalg.solve(covariance, design)
        beta = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, y[seen]))
        height = (
            stats.multivariate_normal(design @ beta, covariance).logpdf(y[seen]) - np.linalg.slogdet(information)[1] / 2
        )
        return z @ z / 2 - height, beta[1], np.linalg.inv(information)[1, 1] ** 0.5

    mode, steps = optimize.minimize(lambda z: fit(z)[0], [0.0, 0.0], tol=1e-3).x, 0.05 * np.eye(2)
    hessian = [
        [
            (fit(mode + a + b)[0] - fit(mode + a - b)[0] - fit(mode - a + b)[0] + fit(mode - a - b)[0]) / 0.01
            for a in steps
        ]
        for b in steps
    ]
    return mode, np.diag(np.linalg.inv(hessian)) ** 0.5, fit(mode)[1:]


@pytest.fixture(scope="module")
def right():
    return restricted_posterior(twin())


LEARNING = {
    "exact": lambda: ta.KalmanFilter(stations(), learners=[ta.Laplace()]),
    "ensemble": lambda: ta.Filter(stations(), 100, learners=[ta.Laplace()]),
    "exact grid": lambda: ta.KalmanFilter(stations(), learners=[ta.Grid(points=9)]),
    "grid": lambda: ta.Filter(stations(), 100, learners=[ta.Grid(points=9)]),
    "twins": lambda: ta.Filter(stations(), 200, ta.ETKF(), learners=[ta.Laplace()]),
    "LETKF": lambda: ta.Filter(stations(), 200, ta.LETKF(), ta.GaspariCohn(50), learners=[ta.Laplace()]),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 1)) for i, n in enumerate(LEARNING)])
def test_learners_find_the_restricted_posterior(name, right):
    (mode, sd, beta), found = right, assimilate(LEARNING[name](), twin()).parameters
    quantiles = np.log(
        [
            [found[f"{part}.variance"][q] for q in ("q025", "q500", "q975")]
            for part in ("model_error", "regression.site_effects")
        ]
    )
    assert np.abs((quantiles[:, 1] - mode) / sd).max() < (0.02 if name == "exact" else 0.5)
    np.testing.assert_allclose((quantiles[:, 2] - quantiles[:, 0]) / 3.92, sd, rtol=0.02 if name == "exact" else 0.25)
    assert found["regression.z"]["mean"] == pytest.approx(beta[0], abs=0.25 * beta[1])
    assert found["regression.z"]["sd"] == pytest.approx(beta[1], rel=0.06)


@pytest.mark.parametrize("name", ["exact", "ensemble"])
@pytest.mark.slow
def test_added_rows_resume_and_changed_covariates_are_refused(name, tmp_path):
    whole = twin(12)
    first = ta.Observations(whole.values[:7], covariates={"z": whole.covariates["z"][:7]})
    later = ta.Observations(whole.values, covariates=whole.covariates)
    assimilate(LEARNING[name](), first, out=tmp_path)
    resumed = assimilate(LEARNING[name](), later, out=tmp_path)
    assert resumed.resumed_from_cycle == 7
    xr.testing.assert_equal(resumed.to_xarray(), assimilate(LEARNING[name](), later).to_xarray())
    with pytest.raises(ValueError, match="covariate z"):
        assimilate(
            LEARNING[name](), ta.Observations(whole.values, covariates={"z": 2 * whole.covariates["z"]}), out=tmp_path
        )


def test_the_uncertainty_of_an_unknown_reaches_the_coefficients():
    """An unknown mean of the state is one more linear coefficient, so the two ways to state it must agree."""
    prior, y = {"intercept": ta.Normal(1, 2)}, twin(10).values - 1000
    parts = {"model_error": ta.Exponential(1, 3), "regression": ta.Regression(priors=prior)}
    learnt = ta.KalmanFilter(stations(dynamics=ta.AR1(0.6, ta.Normal(0, 3)), **parts), learners=[ta.Laplace()])
    parts["regression"] = ta.Regression(["one"], priors=prior | {"one": ta.Normal(0, 3)})
    right = assimilate(ta.KalmanFilter(stations(**parts)), ta.Observations(y, covariates={"one": 1}).hold_out(["2"]))
    found = assimilate(learnt, ta.Observations(y).hold_out(["2"]))
    assert found.parameters["regression.intercept"] == pytest.approx(right.parameters["regression.intercept"], rel=1e-4)
    for name in "mean", "spread", "holdout_spread":
        np.testing.assert_allclose(found.to_xarray()[name][2:], right.to_xarray()[name][2:], rtol=1e-4)


def test_an_unknown_that_the_start_shares_with_the_site_effects_moves_the_first_members():
    q, members = ta.Unknown("q", ta.LogNormal(1, 1)), 1000
    regression = ta.Regression(intercept=False, site_effects=ta.Diagonal(q))
    model = stations(dynamics=ta.AR1(0.95), model_error=ta.Diagonal(q), regression=regression)
    data, enkf = ta.simulate(model, 2, truth={"q": 4}), ta.Filter(model, members, learners=[ta.Laplace()])
    exact = ta.KalmanFilter(model, learners=[ta.Laplace()])
    found, right = (assimilate(each, data).parameters["q"] for each in (enkf, exact))
    # Each site's sample variance has a relative sd of sqrt(2 / members).
    assert found["q500"] == pytest.approx(right["q500"], rel=5 * (2 / members / SITES) ** 0.5)
    with pytest.raises(ValueError, match="depends on q"):
        enkf.initialize(members=torch.randn(members, SITES))


def test_the_layer_replays_its_window_of_covariates():
    data, kalman = twin(12), LEARNING["exact"]()
    state = kalman.initialize()
    for y, z in zip(data.values, data.covariates["z"], strict=True):
        state, _ = kalman(state, y, covariates={"z": z})
    run = assimilate(kalman, twin(13)).to_xarray()
    assert kalman.summary(state)["regression.z"][0].item() == pytest.approx(
        run["parameter.regression.z"][11, 0].item(), rel=0.02
    )


@pytest.mark.parametrize("analysis", [ta.Stochastic(), pytest.param(ta.LETKF(), marks=pytest.mark.slow)], ids=repr)
def test_the_biases_of_stations_in_a_chaotic_model(analysis):
    def lorenz(regression):
        return ta.StateSpaceModel(
            ta.Lorenz96(20), ta.Diagonal(0.5), "climatology", ta.Diagonal(0.01), regression=regression
        )

    model = lorenz(ta.Regression(intercept=False, site_effects=ta.Diagonal([0.0] + [1.0] * 19)))
    data = ta.simulate(model, 250, replicates=6)
    aware, blind = (
        assimilate(ta.Filter(each, 30, analysis, ta.GaspariCohn(4), 1.02), data, burn_in=100)
        for each in (model, lorenz(None))
    )
    assert aware.scores["rmse"] < 0.6 * blind.scores["rmse"]
    last = aware.to_xarray().isel(time=-1)
    mean, sd = (last["parameter.regression.site_intercept"].sel(statistic=each) for each in ("mean", "sd"))
    errors = ((mean - last["true.regression.site_intercept"]) / sd).values[:, 1:]
    assert sd.max() < 0.15 and sd[:, 0].max() < 1e-20  # the first station is trusted
    assert (errors**2).mean() ** 0.5 == pytest.approx(1, abs=0.35)


def test_many_readings_beside_a_local_analysis():
    """An instrument on every third site reads too high. The exact posterior is by generalised least squares."""
    size, cycles = 1200, 4
    instrument = (np.arange(size) % 3 == 0) * 1.0
    parts = {"model_error": ta.Exponential(1, 2), "regression": ta.Regression(["instrument"]), "sites": ta.Line(size)}
    model = stations(**parts)
    data = ta.simulate(model, cycles, truth={"regression.instrument": 0.5}, covariates={"instrument": instrument})
    result = assimilate(ta.Filter(model, 60, ta.LETKF(), ta.GaspariCohn(5)), data)
    assert any("treats blocks" in each for each in result.cautions)

    lags, gaps = (abs(np.arange(n)[:, None] - np.arange(n)) for n in (cycles, size))
    (in_time, times), (in_space, sites) = np.linalg.eigh(0.6**lags / 0.64), np.linalg.eigh(np.exp(-gaps / 2))
    tables = np.ones((cycles, size)), np.tile(instrument, (cycles, 1)), data.values.numpy()
    *design, y = ((times.T @ each @ sites / (np.outer(in_time, in_space) + 0.3) ** 0.5).ravel() for each in tables)
    sds = np.diag(np.linalg.inv(np.inner(design, design))) ** 0.5
    for found, mean, sd in zip(
        result.parameters.values(), np.linalg.lstsq(np.transpose(design), y)[0], sds, strict=True
    ):
        assert found["mean"] == pytest.approx(mean, abs=0.7 * sd) and found["sd"] == pytest.approx(sd, rel=0.12)


def test_each_variable_has_its_own_coefficients():
    generator, axes = np.random.default_rng(0), ("time", "x")
    z = generator.normal(size=(30, 4))
    fields = {"a": 5 + 2 * z, "b": 1000 - 30 * z}
    fields = {name: (axes, each + generator.normal(0, 0.1, z.shape)) for name, each in fields.items()}
    source = xr.Dataset(fields | {"z": (axes, z)}, {"time": pd.date_range("2020", periods=30), "x": np.arange(4.0)})
    data = ta.read_observations(source, variables=["a", "b"], covariates=["z"])
    model = stations(
        model_error=ta.Diagonal(1e-4),
        observation_error=ta.Diagonal(0.01),
        regression={"covariates": ["z"]},
        sites=data.sites,
    )
    found = {name: each["mean"] for name, each in assimilate(ta.KalmanFilter(model), data).parameters.items()}
    right = {"intercept.a": 5, "intercept.b": 1000, "z.a": 2, "z.b": -30}
    assert found == pytest.approx({f"regression.{name}": value for name, value in right.items()}, abs=0.04)


@pytest.mark.parametrize("runs", [None, 2])
def test_a_forcing_reaches_the_operator(runs):
    """y = u x + v for a constant x is a regression through the origin."""
    u = np.random.default_rng(0).normal(size=(20, *[runs] * bool(runs), 1))
    operator = ta.Nonlinear(lambda x, forcing: forcing * x, 1)
    model = ta.StateSpaceModel(ta.AR1(1), ta.Diagonal(0.5), ta.Initial(0, ta.Diagonal(4)), operator=operator, sites=1)
    data = ta.simulate(model, 20, forcing=u, replicates=runs)
    enkf = ta.Filter(model, 5, ta.ETKF())
    first, last = enkf.initialize(batch=runs or ()).members.numpy(), assimilate(enkf, data).state.mean.numpy()
    precision = 1 / first.var(-2, ddof=1)
    right = (precision * first.mean(-2) + (u * data.values.numpy()).sum(0) / 0.5) / (precision + (u**2).sum(0) / 0.5)
    np.testing.assert_allclose(last, right)


def test_float32_follows_float64():
    model = stations().given({"model_error.variance": 0.7, "regression.site_effects.variance": 2})
    single, double = (
        assimilate(ta.KalmanSmoother(model), twin(), dtype=each).to_xarray() for each in ("float32", "float64")
    )
    for name in "mean", "spread", "smoothed_mean", "parameter.regression.z":
        np.testing.assert_allclose(single[name], double[name], atol=5e-3)


KNOWN = {"model_error": ta.Diagonal(1), "regression": ta.Regression(["z"])}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.Regression(harmonics=2), "together with `period`"),
        (lambda: ta.Regression(harmonics=1, period=1), "room for 0 harmonics"),
        (lambda: ta.Regression(["z", "z"]), "names two terms"),
        (lambda: ta.Regression(priors={"intercpt": ta.Normal(0, 1)}), "Did you mean 'intercept'"),
        (lambda: ta.Regression(priors={"intercept": ta.LogNormal(1, 1)}), "must be Normal"),
        (lambda: ta.Regression(site_effects=True), "must be a covariance"),
        (lambda: stations(regression={"covariate": ["z"]}), "Did you mean 'covariates'"),
        (lambda: stations(measurement=ta.StudentT(4)), "needs a Gaussian measurement"),
        (lambda: stations(dynamics=ta.AR1(1)), "needs stable dynamics"),
        (lambda: ta.Filter(stations(**KNOWN), 20, ta.SIR()), "Kalman-type"),
        (lambda: ta.Filter(stations(**KNOWN, initial="diffuse"), 20), "Use KalmanFilter"),
        (lambda: ta.Filter(stations(), 20, learners=[ta.Augmentation()]), "Laplace|learn"),
        (lambda: ta.Filter(stations(), 20, learners=[ta.Particles()]), "acts only at the start"),
        (lambda: ta.BatchEM(stations(**KNOWN)), "BatchLaplace"),
        (lambda: ta.GibbsSmoother(stations(regression=None, transform="log"), 20), "transform"),
        (lambda: assimilate(ta.KalmanFilter(stations(**KNOWN)), twin().values), "data lack"),
        (lambda: assimilate(ta.KalmanFilter(stations(**KNOWN)), twin(), forecast=2), "future values of z"),
        (lambda: (f := ta.KalmanFilter(stations(**KNOWN)))(f.initialize(), torch.ones(SITES)), "'z' is missing"),
        (lambda: (f := ta.KalmanFilter(stations(**KNOWN))).forecast(f.initialize(), 2), "needs `covariates`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_missing_covariate_is_refused_at_a_reading_and_reported_elsewhere():
    data, kalman = twin(), ta.KalmanFilter(stations(**KNOWN))
    z = data.covariates["z"].masked_fill(data.values.isnan(), torch.nan)
    result = assimilate(kalman, ta.Observations(data.values, covariates={"z": z}))
    assert any("have no z either" in each for each in result.cautions)
    assert (result.to_xarray()["mean"].isnull() == z.isnan().numpy()).all()
    assert result.parameters == assimilate(kalman, data).parameters
    with pytest.raises(ValueError, match="'z' is missing for the reading of"):
        assimilate(kalman, ta.Observations(data.values.nan_to_num(0), covariates={"z": z}))


@pytest.mark.slow
@needs_real_data
@pytest.mark.parametrize("method", ["type: KalmanFilter", "members: 100"])
def test_new_york_ozone_from_a_config(method, tmp_path):
    """The reference is by restricted maximum likelihood."""
    table = pd.read_csv(REAL_DATA / "new_york" / "observations.csv")
    table[table["date"] < "2006-08-30"].to_csv(tmp_path / "ozone.csv", index=False)
    (tmp_path / "ozone.yaml").write_text(
        f"""
data:
  observations: ozone.csv
  variables: [ozone]
  covariates: &covariates [temperature, wind, humidity]
  holdout: [8, 11, 12, 14, 18, 21, 24, 28]
model:
  transform: sqrt
  regression: {{covariates: *covariates}}
  dynamics: {{type: AR1, coefficient: 0}}
  initial: stationary
  model_error:
    type: Exponential
    variance: {{prior: LogNormal, median: 1, scale: 1}}
    length: {{prior: LogNormal, median: 200, scale: 1}}
  observation_error: {{type: Diagonal, variance: {{prior: LogNormal, median: 0.1, scale: 1}}}}
filter: {{{method}, learners: [{{type: Laplace}}]}}
run: {{progress: false}}
"""
    )
    with pytest.warns(UserWarning, match="correlated in time"):
        result = load_experiment(tmp_path / "ozone.yaml").run(tmp_path / "run")
    reference = {
        "intercept": (3.19, 0.73),
        "temperature": (0.132, 0.020),
        "wind": (0.082, 0.026),
        "humidity": (-0.038, 0.076),
    }
    for name, (mean, sd) in reference.items():
        found = result.parameters[f"regression.{name}"]
        assert found["mean"] == pytest.approx(mean, abs=0.3 * sd) and found["sd"] == pytest.approx(sd, rel=0.1)
    assert result.scores["holdout_rmse"] <= 6.6
