"""Running a case, and reading its results with an axis of runs."""

import warnings

import numpy as np
import pytest

import torchassim as ta
from torchassim.results.dataset import posteriors

FILTERED = ("mean", "spread")
SMOOTHED = ("smoothed_mean", "smoothed_spread")


def seeds(quick, every):
    """All but the first `quick` are left to the slow tests."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(every)]


def assimilate(method, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # short records draw cautions
        return ta.assimilate(method, data, progress=False, **options)


def tables(result, names):
    """Each result as `(runs, cycles, ...)`."""
    dataset = result.to_xarray()
    dataset = dataset if "replicate" in dataset.dims else dataset.expand_dims("replicate")
    return {name: np.asarray(dataset[name].transpose("replicate", "time", ...)) for name in names}


def estimates(result, statistic="mean"):
    """A last statistic of each unknown, as `(runs, ...)`."""
    found = {name: table.sel(statistic=statistic) for name, table in posteriors(result.to_xarray(), -1).items()}
    return {
        name: (table if "replicate" in table.dims else table.expand_dims("replicate"))
        .transpose("replicate", ...)
        .values
        for name, table in found.items()
    }
