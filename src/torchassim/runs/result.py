"""What a run returns."""

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from torchassim.runs.dataset import FORMAT_VERSION, posteriors
from torchassim.runs.files import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12


class Result:
    """A finished run.

    Attributes:
        state: The filter's last state, on the CPU.
        seconds: The time spent on cycles, over all resumptions, without start-up or compilation.
        resumed_from_cycle: Where this call took the run up; 0 if it began it.
        cautions: Reasons to doubt the result.
        methods: How each unknown was learnt.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        state: Any,
        seconds: float,
        resumed_from_cycle: int,
        cautions: Sequence[str],
        methods: Sequence[str],
    ) -> None:
        self._dataset = dataset
        self.state = state
        self.seconds = seconds
        self.resumed_from_cycle = resumed_from_cycle
        self.cautions = list(cautions)
        self.methods = list(methods)

    def to_xarray(self) -> xr.Dataset:
        """Everything by time and site: the content of results.nc."""
        return self._dataset

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """Each unknown's final `mean`, `sd`, `q025`, `q500` and `q975`, averaged over replicates.

        A point estimate has `mean` alone.
        """
        found = {}
        for name, table in posteriors(self._dataset).items():
            last = _over_replicates(table.isel(time=-1))
            found[name] = {
                str(statistic): last.sel(statistic=statistic).values.tolist() for statistic in last["statistic"].values
            }
        return found

    @property
    def scores(self) -> dict[str, float]:
        """The scores after burn-in, averaged over replicates. The log-likelihood is a sum over cycles."""
        kept = self._dataset.isel(time=slice(self._dataset.attrs["burn_in"], None))
        scores = {}
        for name in self._dataset.attrs["scores"].split():
            if name not in kept:
                continue
            series, power = kept[name].astype(np.float64), 2 if name == "holdout_rmse" else 1
            if name.startswith("holdout"):
                pooled = (series**power).weighted(kept["holdout_count"]).mean("time") ** (1 / power)
            else:
                pooled = series.sum("time") if name == "log_likelihood" else series.mean("time")
            if pooled.notnull().any():
                scores[name] = float(pooled.mean())
        return scores

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format_version": FORMAT_VERSION,
            "cycles": self._dataset.sizes["time"],
            "resumed_from_cycle": self.resumed_from_cycle,
            "seconds": self.seconds,
            "parameters": self.parameters,
            "scores": self.scores,
            "methods": self.methods,
            "cautions": self.cautions,
            "versions": library_versions(),
        }

    @property
    def draws(self) -> xr.Dataset:
        """A sampler's draws after the warm-up, by `chain` and `draw`, as ArviZ expects. Empty for other methods."""
        names = {name: str(name).removeprefix("draws.") for name in self._dataset if str(name).startswith("draws.")}
        draws = self._dataset[list(names)].rename(names).drop_attrs()
        return draws.assign_coords({axis: np.arange(size) for axis, size in draws.sizes.items()}).transpose(
            "chain", "draw", ..., missing_dims="ignore"
        )

    def plot(self) -> "Figure":
        """The figure of report.png."""
        from torchassim.runs.report import draw_report

        return draw_report(self._dataset)

    def save(self, folder: str | Path, summary: dict[str, Any] | None = None) -> None:
        """Write results.nc, any draws.nc, report.png and, last, summary.json."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic(folder / "results.nc") as draft:
            self._dataset.to_netcdf(draft, engine="netcdf4")
        if self.draws:
            with atomic(folder / "draws.nc") as draft:
                self.draws.to_netcdf(draft, group="posterior", engine="netcdf4")
        with atomic(folder / "report.png") as draft:
            self.plot().savefig(draft, dpi=110)
        with atomic(folder / "summary.json") as draft:
            draft.write_text(json.dumps(summary or self.summary, indent=2) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        lines = [f"{self._dataset.sizes['time']} cycles in {self.seconds:.1f} s"]
        if self.resumed_from_cycle:
            lines[0] += f", resumed from cycle {self.resumed_from_cycle}"
        lines += self.methods
        if rows := self._parameter_rows():
            lines += ["", *aligned(rows)]
        return "\n".join([*lines, "", *aligned([[name, f"{value:.6g}"] for name, value in self.scores.items()])])

    def _parameter_rows(self) -> list[list[str]]:
        rows = []
        for name, posterior in self.parameters.items():
            truth = self._dataset.get(f"true.{name}")
            if np.size(posterior["mean"]) > _MOST_ROWS:
                rows.append([name, f"shape {np.shape(posterior['mean'])}", "", "", ""])
                continue
            for index in np.ndindex(np.shape(posterior["mean"])):
                cell = {key: f"{np.asarray(value)[index]:.4g}" for key, value in posterior.items()}
                label = f"{name}{list(index)}" if index else name
                rows.append(
                    [label, cell["mean"], cell.get("sd", ""), "{q025} to {q975}".format(**cell) if "sd" in cell else ""]
                )
                rows[-1].append("" if truth is None else f"{_over_replicates(truth).values[index]:.4g}")
        header = ["parameter", "mean", "sd", "95% interval", "truth" if any(row[-1] for row in rows) else ""]
        return [header, *rows] if rows else []


def library_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    names = ("torchassim", "torch", "pytorch-lightning", "torchdiffeq", "numpy")
    return {"python": platform.python_version()} | {name: version(name) for name in names}


def _over_replicates(table: xr.DataArray) -> xr.DataArray:
    return table.mean("replicate") if "replicate" in table.dims else table


def aligned(rows: list[list[str]]) -> list[str]:
    """A table as lines of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
