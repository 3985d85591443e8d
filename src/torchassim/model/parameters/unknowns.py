"""Named unknowns and their joint prior."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchassim._runtime.random import Random
from torchassim.model.description import describe
from torchassim.model.parameters.binding import Slots, open_slots, replaced
from torchassim.model.parameters.component import Component
from torchassim.model.parameters.expressions import Constant, Expression, Values
from torchassim.model.parameters.lookups import Lookup
from torchassim.model.parameters.priors import Prior, TorchPrior

M = TypeVar("M", bound=nn.Module)


class Unknown(Expression):
    """An unknown with a name of its own, to use in several places or in arithmetic.

    `scale = Unknown("scale", prior)` allows `variance=2 * scale` or `length=1 / scale`. The prior's own
    arguments may be unknowns too.
    """

    def __init__(self, name: str, prior: Prior | Distribution) -> None:
        super().__init__()
        if not isinstance(name, str) or not name:
            raise ValueError(f"An unknown's name must be text, not {name!r}")
        if not isinstance(prior, Prior | Distribution):
            raise TypeError(f"Unknown {name!r} needs a prior, such as LogNormal(median, scale), not {prior!r}")
        self.name = name
        self.prior = name_priors(TorchPrior(prior) if isinstance(prior, Distribution) else prior, name)
        if any(True for _ in self.prior.parameters()):
            raise ValueError(f"The prior of {name} cannot be trained. Give it plain numbers, or other unknowns.")
        self.shape = self.prior.shape
        self._slots = Slots(self.prior)

    @property
    def names(self) -> frozenset[str]:
        return frozenset({self.name})

    @property
    def parents(self) -> frozenset[str]:
        """The unknowns that the prior depends on."""
        return self._slots.names

    def forward(self, values: Values) -> Tensor:
        return values[self.name]

    def prior_given(self, values: Values) -> Prior:
        """The prior, with its parents at `values`."""
        return self._slots.fill(self.prior, values)

    def log_prob(self, values: Values) -> Tensor:
        """The log prior density given the parents, of shape `lead`."""
        value = values[self.name] if self.shape else values[self.name].unsqueeze(-1)
        return self.prior_given(values).log_prob(value).flatten(-max(len(self.shape), 1)).sum(-1)

    def sample(self, lead: Sequence[int], values: Values, random: Random) -> Tensor:
        """Draws `(*lead, *shape)` given the parents."""
        draws = self.prior_given(values).sample((*lead, *(self.shape or (1,))), random)
        return draws if self.shape else draws.squeeze(-1)

    def __repr__(self) -> str:
        return f"{self.name} ~ {self.prior!r}"


def name_priors(module: M, prefix: str) -> M:
    """`module` with each bare prior turned into an `Unknown` named by its path."""
    named = {}
    for path, slot in open_slots(module):
        name = ".".join((prefix, *path))
        unknown = slot if isinstance(slot, Expression) else Unknown(name, slot)
        if isinstance(slot, Lookup) and not isinstance(slot.values, Expression):
            unknown = replaced(slot, {("values",): Unknown(name, slot.values)})
        _check_support(module.get_submodule(".".join(path[:-1])), path[-1], unknown)
        if unknown is not slot:
            named[path] = unknown
    return replaced(module, named)


def _check_support(owner: nn.Module, name: str, unknown: Expression) -> None:
    unknown = unknown.values if isinstance(unknown, Lookup) else unknown
    if isinstance(owner, Component) and isinstance(unknown, Constant) and name in owner.domains:
        owner.check_number(name, unknown.value)
    if isinstance(owner, Component) and isinstance(unknown, Unknown) and name in owner.domains:
        domain, prior = owner.domains[name][0], unknown.prior
        if prior.lower < domain.lower or prior.upper > domain.upper:
            cure = "LogNormal or TruncatedNormal" if math.isinf(domain.upper) else "Uniform"
            raise ValueError(
                f"{type(owner).__name__}: {name} must be {domain.description}, but the prior of {unknown.name} "
                f"ranges over ({prior.lower:g}, {prior.upper:g}). Use a prior that stays inside, such as {cure}."
            )


def collect_unknowns(module: nn.Module) -> dict[str, Unknown]:
    """The unknowns within `module` by name, each after those that its prior depends on."""
    found: dict[str, Unknown] = {}

    def visit(node: nn.Module) -> None:
        for child in node.children():
            visit(child)
        if isinstance(node, Unknown) and not _same(found.setdefault(node.name, node), node):
            raise ValueError(
                f"Two different unknowns are called {node.name!r}. Rename one, or use the same one in both places."
            )

    visit(module)
    return found


def _same(first: Unknown, second: Unknown) -> bool:
    return first is second or describe(first) == describe(second)


def sample_prior(
    unknowns: Iterable[Unknown], lead: Sequence[int], random: Random, given: Values | None = None
) -> dict[str, Tensor]:
    """Joint draws `(*lead, *shape)` of `unknowns`, which must come after their parents."""
    values = dict(given or {})
    for unknown in unknowns:
        if unknown.name not in values:
            values[unknown.name] = unknown.sample(lead, values, random)
    return values


def check_value(unknown: Unknown, value: Tensor, batched: bool = False) -> None:
    """Refuse a value that is not finite or has the wrong shape."""
    shape = tuple(value.shape[max(value.ndim - len(unknown.shape), 0) :] if batched else value.shape)
    if shape != unknown.shape:
        raise ValueError(f"{unknown.name} has shape {unknown.shape}, but its value has shape {tuple(value.shape)}")
    if not torch.isfinite(value).all():
        raise ValueError(f"The value of {unknown.name} must be finite")
