import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import torchassim as ta

RANDOM = np.random.default_rng(0)


def observe(field, sites, **options):
    """The operator's reading of `field`, which is masked where it is NaN."""
    state = ta.read_observations(field.expand_dims(time=[1]), vertical_scale=1)
    return ta.Interpolation(sites, **options).on(state.sites)(state.values[0]).numpy()


def globe(lon, lat=(20.0, 0.0, -20.0)):
    return xr.DataArray(RANDOM.normal(size=(len(lat), len(lon))), {"lat": list(lat), "lon": lon}, ("lat", "lon"))


def test_it_agrees_with_scipy_on_uneven_descending_axes_with_levels():
    axes = {"depth": [0.0, 10, 50], "lat": [30.0, 12, 10, -5], "lon": [100.0, 101, 105]}
    field = xr.DataArray(RANDOM.normal(size=(3, 4, 3)), axes, list(axes))
    points = np.stack([RANDOM.uniform(min(each), max(each), 30) for each in axes.values()], -1)
    found = observe(field, ta.Sphere(points[:, 2], points[:, 1]), level=points[:, 0])
    np.testing.assert_allclose(found, RegularGridInterpolator(list(axes.values()), field.values)(points), atol=1e-12)
    with pytest.raises(ValueError, match="Give `level`"):
        observe(field, ta.Sphere([101], [0]))


def test_longitudes_wrap_only_if_they_go_round():
    whole = globe([0.0, 90, 180, 270])
    np.testing.assert_allclose(observe(whole, ta.Sphere([-30], [0])), whole[1, [0, 3]].values @ [2 / 3, 1 / 3])
    region = globe([0.0, 10, 340, 350])
    expected = [region[1, [0, 3]].mean(), region[1, 1]]
    np.testing.assert_allclose(observe(region, ta.Sphere([-5, 14], [0, 0])), expected)
    with pytest.raises(ValueError, match="outside the grid of value: far, north"):
        observe(region, ta.Sphere([180, 5, 5], [0, 0, 31], names=["far", "near", "north"]))


def test_masked_corners_are_left_out():
    field = globe([0.0, 10, 20, 30])
    field[:2, 1:3] = np.nan
    np.testing.assert_allclose(observe(field, ta.Sphere([8], [5])), field[:2, 0].values @ [0.25, 0.75])
    with pytest.raises(ValueError, match="among masked cells of value: inland"):
        observe(field, ta.Sphere([15], [10], names=["inland"]))


def test_stations_in_degrees_find_their_place_on_a_projected_grid():
    def angles(x, y):
        return 179 + 0.01 * x - 0.004 * y, 40 + 0.005 * x + 0.01 * y + 1e-6 * x**2

    x, y = np.meshgrid(np.arange(0.0, 200, 10), np.arange(0.0, 100, 10))
    lon, lat = angles(x, y)
    coordinates = {"x": ("x", x[0], {"units": "km"}), "y": ("y", y[:, 0], {"units": "km"})}
    coordinates |= {"lon": (("y", "x"), (lon + 180) % 360 - 180), "lat": (("y", "x"), lat)}
    field, points = xr.DataArray(x + 2 * y, coordinates, ("y", "x")), RANDOM.uniform(0, 90, (20, 2)) * [2, 1]
    stations = ta.Sphere(*angles(*points.T))
    # A cell is 0.002 radians wide, so the map departs from a bilinear one by about a thousandth of a cell.
    np.testing.assert_allclose(observe(field, stations), points @ [1, 2], atol=0.03)
    placed = ta.Interpolation(stations).on(ta.read_sites(field)).sites
    np.testing.assert_allclose(placed.coordinates, points, atol=0.01)
    with pytest.raises(ValueError, match="outside"):
        observe(field, ta.Sphere([-0.5], [-41]))


def test_plain_sites_serve_as_a_grid():
    state = torch.tensor([0.0, 1, 2, 7], dtype=torch.float64)
    on_ring = ta.Interpolation(ta.Line([0.25, 3.5])).on(ta.Ring(4))
    assert on_ring(state).tolist() == [0.25, 3.5]
    assert on_ring.sites.distances(ta.Ring(4))[1].tolist() == [0.5, 1.5, 1.5, 0.5]
    assert ta.Interpolation(ta.Plane([[0.5, 1]])).on(ta.Plane([[1, 2], [0, 0], [1, 0], [0, 2]]))(state) == 2.5
    with pytest.raises(ValueError, match="needs a state on a grid"):
        ta.Interpolation(ta.Plane([[0.5, 0.5]])).on(ta.Plane(RANDOM.uniform(size=(9, 2))))


def test_each_site_observes_its_own_variable():
    state = xr.Dataset({"heat": globe([0.0, 10]) * 0 + 1, "salt": globe([0.0, 10]) * 0 + 2}).expand_dims(time=[1])
    state = ta.read_observations(state, variables=["heat", "salt"])
    operator = ta.Interpolation(ta.Sphere([2, 2, 7], [1, 1, 1]), variable=["salt", "heat", "salt"]).on(state.sites)
    np.testing.assert_allclose(operator(state.values[0]), [2, 1, 2])
    assert operator.sites.variable_index.tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="Say which is observed with `variable`"):
        ta.Interpolation(ta.Sphere([2], [1])).on(state.sites)
    with pytest.raises(ValueError, match="no variable 'salt'"):
        observe(globe([0.0, 10]).rename("heat"), ta.Sphere([2, 2], [1, 1]), variable=["heat", "salt"])


@pytest.mark.parametrize(
    "build",
    [
        ta.KalmanFilter,
        lambda model: ta.Filter(model, 10, ta.Stochastic(), ta.GaspariCohn(1500)),
        lambda model: ta.Filter(model, 10, ta.LETKF(), ta.GaspariCohn(1500)),
    ],
)
def test_filters_agree_with_the_dense_operator(build):
    grid, stations = ta.read_sites(globe([0.0, 10, 20, 30])), ta.Sphere([3, 17, 29], [5, -12, 19])
    sparse = ta.Interpolation(stations)
    matrix = sparse.on(grid)(torch.eye(12, dtype=torch.float64)).T
    found = []
    for operator in sparse, ta.MatrixOperator(matrix, sites=stations):
        initial = {"mean": 0, "covariance": ta.Diagonal(1)}
        filter = build(
            ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(0.1), initial, ta.Exponential(1, 900), operator, grid)
        )
        state = filter.initialize()
        for y in [1.0, -1.0, 2.0], [0.5, np.nan, 1.0]:
            state, _ = filter(state, y)
        found.append(state.ensemble)
    torch.testing.assert_close(*found)


def ramp(nodes, name="x", **attrs):
    """A field whose value is its place along the one axis."""
    return xr.DataArray(np.arange(len(nodes), dtype=float), {name: (name, nodes, attrs)})


def listed(**coordinates):
    count = len(next(iter(coordinates.values()))[0])
    places = {name: ("station", *each) for name, each in coordinates.items()}
    return ta.read_sites(xr.DataArray(np.ones(count), places, "station"))


@pytest.mark.parametrize(("units", "x"), [("km", 1.5), ("Kilometres", 1.5), ("ft", 1500 / 0.3048), ("100 m", 15)])
def test_stations_are_placed_in_the_units_of_the_grid(units, x):
    field = ramp([0.0, 1000, 2000], units="m")
    grid, stations = ta.read_sites(field), listed(x=([x], {"units": units}))
    for sites in stations, stations.subset([0]), ta.read_sites(pd.DataFrame({"name": ["a"], f"x ({units})": [x]})):
        assert observe(field, sites) == pytest.approx([1.5])
        assert ta.Interpolation(sites).on(grid).sites.coordinates.item() == pytest.approx(1500)
        assert grid.distances(sites).flatten().tolist() == pytest.approx([1500, 500, 500])


def test_levels_are_converted_too():
    pressure, depth = ramp([1000.0, 500], "lev", units="hPa"), ramp([0.0, 10], "z", units="m", positive="down")
    assert observe(pressure, listed(lev=([75000.0], {"units": "Pa"}))) == pytest.approx([0.5])
    assert observe(depth, listed(z=([-200.0], {"units": "cm", "positive": "up"}))) == pytest.approx([0.2])
    assert observe(depth, listed(z=([0.0], {"units": "hPa"})), level=2) == pytest.approx([0.2])
    with pytest.raises(ValueError, match=r"'m'.*'hPa'"):
        observe(pressure, listed(z=([700.0], {"units": "m"})))


def test_units_that_cannot_be_converted_are_not_taken_for_equal():
    field = ramp([0.0, 1, 2], units="km")
    with pytest.raises(ValueError, match=r"'degrees'.*'km'"):
        observe(field, listed(x=([1.0], {"units": "degrees"})))
    with pytest.warns(UserWarning, match="'leagues'.*'km'"):
        observe(field, listed(x=([1.0], {"units": "leagues"})))


def test_the_axes_of_one_source_share_a_unit():
    table = pd.DataFrame({"name": ["a", "b"], "x (km)": [0, 3], "y (m)": [0, 4000]})
    for sites in ta.read_sites(table), listed(x=([0.0, 3], {"units": "km"}), y=([0.0, 4000], {"units": "m"})):
        assert sites.distances()[0, 1] == pytest.approx(5)
    radians = listed(lon=([np.pi / 2], {"units": "radian"}), lat=([np.pi / 4], {"units": "radian"}))
    assert torch.cat(radians.lon_lat()).tolist() == pytest.approx([90, 45])


@pytest.mark.parametrize(
    ("nodes", "x"), [([358.0, 359, 0], -0.5), ([358.0, 359, 0], 359.5), ([179.0, -180, -179], 180.5)]
)
def test_stations_on_a_rotated_grid_that_wraps(nodes, x):
    about = {"standard_name": "grid_longitude", "units": "degrees"}
    field = ramp(nodes, "rlon", **about)
    grid = ta.read_sites(field)
    for stations in ta.Line([x]), listed(rlon=([x], about)):
        assert observe(field, stations) == pytest.approx([1.5])
        assert grid.distances(ta.Interpolation(stations).on(grid).sites).flatten().tolist() == [1.5, 0.5, 0.5]
    assert observe(ramp([0.0, 90, 180, 270], "rlon", **about), ta.Line([-45.0])) == pytest.approx([1.5])
