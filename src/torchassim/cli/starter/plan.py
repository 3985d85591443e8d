"""What the starter has chosen."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchassim.cli.starter.survey import Scales, Season

COEFFICIENT, LOCAL, WIDTH, VELOCITY = "coefficient", "local_coefficient", "width", "velocity"
Q, LENGTH, SMOOTHNESS, NUGGET = "model_error_variance", "model_error_length", "smoothness", "model_error_nugget"
R = "observation_error_variance"
SITE, SITE_LENGTH, SITE_NUGGET, SEASON = "site_variance", "site_length", "site_nugget", "season_variance"
SMOOTHEST = 4.0


class Sample(NamedTuple):
    """The part of a record that a fit reads, as `BatchLaplace` takes it."""

    block_size: int | None
    blocks: int | None
    cycles: int
    stretches: int | None


@dataclass
class Plan:
    """A model has the parts whose numbers are among its `centres`."""

    variables: dict[str, Scales]
    """On the model's scale. The only variable has an empty name."""
    covariates: list[str]
    transform: str | None = None
    season: Season | None = None
    centres: dict[str, float | list[float]] = field(default_factory=dict)
    known: set[str] = field(default_factory=set)
    """The numbers that are not learnt."""
    reasons: dict[str, str] = field(default_factory=dict)
    """By the key of the config that each explains."""

    def has(self, name: str) -> bool:
        return name in self.centres or any(of(name, variable) in self.centres for variable in self.variables)

    def scalar(self, name: str) -> float:
        centre = self.centres[name]
        assert not isinstance(centre, list)
        return centre

    @property
    def unknowns(self) -> list[str]:
        return [name for name in self.centres if name not in self.known]

    @property
    def dimensions(self) -> int:
        """How many numbers are learnt."""
        return sum(len(centre) if isinstance(centre := self.centres[name], list) else 1 for name in self.unknowns)

    @property
    def effects(self) -> int:
        """How many coefficients each site has of its own."""
        harmonics = self.season.harmonics if self.season and self.has(SEASON) else 0
        return (self.has(SITE) or self.has(SITE_NUGGET)) + 2 * harmonics


def of(name: str, variable: str) -> str:
    """The name of a number of which each variable has its own."""
    return f"{name}_{variable}" if variable else name
