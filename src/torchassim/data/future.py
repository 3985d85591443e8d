"""The covariates and the forcing that a forecast needs."""

import torch

from torchassim.data.observations import Observations
from torchassim.data.sequences import between


def split_future(data: Observations, cycles: int) -> tuple[Observations, Observations | None]:
    """The record to assimilate, and the rows that give a forecast of this many `cycles` its inputs, if it needs any.

    Inputs that vary in time come from the rows after the last reading.
    """
    varying = [name for name, table in data.covariates.items() if len(table) > 1]
    if not cycles or (data.forcing is None and not data.covariates):
        return data, None
    if data.forcing is None and not varying and len(data) > 1:
        future = Observations(data.values.new_full((cycles, *data.values.shape[1:]), torch.nan))
        future.covariates = data.covariates
        return data, future
    end = len(data)
    while end > 1 and all(table[end - 1].isnan().all() for table in (data.values, data.held_out) if table is not None):
        end -= 1
    if len(data) - end < cycles or (data.elapsed[end : end + cycles] != 1).any():
        needed = "forcing" if data.forcing is not None else f"values of {', '.join(varying or data.covariates)}"
        raise ValueError(
            f"A forecast needs the future {needed}. Add rows of NaN to the data, one for each of its {cycles} "
            f"intervals, that have those but no readings; there are {len(data) - end} now. Or call filter.forecast."
        )
    return between(data, 0, end), between(data, end, end + cycles)
