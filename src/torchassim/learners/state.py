"""A learner's state, with typed fields."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self, dataclass_transform, get_origin

from torch import Tensor


@dataclass_transform(kw_only_default=True)
class TypedState(dict[str, Tensor]):
    """Declare the fields as in a dataclass. It is still a flat dict of tensors, which is what a checkpoint holds.

    A field that is None has no entry. One that is a dict has the entries `field:key`.
    """

    bulky: ClassVar[frozenset[str]] = frozenset()
    """The fields that only the next cycle needs, and `values` and `summary` do not."""

    def __init_subclass__(cls) -> None:
        for name, kind in vars(cls).get("__annotations__", {}).items():
            setattr(cls, name, property(partial(_entries if get_origin(kind) is dict else _entry, name)))

    def __init__(self, entries: Mapping[str, Tensor] = {}, /, **fields: Any) -> None:
        super().__init__(entries)
        for name, value in fields.items():
            if isinstance(value, dict):
                self.update({f"{name}:{key}": each for key, each in value.items()})
            elif value is None:
                self.pop(name, None)
            else:
                self[name] = value

    @classmethod
    def of(cls, entries: Mapping[str, Tensor], /, **fields: Any) -> Self:
        """From a dict, or the state of a base class, and any further fields."""
        return cls(entries, **fields)

    def replace(self, **fields: Any) -> Self:
        """A copy with these fields changed."""
        return self.of(self, **fields)

    def slim(self) -> Self:
        """A copy without the `bulky` fields."""
        return self.of({key: each for key, each in self.items() if key.partition(":")[0] not in self.bulky})

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())  # which torch.load takes as plain data


def _entry(name: str, state: TypedState) -> Tensor | None:
    return state.get(name)


def _entries(name: str, state: TypedState) -> dict[str, Tensor]:
    return {key.removeprefix(f"{name}:"): each for key, each in state.items() if key.startswith(f"{name}:")}
