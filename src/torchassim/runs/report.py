"""The one-page picture of a run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.special import ndtr

from torchassim.runs.dataset import posteriors
from torchassim.runs.recorder import RANK_BINS

ESTIMATE, TRUTH, DATA, HELD_OUT = "#0072B2", "#222222", "#999999", "#D55E00"
_MOST_PARAMETERS = 6
_STATE_CYCLES = 120
_MOST_POINTS = 2000

Panel = Callable[[Axes], None]


def draw_report(dataset: xr.Dataset) -> Figure:
    """Parameter bands, the state at a few sites, error against spread, and a rank histogram."""
    run = dataset.isel(replicate=0, missing_dims="ignore")
    parameters = _parameter_panels(run)[:_MOST_PARAMETERS]
    rows: list[list[Panel]] = [parameters[start : start + 3] for start in range(0, len(parameters), 3)]
    rows.append([partial(_draw_state, run, site) for site in _choose_sites(run)])
    rows.append([partial(_draw_error_and_spread, run), partial(_draw_ranks, dataset)])

    figure = Figure(figsize=(12, 2.9 * len(rows)), layout="constrained")
    for strip, row in zip(figure.subfigures(len(rows), 1, squeeze=False)[:, 0], rows, strict=True):
        widths = [2, 1] if row is rows[-1] else None
        for axes, panel in zip(strip.subplots(1, len(row), squeeze=False, width_ratios=widths)[0], row, strict=True):
            axes.spines[["top", "right"]].set_visible(False)
            panel(axes)
    if "replicate" in dataset.dims:
        figure.suptitle(f"The first of {dataset.sizes['replicate']} replicates; ranks pool them all", fontsize=10)
    return figure


def _parameter_panels(run: xr.Dataset) -> list[Panel]:
    panels: list[Panel] = []
    for name, table in posteriors(run).items():
        if table.ndim == 4 and table.shape[1] == table.shape[2]:
            panels.append(partial(_draw_matrix, table.values[-1, ..., 0], name))
            table = table[:, :1, :2]
        for index in np.ndindex(table.shape[1:-1]):
            truth = run[f"true.{name}"].values[index] if f"true.{name}" in run else None
            label = f"{name}{list(index)}" if index else name
            panels.append(partial(_draw_parameter, table[(slice(None), *index)], label, truth))
    return panels


def _draw_matrix(matrix: np.ndarray[Any, Any], label: str, axes: Axes) -> None:
    limit = np.abs(matrix).max()
    axes.figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=axes)
    axes.set_title(f"{label}, last estimate", fontsize=10, loc="left", parse_math=False)


def _draw_parameter(table: xr.DataArray, label: str, truth: Any, axes: Axes) -> None:
    table = table.isel(time=slice(None, None, table.sizes["time"] // _MOST_POINTS + 1))
    time = table["time"].values
    low = mean = high = table.sel(statistic="mean").values
    if has_band := table.sizes["statistic"] > 1:
        low, high = (table.sel(statistic=name).values for name in ("q025", "q975"))
        axes.fill_between(time, low, high, color=ESTIMATE, alpha=0.25, linewidth=0, label="95% interval")
    axes.plot(time, mean, color=ESTIMATE, label="posterior mean" if has_band else "estimate")
    shown = [band[len(time) // 25 :] for band in (low, mean, high)]  # the first bands would dwarf the rest
    if truth is not None:
        axes.axhline(truth, color=TRUTH, linestyle="--", linewidth=1, label="truth")
        shown.append(np.ravel(truth))
    bottom, top = np.nanmin(np.concatenate(shown)), np.nanmax(np.concatenate(shown))
    if np.isfinite(top) and top > bottom:
        axes.set_ylim(bottom - 0.15 * (top - bottom), top + 0.3 * (top - bottom))
    _finish(axes, label, time)


def _choose_sites(run: xr.Dataset) -> list[Any]:
    """Up to three sites; held-out ones if there are any, since they show the filter's skill."""
    sites = run["site"].values
    if "held_out" in run:
        held = run["observed_site"].values[run["held_out"].notnull().any("time").values]
        sites = held if len(held) and np.isin(held, sites).all() else sites
    return list(sites[np.unique(np.arange(3) * len(sites) // 3)])


def _draw_state(run: xr.Dataset, site: Any, axes: Axes) -> None:
    recent = run.isel(time=slice(-_STATE_CYCLES, None))
    time, here = recent["time"].values, recent.sel(site=site)
    kind = "smoothed_" if "smoothed_mean" in here else ""
    mean, spread = here[f"{kind}mean"].values, here[f"{kind}spread"].values
    axes.fill_between(time, mean - 2 * spread, mean + 2 * spread, color=ESTIMATE, alpha=0.25, linewidth=0)
    axes.plot(time, mean, color=ESTIMATE, linewidth=1.2, label="mean ± 2 sd")
    if "truth" in here:
        axes.plot(time, here["truth"].values, color=TRUTH, linestyle="--", linewidth=0.9, label="truth")
    if run.attrs["observes_sites"] and site in recent["observed_site"].values:
        for name, colour, label in (("observation", DATA, "observed"), ("held_out", HELD_OUT, "held out")):
            points = recent[name].sel(observed_site=site).values if name in recent else np.nan
            if np.isfinite(points).any():
                axes.plot(time, points, ".", color=colour, markersize=4, label=label)
    axes.margins(y=0.18)
    _finish(axes, f"{kind.replace('_', ' ')}state at site {site}", time)


def _draw_error_and_spread(run: xr.Dataset, axes: Axes) -> None:
    if "rmse" in run:
        title, error, spread = "analysis", run["rmse"] ** 2, (run["spread"] ** 2).mean("site")
    elif "holdout_rmse" in run:
        title, error, spread = "held-out sites", run["holdout_rmse"] ** 2, run["holdout_spread"] ** 2
    else:
        title = "forecast of the observations"
        error, spread = ((run[name] ** 2).mean("observed_site") for name in ("innovation", "innovation_sd"))
    window = run.sizes["time"] // 100 + 1
    time = run["time"].values[::window]
    for series, colour, label in ((error, TRUTH, "root mean square error"), (spread, ESTIMATE, "spread")):
        blocks = series.drop_vars("time").coarsen(time=window, boundary="pad").reduce(_mean_of_present)
        axes.plot(time, np.sqrt(blocks.values), color=colour, linewidth=1.2, label=label)
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    _finish(axes, f"error and spread: {title}", time)


def _mean_of_present(values: np.ndarray[Any, Any], axis: Any) -> Any:
    return np.ma.masked_invalid(values).mean(axis).filled(np.nan)


def _draw_ranks(dataset: xr.Dataset, axes: Axes) -> None:
    kept = dataset.isel(time=slice(dataset.attrs["burn_in"], None))
    edges = np.linspace(0, 1, RANK_BINS + 1)
    if "rank_counts" in kept or "holdout_rank_counts" in kept:
        name, title = ("rank_counts", "truth") if "rank_counts" in kept else ("holdout_rank_counts", "held-out values")
        counts = kept[name].values.reshape(-1, RANK_BINS).sum(0)
    else:
        levels = ndtr((kept["innovation"] / kept["innovation_sd"]).values)
        title, counts = "observations", np.histogram(levels[np.isfinite(levels)], edges)[0]
    axes.bar(
        edges[:-1],
        counts / max(counts.mean(), 1e-9),
        0.92 / RANK_BINS,
        align="edge",
        color=ESTIMATE,
        alpha=0.7,
    )
    axes.axhline(1, color=TRUTH, linestyle="--", linewidth=1)
    axes.set_title(f"rank histogram of the {title}", fontsize=10, loc="left")
    axes.set_xlabel("relative rank (flat is calibrated)", fontsize=9)


def _finish(axes: Axes, title: str, time: np.ndarray[Any, Any]) -> None:
    axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="upper right", borderaxespad=0)
    if time.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        axes.set_xlabel("time", fontsize=9)
