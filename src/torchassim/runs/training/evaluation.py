"""Scoring a trained filter on test data, beside its physics alone."""

from collections.abc import Callable
from typing import Any

import torch

from torchassim._runtime.random import Random, Stream
from torchassim.data.observations import Observations
from torchassim.filters.base import SequentialFilter
from torchassim.filters.ensemble import Filter
from torchassim.filters.estimates import field_of
from torchassim.learners.base import Learner
from torchassim.learners.em.learner import OnlineEM
from torchassim.learners.laplace.learner import Laplace
from torchassim.model.covariances.base import Diagonal, Full
from torchassim.model.dynamics.hybrid import Hybrid
from torchassim.model.parameters.priors import LogNormal
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep
from torchassim.results.readings import accepted
from torchassim.results.result import Result

Run = Callable[[SequentialFilter[Any], Observations], Result]

_LARGEST_FULL = 40
_GUESS_ON_A_SCALE = 0.01  # the variance of a logarithm or a logit, which has no units
_DRAWS_OF_A_RANDOM_FORECAST = 100


def estimated(model: StateSpaceModel, result: Result) -> StateSpaceModel:
    """`model` with its unknowns at their final means."""
    return model.given(
        {name: posterior["mean"] for name, posterior in result.parameters.items() if name in model.unknowns}
    )


@torch.no_grad()
def scores_of(model: StateSpaceModel, result: Result, data: Observations) -> dict[str, float]:
    """The run's scores; and for a twin `forecast_rmse`, the error of `model` one interval after each true state."""
    size, history = model.sites.present.size, model.size // model.sites.present.size
    if data.truth is None or len(data) <= history or field_of(model) != "state":
        return result.scores
    errors = []
    truth, count = data.truth.states.to(model.like), _DRAWS_OF_A_RANDOM_FORECAST if model.draws_in_dynamics else 1
    for cycle in range(history, len(data)):
        time_step = TimeStep(cycle, forcing=None if data.forcing is None else data.forcing[cycle].to(truth))
        start = torch.cat(truth[cycle - history : cycle].unbind()[::-1], -1).unsqueeze(-2).repeat_interleave(count, -2)
        forecast = model.propagate(start, {}, time_step, Random(0, cycle, Stream.SCORES, like=truth))
        error, circle = model.bounds.gathered(forecast)[..., :size].mean(-2) - truth[cycle], model.bounds.circle(size)
        errors.append(error if circle is None else circle.short(error))
    return {"forecast_rmse": float(torch.stack(errors).square().mean().sqrt()), **result.scores}


def physics_baseline(
    filter: SequentialFilter[Any], model: StateSpaceModel, known: Callable[[], Result], data: Observations, run: Run
) -> Filter | None:
    """For a hybrid `model`: the filter with its physics alone, and the best Q that `OnlineEM` finds for it in `data`,
    starting from the variance of the innovations in `known()`. Beside a regression, `Laplace` finds a scalar Q."""
    if not isinstance(model.dynamics, Hybrid) or not isinstance(filter, Filter):
        return None
    physics, cycle = model.dynamics.physics_alone(), filter.cycle

    def with_error(error: Any, *learners: Learner[Any]) -> Filter:
        parts = model.observation_error, model.initial, error, model.operator, model.sites, model.measurement
        plain = StateSpaceModel(physics, *parts, model.regression, model.transform, **model.bounds.arguments())
        return Filter(
            plain.to(model.like), filter.members, cycle.analysis, cycle.taper, learners=learners, reject=filter.reject
        )

    if model.transform is None:
        variance = float(accepted(known().to_xarray())["innovation"].var())
    else:  # a result has them on the readings' scale, so those of persistence serve
        variance = float(model.transform(data.values).diff(dim=0).square().nanmean().nan_to_num(1))
    variance = _GUESS_ON_A_SCALE if model.bounds.has_curves else variance
    if model.regression is not None or model.bounds:
        learnings = [with_error(Diagonal(LogNormal(variance, 2)), Laplace())]
    else:
        full = [Full(variance * torch.eye(model.size))] if model.size <= _LARGEST_FULL else []
        learnings = [with_error(first, OnlineEM()) for first in (Diagonal(variance), *full)]
    candidates = []
    for learning in learnings:
        fixed = with_error(estimated(learning.model, run(learning, data)).model_error)
        candidates.append((run(fixed, data).scores["log_likelihood"], fixed))
    return max(candidates, key=lambda pair: pair[0])[1]
