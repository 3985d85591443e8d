"""Twin experiments: a simulated truth, and observations of it."""

from collections.abc import Mapping
from typing import Any

import torch

from torchassim.data.observations import Observations, Truth
from torchassim.model.expressions import Expression, as_float64
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel, draw_errors
from torchassim.model.unknowns import sample_prior
from torchassim.numerics.checks import require_count
from torchassim.numerics.random import Random, Stream


@torch.no_grad()
def simulate(
    model: StateSpaceModel,
    cycles: int,
    seed: int = 0,
    truth: Mapping[str, Any] | None = None,
    replicates: int | None = None,
    forcing: Any = None,
) -> Observations:
    """Draw a true trajectory from `model`, and observe it.

    Args:
        model: The state-space model.
        cycles: The number of observation times.
        seed: Its draws are independent of those of a filter with the same seed.
        truth: True values, by the name of an unknown or the path of any number. Other unknowns are drawn
            from their priors, once for each replicate.
        replicates: The number of independent twins, as a batch axis.
        forcing: An input for the dynamics, with a row for each cycle.

    Returns:
        Observations of shape `(cycles, *batch, observations)`, with their `truth`.
    """
    batch = () if replicates is None else (require_count("replicates", replicates),)
    cycles, lead = require_count("cycles", cycles), (*batch, 1)
    world = model.given(truth or {})
    inputs = None if forcing is None else as_float64(forcing).to(model.like)
    if inputs is not None and inputs.shape[:1] != (cycles,):
        raise ValueError(f"forcing needs a row for each of the {cycles} cycles")

    random = Random(seed, stream=Stream.TRUTH, like=model.like)
    values = sample_prior(world.unknowns.values(), lead, random)
    state = start = world.sample_true_start(lead, values, random)
    states = state.new_empty((cycles, *batch, model.size))
    observations = state.new_empty((cycles, *batch, model.observation_size))
    for cycle in range(cycles):
        moment = Moment(cycle, forcing=None if inputs is None else inputs[cycle])
        state = world.advance(state, values, moment, random)
        exact = world.observation_operator(values, moment)(state)
        noisy = exact + draw_errors(world.observation_covariance(values, moment), exact.shape, random)
        states[cycle], observations[cycle] = state.squeeze(-2), noisy.squeeze(-2)

    broken = ~torch.cat([states, observations], -1).isfinite().flatten(1).all(1)
    if broken.any():
        raise ValueError(
            f"The simulation is not finite from cycle {int(broken.nonzero()[0]) + 1}: the dynamics blew up, or a "
            "covariance is invalid. Try a shorter integration step, or other true values."
        )
    parameters = {name: value.squeeze(len(batch)) for name, value in values.items()}
    for name, value in (truth or {}).items():
        if name in model.unknowns and not isinstance(value, Expression):
            parameters[name] = as_float64(value).to(state).expand((*batch, *model.unknowns[name].shape))
    known = Truth(start.squeeze(-2), states, parameters)
    return Observations(observations, sites=model.operator.sites, forcing=inputs, truth=known)
