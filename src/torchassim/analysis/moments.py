"""The ensemble's estimate of the joint Gaussian of state and observations."""

import copy
from typing import NamedTuple

from torch import Tensor

from torchassim.analysis.base import Columns, Observer
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.localization.tapers import Taper
from torchassim.functional.ensemble import enkf_update
from torchassim.model.observation.operators import Tangent
from torchassim.numerics.matrices import DenseMatrix, LowRankUpdate, NoiseMatrix, centre, repeat_draws


class Gain(NamedTuple):
    """K = (P + Q) H' S^-1 for each draw, as `covariance` S and the rows that its solutions multiply."""

    covariance: DenseMatrix | LowRankUpdate
    rows: Tensor
    innovation: Innovation

    def update(self, members: Tensor, misfits: Tensor) -> Tensor:
        """x_i + K d_i for `members`, `(*batch, members, columns)`, each with the gain of its own draw."""
        draws = self.innovation.log_likelihood.shape[-1]
        members, misfits = members.unflatten(-2, (draws, -1)), misfits.unflatten(-2, (draws, -1))
        if isinstance(self.covariance, LowRankUpdate):  # the same in ensemble space, where H P is never formed
            return (members + self.covariance.weights(misfits) @ self.rows).flatten(-3, -2)
        return enkf_update(members, misfits, self.rows, self.covariance).flatten(-3, -2)


class Moments:
    """The tapered sample covariance P of `members`, `(*batch, members, n)`, seen through an operator.

    It is computed once, and then serves any number of values of Q and R in S = H (P + Q) H' + R.
    With no taper, no Q and fewer members than observations, S is kept as R plus a low-rank term.
    Source: Stroud, Katzfuss and Wikle (2016), equations 5 to 7.
    """

    def __init__(
        self,
        members: Tensor,
        columns: Columns,
        observer: Observer,
        taper: Taper | None,
        observed: Observed,
        has_model_error: bool,
        dense: bool = False,
    ) -> None:
        self.columns, self.observed = columns, observed
        scale = (members.shape[-2] - 1) ** -0.5
        members = members.unsqueeze(-3)
        predicted = observer.each(columns.state(members))
        mean, anomalies = centre(members)
        self.anomalies = anomalies * scale
        self.predicted, predicted_mean = self.anomalies, mean
        if predicted is not members:
            predicted_mean, predicted_anomalies = centre(predicted)
            self.predicted = predicted_anomalies * scale
        self.predicted_mean = predicted_mean.squeeze(-2)
        self.residual = observed.mask(observed.values - self.predicted_mean)

        self.tangent = Tangent()
        if has_model_error or (taper is not None and not taper.locates_observations):
            self.tangent = observer.central.tangent(columns.state(mean.squeeze(-2)))
        self.low_rank = taper is None and not (has_model_error or dense) and members.shape[-2] < predicted.shape[-1]
        if not self.low_rank:
            self.cross, self.among = self._covariances(taper)

    def _covariances(self, taper: Taper | None) -> tuple[Tensor, Tensor]:
        """H P, over all columns, and H P H'."""
        columns = self.columns
        if taper is not None and not taper.locates_observations:
            tapered = columns.state(self.anomalies).mT @ self.anomalies * columns.spread(taper.state_weights())
            cross = self.tangent.apply(tapered.mT).mT
            return cross, self.tangent.apply(columns.state(cross))
        cross = self.predicted.mT @ self.anomalies
        among = cross if self.predicted is self.anomalies else self.predicted.mT @ self.predicted
        if taper is None:
            return cross, among
        cross_weights, among_weights = taper.located_weights()
        return cross * columns.spread(cross_weights), among * among_weights

    def repeated(self, draws: int) -> "Moments":
        """These dense moments, with the operator's draws repeated to broadcast against that many."""
        moments = copy.copy(self)
        moments.cross, moments.among = repeat_draws(self.cross, draws, -3), repeat_draws(self.among, draws, -3)
        moments.residual = repeat_draws(self.residual, draws, -2)
        if self.tangent.matrix is not None:
            moments.tangent = Tangent(matrix=repeat_draws(self.tangent.matrix, draws, -3))
        return moments

    def signal(self, model_error: NoiseMatrix | None) -> tuple[Tensor, Tensor | None]:
        """H (P + Q) H', and H Q."""
        if model_error is None:
            return self.among, None
        error_rows = self.tangent.times(model_error)
        return self.among + self.tangent.apply(error_rows), error_rows

    def cross_covariance(self) -> Tensor:
        """H P over all columns, `(*batch, draws, m, columns)`."""
        return self.predicted.mT @ self.anomalies if self.low_rank else self.cross

    def innovation(self, model_error: NoiseMatrix | None, observation_error: NoiseMatrix) -> Innovation:
        """The fit of the observations, for each of the covariances' draws."""
        covariance, _ = self._innovation_covariance(model_error, observation_error)
        return Innovation.of(self.residual, covariance, self.observed)

    def gain(self, model_error: NoiseMatrix | None, observation_error: NoiseMatrix) -> Gain:
        """The Kalman gain, for each of the covariances' draws."""
        covariance, error_rows = self._innovation_covariance(model_error, observation_error)
        rows = (
            self.anomalies
            if self.low_rank
            else self.cross
            if error_rows is None
            else self.cross + self.columns.pad(error_rows)
        )
        return Gain(covariance, rows, Innovation.of(self.residual, covariance, self.observed))

    def _innovation_covariance(
        self, model_error: NoiseMatrix | None, observation_error: NoiseMatrix
    ) -> tuple[DenseMatrix | LowRankUpdate, Tensor | None]:
        """S at the present components, and H Q."""
        if self.low_rank:
            predicted = self.observed.mask(self.predicted.movedim(-2, 0)).movedim(0, -2)
            return LowRankUpdate(self.observed.restrict(observation_error), predicted), None
        signal, error_rows = self.signal(model_error)
        covariance, present = DenseMatrix(signal + observation_error.dense()), self.observed.present
        return covariance if present is None else covariance.restrict(present), error_rows
