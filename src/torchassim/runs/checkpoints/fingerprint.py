"""What a run was started with, so that a resumed run is never silently mixed with another."""

import hashlib
import os
import warnings
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor, nn

import torchassim
from torchassim._runtime.checks import abridge
from torchassim._runtime.host import is_foreign
from torchassim._runtime.memory import row_blocks
from torchassim.data.observations import Observations
from torchassim.model.description import INTERNAL, describe, digest, tensor_text
from torchassim.model.observation.places import ROLES, CyclePlaces
from torchassim.runs.checkpoints.contents import CODE, HOOKS, contents_of

CURE = "Undo the change to resume, or use another output folder."
_ACCEPT = "TORCHASSIM_ACCEPT_CHANGES"
_BYTES_PER_READ = 2**20
_BY_READING = ("values", "held-out values", "error sd")

_scratch: dict[str, set[str]] = {}
"""The paths that runs in this process have changed, by the code that ran. A later run may find a cache full already."""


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
        } | {f"covariate {name}": table.expand(data.values.shape) for name, table in data.covariates.items()}
        self._tables: dict[str, Any] = {name: table for name, table in tables.items() if table is not None}
        self._hashes = {name: hashlib.sha256() for name in self._tables}
        self._hashes["site names"] = hashlib.sha256(repr(data.names and list(map(str, data.names))).encode())
        self._cycles, self._places = 0, data.places
        if data.places is not None:
            self._hashes["places"] = hashlib.sha256(repr(list(data.places.readings.positions)).encode())

    def up_to(self, cycles: int) -> dict[str, str]:
        """A digest of each table's first `cycles` rows. `cycles` must not decrease from call to call."""
        for name, table in self._tables.items():
            for block in row_blocks((cycles, *table.shape[1:]), self._cycles):
                rows = table[block]
                if self._places is not None and name in _BY_READING:  # a later row may widen the padding of all
                    rows = rows.movedim(-1, 1)[torch.from_numpy(self._places[block].filled(rows.shape[-1]))]
                self._hashes[name].update(_as_bytes(rows))
        for places in () if self._places is None else self._places[self._cycles : cycles]:
            self._hashes["places"].update(_places_as_bytes(places))
        self._cycles = cycles
        return {name: running.hexdigest()[:16] for name, running in self._hashes.items()}


def _places_as_bytes(places: CyclePlaces) -> bytes:
    variables = "\0".join(places.columns["variable"].tolist()) if "variable" in places.columns else ""
    units = [(name, own.get("units"), own.get("positive")) for name, own in places.attrs.items() if name in ROLES]
    positions = b"".join(each.tobytes() for each in places.positions.values())
    return f"{len(places)} {units} {variables}".encode() + positions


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


class CodeRecord:
    """The contents of the user's code as a job begins, and all the digits of the filter's arrays.

    What the job itself changes, such as a counter or a cache, is scratch space, and no sign of another run. `others`
    are further functions by name. A job that `trains` takes the filter's weights from its checkpoint.
    """

    def __init__(self, filter: nn.Module, trains: bool = False, **others: Any) -> None:
        self._filter, self._others = filter, {name: each for name, each in others.items() if each is not None}
        self._start = contents_of(filter, self._others)
        exact, rounded = (describe(filter, not trains, rounded) for rounded in (False, True))
        self._arrays = {path: text for path, text in exact.items() if text != rounded.get(path)}
        self._loaded = _untrained_tensors(filter) if trains else {}
        self._first = self._texts()
        code = [text for path, text in self._start.texts.items() if path.endswith(CODE)]
        self._scratch = _scratch.setdefault(digest(repr(code).encode()), set()) if code else set()

    def _texts(self) -> dict[str, str]:
        return self._start.texts | self._arrays | self._loaded

    def saved(self) -> dict[str, Any]:
        """Its part of a checkpoint."""
        now = contents_of(self._filter, self._others).texts
        self._scratch |= {path for path in {*now, *self._start.texts} if now.get(path) != self._start.texts.get(path)}
        return {"contents": self._first, "scratch": sorted(self._scratch)}

    def require_same(self, saved: Mapping[str, Any]) -> None:
        """Refuse a checkpoint of other code or values, and warn of what cannot be told."""
        if "contents" not in saved:
            if self._start.texts.keys() != {HOOKS}:
                _warn("This folder's checkpoint has no record of code, so your functions cannot be compared.")
            return
        before, now = saved["contents"], self._texts()
        self._scratch.update(saved["scratch"])
        doubtful = self._scratch | self._start.doubtful | {*self._loaded}
        if saved["version"] != torchassim.__version__:  # which `require_same_settings` reports
            before = {path: text for path, text in before.items() if not path.startswith(INTERNAL)}
        if changes := differences(before, {path: text for path, text in now.items() if path not in doubtful}):
            if os.environ.get(_ACCEPT) != "1":
                raise ValueError(
                    f"This folder holds a run with other code or values: {changes}. {CURE} If the change does not "
                    f"affect the result, set {_ACCEPT}=1 in the environment."
                )
            _warn(f"The run goes on from its checkpoint although {changes}, since {_ACCEPT} is set.")
        if changes := differences(before, self._loaded):
            _warn(f"Weights that are not trained differ: {changes}. Training goes on with those of the checkpoint.")
        unsure = [path for path in self._start.texts if path in doubtful and before.get(path, now[path]) != now[path]]
        if any(".code for " in path and not path.endswith(CODE) for path in before):
            unsure.append("code that another version of Python ran")
        if unsure := list(dict.fromkeys([*unsure, *self._start.unreadable])):
            _warn(f"{abridge(unsure, 3)} cannot be compared with this folder's run.")
        # Later checkpoints keep the scratch space of the first start, which a new process will have again.
        self._first = now | {path: before[path] for path in self._scratch if path in before}


def _warn(message: str) -> None:
    warnings.warn(f"{message} If the model has changed, use another output folder.", stacklevel=1)


def _untrained_tensors(filter: nn.Module) -> dict[str, str]:
    """They may have been drawn without a seed, so a difference is no reason to refuse."""
    tensors: dict[str, Tensor] = {name: each for name, each in filter.named_parameters() if not each.requires_grad}
    for path, module in filter.named_modules():
        tensors |= dict(module.named_buffers(path, recurse=False)) if is_foreign(module) else {}
    return {name: tensor_text(each) for name, each in tensors.items()}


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
    if any(key.endswith("model.bounds") for key in saved["description"].keys() ^ description.keys()):
        raise ValueError(f"This folder holds a run with other settings: only one of the two models has bounds. {CURE}")
    unmatched = sorted({key.removeprefix(INTERNAL) for key in saved["description"].keys() ^ description.keys()})
    if unmatched or not same_version:
        notes = [f"torchassim {saved['version']} began this run", differences(saved["description"], description)]
        notes += [f"{abridge(unmatched)} cannot be compared"] if unmatched else []
        warnings.warn(f"{'; '.join(filter(None, notes))}. It goes on with the settings as they are now.", stacklevel=1)


def require_same_data(before: Mapping[str, str], now: Mapping[str, str], what: str) -> None:
    """Refuse data whose digests differ. `what` names the rows."""
    if changed := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
        hint = " If added rows changed the most common gap, set `interval` to the old one."
        if "places" in now:
            hint = " Readings that are added must all be later than those of the last cycle done."
        timed = "places" in now or not {"times", "intervals"}.isdisjoint(changed)
        raise ValueError(f"The data of {what} have changed, in their {' and '.join(changed)}. {CURE}{hint * timed}")
