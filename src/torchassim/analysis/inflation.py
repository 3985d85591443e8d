"""Inflation: widening an ensemble that sampling error would leave too narrow."""

import math

import torch
from torch import Tensor

from torchassim._runtime.checks import require_positive
from torchassim._runtime.random import Random
from torchassim.analysis.base import Analysis, Forecast, Memory, Update
from torchassim.analysis.innovation import Observed
from torchassim.model.covariances.base import Covariance
from torchassim.model.geometry.sites import Sites
from torchassim.model.initial import require_covariance
from torchassim.model.parameters.component import POSITIVE, Component, Domain
from torchassim.model.parameters.trained import Trained
from torchassim.model.trials import check_covariances
from torchassim.numerics.draws import draw_errors
from torchassim.numerics.matrices import centre, row_mean


class Inflation(Component):
    """A change to the members before the analysis (`forward`), after it (`after`), or both."""

    def prepare(self, sites: Sites) -> None:
        """Set up a filter's own copy."""

    def initialize(self, members: Tensor) -> Memory:
        return {}

    def forward(self, members: Tensor, memory: Memory | None = None, random: Random | None = None) -> Tensor:
        """The propagated members, `(*batch, members, state)`, inflated."""
        return members

    def require_analysis(self, analysis: Analysis) -> None:
        """Refuse, with the reason, an analysis that it cannot go with."""

    def before(self, forecast: Forecast, observed: Observed) -> Forecast:
        """What the analysis receives, for an inflation that depends on this cycle's observations."""
        return forecast

    def after(self, forecast: Forecast, update: Update, observed: Observed, memory: Memory) -> tuple[Update, Memory]:
        return update, memory


class Multiplicative(Inflation):
    """x_i <- mean + factor (x_i - mean), on the propagated members. The covariance grows by factor^2.

    There is one `factor`, or one for each component.
    """

    factor: Tensor

    def __init__(self, factor: float | Tensor | Trained) -> None:
        super().__init__()
        self.add_number("factor", factor, POSITIVE, ranks=(0, 1))

    def prepare(self, sites: Sites) -> None:
        self.check_length("factor", sites.size)

    def forward(self, members: Tensor, memory: Memory | None = None, random: Random | None = None) -> Tensor:
        return scale_anomalies(members, self.factor)


class Additive(Inflation):
    """x_i <- x_i + u_i, on the propagated members, with centred u_i ~ N(0, covariance).

    Unlike model error it is a setting of the filter, so twins are simulated without it.
    """

    def __init__(self, covariance: Covariance) -> None:
        super().__init__()
        self.covariance = require_covariance("Additive: covariance", covariance)

    def prepare(self, sites: Sites) -> None:
        self.covariance = self.covariance.on(sites)
        check_covariances(self.covariance)

    def forward(self, members: Tensor, memory: Memory | None = None, random: Random | None = None) -> Tensor:
        if random is None:
            raise ValueError("Additive inflation needs a source of draws")
        return members + centre(draw_errors(self.covariance(), members.shape, random))[1]


class RelaxToPriorSpread(Inflation):
    """After the analysis, each component's sd becomes (1 - weight) sd_analysis + weight sd_forecast.

    So it inflates only where observations have narrowed the ensemble. Source: Whitaker and Hamill (2012).
    """

    weight: Tensor

    def __init__(self, weight: float | Tensor | Trained) -> None:
        super().__init__()
        self.add_number("weight", weight, Domain("between 0 and 1", lower=0, upper=1, includes_lower=True))

    def after(self, forecast: Forecast, update: Update, observed: Observed, memory: Memory) -> tuple[Update, Memory]:
        state = forecast.columns.state
        before, after = (centre(state(each.members))[1].square().sum(-2, keepdim=True) for each in (forecast, update))
        ratio = torch.where(after > 0, before, 1) / torch.where(after > 0, after, 1)
        factor = 1 + forecast.columns.pad(self.weight * (ratio.sqrt() - 1))
        return update._replace(members=scale_anomalies(update.members, factor)), memory


class Adaptive(Inflation):
    """A multiplicative factor, one per run, that follows the size of the innovations.

    With a_j the propagated members' share of observation j's innovation variance S_j, the log of the variance
    factor takes the Fisher scoring step sum a_j (e_j^2 / S_j - 1) / (2 / drift^2 + sum a_j^2). This is the
    Gaussian update of Miyoshi (2011), made in logarithms.

    Args:
        initial: The first factor on the anomalies.
        drift: The prior sd of the log variance factor at each cycle. Larger follows faster, with more noise.
        lower: The smallest factor.
        upper: The largest.
    """

    def __init__(self, initial: float = 1.05, drift: float = 0.04, lower: float = 1.0, upper: float = 2.0) -> None:
        super().__init__()
        self.initial, self.drift = require_positive("initial", initial), require_positive("drift", drift)
        self.lower, self.upper = require_positive("lower", lower), require_positive("upper", upper)
        if not lower <= initial <= upper:
            raise ValueError(f"Adaptive: initial ({initial}) must lie between lower ({lower}) and upper ({upper})")

    def initialize(self, members: Tensor) -> Memory:
        return {"inflation": members.new_full(members.shape[:-2], self.initial)}

    def forward(self, members: Tensor, memory: Memory | None = None, random: Random | None = None) -> Tensor:
        return scale_anomalies(members, (memory or self.initialize(members))["inflation"][..., None, None])

    def after(self, forecast: Forecast, update: Update, observed: Observed, memory: Memory) -> tuple[Update, Memory]:
        _, anomalies = centre(forecast.observer.own(forecast.columns.state(forecast.propagated)))
        spread = observed.mask(anomalies.square().sum(-2, keepdim=True)) / (anomalies.shape[-2] - 1)
        residual, variance, *_ = update.innovation
        share = spread / variance
        step = (share * (residual.square() / variance - 1)).sum(-1) / (2 / self.drift**2 + share.square().sum(-1))
        log_factor = memory["inflation"].log() + step.mean(-1) / 2
        return update, memory | {"inflation": log_factor.clamp(math.log(self.lower), math.log(self.upper)).exp()}


def scale_anomalies(members: Tensor, factor: Tensor) -> Tensor:
    """mean + factor (members - mean)."""
    return torch.lerp(row_mean(members), members, factor)
