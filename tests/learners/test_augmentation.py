import numpy as np
import pytest
import torch
from support import axis, exact_posterior, run, transect, with_gaps

import torchassim as ta


def test_a_bias_in_the_operator_gets_its_exact_posterior():
    model = transect(3, operator=ta.MatrixOperator(torch.eye(3), offset=ta.Normal(0, 2)))
    values = with_gaps(ta.simulate(model, 15).values)
    mean, sd = exact_posterior(model, values, {"operator.offset": axis(-8, 8, 201)})["operator.offset"]
    enkf = ta.Filter(model, 4000, learners=[ta.Augmentation()])
    found = enkf.summary(run(enkf, values)[0])["operator.offset"]
    np.testing.assert_allclose(found, [mean, sd, mean - 1.96 * sd, mean, mean + 1.96 * sd], atol=0.2 * sd)


def test_artificial_noise_follows_its_schedule_in_unconstrained_coordinates():
    model = transect(dynamics=ta.Transect(5, ta.LogNormal(0.1, 0.1)))
    enkf = ta.Filter(model, 20_000, learners=[ta.Augmentation(noise={"dynamics.diagonal": 0.2}, decay=1)])
    state, _ = run(enkf, torch.full((3, 5), torch.nan))
    variance = enkf.values(state)["dynamics.diagonal"].log().var().item()
    assert variance == pytest.approx(0.01 + 0.2 * (1 + 1 / 2 + 1 / 3), rel=4 / 100)


def test_it_warns_that_it_cannot_learn_a_variance():
    enkf = ta.Filter(transect(model_error=ta.Diagonal(ta.Gamma(2, 1))), 10, learners=[ta.Augmentation()])
    with pytest.warns(UserWarning, match="cannot learn model_error.variance"):
        ta.assimilate(enkf, ta.simulate(transect(), 3), progress=False)


@pytest.mark.parametrize("analysis", [ta.Stochastic(), ta.ETKF()], ids=repr)
def test_an_unknown_that_the_data_say_nothing_about_keeps_its_spread(analysis):
    model = transect(10, dynamics=ta.Transect(10, 0.3 + 1e-9 * ta.Unknown("a", ta.Normal(0, 1))))
    values, found = ta.simulate(model, 60).values, {}
    for debias in False, True:
        enkf = ta.Filter(model, 30, analysis, learners=[ta.Augmentation(debias=debias)])
        found[debias] = enkf.summary(run(enkf, values, batch=40)[0])["a"][:, 1].median()
    assert found[False] < 0.5
    assert 0.7 < found[True] < 1.3
