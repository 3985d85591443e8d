"""Observing a gridded state between its grid points."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchassim._runtime.checks import abridge, as_tensor, require_instance
from torchassim.model.geometry.axes import Axis, converted, expressed
from torchassim.model.geometry.field import Field
from torchassim.model.geometry.layout import Array, Coordinate, Layout, Variable, require_same_units
from torchassim.model.geometry.sites import Ring, Sites, Sphere, spelt_as
from torchassim.model.observation.operators import Operator, Tangent
from torchassim.model.parameters.binding import shallow_copy

_NEWTON_STEPS = 8
_EDGE = 0.5 + 1e-6  # a node stands for the cell around it, which reaches half way to the next


class Interpolation(Operator):
    """Observe a gridded state at `sites`: h(x)_j = sum_k w_jk x_k over the corners k of the cell around site j.

    The weights are linear along each axis. Longitudes that go round the globe wrap, as do a `Ring` and the periodic
    axes of a `Field`. Masked corners are left out and the other weights scaled to sum to 1. Up to half a cell beyond
    the edge, the edge's value holds. Positions are converted to the grid's units where both state theirs. It stores at
    most eight weights for each site.

    Args:
        sites: Where the observations are.
        variable: Which of the state's variables they observe: one name, or one for each site. By default, the
            names in their own file.
        level: Their depth or height in the units of the state's levels: one, or one for each site. By default,
            that in their own file.
    """

    index: Tensor
    weights: Tensor

    def __init__(
        self, sites: Sites, variable: str | Sequence[str] | None = None, level: float | Sequence[float] | None = None
    ) -> None:
        super().__init__()
        require_instance("sites", sites, Sites, "data.sites")
        self.sites, self._geometry = sites, (type(sites), sites.coordinates.numpy(force=True).copy())
        self._positions, self._axes = sites.positions(), dict(sites.axis_units)
        own = [] if sites.layout is None else [np.full(len(each.cells), each.name) for each in sites.layout.variables]
        self._variables = np.concatenate(own) if own else np.full(sites.size, "")
        if variable is not None:
            self._variables = _for_each("variable", np.array(variable, str), sites.size)
        if level is not None:
            self._positions["z"] = _for_each("level", as_tensor(level).double().numpy(force=True).copy(), sites.size)
            self._axes["z"] = Axis()

    def on(self, state_sites: Sites) -> Self:
        layout = state_sites.layout if state_sites.is_gridded else _as_grid(state_sites)
        assert layout is not None
        axes = state_sites.axis_units
        layout = expressed(layout, axes)
        positions = self._positions_on(layout, axes)
        periods = {"lon": 360, **dict(zip("xyz", state_sites.axis_periods, strict=False))}
        periods |= {"x": 360} if axes.get("x", Axis()).start is not None else {}
        corners = max(2 ** sum(size > 1 for size in variable.shape) for variable in layout.variables)
        index, weights = np.zeros((self.sites.size, corners), int), np.zeros((self.sites.size, corners))
        owner = np.zeros(self.sites.size, int)
        for name in (wanted := np.unique(self._variables).tolist()):
            if not name and len(layout.variables) > 1:
                names = abridge(variable.name for variable in layout.variables)
                raise ValueError(f"Interpolation: the state holds {names}. Say which is observed with `variable`.")
            (spelt,) = spelt_as([name], (each.name for each in layout.variables))
            variable, part = layout.counterpart(spelt, alone=len(wanted) == 1)
            rows = np.flatnonzero(self._variables == name)
            for observed, own in self.sites.layout or ():
                if name in self._variables[own]:
                    require_same_units(variable, observed)
            where = {role: values[rows] for role, values in positions.items()}
            sites, shares, inside = _stencil(variable, _brackets(layout, variable, where, periods), len(rows))
            self._refuse(rows[~inside], f"outside the grid of {variable.name}")
            self._refuse(rows[shares.sum(1) == 0], f"among masked cells of {variable.name}")
            owner[rows] = [each.name for each in layout.variables].index(variable.name)
            index[rows] = sites[:, :1] + part.start  # for the corners that it has fewer than another variable
            index[rows, : sites.shape[1]] = sites + part.start
            weights[rows, : sites.shape[1]] = shares / shares.sum(1, keepdims=True)

        placed, like = shallow_copy(self), state_sites.coordinates
        placed.register_buffer("index", torch.from_numpy(index).to(like.device))
        placed.register_buffer("weights", torch.from_numpy(weights).to(like))
        placed.sites = placed._among(state_sites, owner, positions)
        return placed

    def forward(self, state: Tensor) -> Tensor:
        return self.tangent(state).apply(state)

    def tangent(self, state: Tensor) -> Tangent:
        return Tangent(stencil=(self.index, self.weights))

    def _positions_on(self, layout: Layout, axes: Mapping[str, Axis]) -> dict[str, Array]:
        """The sites' positions as the grid counts them. A single level places nothing, so its unit does not matter."""
        levels = [layout.coordinates[each.roles["z"]] for each in layout.variables if "z" in each.roles]
        positions = dict(self._positions)
        for role in positions.keys() & axes.keys():
            if role != "z" or any(each.values.size > 1 and len(each.dims) == 1 for each in levels):
                positions[role] = converted(positions[role], self._axes.get(role, Axis()), axes[role], role)
        return positions

    def _among(self, state_sites: Sites, owner: Array, positions: dict[str, Array]) -> Sites:
        """The observations' sites in the state's geometry, so that tapers can measure between the two."""
        sites, (kind, own) = shallow_copy(state_sites), self._geometry
        sites.size, sites.names, sites.layout = self.sites.size, self.sites.names, self.sites.layout
        sites.variable_index = torch.from_numpy(owner).to(self.index) if np.ptp(owner) else None
        vars(sites)["_interpolated_variable"] = int(owner[0])  # for a taper, which needs it even if it is the only one
        sites.coordinates = (state_sites.coordinates[self.index] * self.weights.unsqueeze(-1)).sum(-2)
        # A mean of corners is off beside a mask, and wrong across the ends of a ring.
        if isinstance(state_sites, Ring):
            sites.coordinates[:, 0] = torch.tensor(positions["x"] % state_sites.circumference)
        elif isinstance(state_sites, Field):
            for column, (role, period) in enumerate(zip("xyz", state_sites.axis_periods, strict=False)):
                if state_sites.shape[column] > 1:
                    sites.coordinates[:, column] = torch.tensor(positions[role] % period if period else positions[role])
        elif not isinstance(state_sites, Sphere):
            for column, role in enumerate(role for role in "xy" if role in state_sites.positions()):
                if role in positions and np.isfinite(positions[role]).all():
                    sites.coordinates[:, column] = torch.tensor(positions[role])
        elif kind is Sphere:
            sites.coordinates[:, :3] = torch.tensor(own[:, :3])
        return sites

    def _refuse(self, rows: Array, where: str) -> None:
        if len(rows):
            names = abridge((str(row) if self.sites.names is None else self.sites.names[row] for row in rows), 8)
            raise ValueError(f"Interpolation: these sites lie {where}: {names}. Check their positions, or drop them.")


class _Bracket(NamedTuple):
    """Along one axis: the nodes on either side of each point, how far it is between them, and if it is on the grid."""

    before: Array
    after: Array
    fraction: Array
    inside: Array


def _stencil(variable: Variable, brackets: dict[str, _Bracket], count: int) -> tuple[Array, Array, Array]:
    """The variable's sites around each point, their weights, and whether the point is on the grid."""
    site_at = np.full(math.prod(variable.shape), -1)
    site_at[variable.cells] = np.arange(len(variable.cells))
    only = [(np.zeros(count, int), np.ones(count))]
    sides = [
        [(each.before, 1 - each.fraction), (each.after, each.fraction)] if (each := brackets.get(dim)) else only
        for dim in variable.dims
    ]
    corners = list(itertools.product(*sides))
    sites = np.stack([site_at[np.ravel_multi_index([i for i, _ in each], variable.shape)] for each in corners], 1)
    shares = np.stack([np.prod([share for _, share in each], 0) for each in corners], 1) * (sites >= 0)
    # A masked corner points at the heaviest one, so that no distant site is touched.
    sites = np.where(sites < 0, np.take_along_axis(sites, shares.argmax(1, keepdims=True), 1), sites)
    return sites, shares, np.all([np.ones(count, bool), *(each.inside for each in brackets.values())], 0)


def _brackets(
    layout: Layout, variable: Variable, where: dict[str, Array], periods: Mapping[str, float | None]
) -> dict[str, _Bracket]:
    """A bracket along each dimension that has more than one node."""
    axes, found = {role: layout.coordinates[name] for role, name in variable.roles.items()}, {}
    known = {role for role in axes if role in where and np.isfinite(where[role]).all()}
    long = [dim for dim, size in zip(variable.dims, variable.shape, strict=True) if size > 1]
    for role in sorted(known):
        if len(dims := axes[role].dims) == 1 and dims[0] in long:
            found[dims[0]] = _along(axes[role].values.astype(float), where[role], periods.get(role))
    dims = axes["lon"].dims if {"lon", "lat"} <= known and axes["lon"].dims == axes["lat"].dims else ()
    if len(dims) == 2 and set(dims) <= set(long) - set(found):
        found |= zip(dims, _curvilinear(axes["lon"].values, axes["lat"].values, where), strict=True)
    for dim in set(long) - set(found):
        needed = [role for role, axis in axes.items() if dim in axis.dims]
        cure = "Give `level`." if needed == ["z"] else f"They have: {abridge(where) or 'no coordinates'}."
        raise ValueError(f"Interpolation: the sites need {' or '.join(needed)} to be placed along {dim}. {cure}")
    return found


def _along(nodes: Array, points: Array, period: float | None) -> _Bracket:
    """For `nodes` in any order, perhaps on a circle that they may or may not go all the way round."""
    nodes, order = np.unique(nodes if period is None else nodes % period, return_index=True)
    if period is not None:
        gaps = np.diff(nodes, append=nodes[0] + period)
        first = (int(gaps.argmax()) + 1) % len(nodes)
        nodes, order = np.concatenate([nodes[first:], nodes[:first] + period]), np.roll(order, -first)
        start = nodes[0] - gaps.max() / 2
        if len(nodes) > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
            nodes, order, start = np.append(nodes, nodes[0] + period), np.append(order, order[0]), nodes[0]
        points = start + (points - start) % period
    if len(nodes) < 2:
        raise ValueError(f"Interpolation: every node along an axis of the grid is at {nodes[0]:g}")
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    fraction = (points - nodes[left]) / (nodes[left + 1] - nodes[left])
    return _Bracket(order[left], order[left + 1], fraction.clip(0, 1), np.abs(fraction - 0.5) <= 0.5 + _EDGE)


def _curvilinear(lon: Array, lat: Array, where: dict[str, Array]) -> list[_Bracket]:
    """Invert the bilinear map from grid indices to the sphere by Gauss-Newton, from the nearest node."""
    from scipy.spatial import KDTree

    def directions(east: Array, north: Array) -> Array:
        east, north = np.deg2rad(east, dtype=float), np.deg2rad(north, dtype=float)
        unit: Array = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
        return np.nan_to_num(unit)

    nodes, points, last = directions(lon, lat), directions(where["lon"], where["lat"]), np.array(lon.shape) - 1
    nearest = KDTree(nodes.reshape(-1, 3)).query(points)[1]
    place = np.stack(np.unravel_index(nearest, lon.shape), -1).astype(float)
    for _ in range(_NEWTON_STEPS):
        corner = np.floor(place).clip(0, last - 1).astype(int)
        (i, j), (s, t) = corner.T, (place - corner).T[..., None]
        down, across = nodes[i + 1, j] - nodes[i, j], nodes[i, j + 1] - nodes[i, j]
        twist = nodes[i + 1, j + 1] - nodes[i + 1, j] - across
        miss = points - (nodes[i, j] + s * down + t * across + s * t * twist)
        jacobian = np.stack([down + t * twist, across + s * twist], -1)
        place = (place + (np.linalg.pinv(jacobian) @ miss[..., None])[..., 0]).clip(-1, last + 1)
    near = np.linalg.norm(miss, axis=-1) <= np.linalg.norm(jacobian, axis=(-2, -1))  # not on the far side of the globe
    inside = near & ((place >= -_EDGE) & (place <= last + _EDGE)).all(-1)
    corner = np.floor(place).clip(0, last - 1).astype(int)
    return [_Bracket(low, low + 1, (at - low).clip(0, 1), inside) for low, at in zip(corner.T, place.T, strict=True)]


def _as_grid(sites: Sites) -> Layout:
    """The grid whose nodes `sites` are, for sites that came without one."""
    positions = {role: values.round(9) for role, values in sites.positions().items()}
    axes = {role: np.unique(values, return_inverse=True) for role, values in positions.items()}
    shape = tuple(len(nodes) for nodes, _ in axes.values())
    cells = np.ravel_multi_index([index for _, index in axes.values()], shape) if axes else np.zeros(0, int)
    if len(np.unique(cells)) < sites.size or math.prod(shape) > 2 * sites.size:
        raise ValueError(
            "Interpolation needs a state on a grid: sites read from a gridded file, or ones that fill at least half "
            "of a rectangular grid. For a state at the stations themselves, use Selection."
        )
    variable = Variable("the state", {}, tuple(axes), shape, cells, {role: role for role in axes})
    return Layout((variable,), {role: Coordinate((role,), nodes, {}) for role, (nodes, _) in axes.items()})


def _for_each(name: str, values: Array, size: int) -> Array:
    if values.shape not in ((), (size,)):
        raise ValueError(f"Interpolation: give one {name}, or one for each of the {size} sites, not {values.size}")
    return np.broadcast_to(values, size)
