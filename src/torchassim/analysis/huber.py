"""A cheap defence against outliers."""

import torch
from torch import Tensor

from torchassim.analysis.innovation import Innovation
from torchassim.analysis.stochastic import Stochastic
from torchassim.numerics.checks import require_positive


class Huber(Stochastic):
    """`Stochastic`, with each innovation clipped at `clip` of its own forecast standard deviations.

    It bounds the pull of any one reading but, unlike `Gibbs`, never compares a reading with its neighbours.
    Source: Roh, Genton, Jun, Szunyogh and Hoteit (2013).
    """

    def __init__(self, clip: float = 2.0) -> None:
        super().__init__()
        self.clip = require_positive("clip", clip)

    def discount(self, innovation: Innovation) -> Tensor:
        limit = self.clip * innovation.variance.sqrt()
        return innovation.residual - torch.clamp(innovation.residual, -limit, limit)
