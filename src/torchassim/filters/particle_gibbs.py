"""Particle Gibbs: exact in the limit of many iterations, but only for small states."""

import torch
from torch import Tensor

from torchassim.filters.gibbs import GibbsSmoother
from torchassim.filters.iterative import IterationState
from torchassim.model.record import Record
from torchassim.numerics.matrices import take_rows
from torchassim.numerics.random import Random
from torchassim.numerics.resampling import choose


class ParticleGibbs(GibbsSmoother):
    """`GibbsSmoother`, with each trajectory drawn by a bootstrap filter that keeps the last one as a particle.

    `members` is the number of particles. The smoother's arguments serve only the last pass, which gives the filtered
    results. It stores every particle of every cycle. Source: Andrieu, Doucet and Holenstein (2010).
    """

    def draw_trajectory(
        self, state: IterationState, record: Record, start: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        model, reference, lead = self.model, state.values.get("path"), (*record.values.shape[1:-1], self.members)
        if reference is not None and len(reference) != len(record.values) + 1:
            reference = None  # a checkpoint of format 1 has no states within a long step
        values = self.coordinates.values(state.values["z"].unsqueeze(-2))
        random = Random(state.seed, state.cycle, like=record.values)

        def pinned(particles: Tensor, time: int) -> Tensor:
            return (
                particles
                if reference is None
                else torch.cat([reference[time].unsqueeze(-2), particles[..., 1:, :]], -2)
            )

        generations, parents = [pinned(model.sample_initial(lead, values, random, start), 0)], []
        weights = record.values.new_ones(lead)
        for time, (y, moment) in enumerate(zip(record.values, record.moments(), strict=True), start=1):
            parents.append(choose(weights, random.uniform(lead)))
            if reference is not None:
                parents[-1][..., 0] = 0
            generations.append(
                pinned(model.advance(take_rows(generations[-1], parents[-1]), values, moment, random), time)
            )
            fit = self._log_likelihood(y, generations[-1], values, moment)
            weights = fit.nan_to_num(-torch.inf).softmax(-1)

        index = choose(weights, random.uniform((*lead[:-1], 1)))
        path = [take_rows(generations[-1], index)]
        for generation, links in zip(generations[-2::-1], parents[::-1], strict=True):
            index = links.gather(-1, index)
            path.append(take_rows(generation, index))
        trajectory = torch.stack(path[::-1]).squeeze(-2)
        return trajectory, trajectory[1:], torch.zeros_like(trajectory[1:])
