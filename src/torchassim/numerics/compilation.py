"""`torch.compile` for single stages, with a way back to eager execution."""

import warnings
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import nn

P = ParamSpec("P")
R = TypeVar("R")

# A cycle is tiny, so checks of sizes that the guards have already established are a visible cost.
_OPTIONS: dict[str, Any] = {"size_asserts": False}


class Compiled(Generic[P, R]):
    """A pure function, compiled on first use. If that fails it warns once and runs eagerly."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function = function
        self._compiled: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._compiled is None:
            # Static shapes: a resumed run must get the very kernels that the first one had.
            self._compiled = torch.compile(self.function, dynamic=False, options=_OPTIONS)
        try:
            return self._compiled(*args, **kwargs)
        except torch._dynamo.exc.TorchDynamoException as error:
            self._compiled = self.function
            result = self.function(*args, **kwargs)
            reason = str(error).strip().splitlines()[0]
            warnings.warn(f"Could not compile, so running eagerly: {reason}", RuntimeWarning, stacklevel=2)
            return result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function,)


class Compilable(nn.Module):
    """A module whose hot, pure part is `kernel`, called through `run_kernel`.

    Random draws and cached factors stay outside the kernel, where a compiler would break its graph on them.
    """

    _compiled_kernel: Compiled[..., Any] | None = None

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def run_kernel(self, *args: Any) -> Any:
        if self._compiled_kernel is None:
            return self.kernel(*args)
        return self._compiled_kernel(self, *args)


def compile_kernels(root: nn.Module) -> None:
    """Have every `Compilable` within `root` compile its kernel."""
    for module in root.modules():
        if isinstance(module, Compilable) and module._compiled_kernel is None:
            module._compiled_kernel = Compiled(type(module).kernel)
