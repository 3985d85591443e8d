"""Parameter values for one cycle."""

import math
from collections.abc import Collection
from typing import NamedTuple

from torch import Tensor

from torchassim.model.expressions import Values


class Parameters(NamedTuple):
    """Values of the unknowns, with leading shape `(*batch, draws)`, where `batch` has `batch_rank` axes.

    Learners may differ in their numbers of draws; each number divides the number of members.
    """

    drawn: Values
    batch_rank: int = 0

    def aligned(self, names: Collection[str], draws: int | None = None) -> dict[str, Tensor]:
        """The values of `names`, repeated to the same number of draws: `draws`, or the fewest that serves."""
        if not names:
            return {}
        values = {name: self.drawn[name] for name in names}
        counts = [value.shape[self.batch_rank] for value in values.values()]
        common = math.lcm(*counts) if draws is None else draws
        return {
            name: value if count in (1, common) else value.repeat_interleave(common // count, self.batch_rank)
            for (name, value), count in zip(values.items(), counts, strict=True)
        }
