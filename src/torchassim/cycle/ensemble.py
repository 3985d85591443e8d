"""The ensemble's forecast and analysis for given parameter values and random draws."""

import copy

from torch import Tensor

from torchassim.analysis.base import Analysis, Forecast, Observer, Update
from torchassim.analysis.inflation import Multiplicative
from torchassim.analysis.innovation import Observed
from torchassim.analysis.tapers import Taper
from torchassim.cycle.parameters import Parameters
from torchassim.model.functions import Moment
from torchassim.model.state_space import StateSpaceModel, draw_errors
from torchassim.numerics.compilation import Compilable
from torchassim.numerics.matrices import NoiseMatrix, centre
from torchassim.numerics.random import Random


class Cycle(Compilable):
    """Everything in a cycle but the learning. It is pure: the same arguments give the same result."""

    def __init__(
        self,
        model: StateSpaceModel,
        members: int,
        analysis: Analysis,
        taper: Taper | None,
        inflation: Multiplicative | None,
    ) -> None:
        super().__init__()
        self.model = model
        self.members = members
        self.taper = None if taper is None else taper.on(model.sites, model.operator.sites)
        self.analysis = copy.copy(analysis).on(model, members, self.taper)
        self.inflation = inflation
        self.observed_unknowns = frozenset().union(
            *(model.slots[part].names for part in ("model_error", "operator", "observation_error"))
        )
        """The unknowns that one cycle's likelihood depends on, given the propagated members."""

    def propagate(self, members: Tensor, parameters: Parameters, moment: Moment, random: Random) -> Tensor:
        """Run the dynamics, and inflate."""
        model = self.model
        values = parameters.aligned(model.slots["dynamics"].names, self.members)
        members = model.propagate(members, values, moment, random)
        return members if self.inflation is None else self.inflation(members)

    def covariances(self, parameters: Parameters, moment: Moment) -> tuple[NoiseMatrix | None, NoiseMatrix]:
        """Q and R."""
        model = self.model
        values = parameters.aligned(self.observed_unknowns if moment.elapsed == 1 else parameters.drawn)
        return model.model_covariance(values, moment), model.observation_covariance(values, moment)

    def observer(self, parameters: Parameters, moment: Moment) -> Observer:
        """The observation operator."""
        model = self.model
        names = model.slots["operator"].names
        if not names:
            operator = model.observation_operator({}, moment)
            return Observer(operator, operator, operator)
        central = parameters.aligned(self.observed_unknowns)
        each = {name: central[name].unsqueeze(parameters.batch_rank + 1) for name in names}
        own = parameters.aligned(names, self.members) if self._divides(central, parameters) else central
        return Observer(*(model.observation_operator(values, moment) for values in (own, each, central)))

    def _divides(self, values: dict[str, Tensor], parameters: Parameters) -> bool:
        return all(self.members % value.shape[parameters.batch_rank] == 0 for value in values.values())

    def update(
        self, propagated: Tensor, observed: Observed, parameters: Parameters, moment: Moment, random: Random
    ) -> Update:
        """Add model error to the `propagated` members, and analyse."""
        if self._compiler is not None:
            # The time must be an input of the graph, or each cycle would need its own.
            moment = Moment(propagated.new_full((), moment.start), moment.elapsed)  # type: ignore[arg-type]
        update: Update = self.run_kernel(propagated, observed, parameters, moment, random)
        return update

    def kernel(
        self, propagated: Tensor, observed: Observed, parameters: Parameters, moment: Moment, random: Random
    ) -> Update:
        model_error, observation_error = self.covariances(parameters, moment)
        members = propagated
        if model_error is not None:
            members = propagated + centre(draw_errors(model_error, propagated.shape, random))[1]
        analysis = self.analysis
        taper = None if self.taper is None else analysis.localise(self.taper)
        observer = self.observer(parameters, moment)
        forecast = Forecast(propagated, members, observer, model_error, observation_error, taper)
        update: Update = analysis(forecast, observed, random)
        return update

    def forward(
        self, members: Tensor, observed: Observed, parameters: Parameters, moment: Moment, random: Random
    ) -> Update:
        return self.update(self.propagate(members, parameters, moment, random), observed, parameters, moment, random)
