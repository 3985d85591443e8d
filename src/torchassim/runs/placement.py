"""Which device a job gets, why that is not a GPU, and the record of the devices that it has run on."""

import itertools
import os
import shutil
import subprocess
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import torch

_HIDDEN = ("", "-1", "NoDevFiles")  # the last is SLURM's, for a job that asked for no GPU
_SECONDS_TO_LIST = 10


class Placement(NamedTuple):
    """From unit `start` on, a job ran on `device`. A `fallback` says why that was not the machine's GPU."""

    start: int
    device: str
    fallback: str = ""


def name_of(device: torch.device) -> str:
    """With the model of a GPU, which its draws and rounding depend on, and without its index, which they do not."""
    if device.type == "cuda" and torch.cuda.is_available():
        return f"cuda ({torch.cuda.get_device_name(device)})"
    return device.type


def settle_auto(chosen: torch.device) -> tuple[torch.device, str]:
    """The device that `"auto"` ends on, and the reason if that leaves a GPU unused.

    It warns only of what the user can mend, and before the work instead of hours later.
    """
    if chosen.type == "cuda":
        if not (failure := _failure_on(chosen)):
            return chosen, ""
        reason, cure = f"torch failed on {chosen}: {failure}", "Free that GPU, or install a torch that supports it"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in _HIDDEN or not _has_nvidia_gpu():
        return chosen, "Apple's GPU has no float64, so it is not used" * torch.backends.mps.is_available()
    elif torch.backends.cuda.is_built():
        reason, cure = "torch cannot reach this machine's GPU", "Check the driver's version and CUDA_VISIBLE_DEVICES"
    else:
        reason, cure = f"torch {torch.__version__} was built without CUDA", "Install a build with CUDA to use the GPU"
    warnings.warn(f"This run falls back to the CPU, since {reason}. {cure}, or set device='cpu'.", stacklevel=2)
    return torch.device("cpu"), reason


def _failure_on(device: torch.device) -> str:
    """Torch calls a GPU available even if it has no kernels for it, or if another job has filled it."""
    try:
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:
        return str(error).partition("\n")[0].partition(". ")[0]
    return ""


@cache
def _has_nvidia_gpu() -> bool:
    """Asked of the driver's own tool, since a torch without CUDA cannot tell."""
    if (tool := shutil.which("nvidia-smi")) is not None:
        with suppress(OSError, subprocess.TimeoutExpired):
            listed = subprocess.run([tool, "-L"], capture_output=True, timeout=_SECONDS_TO_LIST, check=False)
            return listed.stdout.startswith(b"GPU ")
    return False


def move_to(placements: list[Placement], now: Placement, unit: str) -> None:
    """Add to a job's `placements` that it goes on from `now`, with a warning if that is another device."""
    if placements and (before := placements[-1].device) != now.device:
        warnings.warn(
            f"This run was on {before} up to {unit} {now.start}, and resumes on {now.device}. To keep it repeatable, "
            "stop it now and resume it on the same kind of device.",
            stacklevel=2,
        )
    if not placements or placements[-1][1:] != now[1:]:
        placements.append(now)


def changes_of_device(placements: Sequence[Placement]) -> list[str]:
    """A caution if the work was done on more than one kind of device."""
    devices = [device for device, _ in itertools.groupby(each.device for each in placements)]
    if len(devices) < 2:
        return []
    return [
        f"This run was resumed on another device: it ran on {', then on '.join(devices)}. Devices draw different "
        "random numbers and round differently, so the result is as valid, but its seed will not repeat it."
    ]
