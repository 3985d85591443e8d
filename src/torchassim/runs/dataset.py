"""A run's history as a labelled CF dataset: the content of results.nc."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from torchassim.data.observations import Observations
from torchassim.filters.iterative import Conclusion
from torchassim.learners.summaries import STATISTICS
from torchassim.model.operators import Selection
from torchassim.model.sites import Sites, Sphere
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.marginals import Marginals
from torchassim.runs.recorder import PARAMETER_PREFIX
from torchassim.runs.settings import RunSettings

FORMAT_VERSION = 1

_FIELDS = {
    "mean": ("site", "analysis mean"),
    "spread": ("site", "analysis standard deviation"),
    "truth": ("site", "true state"),
    "observation": ("observed_site", "assimilated observation"),
    "held_out": ("observed_site", "observation that was only scored"),
    "innovation": ("observed_site", "observation minus forecast"),
    "innovation_sd": ("observed_site", "predicted standard deviation of the innovation"),
    "log_likelihood": (None, "log predictive density of the observations"),
    "chi_square": (None, "squared Mahalanobis length of the innovation, per observation"),
    "observed": (None, "number of observations assimilated"),
    "inflation": (None, "adaptive factor on the anomalies"),
    "observation_weight": ("observed_site", "weight that the analysis gave the observation; near 0 for an outlier"),
    "effective_size": (None, "effective number of particles before resampling"),
    "collapses": (None, "times so far that the particles have collapsed"),
    "smoothed_mean": ("site", "smoothed mean"),
    "smoothed_spread": ("site", "smoothed standard deviation"),
    "rmse": (None, "root mean square error of the analysis mean"),
    "crps": (None, "mean continuous ranked probability score of the analysis"),
    "rank_counts": ("rank", "relative ranks of the truth in the analysis"),
    "holdout_count": (None, "number of held-out observations"),
    "holdout_rmse": (None, "root mean square error at held-out sites"),
    "holdout_spread": (None, "root mean predicted variance at held-out sites"),
    "holdout_crps": (None, "mean continuous ranked probability score at held-out sites"),
    "holdout_coverage95": (None, "share of held-out observations inside their 95% interval"),
    "holdout_rank_counts": ("rank", "relative ranks of held-out observations in their prediction"),
}


def build_dataset(
    rows: Mapping[str, np.ndarray[Any, Any]],
    model: StateSpaceModel,
    data: Observations,
    settings: RunSettings,
) -> xr.Dataset:
    """Label `rows`, and add the data that they came from."""
    cycles, runs = len(rows["mean"]), ("replicate",) * len(settings.batch)
    variables: dict[str, Any] = {}
    for name, array in rows.items():
        if name.startswith(PARAMETER_PREFIX):
            variables |= _parameter(name.removeprefix(PARAMETER_PREFIX), array, runs)
        else:
            variables[name] = _field(name, array, runs)

    data_runs = ("replicate",) * len(data.batch)
    inputs = {
        "observation": data.values,
        "held_out": data.held_out,
        "truth": data.truth and data.truth.states,
    }
    for name, table in inputs.items():
        if table is not None:
            variables[name] = _field(name, table[:cycles].numpy(force=True), data_runs)
    for name, value in (data.truth.parameters if data.truth else {}).items():
        axes = _parameter_axes(name, value.ndim - len(data_runs))
        variables[f"true.{name}"] = (
            (*data_runs, *axes),
            value.numpy(force=True),
            {"long_name": f"true {name}"},
        )

    sites = _labels(model.sites.names, model.size)
    observed_sites = _labels(data.names or model.operator.sites.names, model.observation_size)
    if model.observes_every_site:
        sites = observed_sites
    elif isinstance(model.operator, Selection) and model.operator.index is not None and data.names is None:
        index = model.operator.index.tolist()
        observed_sites = sites[index] if len(set(index)) == len(index) else np.char.add("#", observed_sites.astype(str))
    coordinates = {
        "time": data.times[:cycles],
        "statistic": list(STATISTICS),
        "site": sites,
        "observed_site": observed_sites,
        **_positions(model.sites),
    }
    about = {
        "Conventions": "CF-1.11",
        "source": f"torchassim {version('torchassim')}",
        "format_version": FORMAT_VERSION,
        "observes_sites": int(isinstance(model.operator, Selection)),
        "burn_in": settings.burn_in,
        "scores": " ".join(settings.scores),
    }
    return xr.Dataset(variables, coordinates, about)


def with_iterations(
    dataset: xr.Dataset,
    traces: Mapping[str, np.ndarray[Any, Any]],
    found: Conclusion,
    settings: RunSettings,
) -> xr.Dataset:
    """`dataset` with a method's `traces` by iteration, and what it `found`. A summary holds at all times."""
    runs, variables = ("replicate",) * len(settings.batch), dict[str, Any]()
    for name, table in found.summary.items():
        variables |= _parameter(name, np.broadcast_to(table.numpy(), (dataset.sizes["time"], *table.shape)), runs)
    for name, trace in traces.items():
        variables[f"trace.{name}"] = (("iteration", *runs, *_parameter_axes(name, trace.ndim - len(runs) - 1)), trace)
    for name, rows in found.rows.items():
        variables[name] = _field(name, rows.numpy(), runs)
    for name, draws in found.draws.items():
        axes = (*runs, "chain", "draw", *_parameter_axes(name, draws.ndim - len(runs) - 2))
        variables[f"draws.{name}"] = (axes, draws.numpy())
    return dataset.assign(variables)


def with_forecast(dataset: xr.Dataset, forecasts: Sequence[Marginals], settings: RunSettings) -> xr.Dataset:
    """`dataset` with the forecasts for the intervals after its last time."""
    axes = ("lead", *("replicate",) * len(settings.batch), "site")
    columns = {
        "mean": [each.mean for each in forecasts],
        "spread": [each.sd for each in forecasts],
        "q025": [each.quantile(0.025) for each in forecasts],
        "q975": [each.quantile(0.975) for each in forecasts],
    }
    variables = {f"forecast_{name}": (axes, np.stack([row.numpy() for row in rows])) for name, rows in columns.items()}
    lead = ("lead", np.arange(1, len(forecasts) + 1), {"long_name": "intervals after the last time"})
    return dataset.assign(variables).assign_coords(lead=lead)


def posteriors(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each unknown's table, with `statistic` as its last axis even for a point estimate."""
    tables = dataset.filter_by_attrs(parameter=lambda name: name is not None).values()
    return {
        table.attrs["parameter"]: table if "statistic" in table.dims else table.expand_dims(statistic=["mean"], axis=-1)
        for table in tables
    }


def _parameter(name: str, array: np.ndarray[Any, Any], runs: tuple[str, ...]) -> dict[str, Any]:
    axes = ("time", *runs, *_parameter_axes(name, array.ndim - len(runs) - 2))
    if array.shape[-1] == 1:
        return {f"parameter.{name}": (axes, array[..., 0], {"long_name": f"estimate of {name}", "parameter": name})}
    return {
        f"parameter.{name}": ((*axes, "statistic"), array, {"long_name": f"posterior of {name}", "parameter": name})
    }


def _field(name: str, array: np.ndarray[Any, Any], runs: tuple[str, ...]) -> tuple[Any, ...]:
    axis, description = _FIELDS[name]
    return ("time", *runs, *([axis] if axis else [])), array, {"long_name": description}


def _parameter_axes(name: str, rank: int) -> tuple[str, ...]:
    return tuple(f"{name}.axis{axis}" for axis in range(rank))


def _labels(names: tuple[str, ...] | None, size: int) -> np.ndarray[Any, Any]:
    return np.arange(size) if names is None else np.array(names)


def _positions(sites: Sites) -> dict[str, Any]:
    if isinstance(sites, Sphere):
        lon, lat = (angle.numpy(force=True) for angle in sites.lon_lat())
        return {
            "lon": ("site", lon, {"standard_name": "longitude", "units": "degrees_east"}),
            "lat": ("site", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        }
    return {axis: ("site", along) for axis, along in zip("xyz", sites.coordinates.numpy(force=True).T, strict=False)}
