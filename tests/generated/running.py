"""Running a case, and reading its results with an axis of runs."""

import warnings

import numpy as np

import torchassim as ta

FILTERED = ("mean", "spread")
SMOOTHED = ("smoothed_mean", "smoothed_spread")


def assimilate(method, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # short records draw cautions
        return ta.assimilate(method, data, progress=False, **options)


def tables(result, names):
    """Each result as `(runs, cycles, ...)`."""
    dataset = result.to_xarray()
    dataset = dataset if "replicate" in dataset.dims else dataset.expand_dims("replicate")
    return {name: np.asarray(dataset[name].transpose("replicate", "time", ...)) for name in names}
