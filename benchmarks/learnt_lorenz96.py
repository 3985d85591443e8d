"""Lorenz-96 learnt from scratch, from noisy readings of two sites in three, with the default settings of `train`.

    python benchmarks/learnt_lorenz96.py [--tendency quadratic|network] [--unscaled] [--epochs 10] [--seeds 1 2 3]

The set-up is that of Chen, Sanz-Alonso and Willett's auto-differentiable ensemble Kalman filter: 40 variables, R = I,
50 members, a taper, and 8 records of 300 cycles. Here `train` keeps the last 30% of each for validation and the test.
"""

import argparse
import time
import warnings

import torch
from torch import nn

import torchassim as ta

SIZE, INTERVAL, NOISE = 40, 0.05, 1.0
READ = [site for site in range(SIZE) if site % 3 != 2]


class Quadratic(nn.Module):
    """Any quadratic in the five values around a site: 21 coefficients, which start from zero."""

    def __init__(self):
        super().__init__()
        self.constant, self.linear, self.products = (nn.Parameter(torch.zeros(shape)) for shape in ((), (5, 1), (5, 5)))

    def forward(self, x):
        near = torch.stack([x.roll(shift, -1) for shift in range(-2, 3)]).flatten(1)
        return self.constant + (near * torch.addmm(self.linear, self.products.triu(), near)).sum(0).view_as(x)


class Scaled(nn.Module):
    """A `network` whose inputs and outputs are of order one, which is what Adam's steps of 0.01 suit."""

    def __init__(self, network, mean, sd, rate):
        super().__init__()
        self.network, self.mean, self.sd, self.rate = network, mean, sd, rate

    def forward(self, x):
        return self.rate * self.network((x - self.mean) / self.sd)


def learn(seed, tendency="quadratic", unscaled=False, **options):
    """The result of `train`. The model knows the readings and their error variance, and nothing of the truth."""
    world = ta.StateSpaceModel(
        ta.Lorenz96(SIZE, step=0.01), ta.Diagonal(NOISE), "climatology", None, ta.Selection(READ)
    )
    data = ta.simulate(world, 300, seed, replicates=8)

    # A zero tendency is persistence, so the variance of the state's changes is the model error to start from.
    seen = data.values[:200]
    change = float(seen.diff(dim=0).var()) - 2 * NOISE
    network = Quadratic() if tendency == "quadratic" else ta.LocalNetwork(radius=2, seed=seed)
    if not unscaled:
        network = Scaled(network, float(seen.mean()), float(seen.std()), change**0.5 / INTERVAL)
    model = ta.StateSpaceModel(
        dynamics=ta.Flow(network, INTERVAL),
        observation_error=ta.Diagonal(NOISE),
        initial={"mean": 0.0, "covariance": ta.Diagonal(25.0)},
        model_error=ta.Diagonal(ta.Trained(change)),
        operator=ta.Selection(READ),
        sites=ta.Ring(SIZE),
    )
    return ta.train(ta.Filter(model, 50, taper=ta.GaspariCohn(5)), data, seed=seed, progress=False, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tendency", choices=["quadratic", "network"], default="quadratic")
    parser.add_argument("--unscaled", action="store_true", help="leave the tendency in the state's own units")
    parser.add_argument("--epochs", type=int, default=argparse.SUPPRESS, help="in place of train's default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = vars(parser.parse_args())
    warnings.simplefilter("ignore")
    for seed in arguments.pop("seeds"):
        began, scores = time.process_time(), learn(seed, **arguments).summary["scores"]
        print(
            f"seed {seed}: one-step RMSE {scores['forecast_rmse']:.4f}, filter RMSE {scores['rmse']:.3f}, "
            f"{time.process_time() - began:.0f} s of CPU time",
            flush=True,
        )
