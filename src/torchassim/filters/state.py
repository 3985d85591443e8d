"""What the states of all filters have in common."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from torch import Tensor

from torchassim._runtime.trees import converted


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
