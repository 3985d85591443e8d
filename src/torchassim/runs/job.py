"""Running a filter over a whole record."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger

from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter
from torchassim.filters.gibbs import GibbsSmoother
from torchassim.filters.iterative import IterativeMethod
from torchassim.numerics.checks import require_choice, require_count
from torchassim.runs.assimilation import Assimilation
from torchassim.runs.callbacks import CycleProgress
from torchassim.runs.conclusion import conclude_filtering, conclude_iterating
from torchassim.runs.iteration import Iteration
from torchassim.runs.recorder import SCORES
from torchassim.runs.result import Result
from torchassim.runs.settings import RunSettings, choose_device
from torchassim.runs.trainer import Driver, as_loggers
from torchassim.runs.workspace import left_as_found, workspace


def assimilate(
    filter: SequentialFilter[Any] | IterativeMethod,
    data: Observations | Any,
    out: str | Path | None = None,
    *,
    seed: int = 0,
    replicates: int | None = None,
    burn_in: int = 0,
    scores: Sequence[str] | None = None,
    forecast: int = 0,
    checkpoint_every: int = 100,
    device: str | torch.device = "auto",
    dtype: Literal["float32", "float64"] | torch.dtype | None = None,
    compile: bool = False,
    progress: bool = True,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Run `filter` over `data` on Lightning. The same call again resumes, and ends bit for bit the same.

    Args:
        filter: A filter, a smoother or a whole-record method.
        data: `Observations`, or an array `(cycles, *batch, observations)`.
        out: The folder for checkpoints and results. Without one, nothing is kept on disk.
        seed: Fixes every random draw.
        replicates: Independent runs over the same data, as a batch axis. Data with a batch axis bring their own.
        burn_in: Cycles at the start that the scores leave out.
        scores: Which scores to compute; by default, all that apply. `crps` sorts the members at every cycle.
        forecast: Intervals to forecast beyond the last observation.
        checkpoint_every: Cycles between checkpoints.
        device: `"auto"` is CUDA when present, else the CPU.
        dtype: Converts the filter; by default it stays as it is.
        compile: Compile the dynamics and the analysis.
        progress: Show a progress bar.
        logger: Lightning loggers. They get scores and posterior means, with the cycle as the step.
        callbacks: Lightning callbacks. A batch is a chunk of cycles.
    """
    if not isinstance(filter, SequentialFilter | IterativeMethod):
        raise TypeError(f"assimilate needs a filter, a smoother or BatchEM, not a {type(filter).__name__}")
    data = data if isinstance(data, Observations) else Observations(data)
    data = data.arranged_for(filter.model.operator.sites)
    if data.truth is not None and data.truth.states.shape[-1] != filter.model.size:
        raise ValueError(
            f"The truth has {data.truth.states.shape[-1]} components, but the state has {filter.model.size}"
        )
    if require_count("burn_in", burn_in, minimum=0) >= len(data):
        raise ValueError(f"burn_in ({burn_in}) leaves none of the {len(data)} cycles to score")
    if forecast and data.forcing is not None:
        raise ValueError("A forecast needs the future forcing. Add rows of NaN to the data, or call filter.forecast.")
    if forecast and isinstance(filter, GibbsSmoother):
        raise ValueError("A sampler's forecast would leave out its parameter uncertainty. Add rows of NaN to the data.")
    for readings in (data.values, data.held_out):
        if readings is not None:
            filter.model.measurement.check_readings(readings)
    if dtype is not None:
        filter.to(getattr(torch, require_choice("dtype", str(dtype).removeprefix("torch."), ("float32", "float64"))))
    loggers = as_loggers(logger)
    callbacks = list(callbacks)
    if progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(CycleProgress())
    settings = RunSettings(
        seed=require_count("seed", seed, minimum=0),
        batch=_batch(data, replicates),
        burn_in=burn_in,
        forecast=require_count("forecast", forecast, minimum=0),
        scores=SCORES if scores is None else tuple(require_choice("score", name, SCORES) for name in scores),
        checkpoint_every=require_count("checkpoint_every", checkpoint_every),
        dtype=filter.model.like.dtype,
        compile=compile,
        reports=bool(loggers or callbacks),
    )
    target = choose_device(device)

    with workspace(out) as folder, left_as_found(filter):
        driver = Driver(folder, out is not None, target, callbacks, loggers)
        result = (
            _iterate(filter, data, settings, driver)
            if isinstance(filter, IterativeMethod)
            else _filter(filter, data, settings, driver)
        )
        if out is not None:
            result.save(folder)
    for caution in result.cautions:
        warnings.warn(caution, stacklevel=2)
    return result


def _filter(filter: SequentialFilter[Any], data: Observations, settings: RunSettings, driver: Driver) -> Result:
    if getattr(filter, "batch", ()) not in ((), settings.batch):
        raise ValueError(
            "assimilate takes one value of each unknown, or one per replicate. For a grid, loop over the filter."
        )
    job = driver.finish(partial(Assimilation, filter, data, settings), "checkpoints")
    return conclude_filtering(filter, data, settings, job)


def _iterate(method: IterativeMethod, data: Observations, settings: RunSettings, driver: Driver) -> Result:
    job = driver.finish(partial(Iteration, method, data, settings), "checkpoints/iterations")
    return conclude_iterating(method, data, settings, job, lambda final: _filter(final, data, settings, driver))


def _batch(data: Observations, replicates: int | None) -> tuple[int, ...]:
    if len(data.batch) > 1:
        raise ValueError(f"A run takes one batch axis, but the data have {data.batch}. Flatten them into one.")
    if replicates is None:
        return data.batch
    if data.batch not in ((), (require_count("replicates", replicates),)):
        raise ValueError(f"replicates is {replicates}, but the data hold {data.batch[0]}")
    return data.batch if replicates == 1 else (replicates,)
