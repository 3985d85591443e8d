import numpy as np
import pytest
import torch
from support import random
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchassim as ta
from torchassim.numerics.eigen import eigh, eigvalsh

REFUSED_BY_CUDA = 23_000


class Batches(TorchDispatchMode):
    """Notes how many matrices each eigendecomposition is sent."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if "eig" in operation.name():
            self.sizes.append(args[0].shape[:-2].numel())
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("wrap", [lambda function: function, torch.func.vmap], ids=["plain", "vmap"])
def test_a_large_batch_goes_in_parts(wrap):
    factors = random().normal((10, 2, 1500, 2, 2))
    matrices = factors @ factors.mT
    with Batches() as batches:
        (values, vectors), alone = wrap(eigh)(matrices), wrap(eigvalsh)(matrices)
    assert sum(batches.sizes) == 2 * 30_000
    assert max(batches.sizes) < REFUSED_BY_CUDA
    assert_close(vectors * values.unsqueeze(-2) @ vectors.mT, matrices)
    for found in values, alone:
        np.testing.assert_allclose(found, np.linalg.eigvalsh(matrices), atol=1e-13)


def test_letkf_with_precise_readings_of_many_variables_sends_its_domains_in_parts():
    initial = {"mean": 0, "covariance": ta.Diagonal(1)}
    model = ta.StateSpaceModel(ta.AR1(1.0), ta.Diagonal(1e-8), initial, sites=ta.Line(30_000))
    enkf, y = ta.Filter(model, 3, ta.LETKF(), ta.GaspariCohn(0.4)), random().normal((30_000,))
    with Batches() as batches:
        state, _ = enkf(enkf.initialize(), y)
    assert sum(batches.sizes) > REFUSED_BY_CUDA > max(batches.sizes)
    assert (state.members - y).abs().median() < 2e-4
