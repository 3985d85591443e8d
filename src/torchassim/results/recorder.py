"""A run's settings, and the rows of results that it records. Making those once per chunk keeps their cost small."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.trees import stack
from torchassim.cycle.record import Record
from torchassim.filters.base import SequentialFilter, Step
from torchassim.numerics.marginals import Marginals


@dataclass(frozen=True)
class RunSettings:
    """See `assimilate`. `reports` says whether any logger, callback or progress bar wants metrics."""

    seed: int
    batch: tuple[int, ...]
    burn_in: int
    scores: tuple[str, ...]
    dtype: torch.dtype
    forecast: int = 0
    checkpoint_every: int | None = None
    compile: bool = False
    reports: bool = False

    def describe(self) -> dict[str, str]:
        """The settings that a resumed run must share with the first."""
        return {
            "seed": str(self.seed),
            "replicates": str(self.batch),
            "dtype": str(self.dtype),
            "scoring of crps": str("crps" in self.scores),
        }


SCORES = ("log_likelihood", "rmse", "crps", "one_step_rmse", "holdout_rmse", "holdout_crps", "holdout_coverage95")
RANK_BINS = 10
PARAMETER_PREFIX = "parameter:"
KEPT_PREFIX = "kept:"


def stacked(filter: SequentialFilter[Any], states: Sequence[Any], steps: Sequence[Step]) -> tuple[Any, Step]:
    """One state and one step, whose tensors have a first axis of cycles, with what `record` reads."""
    nothing = steps[0].forecast[:0]
    slim = [Step(step.log_likelihood, step.innovation, nothing, (), step.diagnostics) for step in steps]
    return stack([filter.essentials(state) for state in states]), stack(slim)


def record(
    filter: SequentialFilter[Any], states: Any, steps: Step, y: Tensor, truth: Tensor | None, scores: Collection[str]
) -> dict[str, Tensor]:
    """Named tensors `(cycles, *batch, ...)` that describe `stacked` states and steps."""
    marginals = filter.marginals(states)
    rows = {"mean": marginals.mean, "spread": marginals.sd, **_innovation_rows(steps, y), **steps.diagnostics}
    rows |= {PARAMETER_PREFIX + name: table for name, table in filter.summary(states).items()}
    if truth is not None:
        rows["rmse"] = (marginals.mean - truth).square().mean(-1).sqrt()
        if "crps" in scores:
            rows["crps"] = marginals.crps(truth).mean(-1)
            rows["rank_counts"] = marginals.rank_histogram(truth, RANK_BINS)
    return rows


def holdout_rows(
    filter: SequentialFilter[Any], states: Sequence[Any], cycles: Record, held_out: Tensor
) -> dict[str, Tensor]:
    """How well each of `states` predicts its row of `held_out`."""
    inputs = zip(states, cycles.values, cycles.time_steps(), strict=True)
    predictions = (filter.predictive(state, y, time_step.error_sd) for state, y, time_step in inputs)
    return stack(list(map(_holdout_row, predictions, held_out)))


def kept_rows(
    filter: SequentialFilter[Any], first: Any, states: Sequence[Any], steps: Sequence[Step]
) -> dict[str, Tensor]:
    """What the smoothing wants back at the end of the run, from the cycles that led from `first` through `states`."""
    if filter.smoothing is None:
        return {}
    kept = stack([filter.smoothing.keep(*cycle) for cycle in zip((first, *states), states, steps, strict=False)])
    return {KEPT_PREFIX + name: rows for name, rows in kept.items()}


def _innovation_rows(steps: Step, y: Tensor) -> dict[str, Tensor]:
    missing, (residual, variance, whitened, _) = y.isnan(), steps.innovation
    count = (~missing).sum(-1, dtype=y.dtype)
    return {
        "log_likelihood": steps.log_likelihood,
        "innovation": residual.mean(-2).masked_fill(missing, torch.nan),
        "innovation_sd": variance.mean(-2).sqrt().masked_fill(missing, torch.nan),
        "chi_square": whitened.square().sum(-1).mean(-1) / count,
        "observed": count,
    }


def _holdout_row(predictive: Marginals, held_out: Tensor) -> dict[str, Tensor]:
    """Means over one cycle's held-out values, NaN if there are none, and their number."""
    present = ~held_out.isnan()
    count = present.sum(-1, dtype=held_out.dtype)

    def average(score: Tensor) -> Tensor:
        return torch.where(present, score, 0).sum(-1) / count

    return {
        "holdout_count": count,
        "holdout_rmse": average((predictive.mean - held_out).square()).sqrt(),
        "holdout_spread": average(predictive.sd.square()).sqrt(),
        "holdout_crps": average(predictive.crps(held_out)),
        "holdout_coverage95": average(predictive.covers(held_out, 0.95)),
        "holdout_rank_counts": predictive.rank_histogram(held_out, RANK_BINS),
    }
