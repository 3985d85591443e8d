"""Tabulating a function from a few of its values."""

import pytest
import torch
from support import run, tensor
from torch.testing import assert_close

import torchassim as ta
from torchassim.learners.grid.lattice import Lattice


def smooth(z):
    return -20 * (z[..., 0] + (z[..., 1] - z[..., 0]).exp()) + z[..., -1].sin()


@pytest.mark.parametrize("shape", [(15, 20), (13, 12, 14)])
@pytest.mark.parametrize(
    ("function", "reach", "interpolates"),
    [
        (smooth, 0.3, True),
        (smooth, 3, False),
        (lambda z: smooth(z) + z[..., 1].abs(), 0.3, False),
        (lambda z: smooth(z) + (0.2 - z[..., 0]).log(), 0.3, False),
    ],
    ids=["narrow", "wide", "kinked", "partly invalid"],
)
def test_only_a_smooth_function_is_interpolated(function, reach, interpolates, shape):
    upper, counts = tensor([[reach], [0.01]]).expand(-1, len(shape)), []
    lattice = Lattice(-upper, upper, shape)
    table = lattice.tabulate(lambda z: counts.append(z.shape[-2]) or function(z))
    assert_close(table[0], function(lattice.points())[0], atol=1e-6 * interpolates, rtol=0, equal_nan=True)
    assert (sum(counts) < table.shape[-1]) == interpolates


def test_interpolation_leaves_a_grids_posterior_as_it_was(monkeypatch):
    error = ta.Exponential(ta.InverseGamma(5, 5), ta.LogNormal(1, 0.5))
    model = ta.StateSpaceModel(ta.AR1(0.5), error, ta.Initial(0, ta.Diagonal(1)), sites=ta.Line(30))
    values, enkf = ta.simulate(model, 25).values, ta.Filter(model, 40, learners=[ta.Grid(draws=1)])
    fast = run(enkf, values)
    monkeypatch.setattr(Lattice, "tabulate", lambda self, function: function(self.points()))
    plain = run(enkf, values)
    assert not torch.equal(fast[1], plain[1])
    assert_close((enkf.summary(fast[0]), fast[1]), (enkf.summary(plain[0]), plain[1]), atol=1e-4, rtol=0)
