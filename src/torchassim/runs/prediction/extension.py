"""How a model's field goes on between its sites.

A Gaussian field at a new place is its kriging from the sites, plus a residual that no reading can tell anything of.
Under `AR1` the state is a sum of past model errors, which all have the kriging weights of Q. So it has those too.
After a start with other weights, those of the state's own prior at each time are close to the best.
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

_PARTS = ("dynamics", "initial")
CURE = "Add the places to the data's `sites`, as sites without readings, and run again."


class Kriged(NamedTuple):
    """A field at q places is `weights`, `(q, k)`, times that at k sites, plus a residual of `variance`."""

    weights: Tensor
    variance: Tensor


class Blocks(NamedTuple):
    """A covariance `among` k sites, and `across` from q places to them."""

    among: Tensor
    across: Tensor

    @staticmethod
    def of(label: str, covariance: Covariance, sites: Sites, places: Sites) -> "Blocks":
        return Blocks(_between(label, covariance, sites, sites), _between(label, covariance, places, sites))

    def kriged(self) -> Kriged:
        weights = torch.cholesky_solve(self.across.mT, DenseMatrix(self.among).root).mT  # a jitter lets twin sites pass
        return Kriged(weights, (self.among[0, 0] - (weights * self.across).sum(-1)).clamp_min(0))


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
    """The state at `places`, from that at the model's sites `index`."""

    def __init__(self, model: StateSpaceModel, values: Values, index: Tensor, places: Sites) -> None:
        self._start: tuple[float, Blocks] | None = None
        self._always: tuple[Tangent, Tensor | float, Tensor | float]
        if not is_kriged(model):
            self._always = _interpolation(model, places), 0.0, 0.0
            return
        sites, dynamics, initial = model.sites.subset(index.tolist()), *(model.part(p, values) for p in _PARTS)
        if initial.diffuse(model.size):
            raise ValueError("A diffuse start says nothing of other places. Use a kernel as the initial covariance.")
        self._added = Blocks.of("model_error", model.part("model_error", values), sites, places)
        # Drift leaves the detail between its sites in place, as AR1 does.
        self._memory = float(dynamics.local if isinstance(dynamics, Drift) else dynamics.coefficient)
        self._level = 0.0 if isinstance(dynamics, Drift) else float(dynamics.mean)
        if type(initial) not in (Initial, NearTruth):
            if abs(self._memory) >= 1:
                raise ValueError(
                    "These dynamics have no climate. Give `initial` a mean, and a kernel as its covariance."
                )
            self._always = _around(self._level, Blocks(*(each / (1 - self._memory**2) for each in self._added)))
        elif initial.shapes["mean"]:
            raise ValueError(f"An initial mean for each site says nothing of other places. {CURE}")
        else:
            self._start = float(initial.mean), Blocks.of("initial", initial.covariance, sites, places)

    def at(self, time: float) -> tuple[Tangent, Tensor | float, Tensor | float]:
        """A, the offset and the residual's variance, where the state at the places is A x + offset + residual."""
        if self._start is None:
            return self._always
        (mean, first), kept = self._start, abs(self._memory) ** (2 * time)
        gathered = time if kept == 1 else (1 - kept) / (1 - self._memory**2)
        prior = Blocks(*(kept * start + gathered * added for start, added in zip(first, self._added, strict=True)))
        return _around(self._level + (mean - self._level) * (self._memory**time).real, prior)


def _around(mean: float, prior: Blocks) -> tuple[Tangent, Tensor, Tensor]:
    weights, variance = prior.kriged()
    return Tangent(matrix=weights), (1 - weights.sum(-1)) * mean, variance


def _interpolation(model: StateSpaceModel, places: Sites) -> Tangent:
    try:
        return Interpolation(places).on(model.sites).to(model.like).tangent(model.like)
    except ValueError as error:
        raise ValueError(
            "A state goes on between its sites by kriging under AR1 or Drift with constant numbers, and else by "
            f"interpolation on its grid. Neither works here: {error} {CURE}"
        ) from error


def is_kriged(model: StateSpaceModel) -> bool:
    """Whether the state between the sites follows from Q."""
    dynamics, is_timed = model.dynamics, any(model.slots[part].is_timed for part in ("dynamics", "model_error"))
    is_uniform = isinstance(dynamics, Drift) or (isinstance(dynamics, AR1) and not any(dynamics.shapes.values()))
    if not is_uniform or is_timed or model.model_error is None:
        return False
    has_kernel = any(isinstance(term, Kernel) for term in terms_of(model.model_error))
    return has_kernel or not model.sites.is_gridded
