"""A smoother's fields, and its own scores."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.data.observations import Observations
from torchassim.data.sequences import as_record, for_each_run
from torchassim.filters.estimates import Estimate, has_fitted, on_readings_scale
from torchassim.model.bounded_parts import circle_of, with_angles
from torchassim.model.covariances.base import Diagonal
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.observation.operators import Operator, Selection
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep
from torchassim.numerics.angles import Circle
from torchassim.numerics.marginals import Marginals, NormalMarginals
from torchassim.results.fields import SMOOTHED
from torchassim.results.recorder import estimate_rows, holdout_row, truth_rows

_SCORED = ("rmse", "crps", "holdout_rmse", "holdout_crps", "holdout_coverage95")


def smoothed_rows(
    model: StateSpaceModel, estimate: Estimate, values: Values, data: Observations, batch: Sequence[int]
) -> dict[str, Tensor]:
    """The tables by cycle of a smoothed `estimate`. `values`, with one draw, give the error of a held-out reading."""
    signal, cycles = estimate.signal or _at_readings(model, estimate.state, data), range(len(data))
    scores: dict[str, Tensor] = {}
    estimate = estimate._replace(signal=signal if has_fitted(model) else None)
    if data.truth is not None:
        scores |= truth_rows(estimate.field(model), for_each_run(data.truth.states, cycles, batch, model.like), _SCORED)
    # Correlated errors are partly known from the other sites', which would take the joint distribution of the signal.
    has_plain_errors = isinstance(model.observation_error, Diagonal) and model.measurement.is_gaussian
    if data.held_out is not None and signal is not None and has_plain_errors:
        record = as_record(data, cycles, batch, model.like)
        if model.transform is not None:  # an error sd is converted at the reading that is expected
            record = record._replace(values=model.transform.inverse(signal.mean)).on_scale_of(model)
        noise = [_padded(model.observation_covariance(values, step).diagonal(), data) for _, step in record.cycles()]
        variance = torch.stack([each.reshape(-1, each.shape[-1]) for each in noise]).squeeze(() if batch else 1)
        readings = on_readings_scale(
            model, NormalMarginals(signal.mean, (signal.sd.square() + variance).sqrt()).on(signal.circle)
        )
        scores |= holdout_row(readings, for_each_run(data.held_out, cycles, batch, model.like))
    rows = estimate_rows(model, estimate) | {name: scores[name] for name in _SCORED if name in scores}
    return {SMOOTHED + name: table for name, table in rows.items()}


def _at_readings(model: StateSpaceModel, state: Marginals, data: Observations) -> Marginals | None:
    """From marginals alone. Between grid points it takes the corners as perfectly correlated."""
    if not isinstance(model.operator, Selection | Interpolation):
        return None

    def read(operator: Operator, mean: Tensor, sd: Tensor) -> list[Tensor]:
        """The mean and the sd of each reading, and then any circle."""
        angular = with_angles(operator, model.bounds, mean.shape[-1])
        return [*torch.broadcast_tensors(angular(mean), operator(sd), *(circle_of(angular) or ()))]

    if data.places is None:
        mean, sd, *circle = read(model.operator, state.mean, state.sd)
    else:
        moments = zip(data.places, state.mean, state.sd, strict=True)
        found = [torch.stack(read(model.at(TimeStep(places=places)).operator, *both)) for places, *both in moments]
        mean, sd, *circle = torch.stack([_padded(each, data) for each in found], 1)
    return NormalMarginals(mean, sd).on(Circle(*circle) if circle else None)


def _padded(row: Tensor, data: Observations) -> Tensor:
    return torch.nn.functional.pad(row, (0, data.values.shape[-1] - row.shape[-1]), value=torch.nan)
