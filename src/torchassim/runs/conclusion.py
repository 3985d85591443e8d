"""From a finished job to its result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter
from torchassim.filters.iterative import IterativeMethod
from torchassim.numerics.checks import abridge
from torchassim.runs.dataset import build_dataset, with_forecast, with_iterations
from torchassim.runs.diagnostics import diagnose
from torchassim.runs.history import History, Layout
from torchassim.runs.recorder import KEPT_PREFIX
from torchassim.runs.result import Result
from torchassim.runs.settings import RunSettings


class Finished(NamedTuple):
    """A job's last `state`, on the CPU, and the file that holds its rows."""

    state: Any
    history: Path
    layout: Layout
    seconds: float
    resumed_from: int
    out: Path | None
    """The run's folder, or None if nothing is to stay on disk."""

    def rows(self) -> dict[str, Any]:
        with self.history.open("rb") as file:
            history = History(file)
            history.layout = self.layout
            return history.read()


def conclude_filtering(
    filter: SequentialFilter[Any], data: Observations, settings: RunSettings, job: Finished
) -> Result:
    """The result of a pass over the data."""
    rows = job.rows()
    kept = {
        name.removeprefix(KEPT_PREFIX): torch.from_numpy(rows.pop(name))
        for name in list(rows)
        if name.startswith(KEPT_PREFIX)
    }
    with torch.no_grad():
        rows |= {name: table.numpy() for name, table in filter.conclude(kept, job.state).items()}
    dataset = build_dataset(rows, filter.model, data, settings)
    if settings.forecast:
        with torch.no_grad():
            dataset = with_forecast(dataset, filter.forecast(job.state, settings.forecast), settings)
    cautions = [*filter.cautions(job.state), *diagnose(dataset, filter.model)]
    return Result(dataset, job.state, job.seconds, job.resumed_from, cautions, filter.methods())


def conclude_iterating(
    method: IterativeMethod,
    data: Observations,
    settings: RunSettings,
    job: Finished,
    run_filter: Callable[[SequentialFilter[Any]], Result],
) -> Result:
    """The result of a whole-record method, whose final filter `run_filter` takes over the data."""
    traces = job.rows()
    found = method.final(job.state, {name: torch.from_numpy(trace) for name, trace in traces.items()})
    last = run_filter(found.filter)
    dataset = with_iterations(last.to_xarray(), {} if found.draws else traces, found, settings)
    resumed_from = job.resumed_from * len(data) + last.resumed_from_cycle
    methods = [f"{type(method).__name__} learns {abridge(found.summary)}, in {job.state.cycle} passes"]
    return Result(
        dataset, last.state, job.seconds + last.seconds, resumed_from, [*found.cautions, *last.cautions], methods
    )
