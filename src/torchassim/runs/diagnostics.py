"""Signs of trouble in a finished run, in plain words, each with what to try."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from torchassim.model.state_space import StateSpaceModel
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.bounds import unconstrain
from torchassim.numerics.checks import abridge
from torchassim.numerics.random import Random, Stream
from torchassim.runs.dataset import posteriors

_STANDARD_ERRORS = 4  # a sign must be this far beyond chance, and also large enough to matter
_DIVERGED, _TOO_LARGE, _TOO_SMALL, _CORRELATED, _UNINFORMED = 4.0, 1.3, 0.6, 0.15, 0.8


def diagnose(dataset: xr.Dataset, model: StateSpaceModel) -> list[str]:
    """What the innovations and the posteriors say. It needs no truth."""
    kept = dataset.isel(time=slice(dataset.attrs["burn_in"], None))
    return [*(_innovation_signs(kept) if model.measurement.is_gaussian else []), *_uninformed(dataset, model)]


def _innovation_signs(run: xr.Dataset) -> list[str]:
    cycles = run.sizes["time"]
    recent, noise = _mean_chi_square(run.isel(time=slice(cycles - max(cycles // 10, 1), None)))
    if ((recent > _DIVERGED) & (recent > 1 + 2 * _STANDARD_ERRORS * noise)).any():
        where = f" in {int((recent > _DIVERGED).sum())} of {recent.size} replicates" if recent.size > 1 else ""
        return [
            f"The filter has diverged{where}: the last innovations have {np.nanmax(recent):.3g} times the variance "
            "that it expects. Try more members, a taper, inflation or more model error."
        ]
    signs = []
    ratio, error = (
        float(np.ma.masked_invalid(each).mean()) for each in _mean_chi_square(run.isel(time=slice(cycles // 2, None)))
    )
    if ratio > max(_TOO_LARGE, 1 + _STANDARD_ERRORS * error):
        signs.append(
            f"The innovations are too large, with {ratio:.2f} times the expected variance, so the spread is too small. "
            "Put a prior on an error variance, or try inflation; for outliers, StudentT with Gibbs."
        )
    elif ratio < min(_TOO_SMALL, 1 - _STANDARD_ERRORS * error):
        signs.append(
            f"The innovations are too small, with {ratio:.2f} times the expected variance. Put a prior on an error "
            "variance, or use less inflation."
        )
    white = np.ma.masked_invalid((run["innovation"] / run["innovation_sd"]).values)
    products = (white[1:] * white[:-1]).reshape(cycles - 1, white[0].size).mean(1).compressed()
    if len(products) > 10:
        # Sites may move together, so the standard error comes from the scatter between cycles.
        correlation, error = (
            products.mean() / (white**2).mean(),
            products.std() / len(products) ** 0.5 / (white**2).mean(),
        )
        if abs(correlation) > max(_CORRELATED, _STANDARD_ERRORS * error):
            cause = "too little model error, a bias or missing dynamics" if correlation > 0 else "too much model error"
            signs.append(
                f"The innovations are correlated in time ({correlation:+.2f} from one cycle to the next), which points "
                f"to {cause}. Put priors on the model error or on the dynamics."
            )
    return signs


def _mean_chi_square(run: xr.Dataset) -> tuple[np.ndarray[Any, Any], np.ndarray[Any, Any]]:
    """For each replicate, with its standard error."""
    count = run["observed"].sum("time").where(lambda total: total > 0)
    return np.atleast_1d((run["chi_square"] * run["observed"]).sum("time") / count), np.atleast_1d((2 / count) ** 0.5)


def _uninformed(dataset: xr.Dataset, model: StateSpaceModel) -> list[str]:
    tables = {name: table for name, table in posteriors(dataset).items() if table.sizes["statistic"] > 1}
    draws = (
        sample_prior(model.unknowns.values(), (2000,), Random(0, stream=Stream.SETUP, like=model.like))
        if tables
        else {}
    )
    names = []
    for name, table in tables.items():
        prior = model.unknowns[name].prior
        ends = unconstrain(prior, torch.from_numpy(table.isel(time=-1).sel(statistic=["q025", "q975"]).values.copy()))
        before = np.quantile(unconstrain(prior, draws[name]).numpy(), [0.025, 0.975], axis=0)
        if np.median(ends.diff().squeeze(-1).numpy() / (before[1] - before[0])) > _UNINFORMED:
            names.append(name)
    if not names:
        return []
    return [
        f"The data say little about {abridge(names)}: the posterior is nearly as wide as the prior. Use more data, "
        "or fix what they cannot tell apart."
    ]
