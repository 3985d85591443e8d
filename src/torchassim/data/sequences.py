"""Cutting a record in time."""

import copy

from torch import Tensor

from torchassim.data.observations import Observations, Truth


def between(data: Observations, first: int, stop: int) -> Observations:
    """Cycles `first` to `stop - 1`, as a record that starts one interval before them."""
    part, rows = copy.copy(data), slice(first, stop)
    part.values, part.times, part.elapsed = data.values[rows], data.times[rows], data.elapsed[rows]
    part.held_out, part.forcing = (None if table is None else table[rows] for table in (data.held_out, data.forcing))
    if data.truth is not None:
        start = data.truth.states[first - 1] if first else data.truth.start
        part.truth = Truth(start, data.truth.states[rows], data.truth.parameters)
    return part


def side_by_side(data: Observations, pieces: int) -> Observations:
    """The record cut into equal `pieces`, which join its batch. The few cycles left over are dropped."""
    if pieces == 1:
        return data
    length = len(data) // pieces
    if (data.elapsed != 1).any():
        raise ValueError("Irregular times cannot be cut into sequences that run side by side. Use sequences=1.")

    def folded(table: Tensor) -> Tensor:
        table = table[: length * pieces].reshape(pieces, length, -1, table.shape[-1] if table.ndim > 1 else 1)
        return table.expand(-1, -1, data.values[0, ..., 0].numel(), -1).movedim(0, 1).flatten(1, 2)

    cut = between(data, 0, length)
    cut.values, cut.held_out = folded(data.values), None
    cut.forcing = None if data.forcing is None else folded(data.forcing)
    if data.truth is not None:
        before = folded(data.truth.states.roll(1, 0))[0].clone()
        before[: len(before) // pieces] = data.truth.start
        cut.truth = Truth(before, folded(data.truth.states), {})
    return cut
