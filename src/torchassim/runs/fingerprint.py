"""What a run was started with, so that a resumed run is never silently mixed with another."""

import hashlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchassim.data.observations import Observations
from torchassim.model.functions import Function
from torchassim.numerics.checks import abridge


def describe_filter(filter: nn.Module) -> dict[str, str]:
    """Each module's class, plain settings and tensors, by path."""
    description = {}
    for path, module in filter.named_modules():
        prefix = f"{path}." if path else ""
        description[f"{prefix}type"] = module.extra_repr() if isinstance(module, Function) else type(module).__name__
        for name, value in vars(module).items():
            if not name.startswith("_") and name not in ("training", "shapes") and _is_plain(value):
                description[prefix + name] = _shortened(repr(value))
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None and name not in module._non_persistent_buffers_set:
                description[prefix + name] = repr(tensor.item()) if tensor.ndim == 0 else _digest(tensor)
    return description


class DataDigest:
    """A running hash of the data that have been assimilated. Later rows may be added or changed freely."""

    def __init__(self, data: Observations) -> None:
        tables = [data.values, torch.from_numpy(data.elapsed), data.held_out, data.forcing]
        self._tables = [table for table in tables if table is not None]
        self._hashes = [hashlib.sha256() for _ in self._tables]
        self._cycles = 0

    def up_to(self, cycles: int) -> str:
        """The digest of the first `cycles` rows. `cycles` must not decrease from call to call."""
        for table, running in zip(self._tables, self._hashes, strict=True):
            # NaN has many bit patterns; infinity, which is never an observation, stands in for them all.
            running.update(table[self._cycles : cycles].nan_to_num(torch.inf).numpy(force=True).tobytes())
        self._cycles = cycles
        return "".join(running.hexdigest()[:16] for running in self._hashes)


def differences(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """The settings that differ, in words; empty if none does."""
    changed = [key for key in {**before, **now} if before.get(key) != now.get(key)]
    return abridge((f"{key} was {before.get(key, 'absent')} and is {now.get(key, 'absent')}" for key in changed), 3)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return bool(value) and all(map(_is_plain, value.values()))
    return isinstance(value, bool | int | float | str)


def _shortened(text: str) -> str:
    return text if len(text) <= 80 else f"#{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _digest(tensor: Tensor) -> str:
    # Single precision, so that coordinates computed on another machine still match.
    return f"#{hashlib.sha256(tensor.float().numpy(force=True).tobytes()).hexdigest()[:12]}"
