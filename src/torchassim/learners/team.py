"""A filter's learners, taken through each stage of the cycle together."""

import warnings
from collections.abc import Iterator, Sequence

from torch import Tensor, nn

from torchassim.cycle.bank import Bank
from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.cycle.likelihood import Likelihood
from torchassim.cycle.mending import without_mending
from torchassim.cycle.parameters import Parameters
from torchassim.learners.base import Aftermath, Learner, LearnerState, Origin, Prelude
from torchassim.learners.claims import Claim, assign_unknowns
from torchassim.model.expressions import Values
from torchassim.numerics.random import Random

States = tuple[LearnerState, ...]

_SPLIT = (
    "Model error and observation error have different learners, so neither can tell them apart and the result follows "
    "the first guess. Give both to one learner."
)


class Team(nn.ModuleList):
    """The learners, each with its share of the unknowns. See `Learner` for what each stage means."""

    def __init__(self, claims: Sequence[Claim], cycle: Cycle) -> None:
        members = assign_unknowns(claims, cycle)
        super().__init__(members)
        self._members = tuple(members)
        for learner in members:
            learner.meet(members)
        in_q, in_r = (cycle.model.slots[part].names for part in ("model_error", "observation_error"))
        owners = [
            {i for i, each in enumerate(members) if each.learns and names & set(each.unknowns or ())}
            for names in (in_q - in_r, in_r - in_q)
        ]
        self._splits_errors = all(owners) and owners[0].isdisjoint(owners[1])
        if self._splits_errors:
            warnings.warn(_SPLIT, stacklevel=3)

    def keep_own_members(self) -> None:
        """Stop any learner from replacing the filter's members with its candidates'."""
        for learner in self._members:
            learner.replaces_members = False

    def _pairs(self, states: Sequence[LearnerState]) -> Iterator[tuple[Learner, LearnerState]]:
        return zip(self._members, states, strict=True)

    def initialize(self, origin: Origin, random: Random) -> States:
        return tuple(learner.initialize(origin, random) for learner in self._members)

    def member_values(self, states: States, members: int, random: Random) -> dict[str, Tensor]:
        return {
            k: v
            for learner, state in self._pairs(states)
            for k, v in learner.member_values(state, members, random).items()
        }

    def wander(self, values: Values, random: Random) -> dict[str, Tensor]:
        return {name: value for learner in self._members for name, value in learner.wander(values, random).items()}

    def describe(self) -> list[str]:
        return [learner.describe() for learner in self._members if learner.learns]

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
        self, states: States, prelude: Prelude, propagated: Tensor, seed: int, index: int, random: Random
    ) -> tuple[States, Tensor | None]:
        """Each learner in turn sees the likelihood, with the others at their centres. The first gives the evidence."""
        updated, evidence = list(states), None
        for position, learner in enumerate(self._members):
            if not learner.weighs:
                continue
            centres = {name: v for other, state in self._pairs(updated) for name, v in other.centre(state).items()}
            others = self.parameters_of(tuple(updated), propagated.ndim - 2)._replace(drawn=centres)
            integrals = [found for other, state in self._pairs(updated) if (found := other.integral(state))]
            bank = Bank(prelude.cycle.for_candidates(), others, seed, without_mending(prelude.ensemble.memory))
            likelihood = Likelihood(bank, propagated, prelude.observed, prelude.moment, index, *integrals)
            updated[position], found_evidence = learner(updated[position], likelihood, random)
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

    def essentials(self, states: States) -> States:
        return tuple(learner.essentials(state) for learner, state in self._pairs(states))

    def summary(self, states: States) -> dict[str, Tensor]:
        return {name: table for learner, state in self._pairs(states) for name, table in learner.summary(state).items()}

    def cautions(self, states: States) -> list[str]:
        return [_SPLIT] * self._splits_errors + [
            text for learner, state in self._pairs(states) for text in learner.cautions(state)
        ]
