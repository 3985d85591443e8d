"""The forecast's covariances among a few nearby observations at a time, and the likelihood of such blocks."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

from torchassim._runtime.memory import rows_per_chunk
from torchassim.analysis.base import Observer
from torchassim.analysis.innovation import Observed
from torchassim.analysis.localization.domains import compact_order
from torchassim.analysis.localization.tapers import Taper
from torchassim.model.geometry.sites import Sites
from torchassim.model.observation.operators import Tangent
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix, add_diagonal, centre

_MOST_WEIGHTS_KEPT = 2**24


class Groups(nn.Module):
    """Groups of `sites`, as the rows of `index`. Where `real` is false, a short row is padded."""

    index: Tensor
    real: Tensor | None

    def __init__(self, name: str, sites: Sites, index: Tensor, real: Tensor) -> None:
        super().__init__()
        self.name, self.sites = name, sites
        self.register_buffer("index", index, persistent=False)
        self.register_buffer("real", None if real.all() else real, persistent=False)

    @staticmethod
    def compact(name: str, sites: Sites, size: int) -> "Groups":
        """All the sites, each once, in groups of `size` nearby ones."""
        size = min(size, sites.size)
        order = torch.from_numpy(compact_order(sites.embedded().numpy(force=True), size))
        slots = torch.arange(sites.size + -sites.size % size).reshape(-1, size)
        return Groups(f"{name} of {size}", sites, order[slots.clamp_max(sites.size - 1)], slots < sites.size)

    def chunks(self, step: int, observed: Observed) -> Iterator[tuple[Tensor, Tensor | None]]:
        """`step` rows at a time: their indices, and which of those count, `(*batch, 1, step, k)`; None for all."""
        for first in range(0, len(self.index), step):
            index = self.index[first : first + step]
            counts = None if self.real is None else self.real[first : first + step]
            if observed.present is not None:
                counts = observed.present[..., index] if counts is None else observed.present[..., index] & counts
            yield index, counts

    def weights(self, other: "Groups", taper: Taper, step: int) -> Iterable[Tensor]:
        """The taper between each group and that of `other`, `(step, k, other's k)` at a time."""

        def between(rows: Tensor, columns: Tensor) -> Tensor:
            return taper.between(self.sites, rows.unsqueeze(-1), other.sites, columns.unsqueeze(-2))

        chunks = map(between, self.index.split(step), other.index.split(step))
        if self.index.numel() * other.index.shape[1] > _MOST_WEIGHTS_KEPT:
            return chunks
        kept = taper.memoised(lambda: torch.cat(list(chunks)), label=f"{self.name}, {other.name}")
        return torch.split(kept, step)


class LocalMoments:
    """The pieces of S = H (P + Q) H' + R and of H (P + Q), for any few observations, without the whole of either.

    P is the tapered sample covariance of `members`, `(*batch, draws, members, n)`. Q enters exactly, so it needs a
    linear operator; with any other, the members must have model error in them instead. R is diagonal.
    Indices are `(groups, k)`, and results lead with `(*batch, draws, groups)`.
    """

    def __init__(
        self,
        members: Tensor,
        observer: Observer,
        model_error: NoiseMatrix | None,
        observation_error: NoiseMatrix,
        observed: Observed,
    ) -> None:
        mean, anomalies = centre(observer.each(members))
        self.observed = observed
        self.residual = observed.mask(observed.values - mean.squeeze(-2))
        self.anomalies = by_site(anomalies * (members.shape[-2] - 1) ** -0.5)
        self.noise = observation_error.diagonal()
        self.model_error, self.tangent = model_error, Tangent()
        if model_error is not None:
            self.tangent = observer.central.tangent(members[..., 0, :])
            self._error_rows = None if self.tangent.matrix is None else self.tangent.times(model_error)

    def step(self, width: int, draws: int = 1) -> int:
        """How many groups of `width` observations to work on at once."""
        row = width if self.tangent.matrix is None else max(width, self.tangent.matrix.shape[-1])
        lead = self.residual.shape[:-2].numel() * draws
        return rows_per_chunk(4 * lead * width * max(row, self.anomalies.shape[-1]), self.residual.device)

    def covariance(self, sampled: Tensor, index: Tensor, counts: Tensor | None) -> DenseMatrix:
        """S, from its `sampled` part H P H'. It is the identity at observations that do not count."""
        signal = sampled if self.model_error is None else sampled + self._error_among(index)
        covariance = DenseMatrix(add_diagonal(signal, self.noise[..., index]))
        return covariance if counts is None else covariance.restrict(counts)

    def error_across(self, rows: Tensor, sites: Tensor) -> Tensor:
        """(H Q)[rows, sites], for indices that broadcast against each other."""
        error = self.model_error
        assert error is not None
        if self._error_rows is not None:
            return self._error_rows[..., rows, sites]
        return self._observing(rows, lambda components: error.entries(components, sites))

    def _error_among(self, index: Tensor) -> Tensor:
        if self._error_rows is not None and self.tangent.matrix is not None:
            return self._error_rows[..., index, :] @ self.tangent.matrix[..., index, :].mT
        return self._observing(index.unsqueeze(-2), lambda sites: self.error_across(index.unsqueeze(-1), sites))

    def _observing(self, index: Tensor, field: Callable[[Tensor], Tensor]) -> Tensor:
        """Rows `index` of a sparse H, times the `field` that gives a value at any components."""
        if self.tangent.stencil is None:
            return field(index if self.tangent.selection is None else self.tangent.selection[index])
        corners = zip(*(table[index].unbind(-1) for table in self.tangent.stencil), strict=True)
        return torch.stack([weight * field(components) for components, weight in corners]).sum(0)

    def blocks(self, groups: Groups, taper: Taper, draws: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
        """S and e for the observations of each group, a chunk of groups at a time.

        Treating the blocks as independent gives the composite likelihood prod_b N(e_b; 0, S_bb).
        """
        step = self.step(groups.index.shape[1], draws)
        chunks = zip(groups.chunks(step, self.observed), groups.weights(groups, taper, step), strict=True)
        for (index, counts), weights in chunks:
            anomalies, residual = take(self.anomalies, index), self.residual[..., index]
            covariance = self.covariance(anomalies @ anomalies.mT * weights, index, counts)
            yield covariance.matrix, residual if counts is None else residual * counts


def by_site(rows: Tensor) -> Tensor:
    """`rows`, `(*lead, members, sites)`, with a row for each site instead, so that `take` copies whole rows."""
    return rows.mT.contiguous()


def take(table: Tensor, index: Tensor) -> Tensor:
    """Rows `index`, `(groups, k)`, of `table`, `(*lead, sites, members)`."""
    taken: Tensor = table.index_select(-2, index.flatten()).unflatten(-2, index.shape)
    return taken
