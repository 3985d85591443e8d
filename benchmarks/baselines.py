"""Simple predictors to hold a filter against, in NumPy and SciPy alone. Readings are `(times, sites)`."""

from typing import Any

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

Array = np.ndarray[Any, Any]

_BLOCK, _BLOCKS = 200, 12
_LEAST_PAIRS = 4


def kriging(readings: Array, places: Array, targets: Array, smooth: bool) -> Array:
    """Ordinary kriging of each time alone at the sites `targets`, from all of its readings.

    The correlation is exponential, or if `smooth` a Matern, with a nugget. Its numbers maximise the restricted
    likelihood of all times, each of which has its own mean and variance.
    """
    used = np.flatnonzero(np.isfinite(readings).any(0))
    numbers = _fit(readings[:, used], places[used], smooth)
    among, across = (_correlation(_distinct(places[used], places[each]), numbers) for each in (used, targets))
    among[np.diag_indices(len(used))] += np.exp(numbers[1])
    predicted = np.full((len(readings), len(targets)), np.nan)
    for times, present in _patterns(readings[:, used]):
        y = readings[np.ix_(times, used[present])]
        factor = linalg.cho_factor(among[np.ix_(present, present)])
        weights = linalg.cho_solve(factor, np.ones(len(present)))
        mean = (y @ weights / weights.sum())[:, None]
        predicted[times] = mean + linalg.cho_solve(factor, (y - mean).T).T @ across[present]
    return predicted


def _patterns(readings: Array) -> list[tuple[Array, Array]]:
    """The times that share a set of present sites, and that set."""
    masks, which = np.unique(np.isfinite(readings), axis=0, return_inverse=True)
    return [(np.flatnonzero(which == k), np.flatnonzero(mask)) for k, mask in enumerate(masks) if mask.sum() > 1]


def _distinct(first: Array, second: Array) -> tuple[Array, Array]:
    """Distances, to five digits, as their distinct values and each one's place among those."""
    steps = np.round(np.log(np.maximum(cdist(first, second), 1e-30)) * 1e5).astype(np.int32)
    is_taken = np.bincount((steps - steps.min()).ravel()) > 0
    return np.exp((np.flatnonzero(is_taken) + steps.min()) / 1e5), (np.cumsum(is_taken) - 1)[steps - steps.min()]


def _correlation(distances: tuple[Array, Array], numbers: Array) -> Array:
    x, v = np.maximum(distances[0] / np.exp(numbers[0]), 1e-30), np.exp(numbers[2])
    correlation: Array = (x**v * special.kv(v, x) / (2 ** (v - 1) * special.gamma(v)))[distances[1]]
    return correlation


def _fit(readings: Array, places: Array, smooth: bool) -> Array:
    """The logs of the length, the nugget and the smoothness. Many sites are fitted in blocks of neighbours."""
    blocks = [np.arange(len(places))]
    while len(blocks[0]) > _BLOCK:
        ordered = (block[places[block, np.ptp(places[block], axis=0).argmax()].argsort()] for block in blocks)
        blocks = [half for block in ordered for half in np.array_split(block, 2)]
    blocks = blocks[:: -(-len(blocks) // _BLOCKS)]
    parts = [(_distinct(places[b], places[b]), readings[:, b], _patterns(readings[:, b])) for b in blocks]

    def deviance(numbers: Array) -> float:
        total = 0.0
        for distances, values, patterns in parts:
            among = _correlation(distances, numbers) + np.exp(numbers[1]) * np.eye(values.shape[1])
            for times, present in patterns:
                root, y = np.linalg.cholesky(among[np.ix_(present, present)]), values[np.ix_(times, present)]
                columns = np.column_stack([np.ones(len(present)), (y - y.mean(1, keepdims=True)).T])
                ones, *whitened = linalg.solve_triangular(root, columns, lower=True).T
                squares = np.square(whitened).sum(1) - (whitened @ ones) ** 2 / (ones @ ones)
                each = 2 * np.log(root.diagonal()).sum() + np.log(ones @ ones)
                total += ((len(present) - 1) * np.log(squares[squares > 0]) + each).sum()
        return total / readings.size

    extent = np.log(np.linalg.norm(np.ptp(places[blocks[0]], axis=0)))
    bounds = [(extent - 7, extent + 4), (-16, 4), np.log([0.1, 4] if smooth else [0.5, 0.5])]
    found: Array = optimize.minimize(deviance, [extent - 1, -3, np.log(0.5)], bounds=bounds, options={"eps": 1e-5}).x
    return found


def seasonal_ar1(readings: Array, period: float, harmonics: int, in_sample: bool) -> Array:
    """Each reading from the one before, by least squares at each site: a mean, `harmonics` and an AR(1).

    They are fitted to the whole record if `in_sample`. Otherwise each prediction has only the times before it: it is
    persistence at first, and has no season until it has seen a whole one.
    """
    angles = 2 * np.pi * np.outer(np.arange(1, len(readings)), np.arange(1, harmonics + 1)) / period
    season = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    origin = np.nan_to_num(readings[np.isfinite(readings).argmax(0), np.arange(readings.shape[1])])
    before, after = readings[:-1] - origin, readings[1:] - origin
    terms = np.concatenate([before[..., None], np.repeat(season[:, None], readings.shape[1], 1)], -1)
    is_pair = np.isfinite(before + after)
    x, y = np.where(is_pair[..., None], terms, 0), np.where(is_pair, after, 0)

    def solve(gram: Array, moment: Array) -> Array:
        solution: Array = np.linalg.solve(gram + 1e-9 * np.eye(gram.shape[-1]), moment[..., None])[..., 0]
        return solution

    predicted = np.full_like(readings, np.nan)
    if in_sample:
        predicted[1:] = (terms * solve(np.einsum("tsi,tsj->sij", x, x), np.einsum("tsi,ts->si", x, y))).sum(-1)
        return predicted + origin
    gram, moment = np.zeros((*x.shape[1:], x.shape[-1])), np.zeros(x.shape[1:])
    for t in range(len(x)):
        k = x.shape[-1] if t > period else 2
        slope = solve(gram[:, :k, :k], moment[:, :k])[:, :1].clip(0, 1)
        rest = solve(gram[:, 1:k, 1:k], moment[:, 1:k] - slope * gram[:, 0, 1:k])
        fitted = (terms[t, :, :k] * np.column_stack([slope, rest])).sum(-1)
        predicted[t + 1] = np.where(gram[:, 1, 1] >= _LEAST_PAIRS + k - 2, fitted, before[t])
        gram, moment = gram + x[t, :, :, None] * x[t, :, None], moment + x[t] * y[t, :, None]
    return predicted + origin
