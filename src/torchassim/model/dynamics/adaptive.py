"""Adaptive steps, for an ensemble of which some members may blow up."""

from typing import Any

import torch
from torch import Tensor

from torchassim.model.dynamics.runge_kutta import Rate, integrate


def solve_adaptively(rate: Rate, state: Tensor, duration: float, **options: Any) -> Tensor:
    """The states after `duration`, with NaN for those that blow up. `options` are torchdiffeq's."""
    if "adjoint_params" not in options or not torch.is_grad_enabled():
        found = integrate(rate, state, duration, options["method"], options["rtol"], options["atol"])
        if found is not None:
            return found
    return _with_torchdiffeq(rate, state, duration, options)


def _with_torchdiffeq(rate: Rate, state: Tensor, duration: float, options: dict[str, Any]) -> Tensor:
    """For the adjoint, and for an interval in which members blow up.

    The members share their steps, so one that blows up brings the solver to a halt. It is then held still, and the
    others go on from the last step that was accepted.
    """
    import torchdiffeq

    solve = torchdiffeq.odeint_adjoint if "adjoint_params" in options else torchdiffeq.odeint
    watched, failed = _Watched(rate, state), ~state.isfinite().all(-1, keepdim=True)
    while not failed.all():
        watched.hold(failed)
        try:
            span = torch.stack([watched.time, watched.time.new_full((), duration)])
            path: Tensor = solve(watched, watched.state, span, **options)
        except AssertionError as error:
            if "underflow" not in str(error) and "non-finite" not in str(error):
                raise
            failed = failed | watched.culprits(options["atol"], options["rtol"])
        else:
            return torch.where(failed, torch.nan, path[-1])
    return torch.full_like(state, torch.nan)


class _Watched:
    """A rate that notes the solver's last accepted `time` and `state`, and the members whose rate was not finite."""

    def __init__(self, rate: Rate, state: Tensor) -> None:
        self.rate, self.state, self.time = rate, state, state.new_zeros((), dtype=torch.float64)

    def hold(self, failed: Tensor) -> None:
        self.held, self.suspects = failed, torch.zeros_like(failed)
        self.state = torch.where(failed, 0, self.state)

    def __call__(self, time: Tensor, state: Tensor) -> Tensor:
        rate = torch.where(self.held, 0, self.rate(time, state))
        # Once the solver's own step is NaN, so is every member.
        self.suspects = self.suspects | (~rate.isfinite().all(-1, keepdim=True) & time.isfinite())
        return rate

    def callback_accept_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        self.time, self.state, self.suspects = time, state, torch.zeros_like(self.held)

    def culprits(self, atol: float, rtol: float) -> Tensor:
        """Those whose rate is not finite, or else those that force the steps to be shortest."""
        if self.suspects.any():
            return self.suspects
        speed = (self(self.time.to(self.state), self.state).abs() / (atol + rtol * self.state.abs())).amax(-1, True)
        return ~(speed < speed.max() / 2)
