"""An ensemble for each candidate value of the unknowns."""

import itertools
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.memory import rows_per_chunk
from torchassim._runtime.random import Random, Stream
from torchassim._runtime.sharding import in_parts
from torchassim._runtime.trees import map_tensors
from torchassim._runtime.varying import random_of
from torchassim.analysis.base import Memory
from torchassim.analysis.innovation import Observed
from torchassim.cycle.coefficients import COEFFICIENTS, first_table, packed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Parameters
from torchassim.cycle.record import Record, run_cycles
from torchassim.cycle.screening import untruncated
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.resampling import choose


class Advanced(NamedTuple):
    """The candidates' new `ensembles`; their `log_likelihood`, `(*batch, candidates)`, which is NaN on failure; and
    their `whitened` innovations, `(*batch, candidates, observations)`."""

    ensembles: Tensor
    log_likelihood: Tensor
    whitened: Tensor


class CandidateFilter(NamedTuple):
    """Runs the cycle for many candidates at once. Ensembles are `(*batch, candidates, members, state)`.

    All candidates get the same random draws, so their likelihoods differ smoothly, and by far less noise than
    each has. Unknowns that the candidates leave out stay at `others`. The coefficients of a regression are
    `packed` into further rows of each ensemble.
    """

    cycle: Cycle
    others: Parameters
    seed: int
    memory: Memory
    start: Tensor | None = None
    pooled_axes: tuple[int, ...] = ()
    """The batch axes whose records share their unknowns, so that their log-likelihoods add up."""
    runs: Tensor | None = None
    """A mask of the first batch axis, if this is the filter of only some of its runs."""
    is_simulated: bool = False
    """Whether its readings are a twin's, from which none has been rejected."""

    def initial(self, candidates: Values, shared: Tensor | None = None) -> Tensor:
        """The first ensembles: any `shared` members, unless the candidates change the initial distribution."""
        rank, lead = self.others.batch_rank, self._lead(candidates)
        values = self._parameters(candidates).drawn
        if shared is not None and self.cycle.starts_alike(candidates):
            members = shared.unsqueeze(rank).expand(*lead, -1, -1)
        else:
            start = None if self.start is None else self.start.unsqueeze(-2)
            members = self.cycle.first_members(lead, values, self.random(0, Stream.INITIAL, shared_axis=rank), start)
        return packed(members, first_table(self.cycle.model, lead, values))

    def advance(
        self, ensembles: Tensor, candidates: Values, observed: Observed, time_step: TimeStep, index: int
    ) -> Advanced:
        """Cycle number `index`."""
        rank, widest = self.others.batch_rank, max(*ensembles.shape[-2:], observed.values.shape[-1])
        chunk = rows_per_chunk(ensembles.shape[:rank].numel() * ensembles.shape[-1] * widest, ensembles.device)
        cycle = partial(self._cycle, observed=observed, time_step=time_step, index=index)
        found = in_parts("candidates", cycle, ensembles, dict(candidates), axis=rank, chunk=chunk)
        return found._replace(log_likelihood=self.pooled(found.log_likelihood))

    def run(
        self, ensembles: Tensor, sums: Tensor, candidates: Values, record: Record, index: int, forgetting: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The cycles of `record`, from number `index`: the last ensembles, and `sums` plus the log-likelihoods."""
        numbers = itertools.count(index)

        def cycle(before: Tensor, y: Tensor, time_step: TimeStep) -> tuple[Tensor, Tensor]:
            return self.advance(before, candidates, Observed.of(y), time_step, next(numbers))[:2]

        for elapsed, (after, latest) in zip(record.elapsed, run_cycles(cycle, ensembles, record), strict=True):
            ensembles, sums = after, forgetting**elapsed * sums + latest
        return ensembles, sums

    def random(self, index: int, stream: Stream = Stream.CYCLE, shared_axis: int | None = None) -> Random:
        return random_of(self.seed, index, stream, self.cycle.model.like, shared_axis).of_runs(self.runs)

    def only(self, runs: Tensor) -> "CandidateFilter":
        """The filter of some `runs`, a mask of a batch with one axis."""
        drawn, memory = map_tensors(lambda table: table[runs], (self.others.drawn, self.memory))
        start = None if self.start is None else self.start.expand(len(runs), -1)[runs]
        return self._replace(others=self.others._replace(drawn=drawn), memory=memory, start=start, runs=runs)

    def admits(self, candidates: Values, time: float) -> Tensor:
        """Whether each candidate gives valid covariances, `(*batch, candidates)`."""
        return self.cycle.admits(self._lead(candidates), {**self.others.drawn, **candidates}, time)

    def _lead(self, candidates: Values) -> torch.Size:
        return next(iter(candidates.values())).shape[: self.others.batch_rank + 1]

    def pooled(self, table: Tensor) -> Tensor:
        """`table`, `(*batch, ...)`, summed over the records that share their unknowns."""
        return table.sum(self.pooled_axes, keepdim=True).expand(table.shape) if self.pooled_axes else table

    def repeated(self, count: int, purpose: int) -> "CandidateFilter":
        """With one more batch axis, of `count` runs whose random draws are their own for each `purpose`."""
        rank = self.others.batch_rank
        drawn, memory = map_tensors(partial(spread, axis=rank, count=count), (self.others.drawn, self.memory))
        start = None if self.start is None else self.start.unsqueeze(-2)
        seed = self.seed + (purpose << 64)  # beyond any that a user gives
        return self._replace(others=Parameters(drawn, {}, rank + 1), seed=seed, memory=memory, start=start)

    def _cycle(
        self, ensembles: Tensor, candidates: Values, observed: Observed, time_step: TimeStep, index: int
    ) -> Advanced:
        rank = self.others.batch_rank
        count = ensembles.shape[rank]
        memory, observed = map_tensors(partial(spread, axis=rank, count=count), (self.memory, observed))
        random = self.random(index, shared_axis=rank)
        inputs = observed, self._parameters(candidates), spread_step(time_step, rank, count)
        analysed, fit, *_ = self.cycle(self.cycle.unpacked(ensembles, memory), *inputs, random)
        fit = fit if self.is_simulated else untruncated(fit, observed, self.cycle.reject)
        members = packed(analysed.members, analysed.memory.get(COEFFICIENTS))
        log_likelihood = torch.where(members.sum((-2, -1)).isfinite(), fit.log_likelihood.squeeze(-1), torch.nan)
        return Advanced(members, log_likelihood, fit.whitened.squeeze(-2))

    def _parameters(self, candidates: Values) -> Parameters:
        rank = self.others.batch_rank + 1
        return Parameters({k: v.unsqueeze(rank) for k, v in {**self.others.drawn, **candidates}.items()}, {}, rank)


def spread(tensor: Tensor, axis: int, count: int) -> Tensor:
    """`tensor`, repeated along a new `axis`."""
    return tensor.unsqueeze(axis).expand(*tensor.shape[:axis], count, *tensor.shape[axis:])


def spread_step(time_step: TimeStep, axis: int, count: int) -> TimeStep:
    """`time_step` for a batch that has gained a last `axis`."""
    is_common = time_step.forcing is None or time_step.forcing.ndim <= 1
    own = map_tensors(
        partial(spread, axis=axis, count=count), time_step._replace(forcing=None) if is_common else time_step
    )
    return own._replace(forcing=time_step.forcing) if is_common else own


def replace_failed(ensembles: Tensor, log_weights: Tensor) -> Tensor:
    """`ensembles`, with those whose weight is not finite replaced by the best one, so that they stay finite."""
    best = pick(ensembles, log_weights.nan_to_num(-torch.inf).argmax(-1, keepdim=True))
    return torch.where(log_weights.isfinite()[..., None, None], ensembles, best)


def pick(ensembles: Tensor, index: Tensor) -> Tensor:
    """The ensembles of candidates `index`, `(*batch, k)`."""
    return ensembles.gather(-3, index[..., None, None].expand(*index.shape, *ensembles.shape[-2:]))


def mixture(points: Tensor, ensembles: Tensor, weights: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Member i of a candidate chosen by weight, for each i: the candidates' `points`, and the members."""
    members, size = ensembles.shape[-2:]
    slots = torch.arange(members, dtype=weights.dtype, device=weights.device)
    source = choose(weights, (slots + random.uniform((*weights.shape[:-1], members))) / members)
    index = source[..., None, :, None].expand(*source.shape[:-1], 1, members, size)
    return take_rows(points, source), ensembles.gather(-3, index).squeeze(-3)
