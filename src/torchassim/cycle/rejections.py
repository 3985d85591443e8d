"""Which readings of a record a filter has rejected, so that every later pass over it leaves out the same ones."""

import torch
from torch import Tensor

from torchassim._runtime.sharding import current_share


class Rejections:
    """The run and the column of each, by cycle. A process that has a share of the runs sees only those."""

    def __init__(self, listed: Tensor | None = None) -> None:
        self._found: dict[int, Tensor] = {}
        if listed is not None and len(listed):
            cycles, counts = listed[:, 0].unique_consecutive(return_counts=True)
            self._found = dict(zip(cycles.tolist(), listed[:, 1:].split(counts.tolist()), strict=True))
        self._first_run = 0

    def listed(self) -> Tensor:
        """`(rejections, 3)`: the cycle, the run and the column of each."""
        rows = [torch.nn.functional.pad(self._found[cycle], (1, 0), value=cycle) for cycle in sorted(self._found)]
        return torch.cat([torch.empty(0, 3, dtype=torch.long), *rows])

    def in_this_share(self) -> "Rejections":
        """The same record, for the runs that are being computed."""
        view, share = Rejections(), current_share()
        view._found, view._first_run = self._found, 0 if share is None else share.start
        return view

    def note(self, cycle: int, rejected: Tensor) -> None:
        """Those of one `cycle` are where `rejected`, `(*batch, m)`, is true."""
        self._found.pop(cycle, None)
        if len(found := rejected.reshape(-1, rejected.shape[-1]).nonzero().cpu()):
            self._found[cycle] = found + torch.tensor([self._first_run, 0])

    def hidden(self, values: Tensor, cycles: range) -> Tensor:
        """The `values` of these `cycles`, `(cycles, *batch, m)`, with NaN for the rejected ones."""
        if not (rows := [row for row, cycle in enumerate(cycles) if cycle in self._found]):
            return values
        table = values.reshape(len(values), -1, values.shape[-1]).clone()
        for row in rows:
            runs, columns = (self._found[cycles[row]] - torch.tensor([self._first_run, 0])).T
            is_own = (runs >= 0) & (runs < table.shape[1])
            table[row, runs[is_own], columns[is_own]] = torch.nan
        return table.view(values.shape)
