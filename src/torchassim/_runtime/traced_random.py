"""`Random` for `torch.compile`. Its seed and cycle are tensors, so one graph serves every cycle."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchassim._runtime.random import Random, Stream


class TracedRandom(Random):
    """The generator's state passes from draw to draw as a tensor, which keeps each of them a pure operation."""

    def __init__(self, seed: Tensor, cycle: Tensor, stream: Stream, like: Tensor) -> None:
        super().__init__(0, stream=stream, like=like)
        self._state = _seeded(seed, cycle, int(stream), self.device)

    def _draw(self, sampler: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        draws: Tensor
        draws, self._state = _drawn(self._state, sampler is torch.rand, list(shape), dtype, self.device)
        return draws

    def gamma(self, concentration: Tensor) -> Tensor:
        draws: Tensor
        draws, self._state = _gamma(self._state, concentration)
        return draws

    def copy(self) -> "TracedRandom":
        return copy.copy(self)

    def branch(self, key: int) -> Random:
        raise NotImplementedError("`random.branch` cannot be compiled. Call this filter without torch.compile.")

    def integer(self) -> int:
        raise NotImplementedError("A seed for other code cannot be compiled. Call this filter without torch.compile.")


def _generator(state: Tensor, device: torch.device) -> torch.Generator:
    generator = torch.Generator(device)
    generator.set_state(state.clone())  # it must be the whole of its storage
    return generator


@torch.library.custom_op("torchassim::seeded", mutates_args=())
def _seeded(seed: Tensor, cycle: Tensor, stream: int, device: torch.device) -> Tensor:
    random = Random(int(seed), int(cycle), Stream(stream), like=cycle)
    return torch.Generator(device).manual_seed(random.seed).get_state()


@_seeded.register_fake
def _(seed: Tensor, cycle: Tensor, stream: int, device: torch.device) -> Tensor:
    return cycle.new_empty(_STATE_BYTES[device.type], dtype=torch.uint8)


@torch.library.custom_op("torchassim::drawn", mutates_args=())
def _drawn(
    state: Tensor, is_uniform: bool, shape: list[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    generator, sampler = _generator(state, device), torch.rand if is_uniform else torch.randn
    return sampler(shape, generator=generator, dtype=dtype, device=device), generator.get_state()


@_drawn.register_fake
def _(
    state: Tensor, is_uniform: bool, shape: list[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    return torch.empty(shape, dtype=dtype, device=device), torch.empty_like(state)


@torch.library.custom_op("torchassim::gamma", mutates_args=())
def _gamma(state: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
    generator = _generator(state, concentration.device)
    return torch._standard_gamma(concentration.contiguous(), generator), generator.get_state()


@_gamma.register_fake
def _(state: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
    return concentration.new_empty(concentration.shape), torch.empty_like(state)


_STATE_BYTES = {"cpu": len(torch.Generator().get_state()), "cuda": 16}  # a seed and an offset
