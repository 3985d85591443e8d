"""Random draws that are a pure function of a seed, a cycle and a purpose."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import lru_cache

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim._runtime.sharding import Share, behind_new_axis, current_share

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
    TWINS = 8
    PATHS = 9


class Random:
    """A private source of draws, with the dtype and device of `like`.

    Two sources built from the same arguments give the same draws. A run's whole random state is therefore
    its seed and its cycle index, and a past cycle can be replayed without storing its noise. Along `shared_axis`,
    normal and uniform draws are repeated: common random numbers, for runs that are to be compared.

    A process that computes a share of an axis gets its share of the draws that one process would make for the whole.
    """

    _runs: Tensor | None = None

    def __init__(
        self, seed: int, cycle: int = 0, stream: Stream = Stream.CYCLE, *, like: Tensor, shared_axis: int | None = None
    ) -> None:
        self.seed = _scramble(cycle * _STREAMS + stream, _round_keys(seed))
        self.stream = stream
        self.shared_axis = shared_axis
        self._copied_in: Share | None = None
        self.dtype = like.dtype
        self.device = like.device
        self._made: torch.Generator | None = None

    @property
    def _generator(self) -> torch.Generator | None:
        if self._made is None and self.device.type != "meta":
            self._made = torch.Generator(self.device).manual_seed(self.seed)
        return self._made

    behind_new_axis = staticmethod(behind_new_axis)

    def _share(self, shape: Sequence[int] | None = None) -> Share | None:
        """The share of which the draws, or those of this `shape`, are a part."""
        share = current_share() or self._copied_in
        if share is None or self.stream == Stream.SETUP or share.axis == self.shared_axis:
            return None
        return share if shape is None or (len(shape) > share.axis and shape[share.axis] == share.length) else None

    def of_runs(self, runs: Tensor | None) -> "Random":
        """For the `runs` of a mask along the first axis alone, the normal and uniform draws that they get among all."""
        self._runs = runs
        return self

    def _draw(self, sampler: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        if self._runs is not None and len(shape) > 1 and shape[0] == self._runs.sum():
            return self._draw_all(sampler, (len(self._runs), *shape[1:]), dtype)[self._runs]
        return self._draw_all(sampler, shape, dtype)

    def _draw_all(self, sampler: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        share = self._share(shape)
        if share is None and self.shared_axis is None:
            return sampler(shape, generator=self._generator, dtype=dtype, device=self.device)
        drawn = list(shape)
        if self.shared_axis is not None and len(shape) > self.shared_axis + 1:
            drawn[self.shared_axis] = 1
        if share is not None:
            drawn[share.axis] = share.total
        draws = sampler(drawn, generator=self._generator, dtype=dtype, device=self.device)
        return draws if share is None else share.take(draws)

    def normal(self, shape: Sequence[int]) -> Tensor:
        """Standard normal draws.

        They are made in single precision and widened: that is five times cheaper, and sampling error
        dwarfs the rounding.
        """
        draws = self._draw(torch.randn, shape, torch.float32).to(self.dtype)
        return draws if self.shared_axis is None else draws.expand(*shape)

    def narrow_normal(self, shape: Sequence[int]) -> Tensor:
        """The draws of `normal` before they are widened, which a compiled graph does for less."""
        draws = self._draw(torch.randn, shape, torch.float32)
        return draws if self.shared_axis is None else draws.expand(*shape)

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Uniform draws on the open interval (0, 1)."""
        return self._draw(torch.rand, shape, self.dtype).clamp_min(torch.finfo(self.dtype).eps / 4).expand(shape)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma draws of unit rate, one for each element of `concentration`."""
        if (share := self._share(concentration.shape)) is None:
            return torch._standard_gamma(concentration, self._generator)
        # Rejection sampling makes each draw depend on the concentrations before it, the other processes' too.
        whole = share.gather(concentration, "a gamma draw").slice_scatter(
            concentration, share.axis, share.start, share.start + share.length
        )
        return share.take(torch._standard_gamma(whole, self._generator))

    def copy(self) -> "Random":
        """A source whose next draws are the same as this one's, even in a backward pass, after its share is over."""
        twin = copy.copy(self)
        twin._copied_in = self._share()
        if self._generator is not None:
            twin._made = self._generator.clone_state()
        return twin

    def branch(self, key: int) -> "Random":
        """An independent source for each `key`, which leaves this one's next draws as they were."""
        twin = self.copy()
        if (generator := twin._generator) is not None:
            place = int(torch.randint(_WORD, (), generator=generator, device=self.device))
            generator.manual_seed(_scramble(place, _round_keys(key)))
        return twin

    @contextmanager
    def as_global(self) -> Iterator[None]:
        """Seed torch's global generators from here, for code that takes none, and put them back afterwards."""
        devices = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=devices):
            torch.default_generator.manual_seed(seed := self.integer())
            for device in devices:
                torch.cuda.default_generators[device.index or 0].manual_seed(seed)
            yield

    def integer(self) -> int:
        """A fresh seed, for code that cannot take a generator. No two shares get the same."""
        self.seed, share = _scramble(self.seed, _round_keys(0)), self._share()
        return self.seed if share is None else _scramble(self.seed, _round_keys(share.start + 1))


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
