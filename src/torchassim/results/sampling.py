"""A caution for an ensemble that is too small to go without a taper."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from torchassim._runtime.host import is_foreign
from torchassim._runtime.random import Random, Stream
from torchassim.analysis.innovation import Observed
from torchassim.analysis.stochastic import Stochastic
from torchassim.data.observations import Observations
from torchassim.data.sequences import as_record
from torchassim.filters.base import SequentialFilter
from torchassim.filters.ensemble import Filter, FilterState
from torchassim.numerics.matrices import DenseMatrix, Matrix, centre
from torchassim.results.misses import central_values

_MOST_LEVERAGE = 0.4


def too_few_members(filter: SequentialFilter[Any], state: Any, run: xr.Dataset, data: Observations) -> list[str]:
    """The size of the state says little alone: dynamics may leave few directions uncertain, or forget the past."""
    if not isinstance(filter, Filter) or filter.cycle.taper is not None:
        return []
    model, analysis, members = filter.model, filter.cycle.analysis, filter.members
    if not analysis.is_kalman or is_foreign(analysis) or min(model.size, model.observation_size) < 2:
        return []
    counts = run["observed"].values.reshape(len(data), -1)[:, 0]
    if min(model.size, counts.max()) <= _MOST_LEVERAGE * (members - 1):
        return []
    seen = np.flatnonzero(counts)
    usual = seen[counts[seen] >= np.median(counts[seen])][-1] if len(seen) else 0
    if not (share := leverage(filter, state, data, int(usual))) > _MOST_LEVERAGE:
        return []
    return [
        f"{members} members are too few for a state of {model.size:,} without a taper: fitting one cycle's readings "
        f"uses up {share:.0%} of their degrees of freedom, so chance correlations spoil the estimate and the spread "
        "is too small. Give the filter a taper, such as GaspariCohn, or several times the members; or use "
        "KalmanFilter if the model is linear."
    ]


@torch.no_grad()
def leverage(filter: Filter, state: FilterState, data: Observations, cycle: int) -> float:
    """The share of the members' degrees of freedom that readings like those of `cycle` would take next.

    The update is a ridge regression over the members, with the anomalies Y of their forecast readings as regressors.
    This is its mean leverage, tr(G (I + G)^-1) / (N - 1), with G = Y C^-1 Y' / (N - 1), where C is the part of the
    innovation's covariance that is not sampled. A new case, such as the truth, is missed by 1 / (1 - leverage) times
    as much as the members are. Only the first replicate is tried.
    """
    model, analysis, like = filter.model, filter.cycle.analysis, filter.model.like
    record = as_record(data, range(cycle, cycle + 1), state.members.shape[:-2], like)
    time_step = record.time_steps()[0]._replace(start=state.time - 1, elapsed=1.0)
    values = central_values(filter, state)
    values = values if state.members.ndim > 2 else {name: value[0] for name, value in values.items()}
    random = Random(state.seed, state.cycle, Stream.SCORES, like=like)
    is_exact = isinstance(analysis, Stochastic) and not analysis.classical
    members = (model.propagate if is_exact else model.advance)(state.members, values, time_step, random)

    operator, observed = model.observation_operator(values, time_step), Observed.of(record.values[0])
    error = model.observation_covariance(values, time_step)
    if is_exact and (model_error := model.model_covariance(values, time_step)) is not None:
        tangent = operator.tangent(members.mean(-2, keepdim=True))
        error = DenseMatrix(tangent.apply(tangent.times(model_error)) + error.dense())
    unsampled: Matrix = observed.restrict(error)
    white = unsampled.whiten(observed.mask(centre(operator(members))[1]).unsqueeze(-3))
    white = white.reshape(-1, *white.shape[-2:])[0].double()
    if not white.isfinite().all():
        return 0
    gram = white @ white.mT if len(white) < white.shape[1] else white.mT @ white
    strengths = torch.linalg.eigvalsh(gram).clamp_min(0) / (filter.members - 1)
    return min(float((strengths / (1 + strengths)).sum()) / (filter.members - 1), 1)
