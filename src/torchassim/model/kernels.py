"""Covariances that are a function of the distance between sites."""

from typing import Self

import torch
from torch import Tensor

from torchassim.model.component import NON_NEGATIVE, POSITIVE, Domain, Number
from torchassim.model.covariances import Covariance
from torchassim.model.sites import Sites
from torchassim.numerics.interpolation import lagrange_stencil
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix
from torchassim.numerics.special import matern_correlation

_TABLE_NODES = 384
_TABLE_STENCIL = 6


class Kernel(Covariance):
    """C_ij = sqrt(variance_i variance_j) * correlation(d_ij / length).

    `variance` is one number or one per site. The correlation is evaluated once per distinct distance.
    """

    variance: Tensor
    length: Tensor
    distinct: Tensor
    lookup: Tensor

    def __init__(self, variance: Number, length: Number) -> None:
        super().__init__()
        self.add_number("variance", variance, NON_NEGATIVE, ranks=(0, 1))
        self.add_number("length", length, POSITIVE)

    def on(self, sites: Sites) -> Self:
        placed = super().on(sites)
        # Every site is at distance zero from itself, so zero is the first distinct value.
        distinct, lookup = sites.distances().unique(return_inverse=True)
        placed.register_buffer("distinct", distinct[1:], persistent=False)
        placed.register_buffer("lookup", lookup.flatten(), persistent=False)
        placed.may_be_indefinite = not sites.is_euclidean
        return placed

    def correlation(self, distance: Tensor) -> Tensor:
        """The correlation, `(*lead, k)`, at positive distances `(k,)`."""
        raise NotImplementedError

    def distinct_correlations(self) -> Tensor:
        """The correlation at each distinct positive distance."""
        return self.correlation(self.distinct)

    def build(self, size: int) -> NoiseMatrix:
        def spread_out(table: Tensor) -> DenseMatrix:
            return DenseMatrix(table.index_select(-1, self.lookup).unflatten(-1, (size, size)))

        table = torch.nn.functional.pad(self.distinct_correlations(), (1, 0), value=1.0)
        if self.shapes["variance"]:
            return spread_out(table).scaled(self.variance)
        return spread_out(self.variance * table)


class Exponential(Kernel):
    """C(d) = variance * exp(-d / length)."""

    def on(self, sites: Sites) -> Self:
        placed = super().on(sites)
        placed.may_be_indefinite = False  # it is positive definite on arcs too
        return placed

    def correlation(self, distance: Tensor) -> Tensor:
        return torch.exp(distance * (-1 / self.length))


class PoweredExponential(Kernel):
    """C(d) = variance * exp(-(d / length)^power), for a `power` in (0, 2]."""

    power: Tensor

    def __init__(self, variance: Number, length: Number, power: Number) -> None:
        super().__init__(variance, length)
        self.add_number("power", power, Domain("above 0 and at most 2", lower=0, upper=2))

    def correlation(self, distance: Tensor) -> Tensor:
        return torch.exp(-((distance / self.length) ** self.power))


class Matern(Kernel):
    """C(d) = variance * x^v K_v(x) / (2^(v - 1) Gamma(v)), with x = d / length and v = smoothness > 0.

    Smoothness 0.5 is `Exponential`. It is differentiable to any order in all three numbers.
    Source: Stroud, Katzfuss and Wikle (2016), section 4.2.
    """

    smoothness: Tensor
    nodes: Tensor | None
    stencil_index: Tensor
    stencil_weight: Tensor

    def __init__(self, variance: Number, length: Number, smoothness: Number) -> None:
        super().__init__(variance, length)
        self.add_number("smoothness", smoothness, POSITIVE)

    def on(self, sites: Sites) -> Self:
        placed = super().on(sites)
        placed.register_buffer("nodes", None, persistent=False)
        if len(placed.distinct) > _TABLE_NODES:
            # A Bessel function costs a quadrature, and scattered sites have n^2 / 2 distances. The correlation
            # is smooth in log distance, so a short table and local polynomials give it to about 1e-10.
            logs = placed.distinct.log()
            spacing = (logs[-1] - logs[0]) / (_TABLE_NODES - 1)
            index, weight = lagrange_stencil((logs - logs[0]) / spacing, _TABLE_NODES, _TABLE_STENCIL)
            placed.nodes = torch.exp(logs[0] + spacing * torch.arange(_TABLE_NODES, device=logs.device))
            placed.register_buffer("stencil_index", index.T.contiguous(), persistent=False)
            placed.register_buffer("stencil_weight", weight.T.contiguous(), persistent=False)
        return placed

    def correlation(self, distance: Tensor) -> Tensor:
        return matern_correlation(self.smoothness, distance / self.length)

    def distinct_correlations(self) -> Tensor:
        if self.nodes is None:
            return super().distinct_correlations()
        table = self.correlation(self.nodes)
        stencil = zip(self.stencil_index, self.stencil_weight, strict=True)
        return torch.stack([weight * table.index_select(-1, index) for index, weight in stencil]).sum(0)
