"""Sharing a model's unknowns out among learners."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

from torchassim._runtime.checks import abridge, suggest
from torchassim.analysis.gibbs import Gibbs
from torchassim.cycle.cycle import Cycle
from torchassim.learners.abilities import Adapts
from torchassim.learners.augmentation import Augmentation
from torchassim.learners.base import Learner
from torchassim.learners.coordinates import Coordinates
from torchassim.learners.grid.learner import Grid
from torchassim.model.state_space import StateSpaceModel

Claim = tuple[Learner[Any], Sequence[str] | None]
"""A learner and the names that it claims; None is all that are left."""
L = TypeVar("L", bound=Learner[Any])


def adapt_model(model: StateSpaceModel, learners: Sequence[Learner[Any]]) -> tuple[StateSpaceModel, list[Claim]]:
    """The model as the learners need it, and what each of them claims."""
    claims = []
    for learner in learners:
        if not isinstance(learner, Learner):
            raise TypeError(f"learners must be a list such as [Laplace()], but holds {learner!r}")
        model, names = learner.adapt(model) if isinstance(learner, Adapts) else (model, learner.unknowns)
        claims.append((learner, names))
    return model, claims


def assign_unknowns(claims: Sequence[Claim], cycle: Cycle) -> list[Learner[Any]]:
    """Copies of the learners, such that each unknown has exactly one."""
    unknowns = cycle.model.unknowns
    claimed = {name for _, names in claims for name in (unknowns if names is None else names)}
    if cycle.analysis.is_weighted and unknowns.keys() - claimed:
        claims = [*claims, (Augmentation(), None)]  # the particles carry what is left
    elif isinstance(cycle.analysis, Gibbs) and (measured := sorted(cycle.model.slots["measurement"].names - claimed)):
        claims = [*claims, (Grid(measured, shared=True), measured)]
    learners = [learner for learner, _ in claims]
    owners: dict[str, int] = {}
    for position, (learner, wanted) in enumerate(claims):
        for name in wanted or ():
            if name not in unknowns:
                raise ValueError(
                    f"{_label(learner)} claims {name!r}, which is not an unknown. {suggest(name, unknowns)}"
                )
            if owners.setdefault(name, position) != position:
                rival = _label(learners[owners[name]])
                raise ValueError(f"{name} is claimed by both {rival} and {_label(learner)}. Leave it to one.")

    left = [name for name in unknowns if name not in owners]
    takers = [position for position, (_, wanted) in enumerate(claims) if wanted is None]
    if len(takers) > 1:
        labels = " and ".join(_label(learners[position]) for position in takers)
        raise ValueError(f"{labels} each claim all of: {abridge(left)}. Give all but one a list of `unknowns`.")
    if left and not takers:
        raise ValueError(
            f"Nothing learns {abridge(left)}. Add a learner, such as learners=[Laplace()], or give values in "
            "place of the priors."
        )
    owners |= {name: taker for name in left for taker in takers}

    assigned = []
    for position, learner in enumerate(learners):
        names = [name for name in unknowns if owners[name] == position]
        if not names:
            raise ValueError(f"{_label(learner)} has nothing to learn. Put a prior in the model, or remove it.")
        assigned.append(claiming(learner, cycle.model, names))
    return assigned


def claiming(learner: L, model: StateSpaceModel, names: Sequence[str]) -> L:
    """A copy of `learner` with the coordinates of `names`."""
    own = copy.deepcopy(learner)
    own.unknowns, own.coordinates = tuple(names), Coordinates([model.unknowns[name] for name in names])
    return own


def _label(learner: object) -> str:
    return type(learner).__name__
