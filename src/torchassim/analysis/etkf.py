"""The ensemble transform Kalman filter's update."""

import torch

from torchassim._runtime.checks import require_flag
from torchassim._runtime.random import Random
from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Observed
from torchassim.analysis.localization.tapers import Taper
from torchassim.analysis.whitening import Whitened, rotate_if_read
from torchassim.functional.ensemble import etkf_update
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix, DiagonalMatrix, LowRankUpdate, Matrix, add_identity, widened


class ETKF(Analysis):
    """X <- mean + (W + 1 w') X', with the symmetric W = (I + Y R^-1 Y')^(-1/2) and w = W W Y R^-1 e.

    X' and Y are the anomalies of the members, after model error, and of their predicted observations.
    The result has exactly the Kalman mean and covariance of the sample. `rotate` then mixes the members by a
    random rotation that keeps both, which stops outlying members from building up.
    Source: Bishop, Etherton and Majumdar (2001); Hunt, Kostelich and Szunyogh (2007).
    """

    takes_finite_size = True

    def __init__(self, rotate: bool = False) -> None:
        super().__init__()
        self.rotate = require_flag("rotate", rotate)

    def prepare(self, model: StateSpaceModel, members: int, taper: Taper | None) -> None:
        if taper is not None:
            raise ValueError("ETKF cannot take a taper: it has one transform for the whole state. Use LETKF.")

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        white = Whitened.of(forecast, observed)
        count, size = white.anomalies.shape[-2:]
        predicted, residual = widened(white.anomalies) * (count - 1) ** -0.5, widened(white.residual)
        members = etkf_update(forecast.members, white.anomalies, white.residual.squeeze(-2))

        covariance: Matrix
        if count < size:
            covariance = LowRankUpdate(DiagonalMatrix(torch.ones_like(residual[..., 0, :])), predicted)
        else:
            covariance = DenseMatrix(add_identity(predicted.mT @ predicted))
        whitened, log_det = covariance.whiten(residual), covariance.log_det().unsqueeze(-1)
        innovation = white.innovation(whitened.to(members.dtype), log_det.to(members.dtype))
        return Update(rotate_if_read(members, observed, random) if self.rotate else members, innovation)
