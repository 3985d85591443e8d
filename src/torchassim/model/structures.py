"""Covariances with few numbers that are not functions of distance: bands, and a low rank plus a diagonal."""

from typing import Self

import torch
from torch import Tensor

from torchassim.model.component import NON_NEGATIVE, Number
from torchassim.model.covariances import Covariance
from torchassim.model.sites import Ring, Sites
from torchassim.model.trained import Trained
from torchassim.numerics.matrices import DenseMatrix, DiagonalMatrix, LowRankUpdate, NoiseMatrix, add_diagonal

_LEAST_EIGENVALUE = 1e-3  # of a fitted matrix, relative to its variance


class Banded(Covariance):
    """C_ij = bands[|i - j|], and zero beyond the last band. On a `Ring` the index wraps round."""

    bands: Tensor
    pattern: Tensor
    may_be_indefinite = True

    def __init__(self, bands: Number) -> None:
        super().__init__()
        if isinstance(bands, Trained):
            raise ValueError("Trained bands could become indefinite. Train a kernel, LowRank or Full instead.")
        self.add_number("bands", bands, ranks=(1,))

    def check_sites(self, size: int) -> None:
        """Any number of bands will do."""

    def on(self, sites: Sites) -> Self:
        placed, (count,) = super().on(sites), self.shapes["bands"]
        index = torch.arange(sites.size, device=sites.coordinates.device)
        offset = (index - index[:, None]).abs()
        offset = torch.minimum(offset, sites.size - offset) if isinstance(sites, Ring) else offset
        if count > offset.max() + 1:
            raise ValueError(f"Banded: these {sites.size} sites allow at most {offset.max() + 1} bands, not {count}")
        placed.register_buffer("pattern", offset.clamp_max(count).flatten(), persistent=False)
        return placed

    def build(self, size: int) -> NoiseMatrix:
        return DenseMatrix(self._spread(self.bands, size))

    def _spread(self, bands: Tensor, size: int) -> Tensor:
        table: Tensor = (
            torch.nn.functional.pad(bands, (0, 1)).index_select(-1, self.pattern).unflatten(-1, (size, size))
        )
        return table

    def fit(self, moment: Tensor) -> dict[str, Tensor]:
        """The mean of each band, with the off-diagonal ones shrunk as far as positive definiteness needs."""
        totals = moment.new_zeros(*moment.shape[:-2], self.shapes["bands"][0] + 1)
        counts = totals.index_add(-1, self.pattern, torch.ones_like(moment).flatten(-2))
        bands = (totals.index_add(-1, self.pattern, moment.flatten(-2)) / counts)[..., :-1]
        correlation = self._spread(bands / bands[..., :1], moment.shape[-1]).nan_to_num()
        lowest = torch.linalg.eigvalsh(correlation)[..., :1].clamp_max(_LEAST_EIGENVALUE)
        return {"bands": torch.cat([bands[..., :1], bands[..., 1:] * (1 - _LEAST_EIGENVALUE) / (1 - lowest)], -1)}


class LowRank(Covariance):
    """C = factor factor' + diag(variance), for `factor`, `(sites, rank)`, and one `variance` or one per site."""

    factor: Tensor
    variance: Tensor

    def __init__(self, factor: Number, variance: Number) -> None:
        super().__init__()
        self.add_number("factor", factor, ranks=(2,))
        self.add_number("variance", variance, NON_NEGATIVE, ranks=(0, 1))

    def check_sites(self, size: int) -> None:
        self.check_length("variance", size)
        if self.shapes["factor"][0] != size:
            raise ValueError(
                f"LowRank: factor needs a row for each of {size} sites, but has shape {self.shapes['factor']}"
            )

    def _diagonal(self, size: int) -> Tensor:
        return self.variance.expand(*self.variance.shape[:-1], size)

    def build(self, size: int) -> NoiseMatrix:
        return DenseMatrix(add_diagonal(self.factor @ self.factor.mT, self._diagonal(size)))

    def fit(self, moment: Tensor) -> dict[str, Tensor]:
        """One EM step of factor analysis from the present numbers (Rubin and Thayer, 1982)."""
        rows = self.factor.mT
        loading = LowRankUpdate(DiagonalMatrix(self._diagonal(moment.shape[-1])), rows).solve(rows)
        explained = loading @ moment
        identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)
        factor = DenseMatrix(identity - loading @ self.factor + explained @ loading.mT).solve(explained.mT)
        total = moment.diagonal(dim1=-2, dim2=-1)
        variance = torch.maximum(total - (factor * explained.mT).sum(-1), _LEAST_EIGENVALUE**2 * total)
        return {"factor": factor, "variance": variance if self.shapes["variance"] else variance.mean(-1)}
