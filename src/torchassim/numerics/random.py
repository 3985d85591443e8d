"""Random draws that are a pure function of a seed, a cycle and a purpose."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchassim.numerics.checks import require_count

_WORD = 0xFFFFFFFF
_STREAMS = 16


class Stream(IntEnum):
    """Independent sources within a cycle, so that drawing more from one never shifts another."""

    CYCLE = 0
    LEARNERS = 1
    INITIAL = 2
    SCORES = 3
    TRUTH = 4
    SETUP = 5
    FORECAST = 6
    TRAINING = 7


class Random:
    """A private source of draws, with the dtype and device of `like`.

    Two sources built from the same arguments give the same draws. A run's whole random state is therefore
    its seed and its cycle index, and a past cycle can be replayed without storing its noise. Along `shared_axis`,
    normal and uniform draws are repeated: common random numbers, for runs that are to be compared.
    """

    def __init__(
        self, seed: int, cycle: int = 0, stream: Stream = Stream.CYCLE, *, like: Tensor, shared_axis: int | None = None
    ) -> None:
        self.seed = _scramble(cycle * _STREAMS + stream, _round_keys(seed))
        self.shared_axis = shared_axis
        self.dtype = like.dtype
        self.device = like.device

    @cached_property
    def _generator(self) -> torch.Generator | None:
        if self.device.type == "meta":
            return None
        return torch.Generator(self.device).manual_seed(self.seed)

    def _distinct(self, shape: Sequence[int]) -> Sequence[int]:
        if self.shared_axis is None or len(shape) <= self.shared_axis + 1:
            return shape
        return [1 if axis == self.shared_axis else size for axis, size in enumerate(shape)]

    def normal(self, shape: Sequence[int]) -> Tensor:
        """Standard normal draws.

        They are made in single precision and widened: that is five times cheaper, and sampling error
        dwarfs the rounding.
        """
        draws = torch.randn(self._distinct(shape), generator=self._generator, dtype=torch.float32, device=self.device)
        return draws.to(self.dtype) if self.shared_axis is None else draws.to(self.dtype).expand(*shape)

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Uniform draws on the open interval (0, 1)."""
        draws = torch.rand(self._distinct(shape), generator=self._generator, dtype=self.dtype, device=self.device)
        return draws.clamp_min(torch.finfo(self.dtype).eps / 4).expand(shape)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma draws of unit rate, one for each element of `concentration`."""
        return torch._standard_gamma(concentration, self._generator)

    def copy(self) -> "Random":
        """A source whose next draws are the same as this one's."""
        twin = copy.copy(self)
        if self._generator is not None:
            twin._generator = self._generator.clone_state()
        return twin

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's global generators from here, for code that takes none, and put them back afterwards."""
        devices = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=devices):
            torch.default_generator.manual_seed(self.integer())
            for device in devices:
                torch.cuda.default_generators[device.index or 0].manual_seed(self.seed)
            yield

    def integer(self) -> int:
        """A fresh seed, for code that cannot take a generator."""
        self.seed = _scramble(self.seed, _round_keys(0))
        return self.seed


@lru_cache(maxsize=64, typed=True)
def _round_keys(seed: int) -> tuple[int, ...]:
    digest = hashlib.sha256(str(require_count("seed", seed, minimum=0)).encode()).digest()
    return tuple(int.from_bytes(digest[start : start + 4], "little") for start in (0, 4, 8))


def _scramble(counter: int, keys: tuple[int, ...]) -> int:
    # CPU generators keep only 32 bits of a seed, so hashed seeds would collide within a long run.
    # Each step here is a bijection of 32-bit words: no two cycles of a run share their draws.
    word = counter & _WORD
    for key in keys:
        word = ((word ^ key) * 0x9E3779B1) & _WORD
        word ^= word >> 15
    return word
