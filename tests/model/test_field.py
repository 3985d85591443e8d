"""Fields that wrap round, against NumPy, SciPy and their own symmetry."""

import numpy as np
import pytest
import torch
import xarray as xr
from click.testing import CliRunner
from scipy.ndimage import map_coordinates
from support import random, run
from torch.testing import assert_close

import torchassim as ta
from torchassim.analysis.localization.domains import find_domains
from torchassim.cli.main import main
from torchassim.numerics.circulant import StationaryMatrix
from torchassim.results.maps import map_rows

FIELDS = {
    "ring": {"shape": (9,), "periodic": (True,), "spacing": (0.5,)},
    "torus": {"shape": (6, 5), "periodic": (True, True), "spacing": (1.0, 2.0)},
    "channel": {"shape": (4, 7), "periodic": (False, True), "spacing": (1.5, 1.0)},
    "box": {"shape": (3, 4, 2), "periodic": (True, False, True), "spacing": (1.0, 1.0, 3.0)},
}


def expected_distances(first, second, shape, periodic, spacing, distance="chord"):
    """By the nearest image, or by points on circles."""
    squares = 0
    for a, b, length, wraps in zip(first.T, second.T, np.multiply(shape, spacing), periodic, strict=True):
        gap = a[:, None] - b
        if wraps and distance == "arc":
            gap = np.abs(gap[..., None] + length * np.arange(-4, 5)).min(-1)
        elif wraps:
            gap = np.abs(np.exp(2j * np.pi * gap / length) - 1) * length / (2 * np.pi)
        squares = squares + gap**2
    return np.sqrt(squares)


def cells(shape, spacing, **_):
    return np.indices(shape).reshape(len(shape), -1).T * spacing


@pytest.mark.parametrize("distance", ["arc", "chord"])
@pytest.mark.parametrize("kind", FIELDS)
def test_distances_and_neighbours_wrap(kind, distance):
    grid = FIELDS[kind]
    field, points = ta.Field(**grid, channels=2, distance=distance), np.tile(cells(**grid), (2, 1))
    places = np.random.default_rng(0).uniform(-2, 9, (30, len(grid["shape"])))
    expected = expected_distances(points, places, **grid, distance=distance)
    assert_close(field.distances(field.at(places)).numpy(), expected)

    domains = find_domains(field, field.at(places), 2, 2.2)
    assert domains.sites.flatten()[domains.place].tolist() == list(range(field.size))
    for sites, neighbours, gaps in zip(domains.sites, domains.neighbours, domains.distances, strict=True):
        assert set(np.flatnonzero(expected[sites].mean(0) < 2.2)) <= set(neighbours[gaps < 2.2].tolist())
        assert sites[2:].tolist() == (sites[:2] + field.size // 2).tolist()  # both channels of the same cells


def test_tensors_and_states():
    field, tensor = ta.Field((4, 3), ["u", "v"]), torch.arange(5 * 24.0).reshape(5, 2, 4, 3)
    state = field.from_tensor(tensor)
    assert torch.equal(field.to_tensor(state), tensor)
    assert torch.equal(field.to_grid(state, "v"), tensor[:, 1])
    assert field.coordinates[int(tensor[0, 1, 2, 1])].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ta.Field((2, 3, 4, 5)), "Leave the channels out"),
        (lambda: ta.Field((4, 0)), "each length in shape"),
        (lambda: ta.Field((4, 4), periodic=[True]), "one for each of the 2 axes"),
        (lambda: ta.Field(4, periodic="no"), "periodic"),
        (lambda: ta.Field(4, channels=["u", "u"]), "different names"),
        (lambda: ta.Field((4, 3)).from_tensor(torch.zeros(5, 4, 3)), "single channel has its axis"),
        (lambda: ta.Field(4).subset([0, 1]).to_tensor(torch.zeros(2)), "whole one"),
        (lambda: ta.Field((4, 4)).at([1, 2]), r"\(sites, 2\)"),
        (lambda: ta.Field((4, 4)).distances(ta.Plane([[0, 0]])), r"field.at\(points\)"),
        (lambda: ta.Banded([1, 0.2]).on(ta.Field((4, 4))), "Use a kernel"),
        (lambda: ta.Interpolation(ta.Plane([[9, 9]])).on(ta.Field((4, 4), periodic=[True, False])), "outside the grid"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("side", [8, 48])  # formed, and by FFT
@pytest.mark.parametrize("kernel", [ta.Exponential, lambda *numbers: ta.Matern(*numbers, 2.5)])
def test_a_wide_kernel_is_valid_on_chords_and_refused_on_arcs(kernel, side):
    def model(distance):
        field = ta.Field((side, side), periodic=True, distance=distance)
        return ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(1), "climatology", kernel(1, side), sites=field)

    assert model("chord").model_error().is_valid()
    with pytest.raises(ValueError, match="distance='chord'"):
        model("arc")


@pytest.mark.parametrize(
    ("shape", "periodic", "distance"),
    [((36, 30), (True, True), "chord"), ((36, 30), (False, True), "arc"), ((11, 1, 95), (True, True, False), "chord")],
)
def test_draws_by_fft_have_the_kernel_across_the_seam(shape, periodic, distance):
    grid = {"shape": shape, "periodic": periodic, "spacing": (1.0, 0.8, 1.2)[: len(shape)]}
    field, points = ta.Field(**grid, channels=2, distance=distance), cells(**grid)
    matrix, ends = ta.Exponential(2, 1.5).on(field)(), [0, len(points) - 1]
    expected = 2 * np.exp(-expected_distances(points[ends], points, **grid, distance=distance) / 1.5)
    expected = torch.tensor(np.hstack([expected, 0 * expected]))
    assert isinstance(matrix, StationaryMatrix)
    assert_close(matrix.rows(torch.tensor(ends)), expected)
    assert_close(matrix.times(torch.eye(1, field.size).double())[0], expected[0])
    draws = matrix.draw((1000, field.size), random())
    errors = (draws[:, ends].T @ draws / 1000 - expected) / ((4 + expected**2) / 1000).sqrt()
    assert errors.abs().max() < 5


def test_bands_wrap_on_a_periodic_line():
    assert ta.Banded([1, 0.25]).on(ta.Field(5, periodic=True))().dense()[0].tolist() == [1, 0.25, 0, 0, 0.25]


@pytest.mark.parametrize("kind", FIELDS)
def test_interpolation_wraps_as_scipy_does(kind):
    grid, generator = FIELDS[kind], np.random.default_rng(1)
    field, values = ta.Field(**grid, channels=["u", "v"]), generator.normal(size=(2, *grid["shape"]))
    limits = [(-n, 2 * n) if wraps else (0, n - 1) for n, wraps in zip(grid["shape"], grid["periodic"], strict=True)]
    places = np.stack([generator.uniform(*each, 40) for each in limits], -1)
    points = places * grid["spacing"]
    operator = ta.Interpolation(ta.Line(points[:, 0]) if kind == "ring" else ta.Plane(points), "v").on(field)
    expected = map_coordinates(values[1], places.T, order=1, mode="grid-wrap")
    assert_close(operator(field.from_tensor(torch.tensor(values))).numpy(), expected)
    assert_close(
        operator.sites.distances(field).numpy()[:, : field.size // 2], expected_distances(points, cells(**grid), **grid)
    )


def test_letkf_does_not_see_the_seam():
    field, shift = ta.Field((8, 6), 2, periodic=True), {"shifts": (3, 2), "dims": (-2, -1)}
    model = ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(0.5), {"mean": 0, "covariance": ta.Diagonal(1)}, sites=field)
    enkf, y = ta.Filter(model, 6, ta.LETKF(), ta.GaspariCohn(1.2)), random(1).normal((field.size,))

    def rolled(state):
        return field.from_tensor(field.to_tensor(state).roll(**shift))

    state = enkf.initialize()
    moved = enkf(state._replace(members=rolled(state.members)), rolled(y))[0]
    assert_close(moved.members, rolled(enkf(state, y)[0].members))


@pytest.mark.slow
def test_the_local_likelihood_finds_q_on_a_torus():
    field = ta.Field((12, 12), periodic=True)
    model = ta.StateSpaceModel(
        ta.AR1(0.5), ta.Diagonal(0.2), ta.Climatology(10), ta.Exponential(ta.LogNormal(2, 1), 1), sites=field
    )
    data = ta.simulate(model, 8, truth={"model_error.variance": 0.7})
    enkf = ta.Filter(model, 20, ta.LETKF(), ta.GaspariCohn(2), learners=[ta.Laplace()])
    found = enkf.summary(run(enkf, data.values)[0])["model_error.variance"]
    values = torch.linspace(0.4, 1.2, 9, dtype=torch.float64)
    plain = ta.StateSpaceModel(ta.AR1(0.5), ta.Diagonal(0.2), "stationary", ta.Exponential(1, 1), sites=field)
    exact = [run(ta.KalmanFilter(plain.given({"model_error.variance": q})), data.values)[1].sum() for q in values]
    assert abs(found[0] - torch.stack(exact).softmax(0) @ values) < 3 * found[1] < 0.2


def test_a_config_reads_a_transposed_file_and_gives_maps(in_tmp_path):
    field, values = ta.Field((6, 4), ["u", "v"], True), np.random.default_rng(0).normal(size=(3, 4, 6))
    axes = {"time": [1, 2, 3], "y": np.arange(4.0), "x": np.arange(6.0)}
    xr.Dataset({name: (tuple(axes), sign * values) for name, sign in (("u", 1), ("v", -1))}, axes).to_netcdf("uv.nc")
    (in_tmp_path / "torus.yaml").write_text(
        """
        data: {observations: uv.nc, variables: [u, v]}
        model:
          dynamics:
            type: Emulator
            network: {type: torch.nn.Conv2d, in_channels: 4, out_channels: 2, kernel_size: 1}
            field: {type: Field, shape: [6, 4], channels: [u, v], periodic: true}
            history: 2
          model_error: {type: Diagonal, variance: 1}
          observation_error: {type: Diagonal, variance: 1.0e-6}
          initial: {mean: 0, covariance: {type: Exponential, variance: 1, length: 2}}
        filter: {members: 30, analysis: {type: LETKF}, taper: {type: GaspariCohn, half_width: 0.7}}
        """
    )
    done = CliRunner().invoke(main, ["run", "torus.yaml", "--out", "out"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    results = ta.Result.load("out").to_xarray()
    assert results["mean.v"].shape == (3, *field.shape)
    assert np.abs(results["mean.v"].transpose("time", "y", "x").values + values).max() < 0.01
    assert len(map_rows(results)) == 2


def test_a_drift_carries_a_pattern_round_a_periodic_axis():
    field, pattern = ta.Field((40, 3), periodic=(True, False)), torch.zeros(1, 40, 3, dtype=torch.float64)
    pattern[0, 39, 1] = 1
    moved = ta.Drift(field, 1.0, width=0.1, velocity=[1.0, 1.0])(field.from_tensor(pattern))
    torch.testing.assert_close(field.to_tensor(moved), pattern.roll((1, 1), (1, 2)))
