"""Ordinary kriging of each time alone: what the readings say of a place without any dynamics."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit

from torchassim._runtime.memory import row_blocks
from torchassim.model.geometry.layout import Array
from torchassim.model.geometry.sites import Sites

_PATCH, _FIT_ENTRIES, _MOST_PATCHES = 48, 2**18, 256
_MOST_FOR_ALL, _NEIGHBOURS = 256, 24  # near readings screen far ones, so more neighbours add next to nothing
# The logarithm of the length over a typical distance, and the logit of the nugget's share.
_BOUNDS = (-4.0, 5.0), (-12.0, 6.0)
_STARTS = [(length, nugget) for length in (-1.5, 0.0, 2.0) for nugget in (-6.0, -2.5, 0.5)]


class Network:
    """The `columns` of `sites` that hold one variable, numbered from 0."""

    def __init__(self, sites: Sites, columns: Array) -> None:
        self.has_geometry, self._metric = sites.has_geometry, sites.metric
        self._coordinates = sites.coordinates.detach().cpu().double()[columns]
        self._points = sites.embedded().detach().cpu().double().numpy()[columns]

    def distances(self, first: Array, second: Array) -> Array:
        """`(..., i, j)`, between the sites `(..., i)` and `(..., j)`."""
        here, there = self._coordinates[first], self._coordinates[second]
        return self._metric(here.unsqueeze(-2), there.unsqueeze(-3)).numpy()

    def nearest(self, among: Array, targets: Array, count: int) -> Array:
        """For each of `targets`, up to `count` of the sites `among`."""
        if len(targets) == 1 and len(among) > count:  # a tree would not pay
            gaps = np.square(self._points[among] - self._points[targets]).sum(-1)
            return np.asarray(among[np.argpartition(gaps, count)[None, :count]])
        tree = KDTree(self._points[among], balanced_tree=False, compact_nodes=False)
        found = tree.query(self._points[targets], min(count, len(among)))[1]
        return np.asarray(among[np.reshape(found, (len(targets), -1))])


class Kernel(NamedTuple):
    """A covariance of `variance` at one reading, and of variance (1 - `nugget`) exp(-d / `length`) between two."""

    variance: float
    length: float
    nugget: float

    def between(self, distances: Array) -> Array:
        """The correlations of different readings."""
        return np.asarray((1 - self.nugget) * np.exp(distances / -self.length))

    def among(self, distances: Array) -> Array:
        """The correlation matrix of some readings."""
        return np.asarray(self.between(distances) + self.nugget * np.eye(distances.shape[-1]))


class Patch(NamedTuple):
    """Readings of one time that lie together. Sites scattered over a large network would not show the nugget."""

    sites: Array
    values: Array

    @staticmethod
    def of(row: Array, network: Network, number: int) -> "Patch":
        """From a `row` with a reading. The golden ratio spreads successive `number`s over the network."""
        seen = np.flatnonzero(~np.isnan(row))
        if len(seen) > _PATCH and network.has_geometry:
            seen = network.nearest(seen, seen[[int(number * 0.6180339887 % 1 * len(seen))]], _PATCH)[0]
        return Patch(seen[:_PATCH], row[seen[:_PATCH]].astype(float))


def patches_wanted(sites: int) -> int:
    """How many patches keep a fit quick."""
    return min(_FIT_ENTRIES // min(sites, _PATCH) ** 2, _MOST_PATCHES)


def fit_kernel(patches: list[Patch], network: Network) -> Kernel | None:
    """By restricted maximum likelihood, with a free mean for each patch. None if there is nothing to fit."""
    patches = [patch for patch in patches if len(patch.sites) > 1]
    if not patches or not network.has_geometry:
        return None
    width = max(len(patch.sites) for patch in patches)
    sites, columns = np.zeros((len(patches), width), int), np.zeros((len(patches), width, 2))
    for row, (own, values) in enumerate(patches):
        sites[row, : len(own)], columns[row, : len(own), 0], columns[row, : len(own), 1] = own, 1, values - values[0]
    # Short patches are filled up with independent readings of zero, which add nothing to the likelihood.
    pairs = (columns[:, :, None, 0] * columns[:, None, :, 0] > 0) & ~np.eye(width, dtype=bool)
    distances, freedom = network.distances(sites, sites), columns[..., 0].sum() - len(patches)
    if not (apart := distances[pairs & (distances > 0)]).size or not columns[..., 1].any():
        return None
    typical, identity = float(np.median(apart)), np.eye(width)

    def profile(point: Array) -> tuple[float, Kernel]:
        kernel = Kernel(1, typical * math.exp(point[0]), float(expit(point[1])))
        root, faults = torch.linalg.cholesky_ex(torch.from_numpy(kernel.between(distances) * pairs + identity))
        if faults.any():  # a user's own metric
            return math.inf, kernel
        ones, white = torch.linalg.solve_triangular(root, torch.from_numpy(columns), upper=False).unbind(-1)
        weight = ones.square().sum(-1)
        variance = float((white - ones * ((ones * white).sum(-1) / weight)[:, None]).square().sum()) / freedom
        spread = float(2 * root.diagonal(dim1=-2, dim2=-1).log().sum() + weight.log().sum())
        return freedom * math.log(variance) + spread, kernel._replace(variance=float(variance))

    def objective(point: Array) -> float:
        return profile(point)[0]

    start = min((np.array(point) for point in _STARTS), key=objective)
    options: Any = {"initial_simplex": start + np.eye(3, 2), "xatol": 0.1, "fatol": 0.1, "maxfev": 60}
    best = minimize(objective, start, method="Nelder-Mead", bounds=_BOUNDS, options=options)
    deviance, kernel = profile(best.x)
    return kernel if math.isfinite(deviance) else None


class WholeKriging:
    """Predicts `targets` from all the `sources`, with one inverse for every pattern of gaps.

    With A the inverse of the bordered matrix, the readings M that are missing are first predicted from the others, as
    -A_MM^-1 (A y)_M. Their errors, of covariance A_MM^-1, reach the targets through the weights.
    """

    def __init__(self, network: Network, kernel: Kernel, sources: Array, targets: Array) -> None:
        self.kernel, self.sources = kernel, sources
        inverse = np.linalg.inv(_bordered(kernel.among(network.distances(sources, sources))))
        right = np.vstack([kernel.between(network.distances(sources, targets)), np.ones(len(targets))])
        weights = inverse @ right
        self.inverse, self.weights, self.left = inverse[:-1, :-1], weights[:-1], 1 - (weights * right).sum(0)

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """The mean and sd at the targets, for `rows` that each have a reading."""
        level = np.nanmean(rows[:, self.sources], -1, keepdims=True)
        missing, values = np.isnan(rows[:, self.sources]), np.nan_to_num(rows[:, self.sources] - level)
        mean, left, counts = level + values @ self.weights, np.tile(self.left, (len(rows), 1)), missing.sum(-1)
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            for block in row_blocks((len(alike), count, max(count, len(self.left)))):
                some = alike[block]
                gaps = missing[some].nonzero()[1].reshape(len(some), count)
                gain = np.linalg.solve(self.inverse[gaps[:, :, None], gaps[:, None]], self.weights[gaps])
                mean[some] -= (gain * np.take_along_axis(values[some] @ self.inverse, gaps, 1)[..., None]).sum(1)
                left[some] += (gain * self.weights[gaps]).sum(1)
        return mean, np.sqrt(self.kernel.variance * left.clip(0))


class LocalKriging:
    """Predicts each of `targets` from its nearest readings. The weights last for as long as the gaps stay."""

    def __init__(self, network: Network, kernel: Kernel, targets: Array) -> None:
        self.network, self.kernel, self.targets = network, kernel, targets
        self.seen, self.near = np.empty(0, int), np.empty((len(targets), 0), int)
        self.weights, self.sd = np.empty(self.near.shape), np.empty(len(targets))

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        mean, sd = np.empty((2, len(rows), len(self.targets)))
        for number, row in enumerate(rows):
            if not np.array_equal(seen := np.flatnonzero(~np.isnan(row)), self.seen):
                self._weigh(seen)
            mean[number], sd[number] = (row[self.near] * self.weights).sum(-1), self.sd
        return mean, sd

    def _weigh(self, seen: Array) -> None:
        network, kernel = self.network, self.kernel
        self.seen, self.near = seen, network.nearest(seen, self.targets, _NEIGHBOURS)
        self.weights = np.empty(self.near.shape)
        for block in row_blocks((len(self.targets), _NEIGHBOURS, _NEIGHBOURS)):
            near = self.near[block]
            right = kernel.between(network.distances(near, self.targets[block, None]))
            right = np.concatenate([right, np.ones((len(near), 1, 1))], 1)
            weights = np.linalg.solve(_bordered(kernel.among(network.distances(near, near))), right)
            self.weights[block] = weights[:, :-1, 0]
            self.sd[block] = np.sqrt(kernel.variance * (1 - (weights * right).sum((1, 2))).clip(0))


def kriging(network: Network, kernel: Kernel, sources: Array, targets: Array) -> WholeKriging | LocalKriging:
    """A predictor of `targets` from rows that have readings only at `sources`."""
    if len(sources) > _MOST_FOR_ALL:
        return LocalKriging(network, kernel, targets)
    return WholeKriging(network, kernel, sources, targets)


def _bordered(matrix: Array) -> Array:
    """With the row and column that make the weights add up to one."""
    bordered = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 1)] * 2, constant_values=1)
    bordered[..., -1, -1] = 0
    return bordered
