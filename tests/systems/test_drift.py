import numpy as np
import pytest
import torch

import torchassim as ta


def test_drift_is_its_formula_on_a_plane_for_any_number_of_sites():
    for count in 7, 2001:
        rng = np.random.default_rng(count)
        places, x = rng.uniform(0, 10, (count, 2)), rng.normal(size=count)
        weights = np.exp(-np.square(places[:, None] - [1.0, -0.5] - places).sum(-1) / (2 * 1.5**2))
        upstream = weights @ x / weights.sum(1)
        drift = ta.Drift(ta.Plane(places), 0.9, 1.5, [1.0, -0.5], local=0.3)
        np.testing.assert_allclose(drift(torch.tensor(x)), 0.9 * upstream + 0.3 * (x - upstream), atol=1e-12)


def test_a_velocity_is_east_and_north_on_a_sphere_and_forwards_on_a_ring():
    sphere = ta.Sphere([179, -179, 179, 177], [0, 0, 2, 0])
    pulse = torch.eye(4).double()[0]
    assert ta.Drift(sphere, 1, 20, [222, 0])(pulse)[1] == pytest.approx(1)
    assert ta.Drift(sphere, 1, 20, [0, 222])(pulse)[2] == pytest.approx(1)
    assert ta.Drift(ta.Ring(12), 1, 0.1, [1])(torch.eye(12).double()[11]).argmax() == 0


def test_drift_refuses_sites_and_velocities_that_do_not_suit():
    with pytest.raises(ValueError, match="coordinates"):
        ta.Drift(ta.Sites(3), 0.5, 1)
    with pytest.raises(ValueError, match="a list of 1, not 2"):
        ta.Drift(ta.Line(3), 0.5, 1, [1, 1])
