"""Linear advection and diffusion along a line."""

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim.model.dynamics.base import AffineDynamics
from torchassim.model.geometry.sites import Line
from torchassim.model.parameters.component import Number


class Transect(AffineDynamics):
    """x_k -> diagonal x_k + upper x_{k+1} + lower x_{k-1}, on `size` sites one unit apart.

    Source: Stroud, Katzfuss and Wikle (2016), section 4.1, whose gamma is (diagonal, upper, lower).
    """

    diagonal: Tensor
    upper: Tensor
    lower: Tensor

    def __init__(self, size: int, diagonal: Number = 0.3, upper: Number = 0.6, lower: Number = 0.1) -> None:
        super().__init__()
        self.size = require_count("size", size)
        self.add_number("diagonal", diagonal)
        self.add_number("upper", upper)
        self.add_number("lower", lower)

    def default_sites(self) -> Line:
        return Line(self.size)

    def forward(self, state: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(state, (1, 1))
        return self.diagonal * state + self.upper * padded[..., 2:] + self.lower * padded[..., :-2]

    def transition(self, size: int, elapsed: float) -> Tensor:
        index = torch.arange(size, device=self.diagonal.device)
        band = index - index[:, None]
        return (
            self.diagonal[..., None] * (band == 0)
            + self.upper[..., None] * (band == 1)
            + self.lower[..., None] * (band == -1)
        )
