"""Gaussian pseudo-observations for readings that are not Gaussian, by expectation propagation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.analysis.innovation import Innovation
from torchassim.analysis.moments import Moments
from torchassim.model.observation.measurements import Measurement
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix, add_diagonal
from torchassim.numerics.special import normal_log_density

_ROUNDS = 4


class PseudoObservations(NamedTuple):
    """Observations `values` with `variances`, `(*batch, draws, m)`, and the fit of the readings themselves."""

    values: Tensor
    variances: Tensor
    innovation: Innovation


def pseudo_observations(
    moments: Moments, measurement: Measurement, model_error: NoiseMatrix | None, observation_error: NoiseMatrix
) -> PseudoObservations:
    """Fit each reading's `site` to what all the others say about it, in a few parallel rounds.

    The log-likelihood is that of the pseudo-observations, corrected reading by reading to the true density. It is
    exact for one reading, and for independent ones. Source: Minka (2001), "Expectation propagation".
    """
    observed, mean, variance = moments.observed, moments.predicted_mean, observation_error.diagonal()
    y, signal = observed.mask(observed.values), moments.signal(model_error)[0]
    spread = signal.diagonal(dim1=-2, dim2=-1)
    site = measurement.site(y, mean, spread, variance)
    values, variances = site.value, site.variance
    for remaining in reversed(range(_ROUNDS)):
        covariance = observed.restrict(
            DenseMatrix(add_diagonal(signal, variances.expand(*variances.shape[:-1], y.shape[-1])))
        )
        residual = observed.mask(values - mean)
        # Leaving reading j out, it is predicted with variance 1 / (S^-1)_jj and error (S^-1 e)_j times that.
        white = covariance.whiten(torch.eye(y.shape[-1], dtype=y.dtype, device=y.device))
        total = 1 / white.square().sum(-1)
        others_mean = values - total * (white @ (residual.unsqueeze(-2) @ white).mT).squeeze(-1)
        others_spread = torch.minimum((total - variances).clamp_min(0), spread)
        site = measurement.site(y, others_mean, others_spread, variance)
        if remaining:
            # Damping the precisions keeps neighbours from overreacting to each other.
            precision = (1 / variances + 1 / site.variance) / 2
            values, variances = (values / variances + site.value / site.variance) / 2 / precision, 1 / precision

    fit = Innovation.of(residual, covariance, observed)
    correction = observed.mask(site.log_density - normal_log_density(values, others_mean, total)).sum(-1)
    return PseudoObservations(values, variances, fit._replace(log_likelihood=fit.log_likelihood + correction))
