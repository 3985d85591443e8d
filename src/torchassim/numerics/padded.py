"""The covariance of an error that only the first components of a state have."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from torchassim._runtime.random import Random
from torchassim.numerics.implicit import ImplicitMatrix
from torchassim.numerics.matrices import NoiseMatrix

_SINGULAR = (
    "This method needs the density of the model error, but past states have no error, so there is none. Use a "
    "Kalman-type analysis or SIR, with Laplace, Grid or `train` for Q."
)


class PaddedMatrix(ImplicitMatrix):
    """`corner`, followed by rows and columns of zeros up to `size`. It keeps whatever structure the corner has."""

    def __init__(self, corner: NoiseMatrix, size: int) -> None:
        super().__init__()
        self.corner, self.size, self.own = corner, size, corner.diagonal().shape[-1]

    def _padded(self, rows: Tensor) -> Tensor:
        return pad(rows, (0, self.size - self.own))

    def diagonal(self) -> Tensor:
        return self._padded(self.corner.diagonal())

    def dense(self) -> Tensor:
        return pad(self.corner.dense(), (0, self.size - self.own) * 2)

    def draw(self, shape: Sequence[int], random: Random) -> Tensor:
        return self._padded(self.corner.draw((*shape[:-1], self.own), random))

    def colour(self, noise: Tensor) -> Tensor:
        return self._padded(self.corner.colour(noise[..., : self.own]))

    def times(self, rows: Tensor) -> Tensor:
        return self._padded(self.corner.times(rows[..., : self.own]))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        within = self.corner.entries(rows.clamp_max(self.own - 1), columns.clamp_max(self.own - 1))
        return within * ((rows < self.own) & (columns < self.own))

    def scaled(self, factor: Tensor | float) -> "PaddedMatrix":
        own = factor[..., : self.own] if isinstance(factor, Tensor) and factor.ndim else factor
        return PaddedMatrix(self.corner.scaled(own), self.size)

    def averaged(self) -> "PaddedMatrix":
        return PaddedMatrix(self.corner.averaged(), self.size)

    def repeated(self, draws: int) -> "PaddedMatrix":
        return PaddedMatrix(self.corner.repeated(draws), self.size)

    def is_valid(self) -> Tensor:
        return self.corner.is_valid()

    def was_jittered(self) -> Tensor | bool:
        return self.corner.was_jittered()

    def solve(self, rows: Tensor) -> Tensor:
        raise ValueError(_SINGULAR)

    def whiten(self, rows: Tensor) -> Tensor:
        raise ValueError(_SINGULAR)

    def log_det(self) -> Tensor:
        raise ValueError(_SINGULAR)
