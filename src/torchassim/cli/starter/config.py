"""A commented first config for a user's own observations, with its numbers scaled from them."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchassim.cli.builder import Builder
from torchassim.cli.document import ConfigError, with_overrides
from torchassim.data.observations import Observations
from torchassim.data.timeline import Array, build_timeline
from torchassim.model.geometry.sites import Sites

_MOST_SITES_AT_ONCE = 200  # beyond which each site is analysed from its neighbours
_MOST_SITES_WITHOUT_A_TAPER = 30
_MOST_SITES_IN_A_KERNEL = 8000
_MOST_VARIABLES_LEARNT = 3
_SAMPLED_SITES = 2000

_TEMPLATE = """\
# A starter for {name}: {cycles:,} cycles at {size:,} site{s}, with {share:.0%} of the values present.
# Its numbers are scaled from those data. Replace them with what you know.
seed: 0

data:
{data}
  # holdout: 0.2    # a share of the sites, or a list of names: never assimilated, only scored

model:
{sites}\
  # Each interval, x becomes mean + coefficient * (x - mean). For your own, write {{type: my_module.MyDynamics}}.
  dynamics:
    type: AR1
    coefficient: {coefficient}
    mean: {mean}
  # The state one interval before the first observation.
  initial:
    mean: {mean}
    covariance: {{type: Diagonal, variance: {variance}}}
  # A plain number is known. One with a prior is learnt: a LogNormal of scale 1 is within a factor of 7 of its median.
{unknowns}\
  # Q: the changes in one interval that the dynamics miss.
  model_error:
{model_error}
  # R: the error of a reading.{sd_note}
  observation_error:
    type: Diagonal
    variance: {observation_variance}

filter:
{filter}

run:
  burn_in: {burn_in}    # cycles that the scores leave out
  forecast: 0    # intervals to forecast beyond the last observation
"""


class _Scales(NamedTuple):
    """Rough moments of one variable, taken as an AR(1) state plus noise."""

    mean: float
    variance: float
    coefficient: float
    error_variance: float
    """For both Q and R. A random walk's mean squared change is Q + 2 R, and nothing simple tells them apart."""

    def rounded(self, field: str) -> float:
        """The mean keeps the digits that its spread needs, which are many for a coordinate or a frequency."""
        digits = 3 + int(np.log10(max(abs(self.mean) / self.variance**0.5, 1e3))) if field == "mean" else 3
        return _rounded(getattr(self, field), digits)


def starter_config(observations: Path, sites: Path | None, overrides: Sequence[str], out: Path) -> str:
    """The text of a config for `observations`, to be saved as `out`. `overrides` give options for reading them."""
    files = {"observations": str(observations)} | ({} if sites is None else {"sites": str(sites)})
    document = with_overrides({"data": files}, overrides)
    if list(document) != ["data"] or not isinstance(source := document["data"], dict) or "observations" not in source:
        raise ConfigError(
            "init takes only options for reading, such as data.missing=-9999. Edit the config for the rest."
        )
    data = Builder(Path.cwd()).observations(source)
    if data.values.isnan().all():
        raise ConfigError(f"{observations} has no values: every one is missing")
    assert data.sites is not None
    return _TEMPLATE.format(
        name=_yaml(observations.name),
        cycles=len(data),
        size=data.sites.size,
        s="s" * (data.sites.size > 1),
        share=data.values.isfinite().sum().item() / data.values.numel(),
        data=_data_section(source, data, out.resolve().parent),
        burn_in=min(len(data) // 10, 50),
        **_model_and_filter(data, data.sites),
    )


def _data_section(source: dict[str, Any], data: Observations, folder: Path) -> str:
    def relative(node: Any, key: str) -> None:
        path = Path(node[key]).resolve()
        # A file near the config moves with it; one far away stays where it is.
        node[key] = Path(os.path.relpath(path, folder)).as_posix() if path.is_relative_to(folder.parent) else str(path)

    relative(source, "observations")
    if isinstance(sites := source.get("sites"), str):
        relative(source, "sites")
    elif isinstance(sites, dict) and "path" in sites:
        relative(sites, "path")
    lines = [f"  {key}: {_yaml(value)}" for key, value in source.items()]
    if source.get("interval") is None and len(data) > 1:
        with warnings.catch_warnings(action="ignore"):  # reading has warned already
            interval = build_timeline(data.times).interval
        lines.append(
            f"  interval: {_yaml(interval)}    # one step of the model; stated, so that added rows cannot change it"
        )
    if data.sites is not None and not data.sites.has_geometry and data.sites.size > 1:
        lines.append("  # sites: sites.csv    # name, then lon and lat, or x and y: lets neighbours inform each other")
    return "\n".join(lines)


def _model_and_filter(data: Observations, sites: Sites) -> dict[str, Any]:
    values = data.values.numpy()
    parts = {"": slice(None)} if sites.variable_index is None else {v.name: part for v, part in sites.layout or ()}
    scales = {name: _scales(values[:, part]) for name, part in parts.items()}

    def by_variable(field: str) -> str:
        numbers = {name: scale.rounded(field) for name, scale in scales.items()}
        return str(numbers[""]) if "" in numbers else f"{{type: ByVariable, values: {_yaml(numbers)}}}"

    reach = _reach(sites)
    is_local = sites.size > (_MOST_SITES_WITHOUT_A_TAPER if reach is None else _MOST_SITES_AT_ONCE)
    is_learnt = not is_local and len(scales) <= _MOST_VARIABLES_LEARNT
    declared: list[str] = []

    def unknown(median: float) -> str:
        return f"{{prior: LogNormal, median: {median}, scale: 1}}" if is_learnt else str(median)

    def error_variance(label: str) -> str:
        if "" in scales:
            return unknown(_rounded(scales[""].error_variance, 3))
        if not is_learnt:
            return by_variable("error_variance")
        for name, scale in scales.items():
            declared.append(f"    {_yaml(f'{label}_{name}')}: {unknown(_rounded(scale.error_variance, 3))}\n")
        return f"{{type: ByVariable, values: {_yaml({name: {'unknown': f'{label}_{name}'} for name in scales})}}}"

    model_error = ["type: Diagonal", f"variance: {error_variance('model_error')}"]
    has_kernel = reach is not None and sites.size <= _MOST_SITES_IN_A_KERNEL
    if reach is not None and has_kernel:
        model_error[0] = "type: Exponential    # variance * exp(-distance / length)"
        model_error.append(f"length: {unknown(reach.length)}    # in the sites' units; kilometres for lon and lat")
    filter = [f"members: {30 if is_local else 100}"]
    if is_local:
        half_width = 0.25 if reach is None else reach.half_width
        filter.append(
            "analysis: {type: LETKF}    # each site is analysed from the readings within twice the half-width"
        )
        filter.append(f"taper: {{type: GaspariCohn, half_width: {half_width}}}")
    if is_learnt:
        filter.append("learners: [{type: Laplace}]    # keeps the posterior of every number that has a prior")
    elif not has_kernel and len(scales) == 1 and data.error_sd is None:
        filter.append("learners: [{type: OnlineEM, estimate: [model_error, observation_error]}]    # from those values")
    else:
        filter.append("# learners: [{type: Laplace}]    # learns any number that you give a prior, but runs far longer")
    apart = f"  sites: {{type: Line, positions: {sites.size}}}    # no places are known, so each stands alone\n"
    return {
        "sites": apart if is_local and reach is None else "",
        **{field: by_variable(field) for field in ("coefficient", "mean", "variance")},
        "model_error": "\n".join(f"    {line}" for line in model_error),
        "observation_variance": error_variance("observation_error") if data.error_sd is None else 1,
        "unknowns": "".join(["  unknowns:\n", *declared]) if declared else "",
        "sd_note": "" if data.error_sd is None else " This multiplies the square of the file's error sd.",
        "filter": "\n".join(f"  {line}" for line in filter),
    }


def _scales(values: Array) -> _Scales:
    observed = np.flatnonzero(np.isfinite(values).any(0))
    sample = values[:, observed[:: len(observed) // _SAMPLED_SITES + 1]].astype(np.float64)
    mean = float(np.nanmean(sample)) if sample.size else 0.0
    variance = (float(np.nanvar(sample)) if sample.size else 0.0) or mean**2 or 1.0

    def squared_change(lag: int) -> float:
        changes = (sample[lag:] - sample[:-lag]).ravel()
        return float(np.mean(known**2)) if (known := changes[~np.isnan(changes)]).size else 0.0

    one, two = (squared_change(lag) or variance for lag in (1, 2))
    # Noise lowers the autocovariance at every lag alike, so the ratio of two lags is free of it.
    first, second = variance - one / 2, variance - two / 2
    coefficient = second / first if first > 0.2 * variance else first / variance
    return _Scales(mean, variance, float(np.clip(coefficient, 0.1, 1)), one / 3)


class _Reach(NamedTuple):
    length: float
    """A guess at the correlation length: between the spacing of the sites and their extent."""
    half_width: float
    """Of a taper that reaches about 30 sites."""


def _reach(sites: Sites) -> _Reach | None:
    places = np.unique(sites.embedded().numpy(), axis=0) if sites.has_geometry else np.empty((0, 0))
    if len(places) < 2:
        return None
    distances, _ = KDTree(places).query(places[:: len(places) // _SAMPLED_SITES + 1], k=min(len(places), 31))
    spacing, neighbourhood = np.median(np.take(distances, [1, -1], axis=1), axis=0)
    extent = np.linalg.norm(np.ptp(places, axis=0))
    return _Reach(_rounded(np.sqrt(spacing * extent), 2), _rounded(neighbourhood / 2, 2))


def _rounded(number: float, digits: int) -> float:
    rounded = float(f"{number:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e9 else rounded


def _yaml(value: object) -> str:
    """JSON is YAML, and always fits on one line."""
    return json.dumps(value, ensure_ascii=False)
