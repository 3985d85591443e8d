"""A filter's learners, taken through each stage of the cycle together."""

from collections.abc import Iterator, Sequence

from torch import Tensor, nn

from torchassim.analysis.innovation import Observed
from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.cycle.likelihood import Likelihood
from torchassim.cycle.parameters import Parameters
from torchassim.learners.base import Aftermath, Learner, LearnerState, Prelude
from torchassim.learners.claims import Claim, assign_unknowns
from torchassim.model.expressions import Values
from torchassim.model.functions import Moment
from torchassim.numerics.random import Random

States = tuple[LearnerState, ...]


class Team(nn.ModuleList):
    """The learners, each with its share of the unknowns. See `Learner` for what each stage means."""

    def __init__(self, claims: Sequence[Claim], cycle: Cycle) -> None:
        members = assign_unknowns(claims, cycle)
        super().__init__(members)
        self._members = tuple(members)
        for learner in members:
            learner.meet(members)

    def _pairs(self, states: Sequence[LearnerState]) -> Iterator[tuple[Learner, LearnerState]]:
        return zip(self._members, states, strict=True)

    def initialize(self, prior_draws: Values, members: Tensor, random: Random) -> States:
        return tuple(learner.initialize(prior_draws, members, random) for learner in self._members)

    def parameters_of(self, states: States, batch_rank: int) -> Parameters:
        """The values that the members use."""
        parameters = Parameters({}, {}, batch_rank)
        for learner, state in self._pairs(states):
            (parameters.carried if learner.carries else parameters.drawn).update(learner.values(state))
        return parameters

    def evolve(self, states: States, prelude: Prelude, random: Random) -> tuple[States, Prelude]:
        updated = []
        for learner, state in self._pairs(states):
            state, prelude = learner.evolve(state, prelude, random)
            updated.append(state)
        return tuple(updated), prelude

    def standardise(self, states: States, members: Tensor) -> Tensor:
        for learner, state in self._pairs(states):
            members = learner.standardise(state, members)
        return members

    def weigh(
        self, states: States, cycle: Cycle, propagated: Tensor, observed: Observed, moment: Moment, random: Random
    ) -> tuple[States, Tensor | None]:
        """Each learner in turn sees the likelihood, with the others at their centres. The first gives the evidence."""
        updated, evidence = list(states), None
        for index, learner in enumerate(self._members):
            if not learner.weighs:
                continue
            centres = {name: v for other, state in self._pairs(updated) for name, v in other.centre(state).items()}
            others = self.parameters_of(tuple(updated), propagated.ndim - 2)._replace(drawn=centres)
            integrals = [found for other, state in self._pairs(updated) if (found := other.integral(state))]
            likelihood = Likelihood(cycle, propagated, observed, moment, others, *integrals)
            updated[index], found_evidence = learner(updated[index], likelihood, random)
            evidence = found_evidence if evidence is None else evidence
        return tuple(updated), evidence

    def passengers(self, states: States, propagated: Tensor) -> dict[str, Passenger]:
        offers = (learner.passengers(state, propagated) for learner, state in self._pairs(states))
        return {f"{index}/{name}": rider for index, offer in enumerate(offers) for name, rider in offer.items()}

    def absorb(self, states: States, aftermath: Aftermath, random: Random) -> tuple[States, Aftermath]:
        updated, everyone = [], aftermath.passengers
        for index, (learner, state) in enumerate(self._pairs(states)):
            own = {key.partition("/")[2]: rider for key, rider in everyone.items() if key.startswith(f"{index}/")}
            state, aftermath = learner.absorb(state, aftermath._replace(passengers=own), random)
            updated.append(state)
        return tuple(updated), aftermath

    def summary(self, states: States) -> dict[str, Tensor]:
        return {name: table for learner, state in self._pairs(states) for name, table in learner.summary(state).items()}

    def cautions(self, states: States) -> list[str]:
        return [text for learner, state in self._pairs(states) for text in learner.cautions(state)]
