"""A run's scores, pooled over its cycles."""

import numpy as np
import xarray as xr

from torchassim.runs.fields import flat_blocks


def pooled_scores(dataset: xr.Dataset) -> dict[str, float]:
    """The scores after burn-in, averaged over replicates. The log-likelihood is a sum over cycles."""
    scores = {}
    for name in (name for name in dataset.attrs["scores"].split() if name in dataset):
        power = 2 if name == "holdout_rmse" else 1
        total, count = sums(dataset, name, "holdout_count" if name.startswith("holdout") else None, power=power)
        if name == "log_likelihood":
            scores[name] = float(total.mean())
        elif count.any():
            scores[name] = float(((total[count > 0] / count[count > 0]) ** (1 / power)).mean())
    return scores


def sums(dataset: xr.Dataset, name: str, weight: str | None, start: int | None = None, power: int = 1) -> np.ndarray:
    """For each replicate: the weighted sum of a series, and the sum of weights, from `start` or after burn-in."""
    found = np.zeros((2, dataset.sizes.get("replicate", 1)))
    fields, first = [name, *([weight] if weight else [])], dataset.attrs["burn_in"] if start is None else start
    for _, (series, *weights) in flat_blocks(dataset, fields, first):
        counts = ~np.isnan(series) * (weights[0] if weights else 1)
        found += np.nansum([series**power * counts, counts], axis=(1, 3))
    return found
