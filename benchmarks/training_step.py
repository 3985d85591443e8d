"""A step of `train` beside the same EnKF written plainly in eager torch, as Markdown rows.

Lorenz-96 has 40 variables, of which 27 are observed. There are 50 members, a taper, and 8 sequences with windows of 20
cycles, in float64. The forcing and a diagonal Q are trained. A step is forward, backward, clipping and Adam, and ours
includes Lightning. After each of our steps the plain filter takes the same one, from the same members, weights and
draws, so a busy machine slows both alike. Their losses and gradients must agree.
"""

import argparse
import math
import time
import warnings
from statistics import median, quantiles

import torch
from pytorch_lightning import Callback

import torchassim as ta
from torchassim._runtime.random import Random

SIZE, MEMBERS, SEQUENCES, WINDOW, INTERVAL, HALF_WIDTH = 40, 50, 8, 20, 0.05, 5
OBSERVED = torch.tensor([site for site in range(SIZE) if site % 3 != 2])
WARM_UP = 2


class PlainEnKF(torch.nn.Module):
    """Perturbed observations with R = I. As in `Stochastic`, Q enters the gain exactly and the noise is centred."""

    def __init__(self, taper):
        super().__init__()
        self.forcing = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.log_q = torch.nn.Parameter(torch.zeros(SIZE, dtype=torch.float64))
        self.taper, self.r = taper[OBSERVED], torch.eye(len(OBSERVED), dtype=torch.float64)

    def tendency(self, x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing

    def forecast(self, x):
        k1 = self.tendency(x)
        k2 = self.tendency(x + INTERVAL / 2 * k1)
        k3 = self.tendency(x + INTERVAL / 2 * k2)
        k4 = self.tendency(x + INTERVAL * k3)
        return x + INTERVAL / 6 * (k1 + 2 * (k2 + k3) + k4)

    def forward(self, x, readings, generators):
        """Minus the log-likelihood per reading."""
        q, total = self.log_q.exp(), 0
        sd, hq = q.sqrt(), q.diag()[OBSERVED]
        for y, generator in zip(readings.unsqueeze(-2), generators, strict=True):
            x = self.forecast(x)
            mean = x.mean(-2, keepdim=True)
            anomalies = x - mean
            hp = anomalies.index_select(-1, OBSERVED).mT @ anomalies * (self.taper / (MEMBERS - 1)) + hq
            factor = torch.linalg.cholesky(hp.index_select(-1, OBSERVED) + self.r)
            white = torch.linalg.solve_triangular(factor, (y - mean.index_select(-1, OBSERVED)).mT, upper=False)
            total = total + white.square().sum() / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum()
            x = x + sd * centred_noise(x.shape, generator)
            predicted = x.index_select(-1, OBSERVED)
            misfits = y + centred_noise(predicted.shape, generator) - predicted
            x = x + misfits @ torch.cholesky_solve(hp, factor)
        return total / readings.numel() + math.log(2 * math.pi) / 2


def centred_noise(shape, generator):
    """Drawn in float32 like ours, which is five times cheaper than in float64."""
    noise = torch.randn(shape, generator=generator, dtype=torch.float32).double()
    return noise - noise.mean(-2, keepdim=True)


class Race(Callback):
    """Notes the CPU seconds of each of our steps, and of the plain one after it."""

    def __init__(self, enkf, readings):
        self.weights = enkf.model.dynamics.trained_forcing.raw, enkf.model.model_error.trained_variance.raw
        self.plain, self.readings = PlainEnKF(enkf.cycle.taper.state_weights()), readings
        self.optimizer = torch.optim.Adam(self.plain.parameters(), lr=0.01)
        self.seconds, self.error = [], 0.0

    def on_train_batch_start(self, trainer, module, batch, index):
        for own, weight in zip(self.plain.parameters(), self.weights, strict=True):
            own.data.copy_(weight.data)
        self.start, self.began = module.state, time.process_time()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        ours = time.process_time() - self.began
        if index == 0:  # it also draws the first members, and compiles
            return
        cycles = range(index * WINDOW, (index + 1) * WINDOW)
        seeds = [Random(self.start.seed, cycle, like=self.readings).seed for cycle in cycles]
        began = time.process_time()
        self.optimizer.zero_grad()
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        loss = self.plain(self.start.members, self.readings[cycles.start : cycles.stop], generators)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.plain.parameters(), 1.0)
        self.optimizer.step()
        self.seconds.append((ours, time.process_time() - began))
        gradients = [(own.grad, weight.grad) for own, weight in zip(self.plain.parameters(), self.weights, strict=True)]
        for right, found in (loss.detach(), outputs["loss"]), *gradients:
            self.error = max(self.error, float((found - right).norm() / right.norm()))


def lorenz96(forcing, variance):
    dynamics, operator = ta.Lorenz96(SIZE, forcing, INTERVAL), ta.Selection(OBSERVED.tolist())
    errors = {"model_error": ta.Diagonal(variance), "observation_error": ta.Diagonal(1.0)}
    return ta.StateSpaceModel(dynamics, initial="climatology", operator=operator, **errors)


def race(steps, compile):
    world = lorenz96(8.0, 0.01)
    data, later = ta.simulate(world, WINDOW * (WARM_UP + steps), replicates=SEQUENCES), ta.simulate(world, 2, seed=1)
    enkf = ta.Filter(lorenz96(ta.Trained(7.0), ta.Trained([0.1] * SIZE)), MEMBERS, taper=ta.GaspariCohn(HALF_WIDTH))
    options = {"epochs": 1, "window": WINDOW, "burn_in": 0, "validation": later, "test": later, "device": "cpu"}
    ta.train(enkf, data, compile=compile, callbacks=[found := Race(enkf, data.values)], progress=False, **options)
    if not found.error < 1e-9:
        raise SystemExit(f"The two filters differ by {found.error:.1e}, so their times cannot be compared.")
    timed = found.seconds[WARM_UP - 1 :]
    ours, plain = (1000 * median(each) for each in zip(*timed, strict=True))
    low, ratio, high = quantiles([theirs / own for own, theirs in timed])
    print(
        f"| `train`, {'compiled' if compile else 'eager'} | {ours:.1f} | {plain:.1f} | {ratio:.2f} | "
        f"{low:.2f} to {high:.2f} | {'2' * compile} | {found.error:.0e} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="timed steps, whose median counts")
    steps = parser.parse_args().steps
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "Could not compile")
    torch.set_num_threads(1)
    print("| a training step | ms | plain torch, ms | times as fast | quartiles | target | relative difference |")
    print("| --- " * 7 + "|")
    for compile in False, True:
        race(steps, compile)
