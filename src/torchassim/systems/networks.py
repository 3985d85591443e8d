"""A small network for closures."""

import itertools

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import require_count, require_positive
from torchassim._runtime.random import Random, Stream


class LocalNetwork(nn.Module):
    """The same perceptron at every site, which sees the values within `radius` places of it, round a ring.

    It starts as the constant `start`, so a hybrid model starts as its physics.

    Args:
        width: The size of each hidden layer.
        depth: The number of hidden layers.
        radius: 0 is a function of the site's own value.
        scale: The typical size of the inputs, which are divided by it.
        start: The first output.
        seed: For the first weights.
    """

    def __init__(
        self, width: int = 16, depth: int = 1, radius: int = 0, scale: float = 1.0, start: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__()
        self.radius, self.scale = require_count("radius", radius, minimum=0), require_positive("scale", scale)
        sizes = [2 * radius + 1, *[require_count("width", width)] * require_count("depth", depth)]
        random = Random(seed, stream=Stream.SETUP, like=torch.empty(0, dtype=torch.float64))
        weights = [random.normal((after, before)) / before**0.5 for before, after in itertools.pairwise(sizes)]
        biases = [random.normal((width,)) / 2 for _ in weights]
        self.weights = nn.ParameterList([*weights, weights[0].new_zeros(1, width)])
        self.biases = nn.ParameterList([*biases, biases[0].new_full((1,), start)])

    def forward(self, state: Tensor) -> Tensor:
        features = (
            torch.stack([state.roll(shift, -1) for shift in range(self.radius, -self.radius - 1, -1)], -1) / self.scale
        )
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            features = nn.functional.linear(nn.functional.silu(features) if layer else features, weight, bias)
        return features.squeeze(-1)
