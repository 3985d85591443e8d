"""What the particle analyses share."""

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis, Forecast
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.tapers import Taper
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.marginals import SampleMarginals
from torchassim.numerics.resampling import equal_log_weights


class ParticleAnalysis(Analysis):
    """An update that uses the density of the observations itself, so it takes any measurement."""

    is_kalman = False
    has_gaussian_forecast = False
    centres_noise = False

    def prepare(self, model: StateSpaceModel, members: int, taper: Taper | None) -> None:
        if taper is not None:
            raise ValueError(f"{type(self).__name__} uses no sample covariance, so it cannot take a taper. Remove it.")

    def weigh(self, forecast: Forecast, observed: Observed) -> tuple[Tensor, Innovation]:
        """The normalised log weights after seeing y, and the fit, whose likelihood is the mean of p(y | x_i)."""
        predicted, error = forecast.predicted(), forecast.observation_error
        before = equal_log_weights(predicted[..., 0]) if forecast.log_weights is None else forecast.log_weights
        after = before + forecast.measurement.log_likelihood(*observed, predicted, error)
        log_likelihood = after.logsumexp(-1, keepdim=True)
        marginals = SampleMarginals(predicted, before)
        residual = observed.mask(observed.values - marginals.mean.unsqueeze(-2))
        variance = marginals.sd.square().unsqueeze(-2) + error.averaged().diagonal()
        return after - log_likelihood, Innovation(residual, variance, residual * torch.rsqrt(variance), log_likelihood)
