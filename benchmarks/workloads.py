"""Lorenz-96 twins with every variable observed with unit error variance, in float64."""

from dataclasses import dataclass

FORCING = 8.0
INITIAL_VARIANCE = 0.001
BURN_IN = 30
DAPPER_CYCLES = 400
SECONDS_PER_TURN = 1.5


@dataclass(frozen=True)
class Workload:
    title: str
    members: int
    inflation: float
    cycles: int
    runs: int = 1
    interval: float = 0.05
    steps: int = 1
    size: int = 40
    radius: float | None = None
    """DAPPER's `loc_rad`, for an LETKF with domains of two sites. The taper's half-width is 1.82 times that."""

    @property
    def step(self) -> float:
        return self.interval / self.steps


WORKLOADS = {
    "A": Workload("one small run", members=40, inflation=1.06, cycles=3000),
    "B": Workload("64 runs at once", members=40, inflation=1.06, cycles=150, runs=64),
    "C": Workload("50 integration steps per cycle", members=100, inflation=1.08, cycles=150, interval=0.25, steps=50),
    "D": Workload("LETKF, 1,000 variables", members=20, inflation=1.02, cycles=40, size=1000, radius=4),
}
