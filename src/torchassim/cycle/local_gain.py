"""The gain for a regression's coefficients where the readings are too many to take together."""

import torch
from torch import Tensor

from torchassim.analysis.base import Observer
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.localization.blocks import Groups, LocalMoments, by_site, take
from torchassim.analysis.localization.patches import PatchUpdate
from torchassim.analysis.localization.tapers import Taper
from torchassim.cycle.coefficients import Response
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix, NoiseMatrix, centre

MOST_TOGETHER, BLOCK_SIZE = 1000, 100  # readings


class LocalGain(PatchUpdate):
    """K comes from the patch of readings around each domain, and S^-1 from blocks that are taken as independent."""

    def __init__(self, model: StateSpaceModel, taper: Taper) -> None:
        super().__init__(model, taper, Groups.compact("blocks", model.operator.sites, BLOCK_SIZE), BLOCK_SIZE)

    def respond(
        self,
        members: Tensor,
        observer: Observer,
        errors: tuple[NoiseMatrix | None, NoiseMatrix],
        taper: Taper,
        observed: Observed,
        loadings: Tensor,
    ) -> tuple[Innovation, Response]:
        """The fit of the readings to the propagated `members`, and what the update makes of `loadings`."""
        moments, rows = (
            LocalMoments(members.unsqueeze(-3), observer, *errors, observed),
            by_site(loadings.unsqueeze(-3)),
        )
        whitened, log_det, groups = [], [], self.blocks.chunks(moments.step(self.blocks.index.shape[1]), observed)
        for (index, counts), (block, _) in zip(groups, moments.blocks(self.blocks, taper), strict=True):
            own, covariance = take(rows, index), DenseMatrix(block)
            whitened.append(
                covariance.whiten((own if counts is None else own * counts.unsqueeze(-1)).mT).mT.flatten(-3, -2)
            )
            log_det.append(covariance.log_det())
        anomalies = by_site(centre(members)[1].unsqueeze(-3)) * (members.shape[-2] - 1) ** -0.5
        by_coefficient = (
            each.squeeze(-3).mT for each in (torch.cat(whitened, -2), self._gained(moments, anomalies, rows, taper))
        )
        return self._innovation(moments, taper), Response(*by_coefficient, torch.cat(log_det, -1).sum(-1))  # type: ignore[call-arg]

    def _gained(self, moments: LocalMoments, anomalies: Tensor, rows: Tensor, taper: Taper) -> Tensor:
        parts = []
        for index, counts, sites, among, across in self._by_patch(moments, taper):
            y, own = take(moments.anomalies, index), take(rows, index)
            own = own if counts is None else own * counts.unsqueeze(-1)
            cross = y @ take(anomalies, sites).mT * across
            if moments.model_error is not None:
                cross = cross + moments.error_across(index.unsqueeze(-1), sites.unsqueeze(-2))
            parts.append((moments.covariance(y @ y.mT * among, index, counts).solve(own.mT) @ cross).mT.flatten(-3, -2))
        return torch.cat(parts, -2).index_select(-2, self.place)
