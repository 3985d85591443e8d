"""The strategies that take all of a cycle's observations together."""

from torchassim.analysis.expectation_propagation import pseudo_observations
from torchassim.cycle.likelihoods.base import Likelihood, LikelihoodStrategy, Predictive
from torchassim.cycle.parts import Parameters
from torchassim.model.parameters.expressions import Values
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import DenseMatrix


class JointNormal(LikelihoodStrategy):
    """N(y; H mean, S), with S = H (P + Q) H' + R. Source: Stroud, Katzfuss and Wikle (2016), equation 9."""

    def forward(self, likelihood: Likelihood, parameters: Parameters, candidates: Values) -> Predictive:
        moments = likelihood.moments(parameters, candidates, dense=False)
        model_error, observation_error = likelihood.cycle.covariances(parameters, likelihood.time_step)
        if moments.low_rank:
            return moments.innovation(model_error, observation_error)
        covariance = likelihood.observed.restrict(
            DenseMatrix(moments.signal(model_error)[0] + observation_error.dense())
        )
        return [(covariance.dense().unsqueeze(-3), moments.residual.unsqueeze(-2))]


class ExpectationPropagation(LikelihoodStrategy):
    """For readings that are not Gaussian: the likelihood of their pseudo-observations, corrected one by one."""

    def forward(self, likelihood: Likelihood, parameters: Parameters, candidates: Values) -> Predictive:
        cycle, time_step = likelihood.cycle, likelihood.time_step
        measurement = cycle.observer(parameters, time_step, candidates=True).drawn_measurement
        moments = likelihood.moments(parameters, candidates, dense=True)
        return pseudo_observations(moments, measurement, *cycle.covariances(parameters, time_step)).innovation


def joint_strategy(model: StateSpaceModel) -> LikelihoodStrategy:
    """The one that suits the model's measurement."""
    return JointNormal() if model.measurement.is_gaussian else ExpectationPropagation()
