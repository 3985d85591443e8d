"""The exact filter for linear Gaussian models."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchassim.analysis.innovation import Observed
from torchassim.cycle.kalman import kalman_forecast, kalman_update
from torchassim.filters.base import SequentialFilter, Step, as_batch
from torchassim.model.dynamics import AffineDynamics
from torchassim.model.expressions import Constant, Values
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel
from torchassim.model.unknowns import check_value
from torchassim.numerics.checks import abridge, require_choice
from torchassim.numerics.marginals import NormalMarginals
from torchassim.numerics.matrices import DenseMatrix
from torchassim.numerics.trees import map_tensors


class KalmanState(NamedTuple):
    """The filtering distribution N(`mean`, `covariance`), of shapes `(*batch, n)` and `(*batch, n, n)`."""

    mean: Tensor
    covariance: Tensor
    cycle: int = 0
    time: float = 0.0

    @property
    def ensemble(self) -> Tensor:
        return self.mean.unsqueeze(-2)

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
    """

    state_type = KalmanState

    def __init__(self, model: StateSpaceModel, values: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        if not isinstance(model.dynamics, AffineDynamics) or not model.operator.is_linear:
            raise ValueError(
                "KalmanFilter needs Linear, AR1 or Transect dynamics and a Selection or MatrixOperator. "
                "For any other model, use Filter."
            )
        self.model = model
        self.names = tuple(require_choice("unknown", name, model.unknowns) for name in values or {})
        if missing := [name for name in model.unknowns if name not in self.names]:
            raise ValueError(f"KalmanFilter needs values={{...}} for {abridge(missing)}. To learn them, use Filter.")
        self.given = nn.ModuleList(Constant(value) for value in (values or {}).values()).to(model.like)
        leads = []
        for name, value in zip(self.names, self.given, strict=True):
            check_value(model.unknowns[name], value({}), batched=True)
            leads.append(value({}).shape[: value({}).ndim - len(model.unknowns[name].shape)])
        self.batch = tuple(torch.broadcast_shapes(*leads))

    def values(self, state: KalmanState | None = None) -> Values:
        pairs = zip(self.names, self.given, strict=True)
        return {name: value({}).unsqueeze(-len(self.model.unknowns[name].shape) - 1) for name, value in pairs}

    def initialize(self, seed: int = 0, batch: Sequence[int] | int = (), start: Tensor | None = None) -> KalmanState:
        model, values = self.model, self.values()
        lead = (*torch.broadcast_shapes(as_batch(batch), self.batch), 1)
        mean, initial = model.initial_moments(values, None if start is None else start.unsqueeze(-2))
        mean, covariance = mean.expand(*lead, model.size), initial.dense().expand(*lead, -1, -1)
        for moment in model.spin_up(model.initial):
            mean, covariance = kalman_forecast(model, mean, covariance, values, moment)
        return KalmanState(mean.squeeze(-2).contiguous(), covariance.squeeze(-3).contiguous())

    def advance(self, state: KalmanState, observed: Observed, moment: Moment) -> tuple[KalmanState, Step]:
        model, values = self.model, self.values(state)
        forecast, covariance = kalman_forecast(model, state.ensemble, state.covariance.unsqueeze(-3), values, moment)
        mean, covariance, innovation = kalman_update(model, forecast, covariance, observed, values, moment)
        step = Step(innovation.log_likelihood.squeeze(-1), innovation, forecast)
        return KalmanState(mean.squeeze(-2), covariance.squeeze(-3), state.cycle + 1, moment.end), step

    def marginals(self, state: KalmanState) -> NormalMarginals:
        return NormalMarginals(state.mean, state.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt())

    def predictive(self, state: KalmanState, y: Tensor) -> NormalMarginals:
        model, values, moment = self.model, self.values(state), Moment(state.time - 1)
        operator, errors = (
            model.observation_operator(values, moment),
            model.observation_covariance(values, moment),
        )
        tangent, predicted, observed = (
            operator.tangent(state.ensemble),
            operator(state.ensemble),
            Observed.of(y),
        )
        total = tangent.apply(tangent.times(DenseMatrix(state.covariance.unsqueeze(-3)))) + errors.dense()
        # Correlated errors are partly known from those that the assimilated sites reveal.
        regression = observed.restrict(errors).solve(
            observed.mask(errors.dense().expand(total.shape).squeeze(-3)).unsqueeze(-3)
        )
        mean = predicted + (regression @ observed.mask(observed.values - predicted).unsqueeze(-1)).squeeze(-1)
        remainder = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device) - regression
        variance = (remainder @ total * remainder).sum(-1)
        return NormalMarginals(mean.squeeze(-2), variance.squeeze(-2).clamp_min(0).sqrt())
