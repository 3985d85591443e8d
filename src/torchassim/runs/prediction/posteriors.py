"""The joint posterior of a finished run's state at each cycle. Results keep only its marginals."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Random, Stream
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.innovation import Observed
from torchassim.cycle.coefficients import COEFFICIENTS, Coefficients, first_table
from torchassim.cycle.kalman import root_of
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.cycle.record import Record, run_cycles
from torchassim.cycle.tiling import tiling
from torchassim.filters.base import SequentialFilter
from torchassim.filters.ensemble import Filter, FilterState
from torchassim.filters.kalman import KalmanFilter, KalmanState
from torchassim.filters.local_kalman import LocalKalmanFilter, LocalState
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import weighted_anomalies
from torchassim.numerics.resampling import equal_log_weights
from torchassim.runs.prediction.extension import is_kriged
from torchassim.smoothers.kalman import representatives, scale_growth, smooth_exactly

_MOST_AT_ONCE, _TILE, _CORE = 1000, 128, 32  # sites


class Posterior(NamedTuple):
    """The state at k sites is `mean`, `(1, k)`, plus normals times `rows`, `(r, k)`, given any `coefficients`."""

    mean: Tensor
    rows: Tensor
    coefficients: Coefficients | None


class Pass(NamedTuple):
    """One over the record, at these `values` of the unknowns. For each cycle it gives each tile's posterior."""

    values: Values
    cycles: Iterator[tuple[int, Callable[[int], Posterior]]]


class Passes(NamedTuple):
    """Passes that are equally likely. A place takes the one of the `tiles` that `own`s its nearest site."""

    passes: Iterator[Pass]
    tiles: Tensor
    own: Tensor
    has_effects_by_tile: bool = False


def passes_of(filter: SequentialFilter[Any], last: Any, record: Record, start: Tensor | None) -> Passes:
    """The exact filter's are smoothed, and mix over the unknowns. The others' are filtered, at their final means."""
    model = filter.model
    tiles = torch.arange(model.size, device=model.like.device).unsqueeze(0)
    own = torch.ones_like(tiles, dtype=torch.bool)
    if isinstance(filter, LocalKalmanFilter):
        return Passes(iter([_local(filter, last, record, start)]), filter.tile_sites, filter.own, True)
    if isinstance(filter, KalmanFilter):
        return Passes((_exact(each, last, record, start) for each in representatives(filter, last)), tiles, own)
    if not isinstance(filter, Filter):
        raise TypeError(f"A {type(filter).__name__} cannot predict at other places.")
    if model.size > _MOST_AT_ONCE and is_kriged(model):
        tiles, own = tiling(model.sites, _TILE, _CORE)
    return Passes(iter([_ensemble(filter, last, record, start, tiles)]), tiles, own)


def _exact(filter: KalmanFilter, last: KalmanState, record: Record, start: Tensor | None) -> Pass:
    growth, count = scale_growth(filter, last), len(record.elapsed)

    def cycles() -> Iterator[tuple[int, Callable[[int], Posterior]]]:
        for cycle, found in zip(reversed(range(count)), smooth_exactly(filter, record, start), strict=True):
            whole = Posterior(found.state.mean, found.state.rows.squeeze(-3) * growth**0.5, found.coefficients)
            yield cycle, [map_tensors(lambda table: table.to(filter.model.like), whole)].__getitem__

    return Pass(filter.values(last), cycles())


def _local(filter: LocalKalmanFilter, last: LocalState, record: Record, start: Tensor | None) -> Pass:
    def tiles_of(state: LocalState) -> Callable[[int], Posterior]:
        def tile(number: int) -> Posterior:
            own = {name: table[number] for name, table in state.tiles.items()}
            rows = root_of(own["covariance"], own.get("root")).squeeze(-3).to(own["mean"])
            return Posterior(own["mean"], rows, Coefficients.of(own["table"]) if "table" in own else None)

        return tile

    states = filter.run(filter.initialize(start=start), record)
    return Pass(filter.values(last), enumerate(tiles_of(state) for state, _ in states))


def _ensemble(filter: Filter, last: FilterState, record: Record, start: Tensor | None, tiles: Tensor) -> Pass:
    model, cycle, values = filter.model, filter.cycle, filter.learners.centres(last.learners)
    first = cycle.initialize(
        cycle.first_members((), values, Random(last.seed, 0, Stream.INITIAL, like=model.like), start)
    )
    if (table := first_table(model, (), values)) is not None:
        first = first._replace(memory=first.memory | {COEFFICIENTS: table})
    draws = (Random(last.seed, index, like=model.like) for index in range(len(record.elapsed)))

    def advance(ensemble: Ensemble, y: Tensor, time_step: TimeStep) -> tuple[Ensemble, None]:
        return cycle(ensemble, Observed.of(y), Parameters(values), time_step, next(draws)).ensemble, None

    def tiles_of(ensemble: Ensemble) -> Callable[[int], Posterior]:
        members, memory, log_weights = ensemble
        log_weights = equal_log_weights(members[..., 0]) if log_weights is None else log_weights
        mean, rows = log_weights.softmax(-1).unsqueeze(0) @ members, weighted_anomalies(members, log_weights)

        def tile(number: int) -> Posterior:
            index, whole = tiles[number], Coefficients.of(memory[COEFFICIENTS]) if COEFFICIENTS in memory else None
            own = None if whole is None else whole._replace(sensitivity=whole.sensitivity[:, index])
            return Posterior(mean[:, index], rows[:, index], own)

        return tile

    return Pass(values, enumerate(tiles_of(each) for each, _ in run_cycles(advance, first, record.on_scale_of(model))))
