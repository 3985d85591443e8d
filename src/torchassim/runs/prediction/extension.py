"""How a model's field goes on between its sites.

A Gaussian field at a new place is its kriging from the sites, plus a residual that no reading can tell anything of.
Under `AR1` the state is a sum of past model errors, which all have the kriging weights of Q. So it has those too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.model.covariances.base import Covariance, Diagonal
from torchassim.model.covariances.kernels import Kernel
from torchassim.model.covariances.sums import terms_of
from torchassim.model.geometry.sites import Sites
from torchassim.model.initial import Initial, NearTruth
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.observation.operators import Tangent
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix
from torchassim.systems.ar1 import AR1
from torchassim.systems.drift import Drift

CURE = "Add the places to the data's `sites`, as sites without readings, and run again."


class Kriged(NamedTuple):
    """A field at q places is `weights`, `(q, k)`, times that at k sites, plus a residual of `variance`."""

    weights: Tensor
    variance: Tensor


def kriged(label: str, covariance: Covariance, sites: Sites, places: Sites, weights: Tensor | None = None) -> Kriged:
    """With the best weights for `covariance`, or with those given."""
    among, across = _between(label, covariance, sites, sites), _between(label, covariance, places, sites)
    if weights is None:
        weights = torch.cholesky_solve(across.mT, DenseMatrix(among).root).mT  # whose jitter lets twin sites through
    return Kriged(weights, (among[0, 0] + ((weights @ among - 2 * across) * weights).sum(-1)).clamp_min(0))


def _between(label: str, covariance: Covariance, first: Sites, second: Sites) -> Tensor:
    distances = second.distances(first).mT
    same, total = distances == 0, torch.zeros_like(distances)
    for term in terms_of(covariance):
        if not isinstance(term, Kernel | Diagonal) or term.shapes["variance"]:
            raise ValueError(
                f"{label} says nothing of other places. That takes a kernel, a Diagonal or a sum of those, each with "
                f"one variance for all sites. {CURE}"
            )
        if isinstance(term, Kernel):
            apart = distances.where(~same, distances.max() + same.all())
            correlation = term.grid_correlations(apart.flatten()).reshape(distances.shape).where(~same, 1)
        else:  # a place is the first site that it coincides with
            correlation = torch.eye(first.size).to(total) if first is second else same & (same.cumsum(-1) == 1)
        total = total + term.variance.reshape(()) * correlation
    return total


class Extension:
    """The state at `places`, from that at the model's sites `index`: `offset` + A x + a residual."""

    def __init__(self, model: StateSpaceModel, values: Values, index: Tensor, places: Sites) -> None:
        self._residuals, self._levels, self._memory = (0.0, 0.0), (0.0, 0.0), 0.0
        if not is_kriged(model):
            try:
                self.tangent = Interpolation(places).on(model.sites).to(model.like).tangent(model.like)
            except ValueError as error:
                raise ValueError(
                    "A state goes on between its sites by kriging under AR1 or Drift with constant numbers, and else "
                    f"by interpolation on its grid. Neither works here: {error} {CURE}"
                ) from error
            self._left = model.like.new_zeros(())
            return
        sites, dynamics, initial = (
            model.sites.subset(index.tolist()),
            model.part("dynamics", values),
            model.part("initial", values),
        )
        if initial.diffuse(model.size):
            raise ValueError("A diffuse start says nothing of other places. Use a kernel as the initial covariance.")
        weights, added = kriged("model_error", model.part("model_error", values), sites, places)
        # Drift leaves the detail between its sites in place, as AR1 does.
        self._memory = float(dynamics.local if isinstance(dynamics, Drift) else dynamics.coefficient)
        level = 0.0 if isinstance(dynamics, Drift) else float(dynamics.mean)
        if type(initial) in (Initial, NearTruth):
            if initial.shapes["mean"]:
                raise ValueError(f"An initial mean for each site says nothing of other places. {CURE}")
            start, first = float(initial.mean), kriged("initial", initial.covariance, sites, places, weights).variance
        else:
            start, first = level, added / (1 - self._memory**2)
        self.tangent, self._left = Tangent(matrix=weights), 1 - weights.sum(-1)
        self._levels, self._residuals = (start, level), (first, added)  # type: ignore[assignment]

    def at(self, time: float) -> tuple[Tensor, Tensor | float]:
        """The offset, and the residual's variance."""
        (start, level), (first, added), kept = self._levels, self._residuals, abs(self._memory) ** (2 * time)
        mean = level + (start - level) * (self._memory**time).real
        return self._left * mean, kept * first + added * (time if kept == 1 else (1 - kept) / (1 - self._memory**2))


def is_kriged(model: StateSpaceModel) -> bool:
    """Whether the state between the sites follows from Q."""
    dynamics, is_timed = model.dynamics, any(model.slots[part].is_timed for part in ("dynamics", "model_error"))
    is_uniform = isinstance(dynamics, Drift) or (isinstance(dynamics, AR1) and not any(dynamics.shapes.values()))
    if not is_uniform or is_timed or model.model_error is None:
        return False
    has_kernel = any(isinstance(term, Kernel) for term in terms_of(model.model_error))
    return has_kernel or not model.sites.is_gridded
