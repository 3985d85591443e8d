"""Which entries of a second moment are worth keeping. EM keeps only those that its covariance is fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix


class Form:
    """All of the matrix, `(*batch, n, n)`."""

    def of(self, matrix: NoiseMatrix) -> Tensor:
        """The kept entries of `matrix`."""
        return matrix.dense()

    def of_dense(self, matrix: Tensor) -> Tensor:
        return self.of(DenseMatrix(matrix))

    def outer(self, rows: Tensor) -> Tensor:
        """The sum of v v' over `rows`, `(*batch, k, n)`."""
        return rows.mT @ rows

    def rescale(self, moment: Tensor, factor: Tensor) -> Tensor:
        """The second moment of a vector whose variances are multiplied by `factor`, `(*batch, n)`."""
        return moment * self.outer(factor.sqrt().unsqueeze(-2))

    def at_least_zero(self, moment: Tensor, variances: Tensor) -> Tensor:
        """The nearest that is positive semi-definite, as far as the kept entries show, in units of `variances`."""
        units = self.outer(variances.sqrt().unsqueeze(-2))
        values, vectors = eigh((moment / units).where(units != 0, 0).nan_to_num())
        nearest: Tensor = (vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mT
        return nearest * units


class Variances(Form):
    """The diagonal, `(*batch, n)`."""

    def of(self, matrix: NoiseMatrix) -> Tensor:
        return matrix.diagonal()

    def outer(self, rows: Tensor) -> Tensor:
        return rows.square().sum(-2)

    def at_least_zero(self, moment: Tensor, variances: Tensor) -> Tensor:
        return moment.clamp_min(0)


@dataclass(frozen=True)
class Bands(Form):
    """Entry (i, i + b modulo n) for each b below `count`, `(*batch, count, n)`."""

    count: int

    def partners(self, sites: Tensor, size: int) -> Tensor:
        """The column of each entry of rows `sites`, `(..., k)`, as `(..., count, k)`."""
        return (sites.unsqueeze(-2) + torch.arange(self.count, device=sites.device).unsqueeze(-1)) % size

    def of(self, matrix: NoiseMatrix) -> Tensor:
        variance = matrix.diagonal()
        sites = torch.arange(variance.shape[-1], device=variance.device)
        return matrix.entries(sites.unsqueeze(0), self.partners(sites, len(sites)))

    def outer(self, rows: Tensor) -> Tensor:
        return torch.stack([(rows * rows.roll(-band, -1)).sum(-2) for band in range(self.count)], -2)

    def at_least_zero(self, moment: Tensor, variances: Tensor) -> Tensor:
        return torch.cat([moment[..., :1, :].clamp_min(0), moment[..., 1:, :]], -2)
