"""The exact filter for linear Gaussian models."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchassim._runtime.checks import abridge, require_choice
from torchassim._runtime.memory import require_memory
from torchassim._runtime.trees import map_tensors
from torchassim.analysis.base import USE_LETKF
from torchassim.analysis.innovation import Observed
from torchassim.cycle.kalman import Readings, Transition, kalman_cycle, root_of
from torchassim.filters.base import SequentialFilter, Step, as_batch
from torchassim.functional.kalman import forecast_covariance
from torchassim.learners.base import Learner, LearnerState
from torchassim.learners.claims import claiming
from torchassim.learners.conjugate.learner import ConjugateScale, ScaleState
from torchassim.model.dynamics.base import AffineDynamics
from torchassim.model.parameters.expressions import Constant, Values
from torchassim.model.parameters.unknowns import check_value
from torchassim.model.state_space import StateSpaceModel, indefinite_message
from torchassim.model.time_step import TimeStep
from torchassim.numerics.marginals import NormalMarginals


class KalmanState(NamedTuple):
    """The filtering distribution N(`mean`, `covariance`), of shapes `(*batch, n)` and `(*batch, n, n)`.

    With a `ConjugateScale` it is a Student t instead, with `covariance` as its scale matrix.
    """

    mean: Tensor
    covariance: Tensor
    learners: tuple[LearnerState, ...] = ()
    cycle: int = 0
    time: float = 0.0
    root: Tensor | None = None
    """Rows whose product is `covariance`, and which hold more of its digits. They are ignored if they disagree."""

    @property
    def ensemble(self) -> Tensor:
        return self.mean.unsqueeze(-2)

    @property
    def scale(self) -> ScaleState:
        """The posterior of a `ConjugateScale`."""
        return ScaleState.of(self.learners[0])

    def detach(self) -> "KalmanState":
        """The same state, cut off from the autograd graph."""
        return map_tensors(Tensor.detach, self)


class KalmanFilter(SequentialFilter[KalmanState]):
    """m <- M m + K (y - H M m) and P <- (I - K H) (M P M' + Q): exact, and differentiable.

    It needs `Linear`, `AR1` or `Transect` dynamics and a linear operator, and stores a full covariance.
    Source: Kalman (1960).

    Args:
        model: The state-space model.
        values: A value for each of the model's unknowns. Leading axes make a batch of filters, which gives
            the exact likelihood over a whole grid in one pass.
        learners: `[ConjugateScale()]` makes it the exact normal-inverse-gamma filter, for one unknown that scales
            R, Q and the initial covariance. Source: Stroud and Bengtsson (2007), equations 6 to 11.
    """

    state_type = KalmanState

    def __init__(
        self, model: StateSpaceModel, values: Mapping[str, Any] | None = None, learners: Sequence[Learner[Any]] = ()
    ) -> None:
        super().__init__()
        if (
            not isinstance(model.dynamics, AffineDynamics)
            or not model.operator.is_linear
            or not model.measurement.is_gaussian
        ):
            raise ValueError(
                "KalmanFilter needs Linear, AR1 or Transect dynamics, a linear operator and a Gaussian measurement. "
                "For any other model, use Filter."
            )
        self.model, self.smoothing = model, None
        self._require_memory(())
        self.names = tuple(require_choice("unknown", name, model.unknowns) for name in values or {})
        missing = [name for name in model.unknowns if name not in self.names]
        self.scale = _exact_scale(model, learners, missing) if learners else None
        if missing and self.scale is None:
            raise ValueError(f"KalmanFilter needs values={{...}} for {abridge(missing)}. To learn them, use Filter.")
        self.given = nn.ModuleList(Constant(value) for value in (values or {}).values()).to(model.like)
        leads = []
        for name, value in zip(self.names, self.given, strict=True):
            check_value(model.unknowns[name], value({}), batched=True)
            leads.append(value({}).shape[: value({}).ndim - len(model.unknowns[name].shape)])
        self.batch = tuple(torch.broadcast_shapes(*leads))
        given = self.values(self._without_moments(()))
        covariances = {part: model.part(part, given, 1) for part in ("model_error", "observation_error")}
        for part, covariance in (covariances | {"initial": model.part("initial", given).covariance}).items():
            if model.slots[part].names and not covariance.is_valid().all():
                raise ValueError(f"With these values, {indefinite_message(part)}")

    def _require_memory(self, batch: Sequence[int]) -> None:
        size, observations = self.model.size, self.model.observation_size
        elements = math.prod(batch) * (6 * size**2 + 2 * observations * (size + observations))
        runs = f", in {math.prod(batch):,} runs," if math.prod(batch) > 1 else ""
        require_memory(f"The exact filter with {size:,} variables{runs}", elements, self.model.like, USE_LETKF)

    def _without_moments(self, batch: Sequence[int]) -> KalmanState:
        """The first state, but for its mean and covariance, which depend on it."""
        learners = () if self.scale is None else (self.scale.prior_state(batch),)
        return KalmanState(self.model.like, self.model.like, learners)

    def values(self, state: KalmanState) -> Values:
        pairs = zip(self.names, self.given, strict=True)
        values = {name: value({}).unsqueeze(-len(self.model.unknowns[name].shape) - 1) for name, value in pairs}
        return values if self.scale is None else {**values, **self.scale.values(state.scale)}

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> KalmanState:
        model, lead = self.model, (*torch.broadcast_shapes(as_batch(batch), self.batch), 1)
        self._require_memory(lead)
        state, start = self._without_moments(lead[:-1]), model.as_start(start, lead[:-1])
        values = self.values(state)
        mean, initial = model.initial_moments(values, None if start is None else start.unsqueeze(-2))
        mean, covariance = mean.expand(*lead, model.size), initial.dense().expand(*lead, -1, -1)
        for time_step in model.spin_up(model.initial):
            transition = Transition.of(model, mean, values, time_step)
            mean = transition.mean
            covariance = forecast_covariance(covariance, transition.matrix, transition.error.dense())[0]
        mean = mean if start is None else start.unsqueeze(-2).expand(mean.shape)
        return KalmanState(mean.squeeze(-2).contiguous(), covariance.squeeze(-3).contiguous(), state.learners)

    def advance(self, state: KalmanState, observed: Observed, time_step: TimeStep) -> tuple[KalmanState, Step]:
        model, values, before = self.model, self.values(state), state.covariance.unsqueeze(-3)
        transition = Transition.of(model, state.ensemble, values, time_step)
        covariance, cross = forecast_covariance(before, transition.matrix, transition.error.dense())
        prior = transition.mean.squeeze(-2), covariance.squeeze(-3), cross.squeeze(-3)
        readings = Readings.of(model, transition.mean, observed, values, time_step)
        mean, covariance, root, innovation = kalman_cycle(
            before, None if state.root is None else state.root.unsqueeze(-3), transition, covariance, readings
        )
        log_likelihood, learners = innovation.log_likelihood.squeeze(-1), state.learners
        if self.scale is not None:
            posterior, gain = self.scale.learn(state.scale, innovation, observed, torch.ones_like(observed.values))
            growth = (self.scale.reference(posterior) / self.scale.reference(state.scale))[..., None, None]
            covariance, root = covariance * growth, root * growth.detach().sqrt()
            log_likelihood, learners = log_likelihood + gain, (posterior,)
        after = KalmanState(
            mean.squeeze(-2), covariance.squeeze(-3), learners, state.cycle + 1, time_step.end, root.squeeze(-3)
        )
        return after, Step(log_likelihood, innovation, transition.mean, prior)

    def essentials(self, state: KalmanState) -> KalmanState:
        return state._replace(root=None)

    def summary(self, state: KalmanState) -> dict[str, Tensor]:
        return {} if self.scale is None else self.scale.summary(state.scale)

    def normal_marginals(self, state: KalmanState, mean: Tensor, variance: Tensor) -> NormalMarginals:
        """With a scale, the normal that has the Student t's variance, where that exists."""
        if state.learners:
            variance = variance * state.scale.count / (state.scale.count - 2).clamp_min(1e-2)
        return NormalMarginals(mean, variance.clamp_min(0).sqrt())

    def marginals(self, state: KalmanState) -> NormalMarginals:
        return self.normal_marginals(state, state.mean, state.covariance.diagonal(dim1=-2, dim2=-1))

    def predictive(self, state: KalmanState, y: Tensor, error_sd: Tensor | None = None) -> NormalMarginals:
        model, values, time_step = self.model, self.values(state), TimeStep(state.time - 1, error_sd=error_sd)
        observed, residual, tangent, errors = Readings.of(model, state.ensemble, Observed.of(y), values, time_step)
        predicted, whole = model.observation_operator(values, time_step)(state.ensemble), errors.dense()
        signal = tangent.apply(root_of(state.covariance, state.root).to(y).unsqueeze(-3))
        # Correlated errors are partly known from those that the assimilated sites reveal. One without variance reveals
        # nothing.
        revealing = Observed(observed.values, ~observed.values.isnan() & (errors.diagonal() > 0))
        across = revealing.mask(whole.expand(*y.shape[:-1], 1, -1, -1).squeeze(-3)).unsqueeze(-3)
        regression = revealing.restrict(errors).solve(across)
        mean = predicted + (regression @ residual.unsqueeze(-1)).squeeze(-1)
        remainder = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device) - regression
        variance = (signal @ remainder.mT).square().sum(-2) + (remainder @ whole * remainder).sum(-1)
        return self.normal_marginals(state, mean.squeeze(-2), variance.squeeze(-2))


def _exact_scale(model: StateSpaceModel, learners: Sequence[Learner[Any]], names: list[str]) -> ConjugateScale:
    learner = learners[0]
    if len(learners) > 1 or not isinstance(learner, ConjugateScale) or learner.correction or len(names) != 1:
        raise ValueError("KalmanFilter can learn one scale, with [ConjugateScale()]. For anything else, use Filter.")
    scale = claiming(learner, model, names)
    scale.prepare_for(model)
    if not scale.starts_scaled:
        raise ValueError(f"The exact filter needs {names[0]} to multiply the initial covariance too. Or use Filter.")
    return scale
