"""The cycle as filters run it: compiled, recomputed in the backward pass, and split over processes and chunks."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchassim._runtime.compilation import Compilable
from torchassim._runtime.host import free_to_read
from torchassim._runtime.random import Random
from torchassim._runtime.sharding import in_parts, is_sharded
from torchassim._runtime.tracing import eagerly, is_eager
from torchassim._runtime.trees import leaves, map_tensors, stack
from torchassim.analysis.base import AugmentedBlock
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.cycle.cycle import Cycle, Outcome
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.model.dynamics.base import Dynamics
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep

_LARGE = 2**22  # An array of 32 MB comes fresh from the system, which doubles its cost.


class FastCycle(Compilable, Cycle):
    """It gives what `Cycle` does, to rounding."""

    _recomputes = False

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        # A regression's terms need the time itself, and new places would each need a graph.
        self.compiles = self.analysis.compiles and self.model.regression is None and self.model.moving is None
        self._reads_clock = self.model.depends_on_time

    def forward(self, *inputs: Any) -> Outcome:
        return (self._compiler and self._fuses and self._compiled(*inputs, None)) or super().forward(*inputs)

    def analyse(self, *inputs: Any, blocks: dict[str, AugmentedBlock] | None = None) -> Outcome:
        return (self._compiler and self._compiled(*inputs, blocks or {})) or super().analyse(*inputs, blocks=blocks)

    def kernel(self, ensemble: Ensemble, observed: Observed, *inputs: Any) -> Outcome:
        """`analyse`; or, with None for the augmented blocks, the whole cycle."""
        parameters, time_step, random, blocks = inputs
        propagated = self.forecast(ensemble, parameters, time_step, random) if blocks is None else ensemble
        return super().analyse(propagated, observed, parameters, time_step, random, blocks=blocks)

    def _compiled(self, *inputs: Any) -> Outcome | None:
        """`kernel`, where it is compiled."""
        ensemble, observed, parameters, time_step, *rest = inputs
        arguments = ensemble, observed, parameters, self._timed(time_step), *rest
        graph = time_step.elapsed == 1 and self.graph_for(*arguments)
        return graph(*arguments) if graph else None

    def propagate(self, members: Tensor, values: Values, time_step: TimeStep, random: Random) -> Tensor:
        if not (self._recomputes and torch.is_grad_enabled()):
            return self._in_parts(members, values, time_step, random)
        draws, snapshot, was_eager = [random], random.copy(), is_eager()

        def run(members: Tensor) -> Tensor:
            with eagerly(was_eager):  # the backward pass must find the same tensors saved
                return self._in_parts(members, values, time_step, draws.pop() if draws else snapshot.copy())

        propagated: Tensor = checkpoint(run, members, use_reentrant=False)
        return propagated

    def _in_parts(self, members: Tensor, values: Values, time_step: TimeStep, random: Random) -> Tensor:
        is_large = members.numel() >= _LARGE and members.is_cpu and self.model.advances_members_apart
        chunk = max(_LARGE // 2 // members[..., 0, :].numel(), 1) if is_large else None
        run = partial(self.model.propagate, time_step=time_step, random=random)
        return in_parts("members", run, members, dict(values), axis=members.ndim - 2, chunk=chunk)

    @contextmanager
    def recomputing(self, enabled: bool) -> Iterator[None]:
        before, self._recomputes = self._recomputes, enabled
        try:
            yield
        finally:
            self._recomputes = before

    def scan(
        self, ensemble: Ensemble, values: Tensor, time_steps: Sequence[TimeStep], randoms: Iterable[Random]
    ) -> tuple[Ensemble, Innovation] | None:
        """`forward` over regular cycles without unknowns, if it is one compiled graph; stacked like `values`."""
        observed, parameters = Observed.of(values), Parameters({}, {}, ensemble.members.ndim - 2)
        if observed.present is not None and free_to_read(values) and observed.present.flatten(1).all(1).any():
            return None  # complete cycles have a graph of their own
        first = (
            map_tensors(lambda rows: rows[0], observed),
            parameters,
            self._timed(time_steps[0]),
            Random(0, like=values),
        )
        if not (graph := self._fuses and self.graph_for(ensemble, *first, None)):
            return None
        rows = observed, stack([self._timed(time_step) for time_step in time_steps]) if leaves(first[2]) else None
        stacked: tuple[Ensemble, Innovation] = graph.scan(ensemble, rows, randoms, lambda outcome: outcome[:2])
        return stacked

    def _timed(self, time_step: TimeStep) -> TimeStep:
        """One graph serves every regular cycle, so the time must be among its inputs, or else left out."""
        start: Any = self.model.like.new_full((), time_step.start) if self._reads_clock else 0.0
        return TimeStep(start, 1.0, *time_step[2:])

    @property
    def _fuses(self) -> bool:
        """Whether the dynamics can be part of the analysis's graph."""
        dynamics = self.model.dynamics
        return isinstance(dynamics, Dynamics) and dynamics.is_brief and not (self._recomputes or is_sharded("members"))
