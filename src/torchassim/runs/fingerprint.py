"""What a run was started with, so that a resumed run is never silently mixed with another."""

import hashlib
import warnings
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

import torchassim
from torchassim.data.blocks import row_blocks
from torchassim.data.observations import Observations
from torchassim.model.description import INTERNAL
from torchassim.numerics.checks import abridge

CURE = "Undo the change to resume, or use another output folder."
_BYTES_PER_READ = 2**20


class DataDigest:
    """Running hashes of the data that have been assimilated. Later rows may be added or changed freely."""

    def __init__(self, data: Observations) -> None:
        tables = {
            "values": data.values,
            "times": data.times,
            "intervals": data.elapsed,
            "held-out values": data.held_out,
            "forcing": data.forcing,
            "error sd": data.error_sd,
            "truth": None if data.truth is None else data.truth.states,
        }
        self._tables: dict[str, Any] = {name: table for name, table in tables.items() if table is not None}
        self._hashes = {name: hashlib.sha256() for name in self._tables}
        self._hashes["site names"] = hashlib.sha256(repr(data.names and list(map(str, data.names))).encode())
        self._cycles = 0

    def up_to(self, cycles: int) -> dict[str, str]:
        """A digest of each table's first `cycles` rows. `cycles` must not decrease from call to call."""
        for name, table in self._tables.items():
            for block in row_blocks((cycles, *table.shape[1:]), self._cycles):
                self._hashes[name].update(_as_bytes(table[block]))
        self._cycles = cycles
        return {name: running.hexdigest()[:16] for name, running in self._hashes.items()}


def _as_bytes(rows: Any) -> Any:
    """The same for equal rows of any dtype, since a row that is added may change the dtype of all."""
    if not isinstance(rows, Tensor):
        if rows.dtype.kind == "O":
            return "".join(map(str, rows)).encode()
        rows = rows.astype("datetime64[us]").view(np.int64) if rows.dtype.kind == "M" else rows
        rows = torch.from_numpy(rows.astype(np.float64))
    # NaN has many bit patterns; infinity, which is never an observation, stands in for them all.
    return rows.double().nan_to_num(torch.inf).contiguous().numpy(force=True)


class FileDigest:
    """A running checksum of a file that only grows."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size, self._checksum = file, 0, 0

    def up_to(self, size: int) -> int | None:
        """The checksum of the first `size` bytes, or None if there are fewer."""
        if size < self._size:
            self._size = self._checksum = 0
        self._file.seek(self._size)
        while block := self._file.read(min(size - self._size, _BYTES_PER_READ)):
            self._size, self._checksum = self._size + len(block), zlib.crc32(block, self._checksum)
        return self._checksum if self._size == size else None


def differences(before: Mapping[str, str], now: Mapping[str, str], internal: bool = True) -> str:
    """The settings that both have and that differ, in words; empty if none does."""
    changed = [key for key in now if before.get(key, now[key]) != now[key]]
    shown = [key for key in changed if not key.startswith(INTERNAL)] or (changed if internal else [])
    return abridge((f"{key.removeprefix(INTERNAL)} was {before[key]} and is {now[key]}" for key in shown), 3)


def require_same_settings(saved: Mapping[str, Any], description: Mapping[str, str]) -> None:
    """Refuse a checkpoint of other settings. What another version may have changed by itself is only reported."""
    same_version = saved["version"] == torchassim.__version__
    if changes := differences(saved["description"], description, internal=same_version):
        raise ValueError(f"This folder holds a run with other settings: {changes}. {CURE}")
    unmatched = sorted({key.removeprefix(INTERNAL) for key in saved["description"].keys() ^ description.keys()})
    if unmatched or not same_version:
        notes = [f"torchassim {saved['version']} began this run", differences(saved["description"], description)]
        notes += [f"{abridge(unmatched)} cannot be compared"] if unmatched else []
        warnings.warn(f"{'; '.join(filter(None, notes))}. It goes on with the settings as they are now.", stacklevel=1)


def require_same_data(before: Mapping[str, str], now: Mapping[str, str], what: str) -> None:
    """Refuse data whose digests differ. `what` names the rows."""
    if changed := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
        hint = " If added rows changed the most common gap, set `interval` to the old one."
        timed = not {"times", "intervals"}.isdisjoint(changed)
        raise ValueError(f"The data of {what} have changed, in their {' and '.join(changed)}. {CURE}{hint * timed}")
