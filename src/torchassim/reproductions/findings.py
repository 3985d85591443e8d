"""What a reproduction reports: published figures beside ours, and whether each holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure


class Target(NamedTuple):
    """The range that our figure must fall in."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.low):
            return "none" if math.isinf(self.high) else f"≤ {self.high:.3g}"
        return f"≥ {self.low:.3g}" if math.isinf(self.high) else f"{self.low:.3g} to {self.high:.3g}"


def near(value: float, tolerance: float) -> Target:
    """Within `tolerance` of `value`."""
    return Target(value - tolerance, value + tolerance)


@dataclass
class Row:
    """One quantity. `ours` has a value per seed, and its median is held to `target`."""

    label: str
    ours: Any
    target: Target = field(default_factory=Target)
    published: float | str | None = None

    def __post_init__(self) -> None:
        self.ours = np.atleast_1d(np.asarray(self.ours, dtype=np.float64))

    @property
    def median(self) -> float:
        return float(np.median(self.ours))

    @property
    def holds(self) -> bool:
        return self.target.low <= self.median <= self.target.high

    def cells(self) -> list[str]:
        spread = f"{self.ours.min():.3g} to {self.ours.max():.3g} ({len(self.ours)})" if len(self.ours) > 1 else ""
        verdict = "" if self.holds and self.target == Target() else "yes" if self.holds else "**MISS**"
        published = "" if self.published is None else str(self.published)
        return [self.label, published, f"{self.median:.3g}", spread, str(self.target), verdict]


@dataclass
class Findings:
    """The rows and figures of one reproduction."""

    rows: list[Row] = field(default_factory=list)
    figure: Figure | None = None

    @property
    def misses(self) -> list[Row]:
        return [row for row in self.rows if not row.holds]

    def table(self) -> str:
        """Markdown."""
        header = ["quantity", "published", "ours", "range (seeds)", "target", "holds"]
        lines: list[Sequence[str]] = [header, ["---"] * len(header), *(row.cells() for row in self.rows)]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


Reproduction = Callable[[bool], Findings]
"""Takes `quick`: a few of the rows, or fewer seeds, held to the same targets. A row that misses stays in."""
