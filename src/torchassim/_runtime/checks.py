"""Reading a caller's arguments, with errors that name the cause and the cure."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def require_positive(name: str, value: object) -> float:
    """Return `value` as a float, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a plain positive number, not {value!r}")
    return float(value)


def require_between(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float, if it is finite and from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high or math.isinf(value):
        raise ValueError(f"{name} must be a plain number from {low:.3g} to {high:.3g}, not {value!r}")
    return float(value)


def require_flag(name: str, value: object) -> bool:
    """Return `value` if it is True or False. The text "no" would count as true."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return value


def require_instance(name: str, value: object, kind: Any, example: str) -> None:
    """Refuse a `value` that is not of this `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be like {example}, not {value!r}")


def require_choice(name: str, value: str, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, or refuse it and suggest the nearest."""
    known = list(choices)
    if value not in known:
        raise ValueError(f"{value!r} is not a known {name}. {suggest(value, known)}")
    return value


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt `word`, or else lists them."""
    known = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(word).lower(), known, n=1):
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"Choose from: {abridge(known.values())}." if known else "There are none."


def abridge(names: Iterable[str], limit: int = 20) -> str:
    """Comma-separated `names`, cut short after `limit`."""
    listed = list(names)
    return ", ".join(listed[:limit]) + (f" and {len(listed) - limit} more" if len(listed) > limit else "")


def with_notes(error: BaseException) -> str:
    """The message of `error` and the notes that were added to it."""
    return " ".join([str(error), *getattr(error, "__notes__", ())])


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
