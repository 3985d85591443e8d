"""What a learner of candidate values remembers."""

from torch import Tensor

from torchassim.learners.state import TypedState


class CandidateState(TypedState):
    """In unconstrained coordinates: the posterior `mean`, `(*batch, d)`, and `draws`, `(*batch, draws, d)`.

    They are those of the ensemble's likelihood, and so the values with which this ensemble filters best.
    """

    mean: Tensor
    draws: Tensor
    ensembles: Tensor | None = None
    """The candidates' own, `(*batch, candidates, members, state)`, unless they share the filter's."""
    joint_draws: Tensor | None = None
    joint_members: Tensor | None = None
    """If the candidates supply the filter's members: those, until the analysis is over, and the draw of each."""
    drawn_statistic: Tensor | None = None
    statistic_moments: Tensor | None = None
    """If a scale is integrated out: its `Statistic` at the draws, and the mean and variance of that."""
    tally: Tensor | None = None
    """That of `IndependentBlocks`."""

    first_members: Tensor | None = None
    start: Tensor | None = None
    observations: Tensor | None = None
    time_steps: Tensor | None = None
    forcings: Tensor | None = None
    error_sds: Tensor | None = None
    covariates: Tensor | None = None
    places: Tensor | None = None
    """For a `Replay`: how the filter began, and the present window's cycles, `(*batch, window, ...)`."""
    replayed: Tensor | None = None
    """The cycles that were run again outside the schedule."""
    strayed: Tensor | None = None
    """Whether the posterior has moved too far from where the cycles that are no longer kept were weighed."""

    bias: Tensor | None = None
    bias_variance: Tensor | None = None
    twins: dict[str, Tensor] = {}  # noqa: RUF012 (only a declaration)
    """What the ensemble's errors add to `mean` and to the posterior variance, and the `Twin` that measures that."""

    rival: Tensor | None = None
    rival_height: Tensor | None = None
    """Another mode, and the log of its density over the reported one's; minus infinity if none was found."""

    bulky = frozenset(
        {"ensembles", "first_members", "observations", "time_steps", "forcings", "error_sds", "covariates", "places"}
        | {"twins"}
    )
