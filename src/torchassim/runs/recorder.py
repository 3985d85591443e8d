"""Turning a chunk of cycles into rows of results. Doing so once per chunk keeps it off the hot path."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchassim.filters.base import SequentialFilter, Step
from torchassim.numerics.marginals import Marginals
from torchassim.numerics.trees import stack

SCORES = ("log_likelihood", "rmse", "crps", "holdout_rmse", "holdout_crps", "holdout_coverage95")
RANK_BINS = 10
PARAMETER_PREFIX = "parameter:"
KEPT_PREFIX = "kept:"


def record(
    filter: SequentialFilter[Any],
    states: Sequence[Any],
    steps: Sequence[Step],
    y: Tensor,
    truth: Tensor | None,
    held_out: Tensor | None,
    scores: Collection[str],
) -> dict[str, Tensor]:
    """Named tensors `(cycles, *batch, ...)` that describe consecutive `states`."""
    stacked = stack([filter.essentials(state) for state in states])
    marginals = filter.marginals(stacked)
    rows = {"mean": marginals.mean, "spread": marginals.sd, **_innovation_rows(steps, y)}
    rows |= stack([step.diagnostics for step in steps])
    rows |= {PARAMETER_PREFIX + name: table for name, table in filter.summary(stacked).items()}
    if truth is not None:
        rows["rmse"] = (marginals.mean - truth).square().mean(-1).sqrt()
        if "crps" in scores:
            rows["crps"] = marginals.crps(truth).mean(-1)
            rows["rank_counts"] = marginals.rank_histogram(truth, RANK_BINS)
    if held_out is not None:
        cycles = zip(states, y, held_out, strict=True)
        rows |= stack([_holdout_rows(filter.predictive(state, seen), held) for state, seen, held in cycles])
    return rows


def kept_rows(
    filter: SequentialFilter[Any], first: Any, states: Sequence[Any], steps: Sequence[Step]
) -> dict[str, Tensor]:
    """What the filter wants back at the end of the run, from the cycles that led from `first` through `states`."""
    kept = stack([filter.keep(*cycle) for cycle in zip((first, *states), states, steps, strict=False)])
    return {KEPT_PREFIX + name: rows for name, rows in kept.items()}


def _innovation_rows(steps: Sequence[Step], y: Tensor) -> dict[str, Tensor]:
    innovations = [step.innovation for step in steps]
    missing = y.isnan()
    count = (~missing).sum(-1, dtype=y.dtype)
    residual = torch.stack([each.residual for each in innovations]).mean(-2)
    variance = torch.stack([each.variance for each in innovations]).mean(-2)
    distance = torch.stack([each.whitened for each in innovations]).square().sum(-1).mean(-1)
    return {
        "log_likelihood": torch.stack([step.log_likelihood for step in steps]),
        "innovation": residual.masked_fill(missing, torch.nan),
        "innovation_sd": variance.sqrt().masked_fill(missing, torch.nan),
        "chi_square": distance / count,
        "observed": count,
    }


def _holdout_rows(predictive: Marginals, held_out: Tensor) -> dict[str, Tensor]:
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
