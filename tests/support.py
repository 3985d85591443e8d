"""Models and loops that several test files share."""

from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import torchassim as ta
from torchassim._runtime.random import Random
from torchassim._runtime.trees import map_tensors

ROOT = Path(__file__).parent.parent
REAL_DATA = ROOT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(not REAL_DATA.is_dir(), reason="the real observations are not distributed")


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def random(seed=0):
    return Random(seed, like=tensor(0.0))


def positive_definite(size, seed=0, batch=()):
    root = random(seed).normal((*batch, size, size + 2))
    return root @ root.mT / size + 0.1 * torch.eye(size, dtype=torch.float64)


def transect(size=5, **changes):
    parts = {
        "dynamics": ta.Transect(size),
        "model_error": ta.Exponential(2.0, 1.5),
        "observation_error": ta.Diagonal(0.7),
        "initial": {"mean": 1.0, "covariance": ta.Diagonal(3.0)},
    }
    return ta.StateSpaceModel(**(parts | changes))


def with_gaps(values, fraction=0.25, seed=1):
    """Missing values at random, and a third cycle with none at all."""
    gappy = torch.where(random(seed).uniform(values.shape) < fraction, torch.nan, values)
    gappy[2] = torch.nan
    return gappy


def run(filter, values, seed=0, batch=None, start=None):
    """The last state and the total log-likelihood."""
    state = filter.initialize(seed, values.shape[1:-1] if batch is None else batch, start)
    total = 0
    for y in values:
        state, step = filter(state, y)
        total = total + step.log_likelihood
    return state, total


def exact_posterior(model, values, axes):
    """Each unknown's posterior mean and sd, from the Kalman likelihood on evenly spaced natural-scale `axes`."""
    mesh = dict(zip(axes, (g.flatten() for g in torch.meshgrid(*axes.values(), indexing="ij")), strict=True))
    _, log_likelihood = run(ta.KalmanFilter(model, mesh), values)
    weights = (log_likelihood + sum(model.unknowns[name].log_prob(mesh) for name in axes)).softmax(0)
    found = {}
    for name, points in mesh.items():
        assert weights[(points == points.min()) | (points == points.max())].sum() < 5e-3, "widen the axis"
        mean = weights @ points
        found[name] = float(mean), float((weights @ (points - mean).square()).sqrt())
    return found


def axis(low, high, points=41):
    return torch.linspace(low, high, points, dtype=torch.float64)


def assert_identical(first, second):
    """Two trees of tensors agree bit for bit."""
    map_tensors(lambda a, b: torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True), first, second)


class Crash(Callback):
    def __init__(self, cycle):
        self.cycle = cycle

    def on_train_batch_end(self, trainer, module, *args):
        if module.cycle >= self.cycle:
            raise ZeroDivisionError
