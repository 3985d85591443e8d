"""A posterior as a table over a grid."""

import torch
from torch import Tensor

from torchassim.learners.grid.lattice import Lattice
from torchassim.learners.likelihood.state import CandidateState


class GridState(CandidateState):
    """The grid's `lower` and `upper` corners, `(*batch, d)`, and the tables of its points, `(*batch, points)`."""

    lower: Tensor
    upper: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    statistic: Tensor | None = None
    offset: Tensor | None = None
    """What `log_likelihood` lacks of the record's, `(*batch,)`."""
    weighed: Tensor | None = None
    """The corners of the box within which all cycles were weighed, `(*batch, 2, d)`. Beyond it is extrapolation."""
    interpolated: Tensor | None = None
    """Whether the grid has moved since the record was last weighed on it."""

    @property
    def weights(self) -> Tensor:
        return (self.log_prior + self.log_likelihood).softmax(-1)

    def normalised(self, lattice: Lattice, log_prior: Tensor, log_likelihood: Tensor) -> tuple["GridState", Tensor]:
        """A state whose prior times likelihood integrates to one, and the log of what it integrated to."""
        log_mass = (log_prior + log_likelihood).logsumexp(-1, keepdim=True) + lattice.log_volume()
        state = self.replace(
            lower=lattice.lower,
            upper=lattice.upper,
            log_prior=log_prior,
            log_likelihood=log_likelihood - log_mass,
            offset=None if self.offset is None else self.offset + log_mass.squeeze(-1),
        )
        return state.replace(mean=(state.weights.unsqueeze(-1) * lattice.points()).sum(-2)), log_mass.squeeze(-1)


def without_failures(log_prior: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """A failed point loses its weight through the prior; its likelihood stays finite, to interpolate."""
    sound, worst = (
        log_likelihood.isfinite(),
        log_likelihood.nan_to_num(torch.inf, neginf=torch.inf).amin(-1, keepdim=True),
    )
    return torch.where(sound, log_prior, -torch.inf), torch.where(sound, log_likelihood, worst)
