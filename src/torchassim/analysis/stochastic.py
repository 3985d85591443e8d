"""The perturbed-observation update, and its form that clips outliers."""

import torch
from torch import Tensor

from torchassim._runtime.checks import require_flag, require_positive
from torchassim._runtime.random import Random
from torchassim.analysis.base import Analysis, Forecast, Update
from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.moments import Gain, Moments
from torchassim.numerics.draws import draw_errors, per_member
from torchassim.numerics.matrices import centre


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
        sample, model_error = forecast.propagated, forecast.model_error
        if self.classical:
            sample, model_error = forecast.members, None
        view = forecast.columns, forecast.observer, forecast.taper, observed
        gain = Moments(sample, *view, model_error is not None).gain(model_error, forecast.observation_error)
        return self._perturbed(forecast, gain, observed, random)

    def _perturbed(self, forecast: Forecast, gain: Gain, observed: Observed, random: Random) -> Update:
        predicted = forecast.predicted()
        perturbations = draw_errors(forecast.observation_error, predicted.shape, random)
        perturbations = perturbations if self.classical else centre(perturbations)[1]
        misfits = observed.mask(observed.values + perturbations - predicted)
        if (ignored := self.discount(gain.innovation)) is not None:
            misfits = misfits - per_member(ignored, misfits.shape[-2])
        return Update(gain.update(forecast.members, misfits), gain.innovation)


def takes_exact_error(analysis: Analysis) -> bool:
    """Whether Q itself enters the gain of `analysis`, and not the members' draws from it."""
    return isinstance(analysis, Stochastic) and not analysis.classical


class Huber(Stochastic):
    """`Stochastic`, with each innovation clipped at `clip` of its own forecast standard deviations.

    It bounds the pull of any one reading but, unlike `Gibbs`, never compares a reading with its neighbours.
    Source: Roh, Genton, Jun, Szunyogh and Hoteit (2013).
    """

    def __init__(self, clip: float = 2.0) -> None:
        super().__init__()
        self.clip = require_positive("clip", clip)

    def discount(self, innovation: Innovation) -> Tensor:
        limit = self.clip * innovation.variance.sqrt()
        return innovation.residual - torch.clamp(innovation.residual, -limit, limit)
