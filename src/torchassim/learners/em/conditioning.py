"""What one cycle's observations say about errors u: E[u] moves by C' S^-1 e, and cov(u) falls by C' S^-1 C.

C = cov(y, u). For the cycle's own errors it is H Q or R, and for earlier ones it comes from the ensemble.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchassim._runtime.memory import rows_per_chunk
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.base import Columns
from torchassim.analysis.localization.blocks import LocalMoments, by_site, take
from torchassim.analysis.localization.domains import Domains, LocalAnalysis, group_by, merge_domains, nearest_sites
from torchassim.analysis.moments import Moments
from torchassim.cycle.cycle import Cycle
from torchassim.learners.base import Aftermath
from torchassim.learners.em.errors import MODEL, OBSERVATION, Errors
from torchassim.model.geometry.sites import Sites
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.forms import Bands

_SITES_PER_BLOCK = 16
_EARLIER = "earlier"  # the observation errors that wait, where their places are not the present ones


class ConditionalUpdate(NamedTuple):
    """The `shift` of an error's mean, `(*batch, n)`, and the covariance `explained`, in its covariance's form."""

    shift: Tensor
    explained: Tensor


ConditionalUpdates = dict[str, tuple[ConditionalUpdate, ...]]
"""By covariance: an update for each earlier cycle's errors, and last for this cycle's."""


class Conditioning(nn.Module):
    """On all the observations at once."""

    def at(self, cycle: Cycle, earlier: Sites | None) -> "Conditioning":
        """For the places of this `cycle`, where the observation errors that wait were at `earlier` ones."""
        return self

    def forward(self, errors: Errors, after: Aftermath, waiting: Mapping[str, Sequence[Tensor]]) -> ConditionalUpdates:
        """`waiting` has, for each covariance to estimate, the members of its earlier errors."""
        cycle, observed = after.cycle, after.observed
        model_error, error = errors.covariances.get(MODEL), errors.covariances[OBSERVATION]
        size, earlier = cycle.model.size, [each for queue in waiting.values() for each in queue]
        widths = [each.shape[-1] for each in earlier]
        free = 0 if cycle.model.observes_every_site else sum(each.shape[-1] for each in waiting.get(OBSERVATION, ()))
        moments = Moments(
            torch.cat([after.propagated.members, *earlier], -1),
            Columns(size, (sum(widths) - free) // size, free),
            cycle.observer(after.central, after.time_step, candidates=True),
            cycle.taper,
            observed,
            model_error is not None,
        )
        gain = moments.gain(model_error, error)

        def update(part: str, cross: Tensor) -> ConditionalUpdate:
            link = gain.covariance.whiten(observed.mask(cross.mT.squeeze(-3)).unsqueeze(-3)).squeeze(-3).mT
            return ConditionalUpdate((gain.innovation.whitened @ link).squeeze(-2), errors.form(part).outer(link))

        crosses = iter(moments.cross_covariance()[..., size:].split(widths, -1) if earlier else ())
        return {
            part: (
                *(update(part, next(crosses)) for _ in queue),
                update(part, moments.tangent.times(errors.covariances[MODEL]) if part == MODEL else error.dense()),
            )
            for part, queue in waiting.items()
        }


class LocalConditioning(Conditioning):
    """Each block of a few of the `analysis`'s domains is conditioned on the observations that reach it.

    An expectation given some of the data is still right on average, so the true covariances remain a fixed point.
    Time and memory are linear in the size of the state. R must be diagonal, and Q diagonal or banded if estimated.
    """

    neighbours: Tensor
    reached: Tensor

    def __init__(self, model: StateSpaceModel, analysis: LocalAnalysis, earlier: Sites | None = None) -> None:
        super().__init__()
        self._analysis, self._earlier = (analysis,), (earlier,)  # in tuples, so that they are not children
        self._merge(model)

    def at(self, cycle: Cycle, earlier: Sites | None) -> Conditioning:
        if cycle.model.moving is None:
            return self
        return LocalConditioning(cycle.model, cast(LocalAnalysis, cycle.analysis), earlier)

    def reach_to(self, model: StateSpaceModel, reach: float) -> None:
        self._merge(model)  # the analysis has been brought up to date first

    def _merge(self, model: StateSpaceModel) -> None:
        domains = self._analysis[0].domains
        blocks = merge_domains(domains, max(_SITES_PER_BLOCK // domains.sites.shape[1], 1))
        # The fullest first, so that each chunk of blocks need be no wider than its own first.
        counts, order = blocks.distances.isfinite().sum(1).clamp_min(1).sort(descending=True, stable=True)
        size, self._counts = blocks.sites.shape[1], counts.tolist()
        place = order.argsort()[blocks.place // size] * size + blocks.place % size
        blocks = Domains(blocks.sites[order], place, blocks.neighbours[order], blocks.distances[order])
        self.register_buffer("neighbours", blocks.neighbours, persistent=False)
        self.register_buffer("reached", blocks.distances.isfinite(), persistent=False)
        tables = {MODEL: blocks[:2]}
        for name, sites in (OBSERVATION, model.operator.sites), (_EARLIER, self._earlier[0]):
            if sites is not None:
                owners = blocks.place[nearest_sites(model.sites, sites)] // blocks.sites.shape[1]
                tables[name] = group_by(owners, len(blocks.sites))
        for part, (owned, place) in tables.items():
            self.register_buffer(f"{part}_owned", owned, persistent=False)
            self.register_buffer(f"{part}_place", place, persistent=False)

    def forward(self, errors: Errors, after: Aftermath, waiting: Mapping[str, Sequence[Tensor]]) -> ConditionalUpdates:
        cycle, observed, propagated = after.cycle, after.observed, after.propagated.members
        model, taper, count = cycle.model, cycle.taper, propagated.shape[-2]
        assert taper is not None
        observer = cycle.observer(after.central, after.time_step, candidates=True)
        error, stations = errors.covariances[OBSERVATION], model.operator.sites
        moments = LocalMoments(propagated.unsqueeze(-3), observer, errors.covariances.get(MODEL), error, observed)
        exact = {MODEL: moments.error_across, OBSERVATION: error.entries}
        earlier = {
            part: [by_site(members.unsqueeze(-3)) * (count - 1) ** -0.5 for members in queue]
            for part, queue in waiting.items()
        }
        places = {MODEL: model.sites, OBSERVATION: stations}
        if (before := self._earlier[0]) is not None:
            earlier, places[_EARLIER] = earlier | {_EARLIER: earlier[OBSERVATION], OBSERVATION: []}, before

        def in_blocks(chunk: slice) -> ConditionalUpdates:
            near, used = (table[chunk, : self._counts[chunk.start]] for table in (self.neighbours, self.reached))
            used = used if observed.present is None else used & observed.present[..., near]
            local = take(moments.anomalies, near)

            def sampled(members: Tensor, columns: Tensor, sites: Sites) -> Tensor:
                weights = taper.between(stations, near.unsqueeze(-1), sites, columns.unsqueeze(-2))
                tapered: Tensor = local @ take(members, columns).mT * weights
                return tapered

            covariance = moments.covariance(sampled(moments.anomalies, near, stations), near, used)
            surprise = covariance.whiten((moments.residual[..., near] * used).unsqueeze(-2))

            def updates(part: str, queue: Sequence[Tensor]) -> tuple[ConditionalUpdate, ...]:
                form, where = errors.form(MODEL if part == MODEL else OBSERVATION), places[part]
                bands = form if isinstance(form, Bands) else Bands(1)
                columns = bands.partners(self.get_buffer(f"{part}_owned")[chunk], len(where)).flatten(-2)
                crosses = [sampled(members, columns, where) for members in queue]
                crosses += [exact[part](near[..., None], columns[:, None])] if part in exact else []
                found = []
                for cross in crosses:
                    link = covariance.whiten(cross.mT * used.unsqueeze(-2)).unflatten(-2, (bands.count, -1))
                    explained = (link[..., :1, :, :] * link).sum(-1).squeeze(-4).movedim(-2, -3).flatten(-2)
                    shift = (link[..., 0, :, :] * surprise).sum(-1).flatten(-3)
                    found.append(ConditionalUpdate(shift, explained if form is bands else explained.squeeze(-2)))
                return tuple(found)

            return {part: updates(part, queue) for part, queue in earlier.items()}

        widest = max(count, *(self.get_buffer(f"{part}_owned").shape[1] for part in earlier))
        chunks, start = [], 0
        while start < len(self._counts):
            width = self._counts[start]
            step = rows_per_chunk(4 * propagated.shape[:-2].numel() * width * max(width, widest), propagated.device)
            chunks.append(in_blocks(slice(start, start := start + step)))
        found = {
            part: map_tensors(partial(_in_order, self.get_buffer(f"{part}_place")), *(each[part] for each in chunks))
            for part in earlier
        }
        if _EARLIER in found:
            found[OBSERVATION] = (*found.pop(_EARLIER), *found[OBSERVATION])
        return found


def _in_order(place: Tensor, *chunks: Tensor) -> Tensor:
    return torch.cat(chunks, -1)[..., place]
