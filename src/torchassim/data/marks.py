"""Numbers such as -9999 that stand for a missing value in an array."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.data.blocks import row_blocks

_USUAL = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)
_HUGE = 1e19


def blank_marks(values: Tensor, missing: Sequence[float | str] | None, name: str) -> None:
    """Put NaN in place of each of `missing`. With None, nothing is changed, but a value like a mark is refused."""
    declared = [mark for mark in missing or () if not isinstance(mark, str)]
    if len(declared) < len(missing or ()):
        raise ValueError(f"`missing` must list numbers, not {missing}")
    found = set[float]()
    for rows in row_blocks(values.shape):
        block = values[rows]
        for mark in declared:
            block.masked_fill_(_is_near(block, mark), torch.nan)
        if missing is None:
            suspects = block[(block <= max(_USUAL)) | (block > _HUGE)]
            found.update(mark for mark in _USUAL if _is_near(suspects, mark).any())
            found.update(suspects[suspects.isfinite() & (suspects.abs() > _HUGE)].unique()[:10].tolist())
    if found:  # all are listed, since nothing is questioned once `missing` is set
        listed = [f"{mark:.8g}" for mark in sorted(found)[:10]]
        raise ValueError(
            f"{name} holds {listed[0]}, which looks like an undeclared mark for missing values. "
            f"Set `missing` to [{', '.join(listed)}] if it is one, or to [] if it is a real value."
        )


def _is_near(values: Tensor, mark: float) -> Tensor:
    """To within the rounding of single precision, in which a mark may have been stored."""
    return (values.double() - mark).abs() <= 1e-7 * abs(mark)
