"""Arithmetic on vectors, some of whose components are angles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Circle(NamedTuple):
    """Component j goes round from `start[j]` in `period[j]`, or lies on a line if that period is zero.

    Every method only adds whole turns, so gradients pass through unchanged.
    """

    period: Tensor
    start: Tensor

    def of(self, components: Tensor | slice) -> "Circle":
        """That of some of the components."""
        return Circle(self.period[components], self.start[components])

    def short(self, difference: Tensor) -> Tensor:
        """`difference`, taken the short way round."""
        return self._turned(difference, self._in_turns(difference).round())

    def nearest(self, values: Tensor, target: Tensor) -> Tensor:
        """`values`, turned to within half a turn of `target`."""
        return self._turned(values, self._in_turns(values - target).round())

    def wrapped(self, values: Tensor) -> Tensor:
        """`values`, from `start` up to but not including `start + period`."""
        values = self._turned(values, self._in_turns(values - self.start).floor())
        rounded_out = (self.period > 0) & ((values < self.start) | (values >= self.start + self.period))
        return torch.where(rounded_out, self.start + (values - values.detach()), values)

    def gathered(self, members: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """`members`, `(*batch, members, n)`, within half a turn of their mean direction, and with their mean in range.

        Their plain mean, anomalies and quantiles are then right, wherever the wrap lies.
        """
        members = self.nearest(members, self.direction(members, log_weights))
        return self._turned(members, self._in_turns(_mean(members, log_weights) - self.start).floor())

    def beside(self, members: Tensor, target: Tensor) -> Tensor:
        """Gathered `members`, all turned alike, so that their mean is within half a turn of `target`."""
        return self._turned(members, self._in_turns(_mean(members, None) - target).round())

    def direction(self, members: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """That of the mean of the members' unit vectors, `(*batch, 1, n)`."""
        phase = math.tau * self._in_turns(members)
        return torch.atan2(_mean(phase.sin(), log_weights), _mean(phase.cos(), log_weights)) * self.period / math.tau

    def _in_turns(self, values: Tensor) -> Tensor:
        return values.detach() / torch.where(self.period > 0, self.period, 1)

    def _turned(self, values: Tensor, turns: Tensor) -> Tensor:
        return values - self.period * turns.nan_to_num(0, 0, 0)


def _mean(members: Tensor, log_weights: Tensor | None) -> Tensor:
    """A member that has blown up must not take the others with it."""
    members = members.detach().nan_to_num(0, 0, 0)
    if log_weights is None:
        return members.mean(-2, keepdim=True)
    return log_weights.detach().softmax(-1).unsqueeze(-2) @ members
