"""Trying a user's operator on a few made-up states, to find out whether it is what it says."""

from contextlib import suppress

import torch
from torch import Tensor

from torchassim._runtime.random import Random, Stream
from torchassim.model.observation.operators import Operator, Tangent

_STATES, _LARGEST_JACOBIAN = 5, 4_000_000


def probe_operator(operator: Operator, like: Tensor) -> tuple[list[str], str | None]:
    """Cautions about `operator`, and the reason if its Jacobian cannot be used. `like` is a state."""
    name, cautions = type(operator).__name__, []
    # Positive states suit a logarithm. Those of both signs, and large ones, show a clamp.
    noise = Random(0, stream=Stream.SETUP, like=like).normal((2, _STATES, len(like)))
    starts, ends = torch.stack([noise.exp(), noise, 1e4 * noise], 1)
    first, last, between = (operator(each.clone()) for each in (starts, ends, starts.lerp(ends, 0.3)))
    bends = bool(_differ(between - first, 0.3 * (last - first), first, 1e-3).any())
    if bends and operator.is_linear:
        cautions.append(
            f"{name} is not linear, but is taken to be, so KalmanFilter and some learners would be wrong. Set "
            "is_linear = False on its class."
        )
    if operator.sites.size * len(like) > _LARGEST_JACOBIAN:
        return cautions, None

    is_linear = operator.is_linear and not bends and bool(first.isfinite().all())
    states, steps = starts[0], (1 if is_linear else 1e-3) * noise[1]
    is_automatic = type(operator).tangent is Operator.tangent
    try:
        tangents = [operator.tangent(state[None].clone()) for state in states]
    except Exception as error:
        fault = (
            f"{name} has no `tangent`, and torch cannot differentiate its `forward` ({error}). {_cure(operator, like)}"
        )
        return cautions, fault if is_automatic else None
    if (found := _misshapen(tangents[0], (operator.sites.size, len(like)))) is not None:
        return cautions, f"{name}.tangent returned {found}. {_cure(operator, like)}"
    with suppress(Exception):
        claimed = torch.stack([each.apply(step[None]).flatten() for each, step in zip(tangents, steps, strict=True)])
        actual = (operator(states + steps) - operator(states - steps)) / 2
        # Most states must disagree, since a step may cross a kink.
        if (_differ(claimed, actual, first[0], 1e-3 if is_linear else 0.05).sum(0) > _STATES / 2).any():
            fault = f"{name}.tangent is not the derivative of its `forward`. {_cure(operator, like)}"
            return (cautions, fault) if is_linear else ([*cautions, fault], None)  # an approximation may be meant
    return cautions, None


def _differ(found: Tensor, right: Tensor, readings: Tensor, share: float) -> Tensor:
    """Where changes of `readings` differ by over `share` of a typical change, and by more than float32 rounds."""
    return (found - right).abs() > (share * right.abs() + 1e-5 * readings.abs()).nanmean(-2, keepdim=True)


def _misshapen(tangent: object, shape: tuple[int, int]) -> str | None:
    if not isinstance(tangent, Tangent):
        return f"a {type(tangent).__name__}"
    if isinstance(tangent.matrix, Tensor):
        return None if tangent.matrix.shape[-2:] == shape else f"a matrix of shape {tuple(tangent.matrix.shape)}"
    return None if tangent.matrix is None else f"a {type(tangent.matrix).__name__} as its matrix"


def _cure(operator: Operator, state: Tensor) -> str:
    return (
        f"`tangent` must return Tangent(matrix=jacobian), for a tensor (*lead, {operator.sites.size}, {len(state)}) "
        "with a row for each observation. If `forward` is all in torch, you can leave `tangent` out."
    )
