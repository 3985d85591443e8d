"""What an analysis receives and returns."""

from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from torchassim.analysis.innovation import Innovation, Observed
from torchassim.analysis.tapers import Taper, TaperWeights
from torchassim.model.operators import Operator
from torchassim.model.state_space import StateSpaceModel
from torchassim.numerics.matrices import NoiseMatrix
from torchassim.numerics.random import Random


class Observer(NamedTuple):
    """The observation operator, with its unknowns filled in three ways."""

    own: Operator
    """Each member with its own values: `(*batch, members, n)` to `(*batch, members, m)`."""
    each: Operator
    """All members under each draw: `(*batch, 1, members, n)` to `(*batch, draws, members, m)`."""
    central: Operator
    """One state under each draw: `(*batch, 1, n)` to `(*batch, draws, m)`."""


class Forecast(NamedTuple):
    """An ensemble that awaits its observations. Matrices have leading shape `(*batch, draws)`, or none."""

    propagated: Tensor
    """The members after the dynamics and inflation, `(*batch, members, n)`."""
    members: Tensor
    """The same after model error."""
    observer: Observer
    model_error: NoiseMatrix | None
    observation_error: NoiseMatrix
    taper: Any = None
    """The taper, in the form that the analysis's `localise` gave it."""


class Update(NamedTuple):
    """The analysed `members`, `(*batch, members, n)`, and how the observations fitted the forecast."""

    members: Tensor
    innovation: Innovation


class Analysis(nn.Module):
    """An update of a forecast ensemble by one cycle's observations."""

    def on(self, model: StateSpaceModel, members: int, taper: Taper | None) -> Self:
        """This analysis for a filter. It refuses, with the reason, a model or taper that it cannot take."""
        return self

    def localise(self, taper: Taper) -> TaperWeights | Any:
        """The form of `taper` that `forward` uses."""
        return taper.weights()

    def forward(self, forecast: Forecast, observed: Observed, random: Random) -> Update:
        """The update. To be compiled, it must not read the values in a tensor."""
        raise NotImplementedError
