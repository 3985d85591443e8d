"""The strategy beside a local analysis: independent blocks of observations, and how far they can be trusted."""

import torch
from torch import Tensor

from torchassim._runtime.memory import require_memory
from torchassim._runtime.random import Random
from torchassim.analysis.innovation import Innovation, Observed, count_present
from torchassim.analysis.localization.blocks import Groups, LocalMoments
from torchassim.analysis.localization.patches import PatchUpdate
from torchassim.cycle import bounded
from torchassim.cycle.cycle import Cycle
from torchassim.cycle.likelihoods.base import Likelihood, LikelihoodStrategy, Predictive
from torchassim.cycle.parts import Parameters
from torchassim.model.observation.operators import MatrixOperator
from torchassim.model.parameters.binding import replaced
from torchassim.model.parameters.expressions import Values
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import centre

DEFAULT_BLOCK_SIZE = 64

_COPIES_OF_A_BLOCK = 5  # distances, weights, P, S and its factor
_TRUSTED_READINGS = 2  # per squared member: there, 95% intervals on Lorenz-96 come to hold the truth under 90% of times
_TRUSTED_CORRELATION = 0.3
_CHUNKS = 8  # blocks are chunked again, and the more candidates share their P the better


class IndependentBlocks(LikelihoodStrategy):
    """Blocks of `block_size` nearby observations, and the update for candidates that do not use the `shared` ensemble.

    Its tally, `(*batch, 4)`, sums the readings and, over pairs of neighbouring blocks, 1 and the products and squares
    of their total standardised innovations.
    """

    def __init__(self, cycle: Cycle, block_size: int, shared: bool) -> None:
        super().__init__()
        assert cycle.taper is not None
        self.members = cycle.members
        self._size = size = block_size if cycle.model.moving else min(block_size, cycle.model.observation_size)
        what = f"The likelihood of blocks of {size:,} observations"
        require_memory(what, _COPIES_OF_A_BLOCK * size**2, cycle.model.like, "Use a smaller block_size.")
        self.blocks = Groups.compact("blocks", cycle.model.operator.sites, block_size)
        self.update = None if shared else PatchUpdate(cycle.model, cycle.taper, self.blocks, block_size)
        is_linear = cycle.model.operator.is_linear and not cycle.model.bounds.has_curves
        self.samples_model_error = cycle.model.model_error is not None and not is_linear

    def describe(self) -> str:
        return f"blocks of {self._size} observations"

    def _blocks_of(self, cycle: Cycle, time_step: TimeStep) -> Groups:
        if (places := time_step.places) is None:
            return self.blocks
        sites = cycle.at(time_step).model.operator.sites
        return places.kept(self, lambda: Groups.compact("blocks", sites, self._size).to(sites.coordinates.device))

    def forward(self, likelihood: Likelihood, parameters: Parameters, candidates: Values) -> Predictive:
        cycle, members, count = likelihood.cycle, likelihood.propagated.unsqueeze(-3), likelihood.count(candidates)
        assert cycle.taper is not None
        members = bounded.scaled(cycle, members)
        model_error, observation_error = cycle.covariances(parameters, likelihood.time_step)
        if model_error is not None and self.samples_model_error:
            random = Random(
                likelihood.candidate_filter.seed, likelihood.index, like=members, shared_axis=members.ndim - 3
            )
            errors = model_error.draw((*members.shape[:-3], count, *members.shape[-2:]), random)
            members, model_error = members + centre(errors)[1], None
        observer = cycle.observer(parameters, likelihood.time_step, candidates=True)
        observer = bounded.of_scaled(cycle, observer, likelihood.observed)
        moments = LocalMoments(members, observer, model_error, observation_error, likelihood.observed)
        return moments.blocks(self._blocks_of(cycle, likelihood.time_step), cycle.taper, count)

    def elements(self, cycle: Cycle) -> int:
        model, longest = cycle.model, max(cycle.model.size, cycle.model.observation_size)
        if isinstance(model.operator, MatrixOperator):
            return super().elements(cycle)
        if self.samples_model_error or model.slots["operator"].names:
            return longest * cycle.members // _CHUNKS
        return max(longest // _CHUNKS, self._size**2)

    def for_candidates(self, cycle: Cycle) -> Cycle:
        return cycle if self.update is None else replaced(cycle, {("analysis",): self.update})

    def tally(self, innovation: Innovation, observed: Observed, cycle: Cycle, time_step: TimeStep) -> Tensor:
        """One cycle's part of the tally."""
        blocks = self._blocks_of(cycle, time_step)
        scores = (innovation.residual * innovation.variance.rsqrt()).detach().mean(-2)[..., blocks.index]
        totals = (scores if blocks.real is None else scores * blocks.real).sum(-1)
        left, right = totals[..., :-1], totals[..., 1:]
        pairs = torch.stack(
            [(left * right != 0).to(left.dtype), left * right, (left.square() + right.square()) / 2], -1
        )
        return torch.cat([torch.zeros_like(totals[..., :1]) + count_present(observed), pairs.sum(-2)], -1)

    def cautions(self, tally: Tensor, label: str, is_debiased: bool = False) -> list[str]:
        readings, pairs, products, squares = tally.reshape(-1, 4).sum(0).tolist()
        readings, found = readings / tally[..., 0].numel(), []
        if readings > _TRUSTED_READINGS * self.members**2 and not is_debiased:
            found.append(
                f"{label}'s intervals leave out the bias that {self.members} members give, which after {readings:,.0f} "
                "readings can exceed their width. With 20 members Q has been 1% to 5% too large in linear models, and "
                "10% to 25% in chaotic ones. Repeat the run with more members to see how far the values move."
            )
        if pairs and (correlation := products / squares) > max(_TRUSTED_CORRELATION, 4 / pairs**0.5):
            found.append(
                f"{label} treats {self.describe()} as independent, but neighbouring blocks' innovations have a "
                f"correlation of {correlation:.2f}, so its intervals may be too narrow. Use a larger block_size."
            )
        return found
