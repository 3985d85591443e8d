"""A user's tensors that have not followed a run to its device: bringing them along, or else naming them."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchassim._runtime.checks import abridge
from torchassim._runtime.host import is_foreign
from torchassim._runtime.trees import leaves

_MIXED = re.compile(
    r"same device|different devices|expected device|and weight type \(|device type tensor to numpy|on the same gpu",
    re.IGNORECASE,
)
_CURE = (
    "The parameters and buffers of modules follow a run to its device, and so does what a plain function reads. A "
    "module's other tensors do not, nor one that is changed in place. Write `tensor.to(state)` where it is used, or "
    "use `register_buffer`; wrap NumPy code in FromNumPy; or run with device='cpu'."
)
_IN_PLACE = re.compile(r"[^_]_$|^__(setitem|i(add|sub|mul|truediv|floordiv|mod|pow|matmul|and|or|xor))__$")
_MOST_ELEMENTS_UNREMARKED = 2**16


def following(device: torch.device) -> AbstractContextManager[Any]:
    """Within the block, a tensor that is elsewhere is copied to `device` when an operation needs it there.

    That may be the CPU, where a run on a GPU makes its forecast and its diagnostics.
    """
    if torch.compiler.is_compiling() or (device.type == "cpu" and not torch.cuda.is_initialized()):
        return nullcontext()
    return _Following(device)


class _Following(TorchFunctionMode):
    """It tries each operation as it was written, so that code which works already is never changed."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except RuntimeError as error:
            written = kwargs.get("out", args[0] if args and _IN_PLACE.search(getattr(func, "__name__", "")) else None)
            # What is written to a copy would be lost.
            if not _MIXED.search(str(error)) or any(each.device != self.device for each in leaves(written)):
                raise
        args, kwargs = tree_map_only(Tensor, self._copied, (args, kwargs))
        return func(*args, **kwargs)

    def _copied(self, tensor: Tensor) -> Tensor:
        if tensor.device == self.device:
            return tensor
        if tensor.numel() > _MOST_ELEMENTS_UNREMARKED:
            warnings.warn(
                f"A function reads a tensor of shape {tuple(tensor.shape)} on {tensor.device}, which is copied to "
                f"{self.device} at every call. For speed, make the function an nn.Module with `register_buffer`.",
                stacklevel=1,
            )
        # The host need not wait for ordinary memory, which is read at once. Pinned memory might change meanwhile.
        return tensor.to(self.device, non_blocking=tensor.is_cpu and not tensor.is_pinned())


def note_stray_tensors(error: Exception, module: nn.Module, device: torch.device) -> None:
    """If `error` comes from mixing devices, add which tensors of the user's code in `module` are not on `device`."""
    if _MIXED.search(str(error)) and not any(_CURE in note for note in getattr(error, "__notes__", ())):
        names = {name: None for name, value in _held(module) if _is_elsewhere(value, device)}
        error.add_note(f"These are not on {device}: {abridge(names, 6)}. {_CURE}" if names else _CURE)


def _held(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """What the user's code reads that `module.to` does not reach, by name."""
    for part in module.modules():
        function = vars(part).get("function")
        while isinstance(function, partial):
            yield from function.keywords.items()
            function = function.func
        with suppress(TypeError, ValueError):  # it is no Python function, or one of its variables has no value yet
            found = inspect.getclosurevars(part.forward if is_foreign(part) else function)  # type: ignore[arg-type]
            yield from {**found.globals, **found.nonlocals}.items()
        if is_foreign(part):
            yield from ((f"{type(part).__name__}.{name}", value) for name, value in vars(part).items())


def _is_elsewhere(value: Any, device: torch.device) -> bool:
    tensors = [*value.parameters(), *value.buffers()] if isinstance(value, nn.Module) else [value]
    return any(isinstance(each, Tensor) and each.ndim and each.device.type != device.type for each in tensors)
