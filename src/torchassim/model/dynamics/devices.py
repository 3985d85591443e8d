"""Explaining the failure of a user's code whose tensors have not followed a run to its device."""

import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import abridge
from torchassim._runtime.host import is_foreign

_MIXED = re.compile(r"same device|different devices|expected device|and weight type \(|device type tensor to numpy")
_CURE = (
    "Only the parameters and buffers of modules follow a run to its device, and not what a function closes over or a "
    "plain attribute holds. Write `tensor.to(state)` where it is used, or make the function an nn.Module with "
    "`register_buffer`; wrap NumPy code in FromNumPy; or run with device='cpu'."
)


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
