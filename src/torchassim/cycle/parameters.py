"""Parameter values for one cycle."""

import math
from collections.abc import Collection
from typing import NamedTuple

from torch import Tensor


class Parameters(NamedTuple):
    """Values of the unknowns, whose leading `batch_rank` axes are the batch."""

    drawn: dict[str, Tensor]
    """Values that the analysis conditions on, `(*batch, draws, ...)`. Learners may differ in their draws."""
    carried: dict[str, Tensor] = {}  # noqa: RUF012 (never changed in place)
    """Values that are part of each member, `(*batch, members, ...)`, and that the analysis updates."""
    batch_rank: int = 0

    def aligned(self, names: Collection[str], draws: int | None = None) -> dict[str, Tensor]:
        """The values of `names`, repeated to the same number of draws: `draws`, or the fewest that serves."""
        if not names:
            return {}
        values = {name: self.drawn[name] if name in self.drawn else self.carried[name] for name in names}
        counts = [value.shape[self.batch_rank] for value in values.values()]
        common = math.lcm(*counts) if draws is None else draws
        return {
            name: value if count in (1, common) else value.repeat_interleave(common // count, self.batch_rank)
            for (name, value), count in zip(values.items(), counts, strict=True)
        }
