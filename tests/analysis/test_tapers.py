import numpy as np
import pytest
import torch
from support import random, tensor

import torchassim as ta


def test_gaspari_cohn_matches_its_published_polynomials():
    r = np.linspace(0.01, 2.5, 200)
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    np.testing.assert_allclose(ta.GaspariCohn(3)(tensor(3 * r)), np.select([r <= 1, r < 2], [near, far]), atol=1e-12)


def test_wendland_values():
    assert ta.Wendland(2)(tensor([0, 2, 4, 9])).tolist() == [1, 3 / 16, 0, 0]


@pytest.mark.parametrize("kind", [ta.GaspariCohn, ta.Wendland])
def test_tapers_are_positive_definite_in_three_dimensions(kind):
    assert torch.linalg.eigvalsh(kind(0.3)(ta.Plane(random().uniform((60, 3))).distances()))[0] > 0
