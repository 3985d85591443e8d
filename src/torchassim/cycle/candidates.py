"""An ensemble for each candidate value of the unknowns."""

import itertools
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Random, Stream
from torchassim._runtime.sharding import in_parts
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.base import Memory
from torchassim.analysis.innovation import Observed
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.parts import Ensemble, Parameters
from torchassim.cycle.record import Record, run_cycles
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.resampling import choose

_ELEMENTS_PER_CHUNK = 2**19


class CandidateFilter(NamedTuple):
    """Runs the cycle for many candidates at once. Ensembles are `(*batch, candidates, members, state)`.

    All candidates get the same random draws, so their likelihoods differ smoothly, and by far less noise than
    each has. Unknowns that the candidates leave out stay at `others`.
    """

    cycle: Cycle
    others: Parameters
    seed: int
    memory: Memory
    start: Tensor | None = None

    def initial(self, candidates: Values, shared: Tensor) -> Tensor:
        """The first ensembles: the `shared` members, unless the candidates change a normal initial distribution."""
        model, rank = self.cycle.model, self.others.batch_rank
        lead = next(iter(candidates.values())).shape[: rank + 1]
        if model.slots["initial"].names.isdisjoint(candidates):
            return shared.unsqueeze(rank).expand(*lead, -1, -1)
        random = Random(self.seed, stream=Stream.INITIAL, like=shared, shared_axis=rank)
        start = None if self.start is None else self.start.unsqueeze(-2)
        values = self._parameters(candidates).drawn
        return model.sample_initial((*lead, shared.shape[-2]), values, random, start, self.cycle.propagate)

    def advance(
        self, ensembles: Tensor, candidates: Values, observed: Observed, time_step: TimeStep, index: int
    ) -> tuple[Tensor, Tensor]:
        """Cycle number `index`: the new ensembles, and the log-likelihoods `(*batch, candidates)`, NaN on failure."""
        rank, widest = self.others.batch_rank, max(*ensembles.shape[-2:], observed.values.shape[-1])
        chunk = max(_ELEMENTS_PER_CHUNK // (ensembles.shape[:rank].numel() * ensembles.shape[-1] * widest), 1)
        cycle = partial(self._cycle, observed=observed, time_step=time_step, index=index)
        return in_parts("candidates", cycle, ensembles, dict(candidates), axis=rank, chunk=chunk)

    def run(
        self, ensembles: Tensor, sums: Tensor, candidates: Values, record: Record, index: int, forgetting: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The cycles of `record`, from number `index`: the last ensembles, and `sums` plus the log-likelihoods."""
        numbers = itertools.count(index)

        def cycle(before: Tensor, y: Tensor, time_step: TimeStep) -> tuple[Tensor, Tensor]:
            return self.advance(before, candidates, Observed.of(y), time_step, next(numbers))

        for elapsed, (after, latest) in zip(record.elapsed, run_cycles(cycle, ensembles, record), strict=True):
            ensembles, sums = after, forgetting**elapsed * sums + latest
        return ensembles, sums

    def _cycle(
        self, ensembles: Tensor, candidates: Values, observed: Observed, time_step: TimeStep, index: int
    ) -> tuple[Tensor, Tensor]:
        rank = self.others.batch_rank

        def spread(tensor: Tensor) -> Tensor:
            return tensor.unsqueeze(rank).expand(*tensor.shape[:rank], ensembles.shape[rank], *tensor.shape[rank:])

        memory, observed, error_sd = map_tensors(spread, (self.memory, observed, time_step.error_sd))
        if (forcing := time_step.forcing) is not None and forcing.ndim > 1:
            forcing = spread(forcing)
        time_step = time_step._replace(forcing=forcing, error_sd=error_sd)
        random = Random(self.seed, index, like=ensembles, shared_axis=rank)
        outcome = self.cycle(Ensemble(ensembles, memory), observed, self._parameters(candidates), time_step, random)
        members, log_likelihood = outcome.ensemble.members, outcome.innovation.log_likelihood.squeeze(-1)
        return members, torch.where(members.sum((-2, -1)).isfinite(), log_likelihood, torch.nan)

    def _parameters(self, candidates: Values) -> Parameters:
        rank = self.others.batch_rank
        return Parameters(
            {k: v.unsqueeze(rank + 1) for k, v in {**self.others.drawn, **candidates}.items()}, {}, rank + 1
        )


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
