"""Inflation: widening an ensemble that sampling error would leave too narrow."""

import torch
from torch import Tensor

from torchassim.model.component import POSITIVE, Component


class Multiplicative(Component):
    """x_i <- mean + factor (x_i - mean), on the propagated members. The covariance grows by factor^2."""

    factor: Tensor

    def __init__(self, factor: float | Tensor) -> None:
        super().__init__()
        self.add_number("factor", factor, POSITIVE)

    def forward(self, members: Tensor) -> Tensor:
        return torch.lerp(members.mean(-2, keepdim=True), members, self.factor)
