"""The update that candidate values run where the members outnumber the state's components."""

import torch
from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Observed
from torchassim.analysis.moments import Moments
from torchassim.analysis.stochastic import Stochastic
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix, centre


class Matched(Stochastic):
    """`Stochastic`, with the anomalies then mapped so that their covariance is (I - K H) (P + Q), free of chance.

    The draws of model and observation error then add no sampling error to P, which a likelihood would count as model
    error. With linear dynamics it is the exact filter, from the initial members' moments. Source: Pham (2001).
    """

    @staticmethod
    def can_replace(analysis: Analysis, members: int, model: StateSpaceModel) -> bool:
        """With few members to spare, the map would be far from the identity, and would distort their shape."""
        is_dense = model.model_error is not None or model.observation_size <= members
        return type(analysis) is Stochastic and not analysis.classical and is_dense and members >= 1.25 * model.size + 2

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        has_error = forecast.model_error is not None
        moments = Moments(forecast.propagated, forecast.columns, forecast.observer, None, observed, has_error)
        gain = moments.gain(forecast.model_error, forecast.observation_error)
        update = self._perturbed(forecast, gain, observed, random)
        prior = moments.anomalies.mT @ moments.anomalies
        prior = prior if forecast.model_error is None else prior + forecast.model_error.dense()
        explained = gain.covariance.whiten(observed.mask(gain.rows.mT.squeeze(-3)).unsqueeze(-3))
        target = (prior - explained @ explained.mT).squeeze(-3)

        # What both covariances lack, or what the subtraction has lost to rounding, is left as it is.
        variances = prior.diagonal(dim1=-2, dim2=-1).squeeze(-2)
        floor = torch.diag_embed(torch.where(variances > 0, torch.finfo(prior.dtype).eps ** 0.5 * variances, 1))
        mean, anomalies = centre(update.members)
        sample = anomalies.mT @ anomalies / (anomalies.shape[-2] - 1)
        matched: Tensor = mean + DenseMatrix(sample + floor).whiten(anomalies) @ DenseMatrix(target + floor).factor.mT
        return update._replace(members=torch.where(matched.isfinite(), matched, update.members))
