"""The passes of a whole-record method, on Lightning."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from torchassim.data.observations import Observations
from torchassim.filters.iterative import IterativeMethod
from torchassim.runs.history import History
from torchassim.runs.resumable import Resumable
from torchassim.runs.settings import RunSettings


class Iteration(Resumable):
    """A Lightning step is one pass. Checkpoints come after the first pass that completes `checkpoint_every` cycles."""

    unit = "iteration"

    def __init__(self, method: IterativeMethod, data: Observations, settings: RunSettings, history: History) -> None:
        super().__init__(method, data, settings, history)
        self.total, self.checkpoint_every = method.iterations, -(-settings.checkpoint_every // len(data))

    def rows_used(self, done: int) -> int:
        return len(self.data)

    def first_state(self) -> Any:
        return self.filter.initialize(self.settings.seed, self.record(range(len(self.data))), self.start)

    def chunks(self) -> Iterator[range]:
        return (range(done, done + 1) for done in range(self.cycle, self.total))

    def work(self, units: range) -> tuple[Any, dict[str, Tensor]]:
        state, traces = self.filter(self.state, self.record(range(len(self.data))), self.start)
        return state, {name: trace.unsqueeze(0) for name, trace in traces.items()}

    def metrics(self, rows: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: row.mean() for name, row in rows.items() if row.ndim == len(self.settings.batch) + 1}
