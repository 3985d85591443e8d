"""What all filters have in common."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torchassim.analysis.innovation import Innovation, Observed
from torchassim.filters.faults import FilterError, explain_failure
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.checks import require_count, require_positive
from torchassim.numerics.compilation import compile_kernels
from torchassim.numerics.host import free_to_read
from torchassim.numerics.marginals import Marginals


class State(Protocol):
    """A named tuple of all that changes from cycle to cycle."""

    @property
    def cycle(self) -> int: ...
    @property
    def time(self) -> float: ...
    @property
    def ensemble(self) -> Tensor: ...
    def _asdict(self) -> dict[str, Any]: ...


S = TypeVar("S", bound=State)


class Step(NamedTuple):
    """What one cycle reports."""

    log_likelihood: Tensor
    """log p(y_t | y_1..t-1), `(*batch,)`, with the unknowns integrated out. It carries gradients."""
    innovation: Innovation
    """The residuals and their predicted variances, for each parameter draw."""
    forecast: Tensor
    """The propagated members, `(*batch, members, state)`; for the exact filter, the mean as one member."""
    prior: tuple[Tensor, ...] = ()
    """What a smoother needs of the forecast after model error: its members, or its moments."""
    diagnostics: dict[str, Tensor] = {}  # noqa: RUF012 (never changed in place)
    """Whatever else the method reports, such as an adaptive inflation factor."""


class SequentialFilter(nn.Module, Generic[S]):
    """A recurrent cell: `state, step = filter(state, y)`."""

    state_type: type[S]
    model: StateSpaceModel

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> S:
        """The state before any data, for independent runs of shape `batch`.

        `start`, `(*batch, state)`, is the true start of a twin, for a model with `initial: near_truth`.
        """
        raise NotImplementedError

    def advance(self, state: S, observed: Observed, moment: Moment) -> tuple[S, Step]:
        """One cycle, on checked input."""
        raise NotImplementedError

    def forward(self, state: S, y: Any, elapsed: float = 1.0, forcing: Tensor | None = None) -> tuple[S, Step]:
        """Forecast by `elapsed` intervals, and assimilate `y`, `(*batch, observations)`. NaN is missing.

        On the CPU a failed cycle raises `FilterError` at once. On other devices that would stall the
        device, so call `check` when it suits.
        """
        moment = Moment(state.time, elapsed if elapsed == 1 else require_positive("elapsed", elapsed), forcing)
        y = self._observations(y, state.ensemble)
        if free_to_read(y):
            self.model.measurement.check_readings(y)
        state, step = self.advance(state, Observed.of(y), moment)
        if free_to_read(y):
            self.check(state, step, y)
        return state, step

    def check(self, state: S, step: Step, y: Tensor) -> None:
        """Raise `FilterError`, naming the cycle and the cause, if the cycle that gave `state` failed."""
        if not math.isfinite(state.ensemble.sum().item() + step.log_likelihood.sum().item()):
            cause = explain_failure(self.model, self.values(state), step.forecast, y, state.time)
            raise FilterError(f"Cycle {state.cycle}: {cause}")

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile the dynamics and the analysis. Without a compiler they warn and run eagerly."""
        if args or kwargs:
            raise TypeError("compile() takes no options")
        compile_kernels(self)

    def values(self, state: S) -> Values:
        """The values of the unknowns that the last cycle used, with leading shape `(*batch, draws)`."""
        raise NotImplementedError

    def recomputing(self, enabled: bool = True) -> AbstractContextManager[None]:
        """Within it, the dynamics keep no activations, and are run again in the backward pass."""
        return nullcontext()

    def essentials(self, state: S) -> S:
        """`state` without the bulky parts that `marginals` and `summary` do not read."""
        return state

    def marginals(self, state: S) -> Marginals:
        """The filtering distribution of each component of the state."""
        raise NotImplementedError

    def predictive(self, state: S, y: Tensor) -> Marginals:
        """The distribution, error included, of the observations missing from the `y` that led to `state`."""
        raise NotImplementedError

    def summary(self, state: S) -> dict[str, Tensor]:
        """For each unknown, `(*batch, *shape, 5)`: mean, sd, and the 2.5%, 50% and 97.5% quantiles."""
        return {}

    def forecast(self, state: S, cycles: int, forcing: Tensor | None = None) -> list[Marginals]:
        """The state at each of the next `cycles` intervals, with the uncertainty of the unknowns in it."""
        missing, found = state.ensemble.new_full((self.model.observation_size,), torch.nan), []
        for cycle in range(require_count("cycles", cycles)):
            state, _ = self(state, missing, forcing=None if forcing is None else forcing[cycle])
            found.append(self.marginals(state))
        return found

    def methods(self) -> list[str]:
        """How each unknown is learnt, in words."""
        return []

    def keep(self, before: S, after: S, step: Step) -> dict[str, Tensor]:
        """What a run must store from this cycle, for `conclude`."""
        return {}

    def conclude(self, kept: Mapping[str, Tensor], state: S) -> dict[str, Tensor]:
        """More results by cycle, from all that was `kept` and the last state."""
        return {}

    def cautions(self, state: S) -> list[str]:
        """Reasons to doubt the result, each with what to try."""
        return []

    def _observations(self, y: Any, like: Tensor) -> Tensor:
        values = y.to(like) if isinstance(y, Tensor) else torch.tensor(y, dtype=like.dtype, device=like.device)
        expected = (*like.shape[:-2], self.model.observation_size)
        if values.shape == expected:
            return values
        if values.shape != expected[-1:]:
            raise ValueError(
                f"y has shape {tuple(values.shape)}, but this state needs {expected}. Pass one cycle at a time, "
                "with NaN for missing values; for several runs at once, use initialize(batch=...)."
            )
        return values.expand(expected)


def as_batch(batch: Sequence[int] | int) -> tuple[int, ...]:
    """A batch shape from a shape or a number of runs."""
    return tuple(require_count("batch", size) for size in (batch if isinstance(batch, Sequence) else (batch,)))
