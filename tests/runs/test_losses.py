"""Losses against loops written by hand."""

from functools import partial

import pytest
import torch
from click.testing import CliRunner
from support import Crash, assert_identical, transect
from torch import nn
from torch.testing import assert_close
from training_support import QUICK, first_window

import torchassim as ta
from torchassim.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = ta.simulate(transect(3), 20, replicates=2, missing=0.2)


def model(**parts):
    return transect(3, dynamics=ta.AR1(ta.Trained(0.6)), sites=3, model_error=ta.Diagonal(ta.Trained(2.0)), **parts)


def test_the_multi_step_likelihood_is_that_of_the_exact_forecasts():
    kalman = ta.KalmanFilter(model())
    found = first_window(kalman, DATA, loss=ta.ForecastLoss([1, 3]), window=19, burn_in=1)

    a, q = kalman.model.dynamics.coefficient, kalman.model.model_error.variance
    with torch.no_grad():
        state, _ = kalman(kalman.initialize(batch=2), DATA.values[0])
    terms = []
    for cycle in range(1, 20):
        mean, variance = state.mean, state.covariance.diagonal(dim1=-2, dim2=-1)
        for lead, y in enumerate(DATA.values[cycle : cycle + 3], 1):
            mean, variance = a * mean, a**2 * variance + q
            if lead != 2:
                forecast = torch.distributions.Normal(mean, (variance + 0.7).sqrt())
                terms.append(-forecast.log_prob(y.nan_to_num())[~y.isnan()])
        state, _ = kalman(state, DATA.values[cycle])
    loss = torch.cat(terms).mean()
    assert_close(found[:2], (loss, torch.autograd.grad(loss, list(kalman.parameters()))))


@pytest.mark.parametrize("parts", [{}, {"regression": {"intercept": True}}], ids=["plain", "regression"])
def test_an_ensemble_forecasts_as_it_would_without_readings(parts):
    enkf = ta.Filter(model(**parts), 6, inflation=ta.Trained(1.1))
    *found, state = first_window(enkf, DATA, loss=ta.ForecastLoss(3, "forecast", every=2), window=4, burn_in=2)

    state, terms = enkf.initialize(state.seed, 2), []
    for cycle in range(6):
        free = state = state.detach() if cycle == 2 else state
        for y in DATA.values[cycle : cycle + (1 if cycle % 2 else 3)] if cycle >= 2 else ():
            terms.append(enkf(free, y)[1].innovation.residual.squeeze(-2)[~y.isnan()].square())
            free, _ = enkf(free, y * torch.nan)
        state, _ = enkf(state, DATA.values[cycle])
    loss = torch.cat(terms).mean()
    assert_close(tuple(found), (loss, torch.autograd.grad(loss, list(enkf.parameters()))))


def test_a_loss_of_ones_own_sees_each_cycle():
    def loss(state, step, y, truth, time_step):
        assert_close(y, DATA.values[state.cycle - 1], equal_nan=True)
        return time_step.end * nn.functional.mse_loss(state.mean, truth) - step.log_likelihood

    enkf = ta.Filter(model(), 6)
    *found, state = first_window(enkf, DATA, loss=loss, window=3, burn_in=0)
    state, total = enkf.initialize(state.seed, 2), 0
    for cycle in range(3):
        state, step = enkf(state, DATA.values[cycle])
        total += (
            (cycle + 1) * (state.mean - DATA.truth.states[cycle]).square().mean() - step.log_likelihood.mean()
        ) / 3
    assert_close(tuple(found), (total, torch.autograd.grad(total, list(enkf.parameters()))))


def test_a_loss_without_names_gets_the_state_the_step_and_the_truth():
    def named(state, step, truth):
        return (state.mean - truth).square().mean(-1) - step.log_likelihood

    losses = named, lambda *given: named(*given)
    assert_close(*(first_window(ta.Filter(model(), 6), DATA, loss=each, window=3, burn_in=0)[:2] for each in losses))


class Weighted(nn.Linear):
    def forward(self, state):
        return super().forward(state.mean)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (nn.MSELoss(), "takes 'input'.*state, step"),
        (lambda state, truth: state.mean - truth, "the data have none"),
        (lambda state: 1.0, "tensor of floats"),
        (lambda state: state.mean.detach(), "none of the filter's parameters"),
        (lambda state, y: (state.mean - y) ** 2, "missing reading is NaN"),
        (Weighted(3, 1), "weight, but only the filter's"),
        (ta.ForecastLoss, "instance"),
        ("crsp", "Did you mean 'crps'"),
    ],
)
def test_a_loss_that_cannot_work_is_explained(loss, message):
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        first_window(ta.Filter(model(), 4), ta.Observations(DATA.values), loss=loss, burn_in=0, window=3)


def error(state, truth, power):
    return (state.mean - truth).abs() ** power


@pytest.mark.parametrize(
    ("loss", "others"),
    [
        (ta.ForecastLoss(2), [ta.ForecastLoss(3), "likelihood"]),
        (partial(error, power=2), [partial(error, power=1), lambda state, truth: state.mean - truth, "crps"]),
    ],
    ids=["multi-step", "own"],
)
def test_a_loss_resumes_bit_for_bit_and_another_is_refused(loss, others, tmp_path):
    def train(out, loss, **options):
        ta.train(enkf := ta.Filter(model(), 4), DATA, out, loss=loss, **QUICK, **options)
        return tuple(enkf.parameters())

    with pytest.raises(ZeroDivisionError):
        train(tmp_path, loss, callbacks=[Crash(2)])
    for other in others:
        with pytest.raises(ValueError, match=r"loss.* was .*Undo the change"):
            train(tmp_path, other)
    assert_identical(train(tmp_path, loss), train(None, loss))


CONFIG = """
data: {simulate: {cycles: 20}}
model:
  dynamics: {type: AR1, coefficient: {trained: 0.5}}
  sites: 2
  initial: {mean: 0, covariance: {type: Diagonal, variance: 1}}
  observation_error: {type: Diagonal, variance: 1}
filter: {members: 4}
train: {epochs: 1, burn_in: 1}
"""


@pytest.mark.slow
def test_a_config_names_a_loss(tmp_path):
    def train(loss, out):
        return CliRunner().invoke(main, ["train", str(config), f"train.loss={loss}", "--out", str(tmp_path / out)])

    (tmp_path / "my_losses.py").write_text("def squared(state, truth):\n    return (state.mean - truth) ** 2\n")
    (config := tmp_path / "config.yaml").write_text(CONFIG)
    ahead, own = "{type: ForecastLoss, leads: [1, 2]}", "{function: my_losses.squared}"
    for loss, out in 2 * [(ahead, "ahead"), (own, "own")]:
        assert (done := train(loss, out)).exit_code == 0, done.output
    assert "leads=(1, 2), score='likelihood', every=1) and is a function of your own" in train(own, "ahead").output
