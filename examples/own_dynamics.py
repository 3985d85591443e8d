"""Your own dynamics: a forced, damped pendulum, seen through a sensor whose noise is not known."""

import torch
from torch import nn

import torchassim as ta


class Pendulum(nn.Module):
    """The tendency of (angle, angular velocity)."""

    def forward(self, state, time):
        angle, velocity = state.unbind(-1)
        return torch.stack([velocity, torch.cos(0.7 * time) - angle.sin() - 0.5 * velocity], -1)


model = ta.StateSpaceModel(
    dynamics=ta.Flow(Pendulum(), interval=0.2, step=0.05, noise=[0, 0.01]),
    sites=ta.Sites(2, names=["angle", "velocity"]),
    operator=ta.Nonlinear(lambda state: state[..., :1].sin(), sites=1),
    observation_error=ta.Diagonal(ta.LogNormal(median=0.1, scale=1.5)),
    initial={"mean": 0, "covariance": ta.Diagonal(0.1)},
)
data = ta.simulate(model, cycles=300, seed=0, truth={"observation_error.variance": 0.02})
print(ta.assimilate(ta.Filter(model, members=50, learners=[ta.Grid()]), data, out="runs/pendulum"))
