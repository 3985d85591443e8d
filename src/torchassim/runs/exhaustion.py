"""Turning a device's lack of memory into advice."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch

from torchassim.model.description import INTERNAL

# Torch's own allocator for CUDA raises OutOfMemoryError. The driver, its libraries and the CPU's allocator do not.
_EXHAUSTED = re.compile(r"CUDA (driver )?error: out of memory|_ALLOC_FAILED|DefaultCPUAllocator: (can't|not enough)")
_SIZES = ("replicates", "sequences", "window", "members", "points", "particles", "lag", "chunk")
"""The settings that memory grows with, of a run or of any part of its filter."""


class DeviceMemoryError(torch.OutOfMemoryError, MemoryError):
    """Both what torch raises, and what work that is known not to fit is refused with."""


@contextmanager
def advising(device: torch.device, advice: Callable[[], str]) -> Iterator[None]:
    """Running out of memory within the block raises an error that gives the `advice`."""
    try:
        yield
    except DeviceMemoryError:
        raise
    except RuntimeError as error:
        if not isinstance(error, torch.OutOfMemoryError) and not _EXHAUSTED.search(str(error)):
            raise
        place = "cpu" if "DefaultCPUAllocator" in str(error) else device.type
        asked = re.search(r"[Tt]ried to allocate ([\d.]+ \w+)", str(error))
        more = f", when asked for {asked[1]} more" if asked else ""
        elsewhere = " You can also go on with device='cpu', or see if another job fills the GPU." * (place != "cpu")
        raise DeviceMemoryError(f"The {place} device ran out of memory{more}. {advice()}{elsewhere}") from error


def economies(settings: Mapping[str, str], can_recompute: bool) -> str:
    """What would make a job smaller, given its `settings` by path."""
    public = {path: text for path, text in settings.items() if not path.startswith(INTERNAL)}
    sizes = [(path, text) for name in _SIZES for path, text in public.items() if path.rpartition(".")[2] == name]
    counts = [(path, text.strip("(,)")) for path, text in sizes]  # the replicates are a shape
    lowered = [f"{path} (now {count})" for path, count in counts if count.isdigit() and int(count) > 1]
    changes = [f"lower {' or '.join(lowered)}"] if lowered else []
    changes += [f"set {path}" for path, text in sizes if path.endswith(".chunk") and text == "None"]
    changes += ["work in float32 (dtype)"] * public.get("dtype", "").endswith("float64")
    resuming = "Set recompute=True, which resumes. " * can_recompute
    return resuming + (f"For a smaller job, in a new folder: {'; '.join(changes)}." if changes else "")
