"""What a run was started with, so that a resumed run is never silently mixed with another."""

import hashlib
from collections.abc import Mapping

import torch

from torchassim.data.observations import Observations
from torchassim.numerics.checks import abridge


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
