"""New values for resampled particles, which keep the sample's mean and covariance."""

from torch import Tensor

from torchassim.numerics.matrices import DenseMatrix, take_rows, weighted_anomalies
from torchassim.numerics.random import Random


class Shrinkage:
    """The kernels N(a z_i + (1 - a) mean(z), (1 - a^2) cov(z)) of weighted `points` z, `(*batch, particles, d)`.

    Source: Liu and West (2001).
    """

    def __init__(self, points: Tensor, log_weights: Tensor, a: float) -> None:
        mean, anomalies = log_weights.softmax(-1).unsqueeze(-2) @ points, weighted_anomalies(points, log_weights)
        self.centres = mean + a * (points - mean)
        self.covariance = DenseMatrix((1 - a**2) * anomalies.mT @ anomalies)

    def sample(self, parents: Tensor, random: Random) -> Tensor:
        """A draw from the kernel of each of `parents`, `(*batch, particles)`."""
        return take_rows(self.centres, parents) + self.covariance.colour(random.normal(self.centres.shape))
