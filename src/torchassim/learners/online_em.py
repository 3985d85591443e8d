"""Whole error covariances by online expectation-maximisation."""

import warnings
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchassim.analysis.inflation import RelaxToPriorSpread
from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin
from torchassim.learners.estimates import check_estimate, fit, open_up
from torchassim.learners.expectations import OBSERVATION
from torchassim.learners.online_steps import AnalyticStep, ExpectationStep, ImportanceStep, SmootherStep
from torchassim.model.covariances import Covariance, Full
from torchassim.model.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.structures import Banded
from torchassim.numerics.checks import require_between, require_choice, require_count, require_flag
from torchassim.numerics.forms import Form
from torchassim.numerics.memory import require_memory
from torchassim.numerics.random import Random

_STEPS: dict[str, type[ExpectationStep]] = {
    "analytic": AnalyticStep,
    "smoother": SmootherStep,
    "importance": ImportanceStep,
}
_SITES_PER_STEP = 200
_AVERAGING_POWER = 2  # iterate k has weight k^2 in the average, so the first guess is soon forgotten


class OnlineEM(Learner):
    """Estimates Q, R or both, starting from their values in the model and keeping their structure.

    A running second moment of each error follows S <- (1 - g_k) S + g_k E[e e' | data], and the covariance is
    refitted to it every cycle. It gives point estimates. Under `LETKF` the analytic E-step of a `Diagonal` or `Banded`
    covariance is local, in linear time and memory. Source: Cocucci, Pulido, Lucini and Tandeo (2021).

    Args:
        estimate: `"model_error"`, `"observation_error"` or both.
        expectation: The E-step: `"analytic"`, `"smoother"` or `"importance"`. By default `"analytic"`, or
            `"importance"` with a particle analysis.
        lag: How many more cycles of data each E-step waits for. Telling Q from R needs at least 1. By default
            1 where the E-step allows it.
        decay: The step size is g_k = (k + 1)^-decay. By default 0.6; or 0.5 for both covariances, whose split is
            slow to settle. By default, too, k is divided by n / 200 if n > 200 sites share each number.
        step: A constant step size instead, to follow covariances that drift.
        average: Report the average of the iterates, which is less noisy. By default, unless `step` is given.
        shrinkage: For a `Full` covariance of size n, each cycle's off-diagonal moments are shrunk by the fraction
            shrinkage (n g_k)^2. Noise in many entries would otherwise bias the variances low.
        samples: Draws of model error per member, for `"importance"`.
    """

    def __init__(
        self,
        estimate: Sequence[str] = ("model_error",),
        expectation: Literal["analytic", "smoother", "importance"] | None = None,
        lag: int | None = None,
        decay: float | None = None,
        step: float | None = None,
        average: bool | None = None,
        shrinkage: float = 0.5,
        samples: int = 20,
    ) -> None:
        super().__init__()
        self.estimate = check_estimate(estimate)
        self.expectation = expectation and require_choice("expectation", expectation, _STEPS)
        self.lag = None if lag is None else require_count("lag", lag, minimum=0)
        self.decay = None if decay is None else require_between("decay", decay, 0.01, 1)
        self._patience = 1.0
        self.step = None if step is None else require_between("step", step, 1e-9, 0.99)
        self.average = step is None if average is None else require_flag("average", average)
        self.shrinkage = require_between("shrinkage", shrinkage, 0, 1e3)
        self.samples = require_count("samples", samples)

    def adapt(self, model: StateSpaceModel) -> tuple[StateSpaceModel, Sequence[str] | None]:
        return open_up("OnlineEM", model, self.estimate)

    def prepare(self, cycle: Cycle) -> None:
        analysis, model = cycle.analysis, cycle.model
        self.expectation = self.expectation or ("analytic" if analysis.is_kalman else "importance")
        self.lag = int(self.expectation != "importance") if self.lag is None else self.lag
        if self.expectation != "importance" and not analysis.is_kalman:
            raise ValueError(f"With {type(analysis).__name__}, OnlineEM needs expectation='importance'.")
        if self.expectation == "importance" and self.lag:
            raise ValueError("OnlineEM: 'importance' looks at one cycle only. Use lag=0, or expectation='analytic'.")
        uses_members = self.expectation == "smoother" or self.lag
        if uses_members and any(isinstance(each, RelaxToPriorSpread) for each in cycle.inflation):
            raise ValueError(
                "OnlineEM would take RelaxToPriorSpread for model error. Remove it, or use lag=0 with 'analytic'."
            )
        if OBSERVATION in self.estimate and not model.measurement.is_gaussian:
            raise ValueError("OnlineEM can estimate the observation error of a Gaussian measurement only.")
        if len(self.estimate) == 2 and not self.lag:
            warnings.warn(
                "With lag=0, OnlineEM cannot separate model error from observation error: one cycle shows only their "
                "sum, so the result follows the first guess. Use lag=1 or more, with a Kalman-type analysis.",
                stacklevel=2,
            )
        self._cycle = (cycle,)  # in a tuple, so that it is not registered as a child
        self._step = _STEPS[self.expectation](cycle, self.estimate, self.lag, self.samples)
        self._require_memory(1, model.like)
        if self.decay is None:
            # A number that many sites share is less noisy, so its steps can stay long for longer.
            shared = min(_sites_per_number(getattr(model, part)) for part in self.estimate)
            self.decay, self._patience = (0.6, 0.5)[len(self.estimate) - 1], max(shared / _SITES_PER_STEP, 1)

    def _require_memory(self, runs: int, like: Tensor) -> None:
        (cycle,) = self._cycle
        whole = [each.size for part in self.estimate if type((each := getattr(cycle.model, part)).form) is Form]
        require_memory(
            f"OnlineEM with a dense E-step, for {cycle.model.size:,} variables,",
            runs * (self._step.dense_elements(cycle) + sum((8 + 3 * (self.lag or 0)) * size**2 for size in whole)),
            like,
            "It scales with LETKF, Diagonal or Banded covariances, and a linear operator.",
        )

    def initialize(self, origin: Origin, random: Random) -> LearnerState:
        (cycle,), rank = self._cycle, origin.members.ndim - 2
        values = {name: origin.draws[name].select(rank, 0).clone() for name in self.unknowns or ()}
        self._require_memory(origin.members.shape[:-2].numel(), origin.members)
        guesses = {part: cycle.model.part(part, values) for part in self.estimate}
        moments = {part: guess.form.of(guess()).clone() for part, guess in guesses.items()}
        state = {"cycles": origin.members.new_zeros(origin.members.shape[:-2])}
        state |= self._step.initialize(origin.members, moments)
        state |= {f"moment:{part}": moment for part, moment in moments.items()}
        return state | {f"{kind}:{name}": value for name, value in values.items() for kind in ("value", "report")}

    def values(self, state: LearnerState) -> Values:
        return {name: state[f"value:{name}"].unsqueeze(state["cycles"].ndim) for name in self.unknowns or ()}

    def centre(self, state: LearnerState) -> Values:
        return self.values(state)

    def passengers(self, state: LearnerState, propagated: Tensor) -> dict[str, Passenger]:
        return self._step.passengers(state, propagated)

    @torch.no_grad()
    def absorb(self, state: LearnerState, aftermath: Aftermath, random: Random) -> tuple[LearnerState, Aftermath]:
        model, cycles = aftermath.cycle.model, state["cycles"] + 1
        expected, pending = self._step(state, aftermath, random)
        done = (cycles - (self.lag or 0)).clamp_min(0)
        gain = ((done / self._patience + 1) ** -(self.decay or 0) if self.step is None else self.step) * (done > 0).to(
            done.dtype
        )
        share = (_AVERAGING_POWER + 1) / (cycles + _AVERAGING_POWER) if self.average else torch.ones_like(cycles)

        updated = state | pending | {"cycles": cycles}
        values = {name: state[f"value:{name}"] for name in self.unknowns or ()}
        for part, moment in expected.items():
            if isinstance(getattr(model, part), Full):
                diagonal = torch.diag_embed(moment.diagonal(dim1=-2, dim2=-1))
                moment = _blend(moment, diagonal, self._shrinkage(gain, moment.shape[-1]))
            updated[f"moment:{part}"] = _blend(state[f"moment:{part}"], moment, gain)
            for name, value in fit(model, part, values, updated[f"moment:{part}"]).items():
                updated |= {f"value:{name}": value, f"report:{name}": _blend(state[f"report:{name}"], value, share)}
        return updated, aftermath

    def _shrinkage(self, gain: Tensor, size: int) -> Tensor:
        return (self.shrinkage * (size * gain).square()).clamp_max(1)

    def essentials(self, state: LearnerState) -> LearnerState:
        return {name: part for name, part in state.items() if name.startswith(("cycles", "value:", "report:"))}

    def summary(self, state: LearnerState) -> dict[str, Tensor]:
        return {name: state[f"report:{name}"].unsqueeze(-1) for name in self.unknowns or ()}


def _sites_per_number(covariance: Covariance) -> int:
    is_pooled = isinstance(covariance, Banded) or not any(covariance.shapes.values())
    return (covariance.size or 1) if is_pooled else 1


def _blend(old: Tensor, new: Tensor, weight: Tensor) -> Tensor:
    """`weight` has the batch's shape."""
    return torch.lerp(old, new, weight.reshape(weight.shape + (1,) * (old.ndim - weight.ndim)))
