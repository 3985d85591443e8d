"""One step backwards in time: the Rauch-Tung-Striebel update, exact and for ensembles."""

import torch
from torch import Tensor

from torchassim.numerics.matrices import centre


def smooth_moments(
    mean: Tensor, covariance: Tensor, cross: Tensor, forecast: tuple[Tensor, Tensor], smoothed: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Condition u ~ N(`mean`, `covariance`) on later data, which reach it only through the next state x.

    With `cross` = cov(x, u), `(*batch, n, k)`, and J = cross' P_f^+, the result is mean + J (m_s - m_f) and
    covariance + J (P_s - P_f) J'. `forecast` and `smoothed` are the moments of x before and after those data.
    Source: Rauch, Tung and Striebel (1965).
    """
    gain = cross.mT @ _pseudo_inverse(forecast[1])
    mean = mean + (gain @ (smoothed[0] - forecast[0]).unsqueeze(-1)).squeeze(-1)
    covariance = covariance + gain @ (smoothed[1] - forecast[1]) @ gain.mT
    return mean, (covariance + covariance.mT) / 2


def smooth_members(earlier: Tensor, forecast: Tensor, smoothed: Tensor) -> Tensor:
    """earlier_i + J (smoothed_i - forecast_i), where J regresses the `earlier` members on their `forecast`.

    All are `(*batch, members, n)`. The regression is by least squares, since the anomalies may lack full rank.
    Source: Cosme, Verron, Brasseur, Blum and Auroux (2012).
    """
    _, anomalies = centre(forecast)
    # Centring leaves a singular value of the size of the members' own rounding, which is not signal.
    noise_floor = torch.finfo(forecast.dtype).eps * max(forecast.shape[-2:]) * forecast.detach().abs().amax((-2, -1))
    inverse: Tensor = torch.linalg.pinv(anomalies.nan_to_num(), atol=10 * noise_floor.nan_to_num())
    return earlier + (smoothed - forecast) @ (inverse @ centre(earlier)[1])


def _pseudo_inverse(covariance: Tensor) -> Tensor:
    """A generalised inverse. A forecast covariance is singular when Q is; scaling first makes units irrelevant."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(torch.finfo(covariance.dtype).tiny ** 0.5).rsqrt()
    outer = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    inverse: Tensor = torch.linalg.pinv(covariance * outer, hermitian=True)
    return inverse * outer
