"""A module that holds users' modules, some of them in several places."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn


class Assembly(nn.Module):
    """It keeps complex tensors complex when it is converted, and names each part once, however many hold it.

    `Module.to(torch.float64)` drops imaginary parts. `torch.func.functional_call` leaves a part that has two names
    with the caller's tensors in place of its own.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def converted(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        super()._apply(converted, recurse)  # type: ignore[no-untyped-call]
        return self

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        yield from super().named_modules(memo if remove_duplicate else None, prefix)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        tensors, prefix = super().state_dict(*args, **kwargs), kwargs.get("prefix", "")
        repeats = tuple(alias for alias, _ in _aliases(self, prefix, {}))
        for key in [key for key in tensors if key.startswith(repeats)]:
            del tensors[key]
        return tensors

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for alias, first in _aliases(self, prefix, {}):
            own = {key.removeprefix(first): value for key, value in state_dict.items() if key.startswith(first)}
            state_dict.update({alias + key: value for key, value in own.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _aliases(module: nn.Module, prefix: str, seen: dict[nn.Module, str]) -> Iterator[tuple[str, str]]:
    """Each later path to a part, with the first."""
    for name, child in module._modules.items():
        path = f"{prefix}{name}."
        if child in seen:
            yield path, seen[child]
        elif child is not None:
            seen[child] = path
            yield from _aliases(child, path, seen)
