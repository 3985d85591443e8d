"""Batched maximisation of a smooth log density in a few dimensions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchassim._runtime.host import certainly_all
from torchassim.numerics.matrices import DenseMatrix

Objective = Callable[[Tensor], Tensor]
"""Points `(*batch, d)` to values `(*batch,)`. Batch entries are independent; NaN marks an invalid point."""

_TOLERANCE = 1e-3  # on the squared distance to the maximum, in standard deviations
_FIRST_RADIUS = 2.0  # in standard deviations
_SUFFICIENT_GAIN = 1e-2


def maximise(objective: Objective, start: Tensor, precision: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """The maximiser `(*batch, d)` of `objective`, the maximum, and minus the Hessian there.

    BFGS in a trust region, from `start` and the curvature guess `precision`, then one Newton step with the
    exact Hessian. `torch.optim` would share one line search over the batch; here each entry has its own.
    Where the Hessian is not negative definite, `precision` is returned in its place. Where the gradient is not
    finite, the maximum is NaN.
    """
    point, curvature = start, precision
    value, gradient, _ = derivatives(objective, point)
    radius = torch.full_like(value, _FIRST_RADIUS)
    for _ in range(iterations):
        direction = _solve(curvature, gradient)
        decrement = (direction * gradient).sum(-1)
        searching = (decrement > _TOLERANCE) & (radius > 1e-6)
        if certainly_all(~searching):
            break
        length = (direction * _times(precision, direction)).sum(-1).sqrt()
        fraction = torch.where(searching, (radius / length).clamp_max(1), 0)
        step = fraction[..., None] * direction
        new_value, new_gradient, _ = derivatives(objective, point + step)
        gained = new_value - value >= _SUFFICIENT_GAIN * fraction * decrement
        accepted = searching & gained & new_gradient.isfinite().all(-1)
        curvature = _bfgs_update(curvature, step, gradient - new_gradient, accepted)
        radius = torch.where(accepted, torch.maximum(radius, 2 * fraction * length), fraction * length / 3)
        point = torch.where(accepted[..., None], point + step, point)
        value = torch.where(accepted, new_value, value)
        gradient = torch.where(accepted[..., None], new_gradient, gradient)

    _, _, hessian = derivatives(objective, point, second=True)
    step = _solve(-hessian, gradient)
    decrement = (step * gradient).sum(-1)
    # Far from a stationary point, as at the edge of the valid region, a Newton step is not to be trusted.
    polish = decrement < 0.1
    return (
        torch.where(polish[..., None], point + step, point),
        torch.where(polish, value + decrement / 2, torch.where(gradient.isfinite().all(-1), value, torch.nan)),
        torch.where(decrement.isfinite()[..., None, None], -hessian, precision),
    )


def derivatives(
    objective: Objective, point: Tensor, second: bool = False, vectorize: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, gradient and (if `second`, else an empty tensor) Hessian at `point`, detached.

    To `vectorize` one point's Hessian halves its time, for more memory. Not every operation allows it.
    """
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        if second and point.ndim == 1:
            return _of_one_point(objective, point, vectorize)
        value = objective(point)
        (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=second)
        if not second:
            return value.detach(), gradient, point.new_empty(0)
        rows = [torch.autograd.grad(part.sum(), point, retain_graph=True)[0] for part in gradient.unbind(-1)]
    hessian = torch.stack(rows, -2)
    return value.detach(), gradient.detach(), (hessian + hessian.mT) / 2


def _of_one_point(objective: Objective, point: Tensor, vectorize: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.autograd.functional.hessian`, which on a batch would also take all the zeros between its entries."""
    lower: list[Tensor] = []

    def noting(z: Tensor) -> Tensor:
        value = objective(z)
        lower.extend([value.detach(), torch.autograd.grad(value, z, retain_graph=True)[0]])
        return value

    hessian = torch.autograd.functional.hessian(noting, point, vectorize=vectorize)
    return lower[0], lower[1], (hessian + hessian.mT) / 2


def _bfgs_update(curvature: Tensor, step: Tensor, change: Tensor, accepted: Tensor) -> Tensor:
    """The rank-two secant update, skipped where it would lose positive definiteness."""
    predicted = _times(curvature, step)
    seen, expected = (step * change).sum(-1), (step * predicted).sum(-1)
    updated = curvature + _outer(change) / seen[..., None, None] - _outer(predicted) / expected[..., None, None]
    return torch.where((accepted & (seen > 1e-4 * expected))[..., None, None], updated, curvature)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return DenseMatrix(matrix).solve(vector.unsqueeze(-2)).squeeze(-2)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)
