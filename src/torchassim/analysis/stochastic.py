"""The perturbed-observation update."""

from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Observed
from torchassim.analysis.moments import Moments
from torchassim.numerics.groups import by_draw, draw_errors
from torchassim.numerics.matrices import centre
from torchassim.numerics.random import Random


class Stochastic(Analysis):
    """x_i <- x_i + K (y + v_i - h(x_i)), with v_i ~ N(0, R), K = (P + Q) H' S^-1 and S = H (P + Q) H' + R.

    P is the tapered sample covariance before model error, and Q enters exactly. Each member uses the gain of
    its own parameter draw. The perturbations are centred, so they add no noise to the mean.
    Source: Burgers, van Leeuwen and Evensen (1998); Stroud, Katzfuss and Wikle (2016), Algorithm 1.
    """

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        propagated, _, columns, observer, model_error, observation_error, taper, *_ = forecast
        moments = Moments(propagated, columns, observer, taper, observed, model_error is not None)
        gain = moments.gain(model_error, observation_error)
        predicted = forecast.predicted()
        _, perturbations = centre(draw_errors(observation_error, predicted.shape, random))
        misfits = observed.mask(observed.values + perturbations - predicted)
        increments = by_draw(gain.apply, misfits, gain.innovation.log_likelihood.shape[-1])
        return Update(forecast.members + increments, gain.innovation)
