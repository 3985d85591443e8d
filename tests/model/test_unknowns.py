import math

import numpy as np
import pytest
import scipy.integrate
import torch
from scipy import stats
from support import random, tensor, transect
from torch import distributions, nn
from torch.testing import assert_close

import torchassim as ta
from torchassim.learners.coordinates import Coordinates
from torchassim.model.parameters.unknowns import sample_prior
from torchassim.model.time_step import TimeStep

PRIORS = [
    (ta.Normal(1, 2), stats.norm(1, 2)),
    (ta.LogNormal(3, 0.5), stats.lognorm(0.5, scale=3)),
    (ta.TruncatedNormal(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
    (ta.TruncatedNormal(-12, 1), stats.truncnorm(12, np.inf, -12, 1)),
    (ta.TruncatedNormal(0, 1, -math.inf, 0.5), stats.truncnorm(-np.inf, 0.5)),
    (ta.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
    (ta.InverseGamma(5, 4), stats.invgamma(5, scale=4)),
    (ta.Uniform(-1, 3), stats.uniform(-1, 4)),
    (distributions.Beta(2.0, 5.0), stats.beta(2, 5)),
    (distributions.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    (distributions.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
]


@pytest.mark.parametrize(("prior", "reference"), PRIORS)
def test_priors_match_scipy_and_leave_the_global_generator_alone(prior, reference):
    unknown, before = ta.Unknown("a", prior), torch.get_rng_state()
    draws = unknown.sample((4000,), {}, random())
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(draws, unknown.sample((4000,), {}, random()))
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3
    np.testing.assert_allclose(unknown.log_prob({"a": draws}), reference.logpdf(draws), atol=1e-6)


@pytest.mark.parametrize(("prior", "reference"), PRIORS)
def test_the_prior_in_unconstrained_coordinates_integrates_to_one(prior, reference):
    coordinates, z = Coordinates([ta.Unknown("a", prior)]), tensor(np.linspace(-18, 18, 4001))[:, None]
    assert scipy.integrate.trapezoid(coordinates.log_prior(z).exp(), z[:, 0]) == pytest.approx(1, abs=1e-5)
    assert_close(coordinates.encode(coordinates.values(z[1500:2500])), z[1500:2500])


def test_a_multivariate_torch_prior():
    covariance = tensor([[2, 1], [1, 3]])
    unknown = ta.Unknown("a", distributions.MultivariateNormal(tensor([0, 1]), covariance))
    draws = unknown.sample((5, 7), {}, random())
    np.testing.assert_allclose(
        unknown.log_prob({"a": draws}), stats.multivariate_normal([0, 1], covariance).logpdf(draws)
    )


def test_unknowns_are_named_by_path_shared_and_derived():
    scale, tau = ta.Unknown("scale", ta.InverseGamma(3, 2)), ta.Unknown("tau", ta.Gamma(2, 1))
    model = transect(
        2,
        dynamics=ta.Transect(2, upper=ta.Normal(0.3, 0.1 * scale**0.5)),
        model_error=ta.Exponential(3 * scale, 1 / tau),
        observation_error=ta.Diagonal(np.array([1, 2]) * scale),
    )
    assert list(model.unknowns) == ["scale", "dynamics.upper", "tau"]
    values = {"scale": tensor([1, 10]), "tau": tensor([1, 2])}
    assert model.observation_covariance(values, TimeStep()).diagonal().tolist() == [[1, 2], [10, 20]]
    assert_close(model.model_covariance(values, TimeStep()).dense()[1, 0], tensor([30, 30 * math.exp(-2)]))

    draws = sample_prior(model.unknowns.values(), (4000,), random())
    assert stats.kstest((draws["dynamics.upper"] - 0.3) / 0.1 / draws["scale"].sqrt(), "norm").pvalue > 1e-3

    partly = model.given({"scale": 4, "dynamics.lower": 0})
    assert list(partly.unknowns) == ["dynamics.upper", "tau"]
    assert partly.unknowns["dynamics.upper"].prior.sd == pytest.approx(0.2)
    assert (partly.dynamics.lower, model.dynamics.lower) == (0, 0.1)


def test_a_users_own_module_may_hold_priors_and_is_left_unchanged():
    class Decay(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate, self.shift = ta.Uniform(0, 1), distributions.Normal(0.0, 1.0)

        def forward(self, x):
            return self.rate * x + self.shift

    mine = Decay()
    model = transect(dynamics=mine, sites=ta.Line(2))
    values = {"dynamics.rate": tensor([0.5, 0.1]), "dynamics.shift": tensor([0, 1])}
    assert model.propagate(tensor([[1, 2], [1, 2]]), values, TimeStep(), random()).tolist() == [[0.5, 1], [1.1, 1.2]]
    assert isinstance(mine.rate, ta.Uniform)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: transect().given({"model_error.lenght": 1}), "Did you mean 'model_error.length'"),
        (lambda: transect().given({"model_error.length": -1}), "must be positive"),
        (lambda: transect(model_error=ta.Diagonal(ta.Gamma(1, 1))).given({"model_error.variance": -1}), "positive"),
        (
            lambda: transect(2, model_error=ta.Diagonal(sum(ta.Unknown("a", ta.Gamma([k, k], 1)) for k in (1, 2)))),
            "Two different",
        ),
        (
            lambda: ta.KalmanFilter(transect(model_error=ta.Diagonal(ta.Gamma(1, 1))), {"model_error.variance": -1}),
            "negative",
        ),
        (lambda: ta.Unknown("a", distributions.Poisson(1.0)), "continuous"),
        (lambda: ta.Unknown("a", distributions.Dirichlet(torch.ones(3))), "continuous"),
        (
            lambda: transect(model_error=ta.Exponential(*(ta.Unknown("a", ta.Gamma(k, 1)) for k in (1, 2)))),
            "Two different unknowns",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
