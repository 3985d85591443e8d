"""Learners and EM converge to what the joint normal of the record says of the unknowns."""

import numpy as np
import pytest
from generated.cases import EXACT, NOISY, Covariance, Number, constant, generate
from generated.methods import BOTH, ESTIMABLE, FEW_READINGS, PARTICLES, PUSHED, SCALABLE, with_factor, with_push
from generated.oracle import Joint, parts_of
from generated.running import assimilate, estimates, seeds, tables
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from scipy.stats import invgamma, lognorm, norm

import torchassim as ta

COPIES = 10


def posterior(axis, prior, case_at):
    """The mean and sd of an unknown, by quadrature over evenly spaced values."""
    logs = prior.logpdf(axis) + [Joint(each).given(each.values[:, 0]).log_likelihood for each in map(case_at, axis)]
    weights = np.exp(logs - logs.max())
    assert weights[[0, -1]].max() < 0.02
    mean = np.average(axis, weights=weights)
    return mean, np.average((axis - mean) ** 2, weights=weights) ** 0.5


def pushed(case):
    return lambda push: case.replace(offset=Number(case.offset.table + push * case.push[:, 0], case.offset.clock))


def assert_posterior(result, name, right, slack, case):
    """`slack`, in posterior sds, is for the method's own approximation."""
    for statistic, value in zip(("mean", "sd"), right, strict=True):
        found = estimates(result, statistic)[name]
        error = found.std(ddof=1) / len(found) ** 0.5
        assert abs(found.mean() - value) < 5 * error + slack * right[1], f"{statistic} of {case}"
        assert error < 0.1 * right[1], f"{statistic} of {case} is too noisy to show anything"


# The logarithm of a factor is not quite normal after twelve cycles, which costs `Laplace` a little.
@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize(
    ("learner", "slack"),
    [(ta.Grid(points=21), 0.05), (ta.Laplace(), 0.2), (ta.Particles(particles=100), 0.15)],
    ids=["Grid", "Laplace", "Particles"],
)
@pytest.mark.parametrize("part", BOTH)
def test_a_factor_on_a_covariance(part, learner, slack, seed):
    case = generate([seed, len(part), int(100 * slack)], cycles=12, runs=1, **SCALABLE)
    right = posterior(np.linspace(0.05, 6, 120), lognorm(0.5), lambda factor: case.scaled(factor, [part]))
    result = assimilate(ta.Filter(with_factor(case, [part]), 200, learners=[learner]), case.data(COPIES))
    assert_posterior(result, "factor", right, slack, case)


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_the_exact_smoother_integrates_a_factor_out(seed):
    case, axis = generate([seed, 3], cycles=10, runs=1, **EXACT | SCALABLE), np.exp(np.linspace(-2.5, 2.5, 61))
    joints = [Joint(case.scaled(factor, ["model_error"])) for factor in axis]
    givens = [joint.given(case.values[:, 0]) for joint in joints]
    logs = norm(0, 0.5).logpdf(np.log(axis)) + [given.log_likelihood for given in givens]
    weights = np.exp(logs - logsumexp(logs))
    states = [[given(state) for state in joint.states] for joint, given in zip(joints, givens, strict=True)]
    means, sds = (np.array([[getattr(each, name) for each in row] for row in states]) for name in ("mean", "sd"))
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))

    result = assimilate(ta.KalmanSmoother(with_factor(case), learners=[ta.Grid()]), case.data())
    found = tables(result, ("mean", "spread", "smoothed_mean", "smoothed_spread"))
    assert estimates(result)["factor"][0] == pytest.approx(weights @ axis, rel=2e-3), case
    assert result.scores["log_likelihood"] == pytest.approx(logsumexp(logs) + np.log(5 / 60), abs=2e-3), case
    assert result.scores["log_likelihood_error"] == 0
    for name, right in ("mean", mean), ("spread", sd):
        assert (np.abs(found[name][0, -1] - right[-1]) <= 2e-3 * sd[-1] + 1e-6).all(), f"{name} of {case}"
        # Thirty-two values stand for the posterior.
        assert (np.abs(found[f"smoothed_{name}"][0] - right) <= 0.03 * sd + 1e-6).all(), f"smoothed {name} of {case}"


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_exact_laplace_has_the_mode_and_curvature_of_the_joint_normal(seed):
    case = generate([seed, 4], cycles=12, runs=1, **EXACT | SCALABLE)

    def loss(z):
        return 2 * z**2 - Joint(case.scaled(np.exp(z), ["model_error"])).given(case.values[:, 0]).log_likelihood

    mode = minimize_scalar(loss, bounds=(-3, 3), method="bounded", options={"xatol": 1e-6}).x
    sd = 0.01 / (loss(mode + 0.01) + loss(mode - 0.01) - 2 * loss(mode)) ** 0.5
    result = assimilate(ta.KalmanFilter(with_factor(case), learners=[ta.Laplace()]), case.data())
    low, median, high = (np.log(estimates(result, name)["factor"][0]) for name in ("q025", "q500", "q975"))
    assert abs(median - mode) < 0.01 * sd and (high - low) / 3.92 == pytest.approx(sd, rel=0.02), case


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize(
    ("learner", "slack"),
    [(ta.Grid(pooled=True), 0.01), (ta.Laplace(pooled=True), 0.15), (ta.Particles(pooled=True), 0.2)],
    ids=["Grid", "Laplace", "Particles"],
)
def test_records_that_share_a_factor(learner, slack, seed):
    case, axis = generate([seed, 5], cycles=8, runs=3, **EXACT | SCALABLE), np.linspace(0.05, 6, 120)
    scaled = [case.scaled(factor, ["model_error"]) for factor in axis]
    logs = [sum(Joint(each, run).given(case.values[:, run]).log_likelihood for run in range(3)) for each in scaled]
    logs = lognorm(0.5).logpdf(axis) + logs
    weights = np.exp(logs - logsumexp(logs))
    mean, sd = weights @ axis, (weights @ (axis - weights @ axis) ** 2) ** 0.5
    result = assimilate(ta.KalmanFilter(with_factor(case), learners=[learner]), case.data())
    assert np.abs(estimates(result)["factor"] - mean).max() < slack * sd, case
    assert np.abs(estimates(result, "sd")["factor"] - sd).max() < slack * sd, case
    assert abs(result.scores["log_likelihood"] - logsumexp(logs) - np.log(0.05)) < slack, case


@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.SerialSquareRoot()], ids=["Stochastic", "SerialSquareRoot"])
def test_a_conjugate_scale(analysis, seed):
    case = generate([seed, 1], cycles=12, runs=1, start="known", **SCALABLE)
    right = posterior(np.linspace(0.05, 6, 120), invgamma(4, scale=3), case.scaled)
    enkf = ta.Filter(with_factor(case, BOTH, ta.InverseGamma(4, 3)), 1000, analysis, learners=[ta.ConjugateScale()])
    assert_posterior(assimilate(enkf, case.data(COPIES)), "factor", right, 0.05, case)


@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize("name", ["Laplace", "Augmentation", "LiuWest"])
def test_a_number_in_the_dynamics(name, seed):
    is_weighted = name == "LiuWest"
    case = generate([seed, len(name)], runs=1, **PUSHED | (PARTICLES | FEW_READINGS if is_weighted else NOISY))
    enkf = ta.Filter(with_push(case), 2000, ta.SIR() if is_weighted else None, learners=[getattr(ta, name)()])
    right = posterior(np.linspace(-4, 4, 161), norm(), pushed(case))
    assert_posterior(assimilate(enkf, case.data(COPIES)), "push", right, 0.05, case)


def with_entry(number, index, value):
    """The first value of `number` as nested lists, with `value` at `index`."""
    entries = number.table[0].astype(object)
    entries[index] = value
    return entries.tolist()


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("part", ["dynamics", "operator", "model_error"])
def test_a_prior_among_known_entries(part, seed):
    parts = {"clock": None, "dynamics": "Linear", "operator": "MatrixOperator", "start": "Diagonal"}
    case = generate([seed, len(part)], cycles=12, runs=1, **NOISY | parts | {"model_error": "some zeros"})
    if part == "model_error":
        variance, name = case.model_error.numbers["variance"], "model_error.variance.1"
        model = case.model(model_error=ta.Diagonal(with_entry(variance, 1, ta.LogNormal(1, 0.5))))

        def case_at(value):
            numbers = {"variance": constant(with_entry(variance, 1, value))}
            return case.replace(model_error=Covariance("Diagonal", numbers, case.positions))

        right = posterior(np.linspace(0.05, 6, 120), lognorm(0.5), case_at)
    else:
        field, name = "matrix" if part == "dynamics" else part, f"{part}.matrix.0.1"
        matrix, mean = getattr(case, field), getattr(case, field).table[0, 0, 1]
        stated = with_entry(matrix, (0, 1), ta.Normal(mean, 0.05))
        if part == "dynamics":
            model = case.model(dynamics=ta.Linear(stated, case.offset.stated()))
        else:
            model = case.model(operator=ta.MatrixOperator(stated, case.bias.stated(), ta.Line(case.stations)))
        right = posterior(
            mean + np.linspace(-0.3, 0.3, 121),
            norm(mean, 0.05),
            lambda value: case.replace(**{field: constant(with_entry(matrix, (0, 1), value))}),
        )
    result = assimilate(ta.Filter(model, 200, learners=[ta.Grid([name], points=21)]), case.data(COPIES))
    assert_posterior(result, name, right, 0.05, case)


@pytest.mark.parametrize("seed", seeds(0, 3))
@pytest.mark.parametrize("kind", [ta.GibbsSmoother, ta.ParticleGibbs])
def test_samplers(kind, seed):
    case = generate([seed, 2], runs=1, **PUSHED | PARTICLES | FEW_READINGS)
    mean, sd = posterior(np.linspace(-4, 4, 161), norm(), pushed(case))
    draws = np.asarray(assimilate(kind(with_push(case), 200, 150, 50, chains=20), case.data()).draws["push"])
    for found, right in (draws.mean(1), mean), (((draws - mean) ** 2).mean(1), sd**2):
        assert abs(found.mean() - right) < 5 * found.std(ddof=1) / 20**0.5, case


def next_estimates(case, run):
    """One iteration of EM: the mean over steps of each error's second moment, in the structure of its covariance."""
    joint = Joint(case, run)
    given, found = joint.given(case.values[:, run]), {}
    lengths = [part for elapsed in case.elapsed for part in parts_of(elapsed)]
    for part, errors, sizes in zip(BOTH, (joint.model_errors, joint.observation_errors), (lengths, None), strict=True):
        moments = np.array([given(error).second_moment() for error in errors])
        moment = np.mean(moments if sizes is None else moments / np.reshape(sizes, (-1, 1, 1)), 0)
        covariance = getattr(case, part)
        if covariance.family == "Full":
            found[f"{part}.matrix"] = moment
        else:
            is_by_site = covariance.numbers["variance"].table.ndim > 1
            found[f"{part}.variance"] = np.diag(moment) if is_by_site else np.diag(moment).mean()
    return found


CLOSED_FORM = ESTIMABLE | dict.fromkeys(BOTH, ("Diagonal", "Full"))


@pytest.mark.parametrize("seed", range(15))
def test_an_iteration_of_exact_em(seed):
    case = generate(seed, **EXACT | CLOSED_FORM | {"dynamics": ("Linear", "Transect")})
    found = estimates(assimilate(ta.BatchEM(case.model(), BOTH, 1), case.data()))
    for run in range(case.runs):
        for name, right in next_estimates(case, run).items():
            np.testing.assert_allclose(found[name][run], right, rtol=1e-6, atol=1e-7, err_msg=f"{name} of {case}")


ZEROS = ("some zeros", "zero rows")
WITH_ZEROS = CLOSED_FORM | {"model_error": ZEROS, "observation_error": (*ZEROS, "Full")}


@pytest.mark.parametrize("seed", range(12))
def test_an_iteration_of_exact_em_with_stated_zeros(seed):
    case = generate(seed, **EXACT | WITH_ZEROS | {"dynamics": ("Linear", "Transect")})
    found = estimates(assimilate(ta.BatchEM(case.model(), BOTH, 1), case.data()))
    for run in range(case.runs):
        for name, right in next_estimates(case, run).items():
            np.testing.assert_allclose(found[name][run], right, rtol=1e-6, atol=0, err_msg=f"{name} of {case}")


@pytest.mark.parametrize("seed", seeds(3, 12))
def test_an_iteration_of_ensemble_em_with_stated_zeros(seed):
    case = generate(seed, runs=1, **WITH_ZEROS | {"dynamics": ("Linear", "Transect", "function")})
    found = estimates(assimilate(ta.BatchEM(case.model(), BOTH, 1, members=2000), case.data(2 * COPIES)))
    for name, right in next_estimates(case, 0).items():
        error = found[name].std(0, ddof=1) / (2 * COPIES) ** 0.5
        assert (np.abs(found[name].mean(0) - right) <= 6 * error + 0.01 * (right != 0)).all(), f"{name} of {case}"
        assert not found[name][:, right == 0].any(), f"{name} of {case}"


@pytest.mark.parametrize("seed", seeds(3, 12))
def test_an_iteration_of_ensemble_em(seed):
    case = generate(seed, runs=1, **CLOSED_FORM | {"dynamics": ("Linear", "Transect", "function")})
    found = estimates(assimilate(ta.BatchEM(case.model(), BOTH, 1, members=2000), case.data(2 * COPIES)))
    for name, right in next_estimates(case, 0).items():
        error = found[name].std(0, ddof=1) / (2 * COPIES) ** 0.5
        assert (np.abs(found[name].mean(0) - right) < 6 * error + 0.01).all(), f"{name} of {case}"
        assert error.max() < 0.03


def with_one_variance(case, part, variance):
    return case.replace(
        **{part: Covariance("Diagonal", {"variance": constant(variance)}, getattr(case, part).positions)}
    )


def most_likely(case, part):
    """The variance that maximises the likelihood, and its standard error."""

    def loss(variance):
        return -Joint(with_one_variance(case, part, variance)).given(case.values[:, 0]).log_likelihood

    best = minimize_scalar(loss, bounds=(0.05, 5), method="bounded", options={"xatol": 1e-4})
    return best.x, 0.02 / (loss(best.x + 0.02) + loss(best.x - 0.02) - 2 * best.fun) ** 0.5


@pytest.mark.parametrize("seed", seeds(1, 4))
@pytest.mark.parametrize("part", BOTH)
def test_exact_em_ends_at_the_maximum_of_the_likelihood(part, seed):
    parts = {"clock": None, "runs": 1, "operator": "all", "dynamics": ("AR1", "AR1 by site"), "times": "irregular"}
    case = with_one_variance(generate(seed, cycles=15, **EXACT | SCALABLE | parts), part, 1.0)
    found = estimates(assimilate(ta.BatchEM(case.model(), [part], 40), case.data()))[f"{part}.variance"]
    right, error = most_likely(case, part)
    assert abs(found[0] - right) < 0.02 * error, case


@pytest.mark.parametrize("seed", seeds(0, 3))
@pytest.mark.parametrize("expectation", ["analytic", "smoother"])
@pytest.mark.parametrize("part", BOTH)
def test_online_em_ends_near_the_maximum_of_the_likelihood(part, expectation, seed):
    parts = {"clock": None, "runs": 1, "operator": "all", "dynamics": ("AR1", "AR1 by site", "Transect")}
    case = generate([seed, len(part)], cycles=150, size=3, **SCALABLE | parts | {part: "Diagonal"})
    right, error = most_likely(case, part)
    enkf = ta.Filter(with_one_variance(case, part, 2 * right).model(), 500, learners=[ta.OnlineEM([part], expectation)])
    found = estimates(assimilate(enkf, case.data()))[f"{part}.variance"]
    # It forgets the early cycles, so it differs from the maximum by about that one's own error.
    assert abs(found[0] - right) < 2.5 * error, case
