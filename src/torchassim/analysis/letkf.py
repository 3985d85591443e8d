"""The local ensemble transform Kalman filter's update."""

import math

import torch
from torch import Tensor

from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.domains import find_domains
from torchassim.analysis.innovation import Observed
from torchassim.analysis.tapers import Taper
from torchassim.analysis.whitening import Whitened, require_local_observations
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.checks import require_count, require_flag
from torchassim.numerics.matrices import centre
from torchassim.numerics.random import Random
from torchassim.numerics.special import safe_sqrt
from torchassim.numerics.transforms import ensemble_transform, rotate

_ELEMENTS_PER_CHUNK = 2**19


class LETKF(Analysis):
    """An `ETKF` for each local domain, in which an observation's precision is multiplied by the taper.

    No matrix grows faster than the state, so the likelihood that it reports treats the innovations as
    independent. Columns without a position, such as parameters, get the mean of their local analyses.
    Source: Hunt, Kostelich and Szunyogh (2007).

    Args:
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        domain_size: How many nearby sites share a transform.
    """

    compiles = False  # its time goes into eigendecompositions
    sites: Tensor
    place: Tensor
    neighbours: Tensor
    distances: Tensor

    def __init__(self, rotate: bool = False, domain_size: int = 1) -> None:
        super().__init__()
        self.rotate = require_flag("rotate", rotate)
        self.domain_size = require_count("domain_size", domain_size)

    def prepare(self, model: StateSpaceModel, members: int, taper: Taper | None) -> None:
        if taper is None:
            raise ValueError("LETKF needs a taper, such as GaspariCohn(half_width), to set its reach. Or use ETKF.")
        require_local_observations("LETKF", model)
        model.operator.sites.subset([0]).distances(model.sites.subset([0]))  # refuses mixed geometries
        size = min(self.domain_size, model.size)
        for name, table in find_domains(model.sites, model.operator.sites, size, taper.reach())._asdict().items():
            self.register_buffer(name, table, persistent=False)

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        assert forecast.taper is not None
        white, (size, copies, free) = Whitened.of(forecast, observed), forecast.columns
        count = white.anomalies.shape[-2]
        predicted = white.anomalies * (count - 1) ** -0.5
        mean, anomalies = centre(forecast.members)
        # Sites first, so that gathering a neighbourhood copies whole rows.
        evidence = torch.cat([predicted, white.residual], -2).mT.contiguous()
        located = anomalies[..., : size * (1 + copies)].unflatten(-1, (-1, size)).movedim(-1, -3).contiguous()
        unlocated = anomalies[..., size * (1 + copies) :].unsqueeze(-3)

        per_domain = math.prod(anomalies.shape[:-1]) * max(count, self.neighbours.shape[1])
        step, parts, free_sum = max(_ELEMENTS_PER_CHUNK // per_domain, 1), [], torch.zeros_like(unlocated)
        for sites, neighbours, distances in zip(
            *(t.split(step) for t in (self.sites, self.neighbours, self.distances)), strict=True
        ):
            local = (evidence[..., neighbours, :] * safe_sqrt(forecast.taper(distances)).unsqueeze(-1)).mT
            targets = located[..., sites, :, :].movedim(-3, -2).flatten(-2)
            targets = torch.cat([targets, unlocated.expand(*targets.shape[:-1], free)], -1)
            analysed = ensemble_transform(local[..., :-1, :], local[..., -1:, :], targets)
            own, shared = analysed.split_with_sizes((analysed.shape[-1] - free, free), -1)
            parts.append(own.unflatten(-1, (-1, 1 + copies)).movedim(-2, -3).flatten(-4, -3))
            free_sum = free_sum + shared.sum(-3, keepdim=True)

        by_site = torch.cat(parts, -3).index_select(-3, self.place).movedim(-3, -1).flatten(-2)
        members = mean + torch.cat([by_site, free_sum.squeeze(-3) / len(self.sites)], -1)
        variance = 1 + predicted.square().sum(-2, keepdim=True)
        innovation = white.innovation(white.residual * variance.rsqrt(), variance.log().sum(-1))
        return Update(rotate(members, random) if self.rotate else members, innovation)
