"""Posteriors of the whole record: replays, other modes, many unknowns, several records, drift and the evidence."""

import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp
from scipy.stats import multivariate_normal, norm
from support import REAL_DATA, Crash, assert_identical, needs_real_data, run, transect

import torchassim as ta
from torchassim.learners.likelihood import newton
from torchassim.learners.likelihood.replay import Replay

Q, R = "model_error.variance", "observation_error.variance"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assimilate(filter, data, out=None, **options):
    return ta.assimilate(filter, data, out, progress=False, **options)


def says(result, words):
    return any(words in caution for caution in result.cautions)


def logarithms(result, name):
    low, median, high = np.log([result.parameters[name][each] for each in ("q025", "q500", "q975")])
    return median, (high - low) / 3.92


def scalar_log_likelihood(values, coefficient, q, r, gain=1.0):
    """Of independent AR(1) states that start from N(0, 1). The numbers may be arrays, whose last axis is sites."""
    mean, variance, total = 0.0, 1.0, 0.0
    for y in values:
        mean, variance = coefficient * mean, coefficient**2 * variance + q
        spread, error = gain**2 * variance + r, y - gain * mean
        total = total - (np.log(2 * np.pi * spread) + error**2 / spread).sum(-1) / 2
        mean, variance = mean + gain * variance / spread * error, variance * r / spread
    return total


def independent(sites, q, r, coefficient=0.7, **parts):
    initial = ta.Initial(0, ta.Diagonal(1))
    return ta.StateSpaceModel(ta.AR1(coefficient), ta.Diagonal(r), initial, ta.Diagonal(q), sites=sites, **parts)


@pytest.fixture(scope="module")
def seasons():
    """A record whose Q grows ninefold after the first window, and the exact posterior of one constant Q."""
    values = torch.cat([ta.simulate(independent(4, q, 0.5), 110, seed).values for seed, q in enumerate((1.0, 9.0))])
    z = np.linspace(0.5, 2.5, 801)
    logs = scalar_log_likelihood(values.numpy(), 0.7, np.exp(z)[:, None], 0.5) - z**2 / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(z, weights=weights)
    evidence = logs.max() + np.log(weights.sum() * (z[1] - z[0]) / (2 * np.pi) ** 0.5)
    return values, mean, np.average((z - mean) ** 2, weights=weights) ** 0.5, evidence


def learning(kind, learner):
    model = independent(4, ta.LogNormal(1, 1), 0.5)
    return ta.KalmanFilter(model, learners=[learner]) if kind == "exact" else ta.Filter(model, 20, learners=[learner])


@pytest.mark.parametrize("kind", ["exact", pytest.param("ensemble", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "learner", [ta.Laplace(), pytest.param(ta.Grid(points=15), marks=pytest.mark.slow)], ids=["Laplace", "Grid"]
)
@pytest.mark.slow
def test_the_posterior_is_that_of_the_whole_record_and_its_drift_is_reported(seasons, kind, learner):
    values, mean, sd, evidence = seasons
    result = assimilate(learning(kind, learner), values)
    median, width = logarithms(result, Q)
    assert abs(median - mean) < 0.1 * sd and width == pytest.approx(sd, rel=0.05)
    assert abs(result.scores["log_likelihood"] - evidence) < 0.05 + 4 * result.scores["log_likelihood_error"] + (
        kind != "exact"
    )
    assert says(result, "drifts by more than") and not says(result, "keeps only")


@pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid(points=15)], ids=["Laplace", "Grid"])
@pytest.mark.slow
def test_the_layer_says_when_its_window_has_cost_accuracy_and_only_then(seasons, learner):
    filter = learning("exact", learner)
    with pytest.warns(UserWarning, match="keeps only 100 cycles"):
        state, _ = run(filter, seasons[0][:150])
    assert any("keeps only" in each for each in filter.cautions(state))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not filter.cautions(run(filter, ta.simulate(independent(4, 1.0, 0.5), 210).values)[0])


def test_a_stated_window_is_kept_under_assimilate_and_a_constant_model_draws_no_caution(seasons):
    assert says(assimilate(learning("exact", ta.Laplace(window=30)), seasons[0][80:150]), "keeps only 30")
    assert not assimilate(
        learning("exact", ta.Laplace()), ta.simulate(independent(4, 1.0, 0.5), 120, replicates=30)
    ).cautions


@pytest.mark.slow
@pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid(points=9)], ids=["Laplace", "Grid"])
def test_kills_and_appended_rows_end_as_one_run(seasons, learner, tmp_path):
    def build():  # with too few members to match their moments, so that twins run
        return ta.Filter(independent(4, ta.LogNormal(1, 1), 0.5), 6, learners=[learner])

    values = seasons[0][:135]
    whole = assimilate(build(), values)
    assimilate(build(), values[:115], tmp_path, checkpoint_every=5)
    with pytest.raises(ZeroDivisionError):
        assimilate(build(), values, tmp_path, checkpoint_every=5, callbacks=[Crash(122)])
    resumed = assimilate(build(), values, tmp_path, checkpoint_every=5)
    assert resumed.resumed_from_cycle > 115 and resumed.to_xarray().identical(whole.to_xarray())
    assert_identical(resumed.state.learners, whole.state.learners)


def test_a_run_in_a_batch_is_replayed_with_its_own_data_forcing_and_draws():
    def dynamics(x, forcing):
        return 0.7 * x + forcing

    model = ta.StateSpaceModel(
        dynamics, ta.Diagonal(0.5), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(ta.LogNormal(1, 1)), sites=4
    )
    forcing = torch.randn(30, 3, 1, generator=torch.Generator().manual_seed(0)).double()
    values = ta.simulate(model, 30, replicates=3, forcing=forcing).values

    def first_run(values):
        data = ta.Observations(values, forcing=forcing)
        return assimilate(ta.Filter(model, 6, learners=[ta.Laplace()]), data).to_xarray()[f"parameter.{Q}"][:, 0]

    others = values * torch.tensor([1.0, 3, 0.2]).unsqueeze(-1)  # which are then replayed at other times
    np.testing.assert_allclose(first_run(others), first_run(values), rtol=1e-8)


class TestModes:
    @staticmethod
    def signed(prior):
        """Readings of g x, where x has no mean, say nothing of the sign of g."""
        return independent(1, 1.0, 0.2, operator=ta.MatrixOperator([[prior]]))

    @pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid()], ids=["Laplace", "Grid"])
    def test_a_second_mode_is_reported(self, learner):
        data = ta.simulate(self.signed(2.0), 40)
        result = assimilate(ta.KalmanFilter(self.signed(ta.Normal(0.3, 2)), learners=[learner]), data)
        assert says(result, "second mode, near operator.matrix.0.0 = -")
        assert not says(assimilate(ta.KalmanFilter(self.signed(ta.Normal(2, 0.5)), learners=[learner]), data), "mode")

    @pytest.mark.slow
    @pytest.mark.parametrize("change", ["sign", "late data", "none"])
    def test_a_sample_of_a_long_record_settles_a_search_only_if_there_is_one_mode(self, change, monkeypatch):
        passes, whole = [], Replay.log_posterior
        monkeypatch.setattr(Replay, "log_posterior", lambda self, z: passes.append(self.stop) or whole(self, z))
        values = ta.simulate(independent(6, 1.0, 0.1, -0.9), 400).values.clone()
        model = independent(6, 1.0, 0.1, ta.Normal(0.6, 0.3) if change == "late data" else ta.Normal(-0.7, 0.3))
        if change == "sign":
            model, values = self.signed(ta.Normal(0.3, 2)), ta.simulate(self.signed(2.0), 400).values
        elif change == "late data":
            values[:360:2] = torch.nan
        result = assimilate(ta.Filter(model, 20, learners=[ta.Laplace()]), values)
        assert (400 in passes) == (change != "none") and says(result, "second mode") == (change == "sign")
        if change != "sign":
            assert result.parameters["dynamics.coefficient"]["mean"] == pytest.approx(-0.9, abs=0.05)

    @pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid()], ids=["Laplace", "Grid"])
    def test_a_mode_that_later_data_reject_is_left(self, learner):
        # Readings at every other step show only the coefficient's square, and the prior then favours the wrong sign.
        values = ta.simulate(independent(6, 1.0, 0.1, -0.9), 80).values.clone()
        values[:60:2] = torch.nan
        model = independent(6, 1.0, 0.1, ta.Normal(0.6, 0.3))
        axis = np.linspace(-1, -0.7, 301)
        logs = [run(ta.KalmanFilter(model, {"dynamics.coefficient": torch.tensor(axis)}), values)[1].numpy()]
        right = axis[(logs[0] - (axis - 0.6) ** 2 / 0.18).argmax()]
        result = assimilate(ta.KalmanFilter(model, learners=[learner]), values)
        assert result.to_xarray()["parameter.dynamics.coefficient"].values[55, 3] > 0.8
        found = result.parameters["dynamics.coefficient"]
        assert abs(found["q500"] - right) < 0.2 * found["sd"] and found["sd"] < 0.03


class TestManyUnknowns:
    @pytest.fixture(scope="class")
    def problem(self):
        """A variance of Q and one of R at each of six sites, which the data tell apart only loosely."""
        model = independent(6, *(ta.LogNormal([1.0] * 6, 0.5) for _ in range(2)), 0.8)
        values = ta.simulate(model, 60).values

        def loss(z):
            return 2 * z @ z - scalar_log_likelihood(values.numpy(), 0.8, np.exp(z[:6]), np.exp(z[6:]))

        mode, steps = minimize(loss, np.zeros(12)).x, 1e-3 * np.eye(12)
        hessian = [
            [sum(s * t * loss(mode + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
        ]
        return model, values, mode, np.array(hessian) / 4e-6

    def test_autograd_gives_the_exact_hessian(self, problem):
        model, values, mode, hessian = problem
        (state,) = assimilate(ta.KalmanFilter(model, learners=[ta.Laplace()]), values).state.learners
        np.testing.assert_allclose(state.mean, mode, atol=3e-3)
        np.testing.assert_allclose(state.precision, hessian, atol=0.02 * hessian.max())

    def test_both_stencils_agree_with_it_and_with_each_other(self, problem, monkeypatch):
        model, values, mode, hessian = problem

        def sd_and_correlations(precision):
            covariance = np.linalg.inv(precision)
            sd = np.diag(covariance) ** 0.5
            return sd, np.diag(covariance, 6) / sd[:6] / sd[6:]  # between the Q and the R of each site

        (sd, correlations), found = sd_and_correlations(hessian), []
        assert correlations.mean() < -0.25
        for most_crossed, points in (5, 25), (12, 157):
            monkeypatch.setattr(newton, "MOST_CROSSED", most_crossed)
            (state,) = run(ta.KalmanFilter(model, learners=[ta.Laplace()]), values)[0].learners
            assert len(state.ensembles) == points and (np.abs(state.mean.numpy() - mode) < 0.25 * sd).all()
            found.append(sd_and_correlations(state.precision.numpy()))
            # Sixty cycles leave a skewed posterior, whose curvature over a stencil is not that at its mode.
            np.testing.assert_allclose(found[-1][0], sd, rtol=0.25)
        np.testing.assert_allclose(found[0][0], found[1][0], rtol=0.1)
        np.testing.assert_allclose(found[0][1], found[1][1], atol=0.15)

    def test_one_run_and_a_batch_take_the_same_hessian_with_a_window_of_one(self):
        model = transect(model_error=ta.Exponential(ta.LogNormal(2, 1), ta.LogNormal(1, 1)))
        enkf, values = ta.Filter(model, 20, learners=[ta.Laplace(window=1)]), ta.simulate(model, 1).values
        assert_close = torch.testing.assert_close
        assert_close(run(enkf, values)[0].learners[0].precision, run(enkf, values[:, None])[0].learners[0].precision[0])


class TestSeveralRecords:
    def test_records_of_other_lengths_and_column_orders_share_their_unknowns(self):
        model, names = independent(ta.Sites(3, names=list("abc")), [1.0, 2, 3], ta.LogNormal(1, 1)), list("abc")
        first, second = (ta.simulate(model, cycles, seed, {R: 0.5}).values for seed, cycles in enumerate((12, 20)))
        data = ta.Observations.stack(
            [ta.Observations(first.flip(-1), names=names[::-1]), ta.Observations(second, names=names)]
        )
        z = np.linspace(-4, 2, 601)
        logs = sum(scalar_log_likelihood(y.numpy(), 0.7, np.arange(1, 4), np.exp(z)[:, None]) for y in (first, second))
        right = np.average(np.exp(z), weights=np.exp(logs - logs.max() - z**2 / 2))
        result = assimilate(ta.KalmanFilter(model, learners=[ta.Grid(pooled=True)]), data)
        assert result.parameters[R]["mean"] == pytest.approx(right, rel=5e-3)

    def test_what_cannot_be_pooled_is_refused(self):
        model, plain = independent(2, ta.LogNormal(1, 1), 1.0), ta.Observations(torch.zeros(4, 2))
        with pytest.raises(ValueError, match="count each replicate as more data"):
            assimilate(ta.Filter(model, 10, learners=[ta.Laplace(pooled=True)]), plain, replicates=2)
        with pytest.raises(ValueError, match="a filter of its own to pool"):
            ta.Filter(model, 10, learners=[ta.Laplace(window=1, pooled=True)])
        with pytest.raises(ValueError, match="same shape of error_sd"):
            ta.Observations.stack([plain, ta.Observations(torch.zeros(4, 2), error_sd=2.0)])
        with pytest.raises(ValueError, match="other steps in time"):
            ta.Observations.stack([plain, ta.Observations(torch.zeros(3, 2), [1, 2, 3.5], interval=1)])


@pytest.mark.parametrize("method", ["Laplace", "exact Particles"])
def test_the_error_of_the_evidence_is_its_scatter_between_seeds(method):
    model, copies = independent(8, ta.LogNormal(1, 0.5), 0.5), 60
    filter = ta.Filter(model, 10, learners=[ta.Laplace(debias=False)])
    if method != "Laplace":
        filter = ta.KalmanFilter(
            model := independent(2, ta.LogNormal(1, 0.5), 0.5), learners=[ta.Particles(particles=100)]
        )
    result = assimilate(filter, ta.simulate(model, 50).values, replicates=copies)
    scatter = float(result.to_xarray()["log_likelihood"].sum("time").std(ddof=1))
    assert result.scores["log_likelihood_error"] == pytest.approx(scatter, rel=4 / (2 * copies) ** 0.5)


@needs_real_data
@pytest.mark.slow
def test_six_years_of_wind():
    data = ta.read_observations(REAL_DATA / "wind" / "observations.csv", REAL_DATA / "wind" / "stations.csv")
    noise, error = ta.Diagonal(ta.LogNormal(8.31, 1)), ta.Exponential(ta.LogNormal(8.31, 1), ta.LogNormal(190, 1))
    initial = ta.Initial(10.3374, ta.Diagonal(29.5))
    model = ta.StateSpaceModel(ta.AR1(0.621, 10.3374), noise, initial, error, sites=data.sites)
    result = assimilate(ta.Filter(model, 100, learners=[ta.Laplace()]), data)
    for name, mode, sd in (Q, 26.09, 0.023), ("model_error.length", 632.0, 0.027), (R, 0.124, 0.192):  # the exact ones
        median, width = logarithms(result, name)
        assert abs(median - np.log(mode)) < 0.5 * sd and width == pytest.approx(sd, rel=0.15)


class TestAwkwardPosteriors:
    @pytest.mark.parametrize("learner", [ta.Laplace(), ta.Grid()], ids=["Laplace", "Grid"])
    @pytest.mark.parametrize("prior", ["InverseGamma", "Gamma"])
    @pytest.mark.parametrize("unit", [1, pytest.param(1e4, marks=pytest.mark.slow)])
    def test_a_textbook_vague_prior(self, learner, prior, unit):
        values, z = ta.simulate(independent(3, unit, 0.5), 30).values, np.log(unit) + np.linspace(-3, 3, 601)
        sign = 1 if prior == "Gamma" else -1
        logs = scalar_log_likelihood(values.numpy(), 0.7, np.exp(z)[:, None], 0.5)
        logs += 1e-3 * (np.log(1e-3) + sign * z - np.exp(sign * z)) - gammaln(1e-3)
        mean = np.average(z, weights=np.exp(logs - logs.max()))
        model = independent(3, getattr(ta, prior)(1e-3, 1e-3), 0.5)
        result = assimilate(ta.KalmanFilter(model, learners=[learner]), values)
        median, sd = logarithms(result, Q)
        assert abs(median - mean) < 0.15 * sd < 0.05
        assert result.scores["log_likelihood"] == pytest.approx(logsumexp(logs) + np.log(0.01), abs=0.05)

    def test_a_skewed_posterior_gets_the_curvature_at_its_mode(self):
        values = ta.simulate(independent(1, 1.0, 1.0, 0.6), 60).values

        def loss(z):
            return z @ z / 2 - scalar_log_likelihood(values.numpy(), 0.6, *np.exp(z))

        mode, steps = minimize(loss, np.zeros(2)).x, 1e-3 * np.eye(2)
        hessian = [
            [sum(s * t * loss(mode + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
        ]
        model = independent(1, ta.LogNormal(1, 1), ta.LogNormal(1, 1), 0.6)
        (state,) = assimilate(ta.KalmanFilter(model, learners=[ta.Laplace()]), values).state.learners
        np.testing.assert_allclose(state.precision, np.array(hessian) / 4e-6, rtol=0.08)

    @pytest.mark.slow
    def test_near_the_edge_of_the_valid_covariances(self):
        c, axis = ta.Unknown("c", ta.Normal(0, 1)), np.linspace(0.3, 1, 701)
        model = ta.StateSpaceModel(
            ta.AR1(0.0), ta.Diagonal(0.2), ta.Initial(0, ta.Diagonal(1)), ta.Full([[1, c], [c, 1]]), sites=2
        )
        values = np.random.default_rng(1).multivariate_normal([0, 0], [[1.2, 0.9], [0.9, 1.2]], 40)
        logs = [multivariate_normal(cov=[[1.2, each], [each, 1.2]]).logpdf(values).sum() for each in axis]
        evidence = logsumexp(logs + norm.logpdf(axis)) + np.log(1e-3)
        assert says(assimilate(ta.KalmanSmoother(model, learners=[ta.Laplace()]), values), "no valid covariance")
        found = assimilate(ta.KalmanFilter(model, learners=[ta.Grid()]), values).scores["log_likelihood"]
        assert found == pytest.approx(evidence, abs=0.15)  # the edge falls between two points

    def test_a_forecast_from_records_of_other_lengths_is_questioned(self):
        model = independent(2, 1.0, 1.0)
        data = ta.Observations.stack([ta.simulate(model, cycles) for cycles in (4, 9)])
        assert says(assimilate(ta.KalmanFilter(model), data, forecast=1), "end before the others")
