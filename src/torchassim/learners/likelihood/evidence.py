"""The Monte Carlo error of an ensemble's log evidence."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Stream
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.innovation import Observed
from torchassim.cycle.candidates import spread, spread_step
from torchassim.learners.likelihood.replay import Replay
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep

_SMALL = 2**16  # elements in an ensemble
_MOST_STRETCHES, _SHORTEST_STRETCH = 8, 25
_DEGREES_OF_FREEDOM = 16


def ensemble_variance(replay: Replay, z: Tensor, burn_in: int) -> Tensor:
    """The variance between seeds, `(*batch,)`, of the log-likelihood at `z`, `(*batch, d)`, after `burn_in`.

    A few filters with draws of their own go over the record. Long stretches of it are nearly independent, so each
    adds its own variance, which makes a few filters enough.
    """
    cycle, rank = replay.candidate_filter.cycle, z.ndim - 1
    cycles = max(replay.stop - burn_in, 1)
    stretches = min(max(cycles // _SHORTEST_STRETCH, 1), _MOST_STRETCHES)
    count = min(1 + math.ceil(_DEGREES_OF_FREEDOM / stretches), 12 if cycle.members * cycle.model.size <= _SMALL else 3)
    filters = replay.candidate_filter.repeated(count, Stream.SCORES)
    values = replay.coordinates.values(spread(z, rank, count).unsqueeze(-2))
    bounds = burn_in + (torch.arange(stretches + 1, device=z.device) * cycles + stretches - 1) // stretches
    first = _Repeats(filters.initial(values), z.new_zeros(*z.shape[:-1], count, stretches), values, bounds)
    return replay.run(_advance, first).sums.var(-2).sum(-1).nan_to_num(torch.inf, torch.inf)


class _Repeats(NamedTuple):
    """Filters at the same `values`, and their `sums`, `(*batch, filters, stretches)`, between the cycles `bounds`."""

    ensembles: Tensor
    sums: Tensor
    values: Values
    bounds: Tensor


def _advance(replay: Replay, repeats: _Repeats, observed: Observed, time_step: TimeStep, index: int) -> _Repeats:
    (ensembles, sums, values, bounds), rank, count = repeats, repeats.sums.ndim - 2, repeats.sums.shape[-2]
    observed = map_tensors(lambda table: spread(table, rank, count), observed)
    filters = replay.candidate_filter.repeated(count, Stream.SCORES)
    ensembles, latest, _ = filters.advance(ensembles, values, observed, spread_step(time_step, rank, count), index)
    is_within = (bounds[:-1] <= index) & (bounds[1:] > index)
    return repeats._replace(ensembles=ensembles, sums=sums + torch.where(is_within, latest, 0))
