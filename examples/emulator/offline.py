"""A small Fourier neural operator, and its offline training on a model's output."""

import itertools

import torch
from torch import nn


class FourierNetwork(nn.Module):
    """A block of `layers`, applied `repeats` times. Each layer filters the block's input and all earlier activations.

    A filter multiplies the first `modes` waves by a smooth curve with `knots` complex weights, and the activation is
    the square. So it is the same at every site, and sites without readings learn from those with them. It keeps the
    mean of the field.
    """

    def __init__(self, modes=44, knots=12, layers=3, repeats=2):
        super().__init__()
        self.modes, self.repeats = modes, repeats
        self.weights = nn.ParameterList(torch.zeros(1 + each, knots, dtype=torch.cfloat) for each in range(layers))
        gaps = torch.linspace(0.5, knots - 1.5, modes) - torch.arange(knots).unsqueeze(-1)
        self.register_buffer("bumps", (-gaps.square() / 1.5).softmax(0).cfloat())

    def forward(self, u):
        def waves(field):
            return torch.fft.rfft(field)[..., 1 : self.modes + 1]

        def field(waves):
            return torch.fft.irfft(nn.functional.pad(waves, (1, 0)), u.shape[-1]) + u.mean(-1, keepdim=True)

        latest, layers = waves(u), [each @ self.bumps for each in self.weights]
        for _ in range(self.repeats):
            inputs = [latest]
            for layer, filters in enumerate(layers):
                inputs += [waves(field(latest).square())] if layer else []
                latest = sum(itertools.starmap(torch.mul, zip(filters, inputs, strict=True)), inputs[0])
        return field(latest)


def pretrained(teacher, pairs=512, noise=0.1, iterations=1500, **sizes):
    """A `FourierNetwork` fitted by least squares to one interval of the dynamics `teacher`, in its own climate.

    The states have noise with an sd of up to `noise`, since a filter will move members off the attractor too.
    """
    with torch.no_grad():
        states = torch.randn(pairs, 1, teacher.size)
        for _ in range(teacher.spin_up()):
            states = teacher(states)
    network = FourierNetwork(**sizes)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=iterations)
    for _ in range(iterations):
        given = states[torch.randint(pairs, (32,))] + noise * torch.rand(32, 1, 1) * torch.randn(32, 1, teacher.size)
        (network(given) - teacher(given)).square().mean().log().backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    return network.eval()


def adam(parameters, lr, lr_of_q):
    """Longer steps for Q, which must fall by orders of magnitude, than for the network's complex weights."""
    groups = [[each for each in parameters if each.is_complex() == kind] for kind in (True, False)]
    return torch.optim.Adam([{"params": groups[0]}, {"params": groups[1], "lr": lr_of_q}], lr)
