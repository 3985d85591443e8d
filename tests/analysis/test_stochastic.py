import pytest
import torch
from scipy import stats
from support import positive_definite, random, tensor, transect
from torch.testing import assert_close

import torchassim as ta
from torchassim.analysis.innovation import Observed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.model.time_step import TimeStep

SIZE = 8
MATRIX = random(5).normal((6, SIZE))
ROWS = [7, 0, 2, 3, 4, 6]
OPERATORS = {
    "all": (None, torch.eye(SIZE, dtype=torch.float64)),
    "selection": (ta.Selection(ROWS), torch.eye(SIZE, dtype=torch.float64)[ROWS]),
    "matrix": (ta.MatrixOperator(MATRIX), MATRIX),
    "function": (ta.Nonlinear(lambda x: x @ MATRIX.T, sites=6), MATRIX),
}


@pytest.mark.parametrize("members", [4, 12])
@pytest.mark.parametrize("taper", [None, ta.GaspariCohn(2)], ids=["plain", "tapered"])
@pytest.mark.parametrize("model_error", [None, ta.Diagonal(0.5), ta.Exponential(2, 3)], ids=["Q0", "diag", "kernel"])
@pytest.mark.parametrize("operator", OPERATORS)
def test_the_mean_and_likelihood_follow_the_textbook_formula(operator, model_error, taper, members):
    operator, h = OPERATORS[operator]
    r = positive_definite(len(h))
    model = transect(SIZE, operator=operator, model_error=model_error, observation_error=ta.Full(r))
    ensemble, y = random(1).normal((members, SIZE)), random(2).normal((len(h),))
    y[1] = torch.nan
    cycle = Cycle(model, members, ta.Stochastic(), taper)
    update = cycle.analyse(Ensemble(ensemble), Observed.of(y), Parameters({}), TimeStep(), random())

    p = ensemble.T.cov() * (1 if taper is None else taper(model.sites.distances()))
    p = p + (0 if model_error is None else model.model_error().dense())
    keep = ~y.isnan()
    s = h[keep] @ p @ h[keep].T + r[keep][:, keep]
    e = y[keep] - h[keep] @ ensemble.mean(0)
    assert_close(update.ensemble.members.mean(0), ensemble.mean(0) + p @ h[keep].T @ torch.linalg.solve(s, e))
    assert update.innovation.log_likelihood.item() == pytest.approx(stats.multivariate_normal(cov=s).logpdf(e))


def test_each_member_gets_the_gain_and_errors_of_its_own_draw():
    prior, count = ta.LogNormal(1, 1), 40_000
    operator = ta.MatrixOperator(ta.Unknown("h", prior) * tensor([[1.0]]))
    model = transect(1, model_error=ta.Diagonal(prior), observation_error=ta.Diagonal(prior), operator=operator)
    q, r, h = tensor([0.5, 4.0]), tensor([3.0, 0.2]), tensor([1.0, 2.0])
    draws = Parameters({"model_error.variance": q, "observation_error.variance": r, "h": h})
    cycle = Cycle(model, count, ta.Stochastic())
    update = cycle.analyse(
        Ensemble(random(1).normal((count, 1))), Observed.of(tensor([5.0])), draws, TimeStep(), random()
    )

    groups, variance = update.ensemble.members.reshape(2, -1), 1 / (1 / (1 + q) + h**2 / r)
    assert_close(groups.mean(1), variance * h * 5 / r, atol=0.05, rtol=0)
    assert_close(groups.var(1), variance, rtol=4 * (4 / count) ** 0.5, atol=0)


def test_model_error_reaches_a_nonlinear_operator_through_its_jacobian():
    model = transect(2, operator=lambda x: x**3, model_error=ta.Diagonal(0.1))
    cycle = Cycle(model, 3, ta.Stochastic())
    update = cycle.analyse(
        Ensemble(tensor([[1, 2]] * 3)), Observed.of(tensor([1, 8])), Parameters({}), TimeStep(), random()
    )
    assert_close(update.innovation.variance[0], 0.1 * tensor([3, 12]) ** 2 + 0.7)


def test_an_unknown_in_a_nonlinear_operator_has_a_jacobian_per_draw():
    class Gain(torch.nn.Module):
        def __init__(self, gain):
            super().__init__()
            self.gain = gain

        def forward(self, x):
            return self.gain * x

    gain, ends = ta.Unknown("gain", ta.LogNormal(2, 0.3)), []
    for operator in Gain(gain), ta.MatrixOperator(gain * torch.eye(5)):
        enkf = ta.Filter(transect(operator=operator), 6, learners=[ta.Grid()])
        ends.append(enkf(enkf.initialize(), [1.0, 2, 3, 2, 1])[0].members)
    assert_close(*ends)
