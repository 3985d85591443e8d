"""Members that share a parameter draw.

Parameter values, and the matrices made from them, have leading shape `(*batch, draws)`. Members
`g * k` to `(g + 1) * k - 1` belong to draw g, where `k = members / draws`.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchassim._runtime.random import Random
from torchassim.numerics.matrices import NoiseMatrix, repeat_draws


def count_draws(tensor: Tensor, event_rank: int) -> int:
    """The length of the draws axis of a tensor that may have no leading axes at all."""
    return tensor.shape[-event_rank - 1] if tensor.ndim > event_rank else 1


def by_draw(function: Callable[[Tensor], Tensor], members: Tensor, draws: int) -> Tensor:
    """Apply `function` to `members` arranged as `(*batch, draws, members / draws, n)`."""
    return function(members.unflatten(-2, (draws, -1))).flatten(-3, -2)


def per_member(rows: Tensor, members: int) -> Tensor:
    """`rows`, `(*batch, draws, n)` or `(n,)`, in a shape that broadcasts against `(*batch, members, n)`."""
    return repeat_draws(rows, members, -2)


def draw_errors(covariance: NoiseMatrix, shape: Sequence[int], random: Random) -> Tensor:
    """Errors of shape `(*batch, members, n)`, each with its member's own covariance."""
    variances = covariance.diagonal()
    if variances.ndim == 1:
        return covariance.draw(shape, random)
    draws = variances.shape[-2]
    return covariance.draw((*shape[:-2], draws, shape[-2] // draws, shape[-1]), random).flatten(-3, -2)
