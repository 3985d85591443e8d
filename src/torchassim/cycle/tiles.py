"""A model on tiles, which are small sets of its sites, so that the exact cycle can run on all of them as one batch.

The tiles are the last batch axis. A tile's Q, R, start and site effects are the model's own at its sites, and it has
its own coefficients. Under `AR1` its filter is therefore the exact posterior, given the readings in the tile.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchassim._runtime.memory import rows_per_chunk
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.candidates import spread_step
from torchassim.cycle.coefficients import first_table
from torchassim.cycle.kalman import ExactState, exact_cycle, first_moments
from torchassim.model.covariances.base import Covariance, Diagonal
from torchassim.model.covariances.kernels import Kernel, Matern
from torchassim.model.covariances.sums import terms_of
from torchassim.model.dynamics.base import Linear
from torchassim.model.geometry.sites import Sites
from torchassim.model.observation.operators import Selection
from torchassim.model.observation.regression import Regression
from torchassim.model.parameters.binding import Path, Slots, replaced
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import DenseMatrix, DiagonalMatrix, NoiseMatrix
from torchassim.systems.ar1 import AR1
from torchassim.systems.drift import Drift

_TABLE_NODES = 128  # of a Bessel function, over the few orders of magnitude that a tile's distances span


def obstacle_to_tiles(model: StateSpaceModel) -> str | None:
    """What the model would need to be cut into tiles, if it lacks anything."""
    needs = {
        "AR1 or Drift dynamics": type(model.dynamics) in (AR1, Drift),
        "a reading for each site of the state, with no operator": model.observes_every_site,
        "a Gaussian measurement": model.measurement.is_gaussian,
        "a Diagonal observation_error": isinstance(model.observation_error, Diagonal),
        "numbers that do not vary in time": not any(slots.is_timed for slots in model.slots.values()),
        "a start that is diffuse at all sites or at none": len(model.initial.diffuse(model.size)) in (0, model.size),
    }
    return next((need for need, is_met in needs.items() if not is_met), None)


def tiles_at_once(model: StateSpaceModel, size: int, runs: int) -> int:
    """How many tiles of `size` sites to work on together, in each of some `runs`."""
    effects = 0 if model.regression is None else len(model.regression.effects())
    return rows_per_chunk(2 * runs * (size * (1 + effects)) ** 2, model.like.device)


class Tiles(NamedTuple):
    """The `model` of the `sites`, `(tiles, k)`, at `values`. Without any, the whole model is the one tile."""

    model: StateSpaceModel
    values: Values
    sites: Tensor | None

    @staticmethod
    def of(model: StateSpaceModel, values: Values, index: Tensor | None) -> "Tiles":
        """`values` lead with the batch alone."""
        shapes = {name: len(each.shape) for name, each in model.unknowns.items()}
        values = {name: each.unsqueeze(-shapes[name] - 1).unsqueeze(-shapes[name] - 1) for name, each in values.items()}
        if index is None:
            return Tiles(model, values, None)
        return Tiles(_restricted(model, values, index.unsqueeze(-2)), {}, index)

    def take(self, table: Tensor) -> Tensor:
        """From `(*batch, n)` to `(*batch, tiles, k)`."""
        return table.unsqueeze(-2) if self.sites is None else table[..., self.sites]

    def first(self, batch: Sequence[int], start: Tensor | None) -> ExactState:
        """The state before any data."""
        lead = (*batch, 1 if self.sites is None else len(self.sites))
        moments = first_moments(self.model, (*lead, 1), self.values, None if start is None else self.take(start))
        return ExactState(*moments, torch.zeros_like(moments[1]), first_table(self.model, lead, self.values))

    def time_step(self, whole: TimeStep, batch_rank: int) -> TimeStep:
        """The tiles' own."""
        if self.sites is None:
            return spread_step(whole, batch_rank, 1)
        error_sd, covariates = whole.error_sd, whole.covariates
        return whole._replace(
            error_sd=None if error_sd is None else self.take(error_sd),
            covariates=None if covariates is None else self.take(covariates).transpose(-3, -2),
        )

    def cycle(self, state: ExactState, y: Tensor, time_step: TimeStep) -> tuple[ExactState, Innovation, Tensor]:
        """The state after the tiles' own readings and time step; the fit; and the forecast's mean."""
        after, fit, (forecast, *_) = exact_cycle(self.model, state, Observed.of(y), self.values, time_step)
        return after, fit, forecast


class _Built(Covariance):
    """A matrix that is there already."""

    def __init__(self, matrix: NoiseMatrix) -> None:
        super().__init__()
        self.matrix = matrix

    def forward(self) -> NoiseMatrix:
        return self.matrix


def _restricted(model: StateSpaceModel, values: Values, index: Tensor) -> StateSpaceModel:
    """The model of the sites `index`, `(tiles, 1, k)`, with no unknowns left. `values` lead with `(*batch, 1, 1)`."""
    sites, size = Sites(index.shape[-1]).to(model.like), index.shape[-1]
    dynamics, initial = model.part("dynamics", values), model.part("initial", values)

    def built(covariance: Covariance) -> _Built:
        return _Built(_among(covariance, model.sites, index))

    if isinstance(dynamics, Drift):
        numbers: dict[Path, Tensor] = {
            ("matrix",): dynamics.within(index).transition(size, 1),
            ("offset",): model.like.new_zeros(()),
        }
        dynamics = replaced(Linear([[1.0]]), numbers)
    else:
        dynamics = replaced(dynamics, {(name,): _at(getattr(dynamics, name), index) for name in dynamics.shapes})
    parts: dict[str, Any] = {
        "sites": sites,
        "operator": Selection().on(sites),
        "dynamics": dynamics,
        "initial": replaced(initial, {("mean",): _at(initial.mean, index), ("covariance",): built(initial.covariance)}),
        "observation_error": built(model.part("observation_error", values)),
        "unknowns": {},
        "slots": dict.fromkeys(model.slots, Slots(None)),
    }
    if model.model_error is not None:
        parts["model_error"] = built(model.part("model_error", values))
    if model.regression is not None:
        regression: Regression = model.part("regression", values)
        effects = regression.site_effects
        own = {"size": size, "_suffixes": [""], "variables": model.like.new_ones(1, size)}  # a tile has one variable
        if isinstance(effects, nn.ModuleDict):
            own["site_effects"] = nn.ModuleDict({key: built(each) for key, each in effects.items()})  # type: ignore[arg-type]
        elif effects is not None:
            own["site_effects"] = built(effects)
        parts["regression"] = replaced(regression, {(name,): each for name, each in own.items()})
    return replaced(model, {(name,): part for name, part in parts.items()})


def _at(number: Tensor, index: Tensor) -> Tensor:
    """One number, or one for each site, in each tile."""
    if number.shape[-1:] in ((), (1,)):
        return number
    return (number if number.ndim == 1 else number[..., 0, 0, :])[..., index]


def _among(covariance: Covariance, sites: Sites, index: Tensor) -> NoiseMatrix:
    """The covariance among the sites of each tile."""
    if isinstance(covariance, Diagonal):
        variance = _at(covariance().diagonal(), index)
        return DiagonalMatrix(variance.expand(*variance.shape[:-1], index.shape[-1]))
    first, *others = (_block(term, sites, index) for term in terms_of(covariance))
    return DenseMatrix(sum(others, first))


def _block(term: Covariance, sites: Sites, index: Tensor) -> Tensor:
    def without_own_axes(entries: Tensor) -> Tensor:
        return entries if entries.ndim == 4 else entries[..., 0, 0, :, :, :, :]

    if not isinstance(term, Kernel) or type(term).build is not Kernel.build:
        return without_own_axes(term().entries(index.unsqueeze(-1), index.unsqueeze(-2)))
    # A kernel needs only the distances within the tiles, which are far fewer than all.
    places = sites.coordinates[index]
    distances = sites.metric(places.unsqueeze(-2), places.unsqueeze(-3))
    apart = distances.where(distances > 0, distances.max() + (distances.max() == 0)).flatten()
    correlations = term.tabulated(apart, _TABLE_NODES) if isinstance(term, Matern) else term.correlation(apart)
    correlations = without_own_axes(correlations.unflatten(-1, distances.shape)).where(distances > 0, 1)
    return DenseMatrix(correlations).scaled(_at(term.variance, index)).dense()
