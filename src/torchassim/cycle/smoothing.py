"""One step backwards in time, exact and for ensembles."""

import torch
from torch import Tensor

from torchassim.numerics.matrices import centre
from torchassim.numerics.square_root import Gaussian, joined


def smooth_sources(sources: Gaussian, later: Gaussian) -> Gaussian:
    """A cycle's standard normal `sources`, given the data up to it, conditioned on all the data after it.

    Those data reach them only through the z of the cycle's analysis, mean + z root, whose smoothed distribution is
    `later`. This is the smoother of Rauch, Tung and Striebel (1965), in coordinates where it needs no inverse.
    """
    size = later.mean.shape[-1]
    through_state = Gaussian(sources.mean, sources.rows[..., :size, :]).at(later)
    return Gaussian(through_state.mean, joined([through_state.rows, sources.rows[..., size:, :]], -2))


def smooth_members(earlier: Tensor, forecast: Tensor, smoothed: Tensor) -> Tensor:
    """earlier_i + J (smoothed_i - forecast_i), where J regresses the `earlier` members on their `forecast`.

    All are `(*batch, members, n)`. The regression is by least squares, since the anomalies may lack full rank.
    Source: Cosme, Verron, Brasseur, Blum and Auroux (2012).
    """
    anomalies, precision = centre(centre(forecast)[1])[1], torch.finfo(forecast.dtype)  # twice, for a large offset
    # Each component is measured in its own spread, so that units do not decide what counts as rank. One whose spread
    # is near the rounding of its values is scaled down further, until that rounding falls below the tolerance.
    tolerance = precision.eps ** (2 / 3)
    rounding = precision.eps * forecast.shape[-1] ** 0.5 * forecast.detach().norm(dim=-2, keepdim=True)
    unit = torch.maximum(anomalies.detach().norm(dim=-2, keepdim=True), 4 * rounding / tolerance)
    unit = torch.where(unit > 0, unit, 1)
    left, values, right = torch.linalg.svd((anomalies / unit).nan_to_num(), full_matrices=False)
    # The factors are applied in turn. The rounding of a formed inverse would leak into the directions of least spread,
    # which dissipative dynamics then amplify at every step backwards.
    weights = (smoothed - forecast) / unit @ right.mT / torch.where(values > tolerance, values, torch.inf).unsqueeze(-2)
    increments: Tensor = weights @ (left.mT @ centre(earlier)[1])
    return earlier + increments
