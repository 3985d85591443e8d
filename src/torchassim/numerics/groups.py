"""Members that share a parameter draw.

Parameter values, and the matrices made from them, have leading shape `(*batch, draws)`. Members
`g * k` to `(g + 1) * k - 1` belong to draw g, where `k = members / draws`.
"""

from collections.abc import Callable

from torch import Tensor


def count_draws(tensor: Tensor, event_rank: int) -> int:
    """The length of the draws axis of a tensor that may have no leading axes at all."""
    return tensor.shape[-event_rank - 1] if tensor.ndim > event_rank else 1


def by_draw(function: Callable[[Tensor], Tensor], members: Tensor, draws: int) -> Tensor:
    """Apply `function` to `members` arranged as `(*batch, draws, members / draws, n)`."""
    return function(members.unflatten(-2, (draws, -1))).flatten(-3, -2)
