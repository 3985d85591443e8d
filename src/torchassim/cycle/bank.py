"""An ensemble for each candidate value of the unknowns."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim.analysis.base import Memory
from torchassim.analysis.innovation import Observed
from torchassim.cycle.ensemble import Cycle, Ensemble
from torchassim.cycle.parameters import Parameters
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.random import Random, Stream
from torchassim.numerics.resampling import choose
from torchassim.numerics.sharding import sharded

_ELEMENTS_PER_CHUNK = 2**19


class Bank(NamedTuple):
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
        return model.sample_initial((*lead, shared.shape[-2]), self._parameters(candidates).drawn, random, start)

    def advance(
        self, ensembles: Tensor, candidates: Values, observed: Observed, moment: Moment, index: int
    ) -> tuple[Tensor, Tensor]:
        """Cycle number `index`: the new ensembles, and the log-likelihoods `(*batch, candidates)`, NaN on failure."""
        step = partial(self._advance, observed=observed, moment=moment, index=index)
        return sharded("candidates", step, ensembles, dict(candidates), axis=self.others.batch_rank)

    def _advance(
        self, ensembles: Tensor, candidates: Values, observed: Observed, moment: Moment, index: int
    ) -> tuple[Tensor, Tensor]:
        rank, cycle = self.others.batch_rank, self.cycle
        per_candidate = (
            math.prod(ensembles.shape[:rank])
            * ensembles.shape[-1]
            * max(*ensembles.shape[-2:], observed.values.shape[-1])
        )
        step, results = max(_ELEMENTS_PER_CHUNK // per_candidate, 1), []
        for first in range(0, ensembles.shape[rank], step):
            count = min(step, ensembles.shape[rank] - first)

            def spread(tensor: Tensor, count: int = count) -> Tensor:
                return tensor.unsqueeze(rank).expand(*tensor.shape[:rank], count, *tensor.shape[rank:])

            forcing = moment.forcing if moment.forcing is None or moment.forcing.ndim <= 1 else spread(moment.forcing)
            outcome = cycle(
                Ensemble(
                    ensembles.narrow(rank, first, count), {name: spread(each) for name, each in self.memory.items()}
                ),
                Observed(spread(observed.values), None if observed.present is None else spread(observed.present)),
                self._parameters({name: value.narrow(rank, first, count) for name, value in candidates.items()}),
                moment._replace(forcing=forcing, error_sd=None if moment.error_sd is None else spread(moment.error_sd)),
                Random(self.seed, index, like=ensembles, shared_axis=rank),
            )
            members, log_likelihood = outcome.ensemble.members, outcome.innovation.log_likelihood.squeeze(-1)
            results.append((members, torch.where(members.sum((-2, -1)).isfinite(), log_likelihood, torch.nan)))
        return torch.cat([each[0] for each in results], rank), torch.cat([each[1] for each in results], rank)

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
