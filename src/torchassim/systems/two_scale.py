"""Lorenz's (1996) slow ring, coupled to a fast one."""

from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim.model.dynamics.flow import Flow
from torchassim.model.geometry.sites import Ring
from torchassim.model.parameters.component import POSITIVE, Number
from torchassim.systems.lorenz96 import advection


class TwoScaleLorenz96(Flow):
    """`size` slow variables X, followed by `fast` variables Y for each of them.

    dX_k/dt = (X_{k+1} - X_{k-2}) X_{k-1} - X_k + forcing - (h c / b) sum of X_k's own Y, and
    dY_j/dt = c b (Y_{j-1} - Y_{j+2}) Y_{j+1} - c Y_j + (h c / b) X_{floor(j / fast)},
    with h = `coupling`, b = `amplitude_ratio` and c = `time_ratio`. The other arguments are those of `Flow`.
    Source: Lorenz (1996); the defaults are those of Cocucci, Pulido, Lucini and Tandeo (2021).
    """

    forcing: Tensor
    coupling: Tensor
    amplitude_ratio: Tensor
    time_ratio: Tensor

    def __init__(
        self,
        size: int = 8,
        fast: int = 32,
        forcing: Number = 20.0,
        coupling: Number = 1.0,
        amplitude_ratio: Number = 10.0,
        time_ratio: Number = 10.0,
        interval: float = 0.05,
        step: float = 0.001,
        method: str = "rk4",
        noise: Number | None = None,
        adjoint: bool = False,
    ) -> None:
        self._configure(interval, step, method, noise, adjoint)
        self.size, self.fast = require_count("size", size, minimum=4), require_count("fast", fast)
        self.add_number("forcing", forcing)
        self.add_number("coupling", coupling)
        self.add_number("amplitude_ratio", amplitude_ratio, POSITIVE)
        self.add_number("time_ratio", time_ratio, POSITIVE)

    def default_sites(self) -> Ring:
        slow, fast = (torch.arange(count, dtype=torch.float64) for count in (self.size, self.size * self.fast))
        return Ring(torch.cat([slow, (fast + 0.5) / self.fast - 0.5]), self.size)

    def spin_up(self) -> int:
        return super().spin_up() // 4 + 1  # the strong forcing makes it forget sooner

    def tendency(self, state: Tensor, **extras: Any) -> Tensor:
        x, y = state[..., : self.size], state[..., self.size :]
        link = self.coupling * self.time_ratio / self.amplitude_ratio
        slow = advection(x, self.forcing - x) - link * y.unflatten(-1, (self.size, -1)).sum(-1)
        stirring = self.amplitude_ratio * (y.roll(1, -1) - y.roll(-2, -1)) * y.roll(-1, -1)
        return torch.cat([slow, self.time_ratio * (stirring - y) + link * x.repeat_interleave(self.fast, -1)], -1)
