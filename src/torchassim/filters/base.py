"""What all filters have in common."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count, require_positive
from torchassim._runtime.compilation import compile_kernels
from torchassim._runtime.host import free_to_read, is_vmapped
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.coefficients import Coefficients
from torchassim.cycle.record import Past, Record, run_cycles
from torchassim.cycle.screening import Screened
from torchassim.filters.clocks import by_clock
from torchassim.filters.estimates import Estimate, has_fitted, on_readings_scale
from torchassim.filters.faults import FilterError, explain_failure, unresolved_errors
from torchassim.filters.forecasting import Forecasting
from torchassim.filters.readings import read_cycle, read_places
from torchassim.filters.smoothing import Smoothing
from torchassim.filters.state import S, with_plain_clock
from torchassim.learners.abilities import Evidence, Weighs
from torchassim.model.dynamics.emulator import Emulator
from torchassim.model.observation.places import CyclePlaces
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep
from torchassim.numerics.marginals import Marginals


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
    screened: Screened | None = None
    """With `reject`: which readings were left out, and their innovations."""

    def assimilated(self, y: Tensor) -> Tensor:
        """The cycle's readings `y`, with NaN for any that it rejected."""
        return y if self.screened is None else y.masked_fill(self.screened.rejected, torch.nan)


class SequentialFilter(Forecasting[S]):
    """A recurrent cell: `state, step = filter(state, y)`."""

    state_type: type[S]
    smoothing: Smoothing | None
    reject: float | None = None

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> S:
        """The state before any data, for independent runs of shape `batch`.

        `start`, `(*batch, state)`, replaces the mean of the initial distribution. A twin's own `truth.start` does so
        only for a model with `initial: near_truth`, which needs it.
        """
        raise NotImplementedError

    def advance(self, state: S, observed: Observed, time_step: TimeStep) -> tuple[S, Step]:
        """One cycle, on checked input."""
        raise NotImplementedError

    def forward(
        self,
        state: S,
        y: Any,
        elapsed: float | Tensor = 1.0,
        forcing: Tensor | None = None,
        error_sd: Any = None,
        covariates: Any = None,
        places: Any = None,
    ) -> tuple[S, Step]:
        """Forecast by `elapsed` intervals, and assimilate `y`, `(*batch, observations)`. NaN is missing.

        `error_sd`, shaped like `y`, multiplies the sd of each reading's error. `covariates` map the names in a
        regression to a number, or to a value for each reading. On the CPU a failed cycle raises `FilterError` at once.
        On other devices that would stall the device, so call `check` when it suits. Nothing is checked under
        `torch.compile` or `vmap` either. A tensor `elapsed`, `(batch,)`, gives each run a step of its own.

        Under `Interpolation()` a cycle has any number of readings, and `places` says where they are: as an array with
        a row for each, as `Sites`, or as arrays under `lon`, `lat`, `x`, `y`, `z` and `variable`.
        """
        if torch.compiler.is_dynamo_compiling():
            from torchassim.filters.traced import traced_forward

            return traced_forward(self, state, y, elapsed, forcing, error_sd, covariates, places)
        if isinstance(elapsed, Tensor) and (is_vmapped() or (elapsed.requires_grad and torch.is_grad_enabled())):
            raise ValueError(
                "`elapsed` sets how a step is cut, so it has no gradient and cannot be a tensor under vmap. Detach it, "
                "and give a batch one value for each run."
            )
        state = with_plain_clock(state)
        elapsed = elapsed.item() if isinstance(elapsed, Tensor) and not elapsed.ndim else elapsed
        y, error_sd, places = read_cycle(self.model, state, y, error_sd, places)
        if not (isinstance(elapsed, Tensor) or isinstance(state.time, Tensor)):
            return self.checked_cycle(state, y, elapsed, forcing, error_sd, covariates, places)
        found: tuple[S, Step] = by_clock(
            self, state, y, elapsed, forcing, error_sd, self._covariates(covariates, y, state), places
        )
        return found

    @property
    def can_be_traced(self) -> bool:
        """Whether a cycle is the same tensor operations whatever its numbers, so that it can be one graph."""
        is_seeded_by_hand = isinstance(self.model.dynamics, Emulator) and self.model.draws_in_dynamics
        return not (self.model.coefficient_count or is_seeded_by_hand or self.model.moving or self.reject)

    def checked_cycle(
        self,
        state: S,
        y: Tensor,
        elapsed: float,
        forcing: Tensor | None,
        error_sd: Tensor | None,
        covariates: Any,
        places: CyclePlaces | None,
    ) -> tuple[S, Step]:
        """`forward`, for runs that share their step, after `read_cycle`."""
        if is_vmapped() and self.weighing():
            raise ValueError("Laplace, Grid and Particles cannot run under vmap. Give the state a batch axis instead.")
        elapsed = elapsed if elapsed == 1 else require_positive("elapsed", elapsed)
        if error_sd is not None:
            error_sd = torch.where(y.isnan(), 1, error_sd)
        if readable := free_to_read(y) and not isinstance(state.cycle, Tensor):
            self.model.check_readings(y)
            if error_sd is not None and not ((error_sd > 0) & error_sd.isfinite()).all():
                raise ValueError(f"Cycle {state.cycle + 1}: every reading needs a positive, finite error_sd.")
        if forcing is not None:
            forcing = self.model.as_forcing(forcing, y.shape[:-1])
        z, error_sd = self.model.on_its_scale(y, error_sd)
        time_step = TimeStep(state.time, elapsed, forcing, error_sd, self._covariates(covariates, y, state), places)
        try:
            after, step = self.advance(state, Observed.of(z), time_step)
        except Exception as error:
            error.add_note(f"This was in cycle {state.cycle + 1}.")
            if state.ensemble.dtype != self.model.like.dtype:
                error.add_note(
                    f"The filter is {self.model.like.dtype}, but its state is not. Convert it with `state.to`."
                )
            if forcing is not None and y.ndim == 2 and forcing.shape == y.shape[:1]:
                error.add_note(f"For one value in each run, a cycle's forcing needs shape ({len(y)}, 1).")
            raise
        if self.model.transform is not None:
            jacobian = _log_jacobian(self.model, self.model.transform.log_slope(step.assimilated(y)), state, after)
            step = step._replace(log_likelihood=step.log_likelihood + jacobian)
        if readable:
            if forcing is not None and not self.seems_sound(after, step) and not forcing.isfinite().all():
                raise FilterError(f"Cycle {after.cycle}: its row of the forcing is missing or infinite. Fill it in.")
            self.check(after, step, y)
            # Looking costs more than a cycle, so it is done ever more rarely.
            if y.dtype != torch.float64 and int(after.cycle).bit_count() == 1:
                for caution in self._unresolved(after):
                    warnings.warn(caution, stacklevel=1)
        return after, step

    def run(self, state: S, record: Record) -> Iterator[tuple[S, Step]]:
        """The state after each cycle of `record`, and the step that led to it."""
        # A subclass's `forward` need not know of the last two.
        last = None if record.places is not None else -2 if record.covariates is None else -1
        return run_cycles(lambda state, y, time_step: self(state, y, *time_step[1:last]), state, record)

    def restored(self, saved: Mapping[str, Any]) -> S:
        """The state whose fields a checkpoint has `saved`."""
        return self.state_type(**saved)

    def scan(self, state: S, values: Tensor, time_steps: Sequence[TimeStep]) -> tuple[S, Step] | None:
        """The states and steps of several regular cycles, stacked, where compiling gives a quicker way to them.

        Nothing is checked, and no forecast is kept.
        """
        return None

    def seems_sound(self, state: S, step: Step) -> bool:
        """A quick look at one cycle, or at several that are stacked. If it is False, `check` may find a fault."""
        return math.isfinite(state.ensemble.sum().item() + step.log_likelihood.sum().item())

    def check(self, state: S, step: Step, y: Tensor) -> None:
        """Raise `FilterError`, naming the cycle and the cause, if the cycle that gave `state` failed."""
        if not self.seems_sound(state, step) and (cause := self._fault(state := with_plain_clock(state), step, y)):
            raise FilterError(f"Cycle {state.cycle}: {cause}")

    def _fault(self, state: S, step: Step, y: Tensor) -> str | None:
        return explain_failure(self.model, self.values(state), step.forecast, y, state.time)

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
        """The filtering distribution of each component of the state, on the model's scale."""
        raise NotImplementedError

    def signal(self, state: S, time_step: TimeStep) -> Marginals:
        """That of X beta + h(x), on the model's scale, after the cycle of this `time_step`."""
        raise NotImplementedError

    def estimate(self, state: S, time_step: TimeStep) -> Estimate:
        return Estimate(self.marginals(state), self.signal(state, time_step) if has_fitted(self.model) else None)

    def fitted(self, state: S, forcing: Tensor | None = None, covariates: Any = None, places: Any = None) -> Marginals:
        """The distribution of each reading without its error, given the inputs of the cycle that led to `state`."""
        time_step = self.time_step(state, -1, forcing, covariates, read_places(self.model, places))
        return on_readings_scale(self.model, self.signal(state, time_step))

    def predictive(
        self,
        state: S,
        y: Tensor,
        error_sd: Tensor | None = None,
        forcing: Tensor | None = None,
        covariates: Any = None,
        places: Any = None,
    ) -> Marginals:
        """The distribution, error included, of the observations missing from the `y` that led to `state`."""
        model, time_step, state = self.model, self.time_step(state, -1, forcing, covariates), with_plain_clock(state)
        if model.moving is not None:
            y, error_sd, places = read_cycle(model, state, y, error_sd, places)
            time_step = time_step._replace(places=places)
        if model.transform is not None and error_sd is not None:
            typical = model.transform.inverse(self.signal(state, time_step).mean)
            error_sd = model.transform.error_sd(torch.where(y.isnan(), typical, y), error_sd)
        z = model.on_its_scale(y, None)[0]
        return on_readings_scale(model, self.withheld(state, z, time_step._replace(error_sd=error_sd)))

    def withheld(self, state: S, y: Tensor, time_step: TimeStep) -> Marginals:
        """`predictive`, on the model's scale."""
        raise NotImplementedError

    def summary(self, state: S) -> dict[str, Tensor]:
        """For each unknown, `(*batch, *shape, 5)`: mean, sd, and the 2.5%, 50% and 97.5% quantiles."""
        return {}

    def conclude(self, state: S, past: Past, burn_in: int) -> tuple[S, Evidence | None]:
        """`state` with the best posteriors of the finished record, and what that says of the evidence."""
        return state, None

    def weighing(self) -> list[Weighs]:
        """Its learners that keep a posterior on candidate values."""
        return [each for each in self.modules() if isinstance(each, Weighs)]

    def methods(self) -> list[str]:
        """How each unknown is learnt, in words."""
        return []

    def cautions(self, state: S) -> list[str]:
        """Reasons to doubt the result, each with what to try."""
        return self.model.cautions() + self._unresolved(state)

    @torch.no_grad()
    def _unresolved(self, state: S) -> list[str]:
        return unresolved_errors(self.model, self.values(state), state.ensemble, state.time)


def _log_jacobian(model: StateSpaceModel, log_slopes: Tensor, before: Any, after: Any) -> Tensor:
    """Each flat coefficient uses up one reading. To count that one too would let the units choose the transform."""
    tables = [getattr(state, "coefficients", None) for state in (before, after)]
    if tables[0] is None or tables[1] is None or not model.has_flat_priors:
        return log_slopes.nansum(-1)
    earlier, later = Coefficients.of(tables[0].detach()).rank(), Coefficients.of(tables[1].detach()).rank()
    return log_slopes.nansum(-1) - (later - earlier) * log_slopes.nanmean(-1).nan_to_num()


def as_batch(batch: Sequence[int] | int) -> tuple[int, ...]:
    """A batch shape from a shape or a number of runs."""
    return tuple(require_count("batch", size) for size in (batch if isinstance(batch, Sequence) else (batch,)))
