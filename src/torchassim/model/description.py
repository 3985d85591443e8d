"""A module's settings as text, to tell whether two modules are the same."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.distributions.transforms import Transform

from torchassim.model.functions import Function
from torchassim.numerics.host import is_ours

_NOT_SETTINGS = ("training", "shapes", "domains")


def describe(root: nn.Module, trained: bool = True) -> dict[str, str]:
    """Each module's class, plain settings and tensors, by path; what training changes too, if `trained`."""
    description = {}
    for path, module in root.named_modules():
        prefix = f"{path}." if path else ""
        description[f"{prefix}type"] = module.extra_repr() if isinstance(module, Function) else type(module).__name__
        tensors = {**module._parameters, **module._buffers} if trained else module._buffers if is_ours(module) else {}
        for name, value in (*vars(module).items(), *tensors.items()):
            derived = name in module._non_persistent_buffers_set or name in _NOT_SETTINGS
            if not derived and not name.startswith("_") and (text := _text(value)) is not None:
                description[prefix + name] = text if len(text) <= 80 else _digest(text.encode())
    return description


def _text(value: Any) -> str | None:
    """None for anything that is not a setting."""
    if isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        value = torch.tensor(np.array(value))
    if isinstance(value, Tensor):
        # Single precision, so that coordinates computed on another machine still match.
        return repr(value.item()) if value.ndim == 0 else _digest(value.float().numpy(force=True).tobytes())
    if isinstance(value, Distribution | Transform):
        public = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return f"{type(value).__name__}({_text(public) or ''})"
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return ", ".join(f"{key}: {text}" for key, part in items if (text := _text(part)) is not None) or None
    return None


def _digest(content: bytes) -> str:
    return f"#{hashlib.sha256(content).hexdigest()[:12]}"
