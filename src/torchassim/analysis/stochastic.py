"""The perturbed-observation update."""

from torch import Tensor

from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.moments import Moments
from torchassim.numerics.checks import require_flag
from torchassim.numerics.groups import by_draw, draw_errors, per_member
from torchassim.numerics.matrices import centre
from torchassim.numerics.random import Random


class Stochastic(Analysis):
    """x_i <- x_i + K (y + v_i - h(x_i)), with v_i ~ N(0, R), K = (P + Q) H' S^-1 and S = H (P + Q) H' + R.

    P is the tapered sample covariance before model error, and Q enters exactly. Each member uses the gain of
    its own parameter draw. The perturbations are centred, so they add no noise to the mean.
    Source: Burgers, van Leeuwen and Evensen (1998); Stroud, Katzfuss and Wikle (2016), Algorithm 1.

    With `classical`, P is instead that of the members after model error, and nothing is centred.
    """

    def __init__(self, classical: bool = False) -> None:
        super().__init__()
        self.classical = require_flag("classical", classical)
        self.centres_noise = not classical

    def discount(self, innovation: Innovation) -> Tensor | None:
        """The part of the innovation to ignore, for a robust subclass."""
        return None

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        propagated, _, columns, observer, model_error, observation_error, taper, *_ = forecast
        if self.classical:
            propagated, model_error = forecast.members, None
        moments = Moments(propagated, columns, observer, taper, observed, model_error is not None)
        gain = moments.gain(model_error, observation_error)
        predicted = forecast.predicted()
        perturbations = draw_errors(observation_error, predicted.shape, random)
        perturbations = perturbations if self.classical else centre(perturbations)[1]
        misfits = observed.mask(observed.values + perturbations - predicted)
        if (ignored := self.discount(gain.innovation)) is not None:
            misfits = misfits - per_member(ignored, misfits.shape[-2])
        increments = by_draw(gain.apply, misfits, gain.innovation.log_likelihood.shape[-1])
        return Update(forecast.members + increments, gain.innovation)
