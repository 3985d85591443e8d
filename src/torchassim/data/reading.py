"""The readers of observations and sites."""

from torchassim.data.tables import read_observations, read_sites

__all__ = ["read_observations", "read_sites"]
