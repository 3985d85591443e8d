"""The two-dimensional sine transform, as matrix products."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor


class SineTransform(NamedTuple):
    """Between values on a square of `cells` by `cells` that vanish on its edges, and their sums against sine waves.

    Waves k and cells - k agree at the odd points and are opposite at the even ones. So two products of half the
    size do the work of a whole one. Up to a few hundred cells that is faster than an FFT of the odd extension.

    Values are `(width, width, count)`, from point 0. The `width` is `cells` rounded up to an even number, so the far
    edge may be left out. Waves are `(count, width, width)`, in the order of `wavenumbers`.
    """

    sines: Tensor
    """The longer half of the waves, at the even and the odd points, `(2, points, waves)`."""
    signs: Tensor
    wavenumbers: Tensor
    weights: Tensor
    """`to_values(weights * to_waves(values))` gives the values back, with zero on the edges."""

    @classmethod
    def of(cls, cells: int, like: Tensor) -> Self:
        half = (cells + 1) // 2
        points, low = torch.arange(2 * half, device=like.device), torch.arange(1, half + 1, device=like.device)
        phases = torch.outer(points, low) % (2 * cells)  # in whole numbers, so that float32 loses nothing
        sines = (phases.to(like.dtype) * (math.pi / cells)).sin() * (phases % cells > 0)
        wavenumbers = torch.cat([low, cells - low])
        share = 2 / cells / (wavenumbers.unsqueeze(-1) == wavenumbers).sum(-1).to(like.dtype)  # the middle ones repeat
        by_parity = sines.view(half, 2, half).transpose(0, 1).contiguous()
        signs = 1 - 2 * points[:2, None].to(like.dtype)
        return cls(by_parity, signs, wavenumbers, torch.outer(share, share))

    def to_waves(self, values: Tensor) -> Tensor:
        half = self.sines.shape[-1]
        for _ in range(2):  # each turn transforms the first axis, and moves it to the end
            even, odd = torch.bmm(values.reshape(half, 2, -1).permute(1, 2, 0), self.sines).unsqueeze(-2)
            values = torch.addcmul(odd, self.signs, even)
        return values.view(-1, 2 * half, 2 * half)

    def to_values(self, waves: Tensor) -> Tensor:
        half = self.sines.shape[-1]
        for _ in range(2):
            low, high = waves.reshape(-1, 2, half).unbind(1)
            by_parity = torch.addcmul(low, self.signs.unsqueeze(-1), high, value=-1)
            waves = torch.bmm(self.sines, by_parity.mT).transpose(0, 1)
        return waves.reshape(2 * half, 2 * half, -1)
