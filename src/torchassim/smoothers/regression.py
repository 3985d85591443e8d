"""One step of the ensemble's backward pass, with a gain that is guarded against its own sampling error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.numerics.eigen import eigh
from torchassim.numerics.matrices import centre, widened

_FOLDS = 5
_RIDGES = 0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1, 3, 10, 100
_SHARPNESS = 20
_LEVERAGE_RIDGE = 1e-3


class Transition(NamedTuple):
    """The members of one cycle at each of its stages, `(*batch, N, n)`, and its Q, `(*batch, n, n)` or None."""

    earlier: Tensor
    """As the cycle before left them."""
    propagated: Tensor
    prior: Tensor
    analysed: Tensor
    model_error: Tensor | None


def step_back(cycle: Transition, smoothed: Tensor, taper: Tensor | None, exact_error: bool, margin: float) -> Tensor:
    """earlier_i + g J (smoothed_i - prior_i), with J = C (P + Q + ridge diag(P + Q))^-1.

    C is the sample covariance of the earlier members with the propagated ones, and P that of the propagated ones. Both
    are multiplied by `taper`, `(n, n)`. Each member gets the J of the other folds, since a gain that was fitted to it
    would take too much off the spread, and the ridge is the one that predicts such members best.

    No fold can see that the filter's own increments are partly noise, as they were made from all the members. So each
    component has a factor g = signal / (signal + margin noise), whose noise follows from the members' leverage in the
    analysis. `exact_error` says that Q entered that analysis exactly, so that its draws had no leverage.
    The ridge and 1 - g vanish as N grows.
    """
    dtype, count = smoothed.dtype, smoothed.shape[-2]
    error = None if cycle.model_error is None else widened(cycle.model_error)
    (spread, per_spread), (_, per_unit) = _units(cycle.earlier), _units(cycle.propagated, error)
    earlier = _anomalies(cycle.earlier) * per_spread
    propagated, prior, analysed = (_anomalies(each) * per_unit for each in cycle[1:4])
    shift, change = centre((widened(smoothed) - widened(cycle.prior)) * per_unit)
    error = None if error is None else error * per_unit * per_unit.mT

    # Interleaved, because consecutive members share a draw of the unknowns.
    fold = torch.arange(count, device=smoothed.device) % _FOLDS
    tests = [fold == each for each in range(min(_FOLDS, count))]
    fits = [_Regression.of(earlier[..., ~test, :], propagated[..., ~test, :], error, taper) for test in tests]
    ridges = earlier.new_tensor(_RIDGES)
    losses = (fit.losses(earlier[..., t, :], prior[..., t, :], ridges) for fit, t in zip(fits, tests, strict=True))
    weights = _near_the_least(sum(losses, ridges.new_zeros(())), count)

    increments, explained = torch.empty_like(earlier), torch.empty_like(earlier)
    for fit, test in zip(fits, tests, strict=True):
        rows = fit.predict(torch.cat([change[..., test, :], prior[..., test, :]], -2), ridges, weights)
        increments[..., test, :], explained[..., test, :] = rows.chunk(2, -2)
    whole = _Regression.of(earlier, propagated, error, taper)
    mean, increments = whole.predict(shift, ridges, weights), centre(increments)[1]

    # Perturbed readings show the signal in the members' increments, and a square root in the fall of their variance.
    remaining = _covariances(explained + increments)
    signal = torch.maximum(_covariances(increments), _covariances(explained) - remaining)
    if exact_error:
        freedom = _covariances(propagated, whole.solve(prior - analysed))
    else:
        freedom = _covariances(prior, whole.solve(prior)) - _covariances(analysed, whole.solve(analysed))
    leverage = (freedom.sum(-1, keepdim=True) if taper is None else freedom @ taper.to(freedom)) / (count - 1)
    total = signal + margin * leverage.clamp(0, 1) * remaining
    return cycle.earlier + ((mean + increments) * spread * signal / torch.where(total > 0, total, 1)).to(dtype)


def _units(members: Tensor, error: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each component's sd, `(*batch, 1, n)`, with any `error` added, and its inverse, which is 0 for mere rounding."""
    variance = _covariances(_anomalies(members))
    if error is not None:
        variance = variance + error.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    sd = variance.sqrt()
    return sd, torch.where(sd > 8 * torch.finfo(members.dtype).eps * members.abs().amax(-2, keepdim=True), 1 / sd, 0)


class _Regression(NamedTuple):
    """P + Q = V diag(values) V', with the columns `vectors` of V, and `cross`, which is V' C'."""

    values: Tensor
    vectors: Tensor
    cross: Tensor

    @classmethod
    def of(cls, earlier: Tensor, propagated: Tensor, error: Tensor | None, taper: Tensor | None) -> "_Regression":
        scale = max(earlier.shape[-2] - 1, 1) ** -0.5
        earlier, propagated = (centre(each)[1].nan_to_num() * scale for each in (earlier, propagated))
        if error is None and taper is None:  # of low rank, so a large state needs no matrix of its size
            left, roots, right = torch.linalg.svd(propagated, full_matrices=False)
            values, vectors, cross = roots.square(), right.mT, roots.unsqueeze(-1) * (left.mT @ earlier)
        else:
            weights = 1 if taper is None else taper
            covariance = propagated.mT @ propagated * weights
            values, vectors = eigh(covariance if error is None else covariance + error.nan_to_num())
            cross = vectors.mT @ (propagated.mT @ earlier * weights)
        least = 100 * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        return cls(torch.where(values > least, values, torch.inf).unsqueeze(-2), vectors, cross)

    def losses(self, targets: Tensor, rows: Tensor, ridges: Tensor) -> Tensor:
        """The squared error in predicting `targets` from `rows` with each of `ridges`, `(*batch, ridges)`."""
        turned = rows @ self.vectors
        errors = (targets - turned / (self.values + ridge) @ self.cross for ridge in ridges)
        return torch.stack([each.square().sum((-2, -1)) for each in errors], -1)

    def predict(self, rows: Tensor, ridges: Tensor, weights: Tensor) -> Tensor:
        """J v for each row v, averaged over `ridges` with `weights`."""
        inverse = weights.unsqueeze(-2) @ (self.values + ridges.unsqueeze(-1)).reciprocal()
        return rows @ self.vectors * inverse @ self.cross

    def solve(self, rows: Tensor) -> Tensor:
        """(P + Q)^-1 v for each row v, without the directions that hold next to no variance."""
        return rows @ self.vectors / (self.values + _LEVERAGE_RIDGE) @ self.vectors.mT


def _near_the_least(losses: Tensor, count: int) -> Tensor:
    """Weights that pick the least of `losses`, but smoothly, so that rounding cannot tip the result."""
    floor = count * torch.finfo(losses.dtype).eps
    return (-_SHARPNESS * count * (losses + floor).log()).softmax(-1)


def _anomalies(members: Tensor) -> Tensor:
    return centre(centre(widened(members))[1])[1]  # twice, for a large offset


def _covariances(first: Tensor, second: Tensor | None = None) -> Tensor:
    """Of each column of the anomalies `first` with the same of `second`, or with itself."""
    return (first * (first if second is None else second)).sum(-2, keepdim=True) / (first.shape[-2] - 1)
