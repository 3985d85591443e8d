"""The exact forecast and update of a linear Gaussian model.

Means are `(*batch, 1, n)` and covariances `(*batch, 1, n, n)`: the axis of length 1 is the draws axis of
parameter values, so a model's parts serve here as they do for an ensemble.
"""

from torch import Tensor

from torchassim.analysis.innovation import Innovation, Observed
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix
from torchassim.numerics.random import Random


def kalman_forecast(
    model: StateSpaceModel, mean: Tensor, covariance: Tensor, values: Values, moment: Moment
) -> tuple[Tensor, Tensor, Tensor]:
    """M mean + b, M P M' + Q, and M P, which is the covariance of the new state with the old."""
    mean = model.propagate(mean, values, moment, Random(0, like=mean))
    transition = model.part("dynamics", values).transition(model.size, moment.elapsed)
    cross = transition @ covariance
    covariance = cross @ transition.mT
    model_error = model.model_covariance(values, moment)
    return mean, covariance if model_error is None else covariance + model_error.dense(), cross


def kalman_update(
    model: StateSpaceModel,
    mean: Tensor,
    covariance: Tensor,
    observed: Observed,
    values: Values,
    moment: Moment,
) -> tuple[Tensor, Tensor, Innovation]:
    """mean + K e and P - K H P, with K = P H' S^-1 and S = H P H' + R."""
    operator = model.observation_operator(values, moment)
    tangent = operator.tangent(mean)
    cross = tangent.times(DenseMatrix(covariance))
    total = observed.restrict(DenseMatrix(tangent.apply(cross) + model.observation_covariance(values, moment).dense()))
    innovation = Innovation.of(observed.mask(observed.values - operator(mean)), total, observed)
    white_cross = total.whiten(observed.mask(cross.mT.squeeze(-3)).unsqueeze(-3))
    mean = mean + (white_cross @ innovation.whitened.unsqueeze(-1)).squeeze(-1)
    covariance = covariance - white_cross @ white_cross.mT
    return mean, (covariance + covariance.mT) / 2, innovation
