"""Weighing the record anew on a grid that has moved. Each function also returns the change of the log evidence."""

import torch
from torch import Tensor

from torchassim._runtime.host import certainly_all, has_values
from torchassim.cycle.candidates import replace_failed
from torchassim.learners.grid.lattice import Lattice
from torchassim.learners.grid.state import GridState, without_failures
from torchassim.learners.likelihood.replay import Replay
from torchassim.learners.likelihood.stencil import where_run
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.resampling import evenly

Box = tuple[Tensor, Tensor]

_ROUNDS = 4
_CHECKED, _RIGHT_WITHIN = 9, 0.15  # points, and their log-likelihoods


def verified(state: GridState, lattice: Lattice, room: Box, replay: Replay, due: Tensor) -> tuple[GridState, Tensor]:
    """In the runs that are `due`, a few likely points are weighed anew, and all if the table is wrong at those."""
    assert state.offset is not None
    if certainly_all(~due):
        return state, torch.zeros_like(state.offset)
    chosen = evenly(state.weights, _CHECKED)
    held = state.log_likelihood.gather(-1, chosen) + state.offset.unsqueeze(-1)
    errors = replay.where(due, lambda runs, z: runs.weigh(z)[1], take_rows(lattice.points(), chosen), held) - held
    is_right = due & (errors.amax(-1) - errors.amin(-1) < _RIGHT_WITHIN)
    shift = torch.where(is_right, errors.mean(-1), 0)
    state = state.replace(offset=state.offset + shift, weighed=where_run(is_right, lattice.corners(), state.weighed))
    state, change = replayed(state, lattice, room, replay, due & ~is_right)
    return state, shift + change


def replayed(state: GridState, lattice: Lattice, room: Box, replay: Replay, due: Tensor) -> tuple[GridState, Tensor]:
    """In the runs that are `due`: on `lattice`, and then on those within `room` that the posterior calls for."""
    before = state.offset
    for _ in range(_ROUNDS if has_values(due) else 1):
        if certainly_all(~due):
            break
        assert state.ensembles is not None
        ensembles, sums = replay.where(due, Replay.weigh, lattice.points(), (state.ensembles, state.log_likelihood))
        log_prior, sums = without_failures(replay.coordinates.log_prior(lattice.points()), sums)
        new = state.replace(ensembles=replace_failed(ensembles, log_prior + sums), weighed=lattice.corners())
        new = new.replace(offset=torch.zeros_like(sums[..., 0]), interpolated=torch.zeros_like(due))
        state = where_run(due & sums.isfinite().all(-1), new.normalised(lattice, log_prior, sums)[0], state)
        present = Lattice(state.lower, state.upper, lattice.shape)
        lattice = present.fitted_to(state.log_prior + state.log_likelihood, *room)
        due = due & (lattice.corners() != present.corners()).flatten(-2).any(-1)
    assert state.offset is not None and before is not None
    return state, state.offset - before
