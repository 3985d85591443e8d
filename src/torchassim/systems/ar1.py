"""Relaxation to a mean, site by site."""

import torch
from torch import Tensor

from torchassim.model.component import Number
from torchassim.model.dynamics import AffineDynamics


class AR1(AffineDynamics):
    """x -> mean + coefficient (x - mean), with one value of each or one per site.

    A coefficient of 1 is a random walk. Over an irregular step of t intervals it is an Ornstein-Uhlenbeck
    process: the coefficient a becomes a^t and the model error's variance grows by (1 - a^2t) / (1 - a^2).
    """

    coefficient: Tensor
    mean: Tensor

    def __init__(self, coefficient: Number, mean: Number = 0.0) -> None:
        super().__init__()
        self.add_number("coefficient", coefficient, ranks=(0, 1))
        self.add_number("mean", mean, ranks=(0, 1))

    def forward(self, state: Tensor, elapsed: float = 1.0) -> Tensor:
        return self.mean + self.coefficient**elapsed * (state - self.mean)

    def transition(self, size: int, elapsed: float) -> Tensor:
        decay = self.coefficient**elapsed
        return torch.diag_embed(decay.expand(*decay.shape[:-1], size))

    def error_growth(self, elapsed: float) -> Tensor:
        kept = self.coefficient.square()
        walks = (kept - 1).abs() < torch.finfo(kept.dtype).eps ** 0.5
        kept = torch.where(walks, 0.5, kept)  # any value that keeps the unused branch finite
        return torch.where(walks, elapsed, (1 - kept**elapsed) / (1 - kept))
