"""The exact methods equal the joint normal of the record, to rounding."""

import itertools

import numpy as np
import pytest
import torch
from generated.cases import CHOICES, EXACT, KERNELS, NOISY, generate
from generated.oracle import Joint, answers
from generated.running import FILTERED, SMOOTHED, assimilate, tables
from scipy.special import gammaln
from scipy.stats import norm

import torchassim as ta

SEEDS = range(120)


def assert_exact(case, smoother=None):
    smoother = smoother or ta.KalmanSmoother(case.model())
    found = tables(assimilate(smoother, case.data()), (*FILTERED, *SMOOTHED, "log_likelihood"))
    for run in range(case.runs):
        for name, right in answers(case, run).items():
            # A vague start has an sd of up to 1e5, whose rounding is in every later number.
            np.testing.assert_allclose(found[name][run], right, rtol=1e-7, atol=1e-7, err_msg=f"{name} of {case}")


def test_the_cases_try_nearly_every_pair_of_parts():
    choices = CHOICES | EXACT | {"forcing": (None,)}
    parts = [generate(seed, **EXACT).parts for seed in SEEDS]
    pairs = list(itertools.combinations(choices, 2))
    tried = sum(len({(each[a], each[b]) for each in parts}) for a, b in pairs)
    assert tried > 0.95 * sum(len(choices[a]) * len(choices[b]) for a, b in pairs)


@pytest.mark.parametrize("seed", SEEDS)
def test_filter_and_smoother(seed):
    assert_exact(generate(seed, **EXACT))


@pytest.mark.parametrize("seed", range(20))
def test_readings_without_error_of_a_state_with_singular_model_error(seed):
    parts = {"observation_error": "zero", "model_error": ("singular", "some zeros"), "dynamics": "Linear", "gaps": True}
    assert_exact(generate(seed, cycles=12, **EXACT | parts))


@pytest.mark.parametrize("seed", range(6))
def test_a_record_ten_times_as_long(seed):
    assert_exact(generate(1000 + seed, cycles=70, **EXACT | {"runs": 1, "dynamics": ("AR1 by site", "Transect")}))


@pytest.mark.parametrize("seed", range(15))
def test_predictions_at_a_held_out_site(seed):
    case = generate(seed, **EXACT | NOISY | {"runs": 1})
    found = tables(assimilate(ta.KalmanFilter(case.model()), case.data().hold_out(["0"])), ["holdout_rmse"])
    joint, values = Joint(case), case.values[:, 0].copy()
    held, values[:, 0] = values[:, 0].copy(), np.nan
    means = [joint.given(values[: cycle + 1])(reading).mean[0] for cycle, reading in enumerate(joint.readings)]
    np.testing.assert_allclose(found["holdout_rmse"][0], np.abs(means - held), rtol=1e-6, atol=1e-7, err_msg=case)


def with_priors(number, name, values):
    """`number` as lists, with a prior for every other entry that is not zero. Their `values` are noted by name."""
    entries = number.table[0].astype(object)
    for index in list(np.ndindex(entries.shape))[::2]:
        if entries[index]:
            values[".".join([name, *map(str, index)])], entries[index] = entries[index], ta.LogNormal(1, 1)
    return entries.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_priors_among_known_entries(seed):
    parts = {"clock": None, "dynamics": "Linear", "operator": "MatrixOperator", "model_error": "LowRank"}
    case, values = generate(seed, **EXACT | parts | {"observation_error": "Full"}), {}
    q, r = case.model_error.numbers, case.observation_error.at(0)
    shared, values["shared"] = ta.Unknown("shared", ta.Normal(0, 1)), r[0, 1] / 2
    values["observation_error.matrix.1.1"] = r[1, 1]
    model = case.model(
        dynamics=ta.Linear(
            with_priors(case.matrix, "dynamics.matrix", values), with_priors(case.offset, "dynamics.offset", values)
        ),
        operator=ta.MatrixOperator(with_priors(case.operator, "operator.matrix", values), case.bias.stated()),
        model_error=ta.LowRank(with_priors(q["factor"], "model_error.factor", values), q["variance"].stated()),
        observation_error=ta.Full([[ta.Trained(r[0, 0]), 2 * shared], [shared + shared, ta.Gamma(1, 1)]]),
    )
    assert model.unknowns.keys() == values.keys()
    some = dict(list(values.items())[::2])
    assert_exact(case, ta.KalmanSmoother(model, values))
    assert_exact(case, ta.KalmanSmoother(model.given(some), {name: values[name] for name in values.keys() - some}))


SCALABLE = {"model_error": ("Diagonal", "some zeros", *KERNELS), "observation_error": ("Diagonal", "zero", *KERNELS)}


@pytest.mark.parametrize("seed", range(15))
def test_the_gradient_of_the_likelihood_over_a_batch_of_values(seed):
    case, scale = generate(seed, **EXACT | SCALABLE | {"runs": 1}), ta.Unknown("scale", ta.LogNormal(1, 1))
    model = case.model(
        model_error=case.model_error.stated(scale), observation_error=case.observation_error.stated(scale)
    )
    values, data = torch.nn.Parameter(torch.tensor([0.5, 2.0], dtype=torch.float64)), case.data()
    kalman = ta.KalmanFilter(model, {"scale": values})
    state, total = kalman.initialize(), 0
    for cycle, y in enumerate(data.values):
        state, step = kalman(
            state, y, data.elapsed[cycle], error_sd=None if data.error_sd is None else data.error_sd[cycle]
        )
        total = total + step.log_likelihood
    total.sum().backward()

    def right(factor):
        return Joint(case.scaled(factor)).given(case.values[:, 0]).log_likelihood

    np.testing.assert_allclose(total.detach(), [right(0.5), right(2)], rtol=1e-8, err_msg=case)
    slopes = [(right(each + 1e-4) - right(each - 1e-4)) / 2e-4 for each in (0.5, 2)]
    np.testing.assert_allclose(values.grad, slopes, rtol=1e-4, atol=1e-4, err_msg=case)


@pytest.mark.parametrize("seed", range(15))
def test_a_conjugate_scale(seed):
    case = generate(seed, **EXACT | SCALABLE | {"runs": 1, "start": ("Diagonal", "vague")})
    scale = ta.Unknown("scale", ta.InverseGamma(3, 2))
    model = case.model(
        model_error=case.model_error.stated(scale),
        observation_error=case.observation_error.stated(scale),
        initial=ta.Initial(case.initial_mean, case.initial.stated(scale)),
    )
    result = assimilate(ta.KalmanSmoother(model, learners=[ta.ConjugateScale()]), case.data())

    posterior, count = Joint(case).given(case.values[:, 0]), np.isfinite(case.values).sum()
    squares = posterior.mean @ posterior.mean
    shape, rate = 3 + count / 2, 2 + squares / 2
    evidence = (
        posterior.log_likelihood + squares / 2 + 3 * np.log(2) - gammaln(3) + gammaln(shape) - shape * np.log(rate)
    )
    assert result.scores["log_likelihood"] == pytest.approx(evidence, rel=1e-8), case
    found, right = tables(result, SMOOTHED), answers(case)
    np.testing.assert_allclose(found["smoothed_mean"][0], right["smoothed_mean"], rtol=1e-7, atol=1e-7)
    spread = right["smoothed_spread"] * (rate / (shape - 1)) ** 0.5
    np.testing.assert_allclose(found["smoothed_spread"][0], spread, rtol=1e-7, atol=1e-7, err_msg=case)


def test_the_oracle_on_one_reading():
    case = generate(0, cycles=1, **EXACT | NOISY | {"gaps": False, "times": "regular", "start": "Full"})
    (matrix, offset, q), h = case.step(1, 1, 0, 0), case.operator.at(1)[0]
    variance = h @ (matrix @ case.initial.at(0) @ matrix.T + q) @ h
    variance += case.observation_error.at(1)[0, 0] * (1 if case.error_sd is None else case.error_sd[0, 0, 0] ** 2)
    values = np.where(np.arange(case.observation_size) == 0, case.values[:, 0], np.nan)
    mean = h @ (matrix @ case.initial_mean + offset) + case.bias.at(1)[0]
    assert Joint(case).given(values).log_likelihood == pytest.approx(norm(mean, variance**0.5).logpdf(values[0, 0]))
