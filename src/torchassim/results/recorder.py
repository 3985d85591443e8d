"""A run's settings, and the rows of results that it records. Making those once per chunk keeps their cost small."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.trees import stack
from torchassim.cycle.record import Record
from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter, Step
from torchassim.filters.estimates import Estimate, field_of
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.marginals import Marginals, NormalMarginals, SampleMarginals


@dataclass(frozen=True)
class RunSettings:
    """See `assimilate`. `reports` says whether any logger, callback or progress bar wants metrics."""

    seed: int
    batch: tuple[int, ...]
    burn_in: int
    scores: tuple[str, ...]
    dtype: torch.dtype
    forecast: int = 0
    forecast_members: int = 0
    future: Observations | None = None
    """The rows that give the forecast its covariates and forcing."""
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
_VAGUE = 30  # a forecast with this many times its mean as its sd owes that mean to a far tail


def stacked(filter: SequentialFilter[Any], states: Sequence[Any], steps: Sequence[Step]) -> tuple[Any, Step]:
    """One state and one step, whose tensors have a first axis of cycles, with what `record` reads."""
    nothing = steps[0].forecast[:0]
    slim = [Step(step.log_likelihood, step.innovation, nothing, (), step.diagnostics, step.screened) for step in steps]
    return stack([filter.essentials(state) for state in states]), stack(slim)


def record(
    filter: SequentialFilter[Any],
    states: Any,
    steps: Step,
    y: Tensor,
    truth: Tensor | None,
    scores: Collection[str],
    signal: Marginals | None = None,
) -> dict[str, Tensor]:
    """Named tensors `(cycles, *batch, ...)` that describe `stacked` states and steps, and any stacked `signal`."""
    model, estimate = filter.model, Estimate(filter.marginals(states), signal)
    rows = {**estimate_rows(model, estimate), **_innovation_rows(model, steps, y), **steps.diagnostics}
    rows |= {PARAMETER_PREFIX + name: table for name, table in filter.summary(states).items()}
    return rows if truth is None else rows | truth_rows(estimate.field(model), truth, scores)


def estimate_rows(model: StateSpaceModel, estimate: Estimate, intervals: bool = False) -> dict[str, Tensor]:
    """The mean and spread of the field and of any fitted readings; and `intervals`, if asked for or skewed."""
    rows: dict[str, Tensor] = {}
    for prefix, marginals in ("", estimate.field(model)), ("fitted_", estimate.fitted(model)):
        if marginals is not None:
            rows |= {f"{prefix}mean": marginals.mean, f"{prefix}spread": marginals.sd}
            is_bounded = bool(model.bounds) and isinstance(marginals, SampleMarginals)  # 2 sds may leave the range
            if intervals or is_bounded or (model.transform is not None and (prefix or field_of(model) != "state")):
                rows |= {f"{prefix}q025": marginals.quantile(0.025), f"{prefix}q975": marginals.quantile(0.975)}
    return rows


def truth_rows(marginals: Marginals, truth: Tensor, scores: Collection[str]) -> dict[str, Tensor]:
    rows = {"rmse": marginals.error(truth).square().mean(-1).sqrt()}
    if "crps" in scores:
        rows |= {"crps": marginals.crps(truth).mean(-1), "rank_counts": marginals.rank_histogram(truth, RANK_BINS)}
    return rows


def holdout_rows(
    filter: SequentialFilter[Any], states: Sequence[Any], cycles: Record, held_out: Tensor
) -> dict[str, Tensor]:
    """How well each of `states` predicts its row of `held_out`."""
    inputs = zip(states, cycles.values, cycles.time_steps(), strict=True)
    predictions = (
        filter.predictive(state, y, step.error_sd, step.forcing, step.covariates, step.places)
        for state, y, step in inputs
    )
    return stack(list(map(holdout_row, predictions, held_out)))


def kept_rows(
    filter: SequentialFilter[Any], first: Any, states: Sequence[Any], steps: Sequence[Step]
) -> dict[str, Tensor]:
    """What the smoothing wants back at the end of the run, from the cycles that led from `first` through `states`."""
    if filter.smoothing is None:
        return {}
    kept = stack([filter.smoothing.keep(*cycle) for cycle in zip((first, *states), states, steps, strict=False)])
    return {KEPT_PREFIX + name: rows for name, rows in kept.items()}


def _innovation_rows(model: StateSpaceModel, steps: Step, y: Tensor) -> dict[str, Tensor]:
    residual, variance, whitened, _ = steps.innovation
    residual, variance, used, rows = residual.mean(-2), variance.mean(-2), ~steps.assimilated(y).isnan(), {}
    if (screened := steps.screened) is not None:
        residual = screened.residual.where(screened.rejected, residual)
        variance = screened.variance.where(screened.rejected, variance)
        flags = screened.rejected.to(y.dtype)
        rows = {"rejected": flags.masked_fill(y.isnan(), torch.nan), "rejected_count": flags.sum(-1)}
    sd, count = variance.sqrt(), used.sum(-1, dtype=y.dtype)
    missing = y.isnan() | sd.isinf()  # which is before the data have determined a flat prior
    if model.transform is not None:
        predicted = model.transform.undone(NormalMarginals(model.transform(y) - residual, sd))
        rows["observation_rank_counts"] = predicted.rank_histogram(y.masked_fill(missing | ~used, torch.nan), RANK_BINS)
        residual, sd = y - predicted.mean, predicted.sd
        missing = missing | ~(sd / (predicted.mean + model.transform.offset) <= _VAGUE)
    return {
        "log_likelihood": steps.log_likelihood,
        "innovation": residual.masked_fill(missing, torch.nan),
        "innovation_sd": sd.masked_fill(missing, torch.nan),
        "chi_square": whitened.square().sum(-1).mean(-1) / count,
        "observed": count,
    } | rows


def holdout_row(predictive: Marginals, held_out: Tensor) -> dict[str, Tensor]:
    """Means over one cycle's held-out values, NaN if there are none, and their number."""
    present = ~held_out.isnan()
    count = present.sum(-1, dtype=held_out.dtype)

    def average(score: Tensor) -> Tensor:
        return torch.where(present, score, 0).sum(-1) / count

    return {
        "holdout_count": count,
        "holdout_rmse": average(predictive.error(held_out).square()).sqrt(),
        "holdout_spread": average(predictive.sd.square()).sqrt(),
        "holdout_crps": average(predictive.crps(held_out)),
        "holdout_coverage95": average(predictive.covers(held_out, 0.95)),
        "holdout_rank_counts": predictive.rank_histogram(held_out, RANK_BINS),
    }
