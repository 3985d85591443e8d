"""Users' arrays as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(values: Any) -> Tensor:
    """`values` as a tensor, with NaN wherever they are masked. Anything but a tensor is copied, in float64."""
    if isinstance(values, torch.masked.MaskedTensor):
        values = values.to_tensor(torch.nan)
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(_unmasked(values))
    if tensor.is_complex():
        raise TypeError("Expected real numbers, not complex ones. Split each in two.")
    return tensor


def _is_plain(values: Any) -> bool:
    """Whether it is nothing but Python numbers in lists."""
    return isinstance(values, int | float) or (isinstance(values, list | tuple) and all(map(_is_plain, values)))


def _unmasked(values: Any) -> np.ndarray[Any, Any]:
    if isinstance(values, list | tuple) and not _is_plain(values):
        return np.array([_unmasked(each) for each in values])  # NumPy would drop the masks of the rows
    if isinstance(values, list | tuple):
        return np.array(values, np.float64)
    if hasattr(values, "isna"):  # pandas has a missing value of its own
        return np.array(values.to_numpy(np.float64, na_value=np.nan))
    if type(values).__name__ == "NAType":
        return np.array(np.nan)
    array = np.ma.asanyarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
    return np.array(np.ma.filled(array.astype(np.complex128 if array.dtype.kind == "c" else np.float64), np.nan))
