"""What the states of all filters have in common."""

from collections.abc import Callable
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchassim._runtime.checks import abridge, as_tensor, require_count, require_positive
from torchassim._runtime.compilation import compile_kernels
from torchassim._runtime.host import free_to_read, is_vmapped
from torchassim._runtime.modules import Assembly
from torchassim._runtime.random import Random, Stream
from torchassim._runtime.trees import converted
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.candidates import spread_step
from torchassim.cycle.record import Past, Record, run_cycles
from torchassim.filters.clocks import by_clock
from torchassim.filters.estimates import Estimate, field_values, has_fitted, on_readings_scale
from torchassim.filters.faults import FilterError, explain_failure, unresolved_errors
from torchassim.filters.smoothing import Smoothing
from torchassim.learners.abilities import Evidence, Weighs
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import Propagate, StateSpaceModel
from torchassim.model.time_step import TimeStep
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
    @property
    def _replace(self) -> Callable[..., Any]: ...


S = TypeVar("S", bound=State)
_CLOCK = ("seed", "cycle", "time")


def with_plain_clock(state: S) -> S:
    """`state` with the numbers that `torch.compile` has turned into tensors. Only a time for each run stays one."""
    if type(state.cycle) is int and not isinstance(state.time, Tensor):
        return state
    clock = {name: value for name, value in state._asdict().items() if name in _CLOCK and isinstance(value, Tensor)}
    plain: S = state._replace(**{name: value.item() for name, value in clock.items() if not value.ndim})
    return plain


def moved(state: S, *args: Any, **kwargs: Any) -> S:
    """`state.to(...)`. Its clock stays on the host, with all its digits."""
    clock = {name: value for name, value in state._asdict().items() if name in _CLOCK}
    found: S = converted(state, *args, **kwargs)._replace(**clock)
    return found


