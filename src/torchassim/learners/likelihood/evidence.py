"""The Monte Carlo error of an ensemble's log evidence."""

import math

import torch
from torch import Tensor

from torchassim._runtime.random import Stream
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.innovation import Observed
from torchassim.cycle.candidates import spread, spread_step
from torchassim.learners.likelihood.replay import Replay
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
    sums = z.new_zeros(stretches, *z.shape[:-1], count)

    def advance(ensembles: Tensor, observed: Observed, time_step: TimeStep, index: int) -> Tensor:
        observed = map_tensors(lambda table: spread(table, rank, count), observed)
        ensembles, latest, _ = filters.advance(ensembles, values, observed, spread_step(time_step, rank, count), index)
        if index >= burn_in:
            sums[(index - burn_in) * len(sums) // cycles] += latest.squeeze(-1)
        return ensembles

    replay.run(advance, filters.initial(values))
    return sums.var(-1).sum(0).nan_to_num(torch.inf, torch.inf)
