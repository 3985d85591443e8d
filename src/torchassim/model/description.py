"""A module's settings as text, to tell whether two modules are the same."""

import hashlib
import inspect
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.distributions.transforms import Transform

import torchassim
from torchassim._runtime.host import is_foreign, is_ours
from torchassim.model.dynamics.functions import Function

INTERNAL = "_"
_NOT_SETTINGS = ("training", "shapes", "domains")


def describe(root: nn.Module, trained: bool = True, rounded: bool = False) -> dict[str, str]:
    """Each module's class, plain settings and tensors, by path; what training changes too, if `trained`.

    A path through the arguments of public classes, such as `taper.half_width`, means the same in every version.
    Any other path starts with `INTERNAL`, and may change. If `rounded`, arrays count only in single precision, so that
    coordinates computed on another machine still match.
    """
    description: dict[str, str] = {}
    seen: dict[nn.Module, str] = {}

    def visit(module: nn.Module, path: str, public: str | None, arguments: Collection[str] | None) -> None:
        seen[module] = (public or "another part").rstrip(".")
        if not (is_helper := _is_helper(module)):
            arguments = inspect.signature(type(module)).parameters if is_ours(module) else None

        def key(name: str) -> str | None:
            is_argument = arguments is None or name in arguments or name.isdigit()
            return f"{public}{name}" if public is not None and is_argument else None

        settings = _settings(module, trained, rounded)
        if is_foreign(module):
            description[f"{path}attributes"] = ", ".join(sorted([*settings, *module._modules]))
        for name, text in settings.items():
            description.setdefault((key(name) if not is_helper or text == "None" else None) or path + name, text)
        for name, child in module._modules.items():
            if child is None:
                continue
            if child in seen:
                description.setdefault(key(name) or path + name, f"the same as {seen[child]}")
                continue
            description[path + name] = _kind(child, type(child).__name__)
            if (label := key(name)) is not None:
                description[label] = _kind(child, "a part" if _is_helper(child) else type(child).__name__)
            # A helper may hold its owner's arguments, as a filter's cycle holds the taper.
            visit(child, f"{path}{name}.", f"{label}." if label else public if _is_helper(child) else None, arguments)

    visit(root, INTERNAL, "", ())
    return {"type": type(root).__name__, **description}


def _is_helper(module: nn.Module) -> bool:
    return is_ours(module) and type(module).__name__ not in dir(torchassim)


def _kind(module: nn.Module, name: str) -> str:
    if isinstance(module, Function):
        return module.extra_repr()
    count = sum(each.isdigit() for each in module._modules)
    return f"a list of {count}" if count or isinstance(module, nn.ModuleList) else name


def _settings(module: nn.Module, trained: bool, rounded: bool) -> dict[str, str]:
    tensors = {**module._parameters, **module._buffers} if trained else module._buffers if is_ours(module) else {}
    absent = {name: None for name, child in module._modules.items() if child is None}
    settings = {}
    for name, value in {**vars(module), **tensors, **absent}.items():
        derived = name in module._non_persistent_buffers_set or name in _NOT_SETTINGS
        if not derived and not name.startswith("_") and (text := _text(value, rounded)) is not None:
            settings[name] = text if len(text) <= 80 else digest(text.encode())
    return settings


def _text(value: Any, rounded: bool) -> str | None:
    """None for anything that is not a setting."""
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        value = torch.tensor(np.array(value))
    if isinstance(value, Tensor):
        return tensor_text(value, rounded)
    if isinstance(value, Distribution | Transform):
        public = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return f"{type(value).__name__}({_text(public, rounded) or ''})"
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        texts = [f"{key}: {text}" for key, part in items if (text := _text(part, rounded)) is not None]
        return ", ".join(texts) or (None if value else "empty")
    return None


def tensor_text(tensor: Tensor, rounded: bool = False) -> str:
    """A single number, or else a digest. Equal values give the same text in any dtype."""
    if tensor.ndim == 0:
        return repr(tensor.item())
    if tensor.layout != torch.strided:
        entries = tensor.detach().to_sparse_coo().coalesce()
        return f"{tensor_text(entries.values(), rounded)} at {tensor_text(entries.indices())}"
    if rounded:
        return digest(tensor.real.float().numpy(force=True).tobytes())
    exact = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).numpy(force=True)
    return f"{digest(exact.tobytes())} of shape {exact.shape}"


def digest(content: bytes | memoryview) -> str:
    """A short text that stands for `content`."""
    return f"#{hashlib.sha256(content).hexdigest()[:12]}"
