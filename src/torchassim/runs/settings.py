"""The checked settings of a run."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class RunSettings:
    """See `assimilate`. `reports` says whether any logger, callback or progress bar wants metrics."""

    seed: int
    batch: tuple[int, ...]
    burn_in: int
    scores: tuple[str, ...]
    dtype: torch.dtype
    forecast: int = 0
    checkpoint_every: int | None = None
    compile: bool = False
    reports: bool = False

    def describe(self) -> dict[str, str]:
        """The settings that a resumed run must share with the first."""
        return {
            "seed": str(self.seed),
            "replicates": str(self.batch),
            "dtype": str(self.dtype),
            "scoring of crps": str("crps" in self.scores),
        }


def choose_device(device: str | torch.device, local_rank: int = 0) -> torch.device:
    """`"auto"` is CUDA when present, else the CPU. It is never MPS, which has no float64.

    Unless one is named, the processes of a node take its GPUs in turn.
    """
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if not str(device).replace("cuda:", "").isdigit() and str(device) not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    chosen = torch.device(device)
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device is {device!r}, but torch sees {torch.cuda.device_count()} GPUs. Use 'cpu' or 'auto'.")
    if chosen.type == "cuda" and chosen.index is None:
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    return chosen
