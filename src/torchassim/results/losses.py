"""Cautions for a run that predicts worse than a simple baseline does."""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from torchassim._runtime.checks import abridge
from torchassim.results.diagnostics import STANDARD_ERRORS
from torchassim.results.fields import BASELINE, flat_blocks, members

_WORSE = 1.1  # times the baseline's error
_LUCK_OF_A_SITE = 0.4  # a held-out site may favour one method throughout, which no scatter between cycles shows
_STRETCHES = 20


def losses(run: xr.Dataset) -> list[str]:
    """Whether the run loses at the held-out sites, and whether any variable loses to persistence."""
    found = []
    if ratio := _holdout_loss(run):
        found.append(
            f"The run loses to a simple baseline: at the held-out sites its error is {ratio:.2f} times that of "
            f"each time's {run[BASELINE + 'holdout_rmse'].attrs['method']} alone. So it spreads the readings badly in "
            "space. Give the model error a kernel, such as Exponential, with priors on its variance and length and on "
            "the observation error; and use KalmanFilter, a taper or more members."
        )
    ratios = {
        name.partition(".")[2]: ratio
        for name in members(run, "one_step_rmse")
        if BASELINE + name in run and (ratio := loss(run, name, name.replace("rmse", "count", 1)))
    }
    if ratios:
        which = f" of {abridge(list(ratios))}" if any(ratios) else ""
        found.append(
            f"The run loses to persistence: its one-step error{which} is {'up to ' * (len(ratios) > 1)}"
            f"{max(ratios.values()):.3g} times that of repeating each site's last reading. So the dynamics lead away "
            "from the data, or the analysis does not follow them. Put priors on the dynamics and on both errors, and "
            "check the level that the dynamics return to; with an ensemble, try a taper or more members."
        )
    return found


def _holdout_loss(run: xr.Dataset) -> float | None:
    if BASELINE + "holdout_rmse" not in run or not (ratio := loss(run, "holdout_rmse", "holdout_count")):
        return None
    sites = max(count.max() for _, (count,) in flat_blocks(run, ["holdout_count"]))
    return ratio if ratio > 1 + _LUCK_OF_A_SITE / sites**0.5 else None


def loss(run: xr.Dataset, score: str, count: str) -> float | None:
    """The root mean square error `score` over its baseline's, if that is both large and beyond chance."""
    names = score, BASELINE + score, count
    squares = _squares_by_stretch(run[list(names)], [name.partition(".")[0] for name in names])
    if (stretches := squares.shape[1]) < 3 or not squares[1].any():
        return None
    ratio = float(squares[0].sum() / squares[1].sum()) ** 0.5
    # As a share, so that a stormy stretch does not hide a steady loss in its scatter.
    excess = (squares[0] - squares[1]) / squares.sum(0)
    bar = max(STANDARD_ERRORS, stdtrit(stretches - 1, 0.999))  # few stretches give a poor standard error
    return ratio if ratio > _WORSE and excess.mean() > bar * excess.std(ddof=1) / stretches**0.5 else None


def _squares_by_stretch(run: xr.Dataset, fields: list[str]) -> np.ndarray:
    """The run's and the baseline's sums of squares over stretches of cycles, since errors persist between cycles."""
    start, squares = run.attrs["burn_in"], np.zeros((2, _STRETCHES))
    for rows, (own, baseline, count) in flat_blocks(run, fields, start):
        stretch = (np.arange(rows.start, rows.stop) - start) * _STRETCHES // (run.sizes["time"] - start)
        for total, error in zip(squares, (own, baseline), strict=True):
            terms = np.where(np.isfinite(own + baseline), count * error**2, 0)
            total += np.bincount(stretch, terms.sum((1, 2)), _STRETCHES)
    return squares[:, squares.any(0)]
