"""Lorenz-96 twins with 40 variables, all observed with unit error variance, in float64."""

from dataclasses import dataclass

SIZE = 40
FORCING = 8.0
INITIAL_VARIANCE = 0.001
BURN_IN = 100
REPEATS = 3


@dataclass(frozen=True)
class Workload:
    title: str
    members: int
    inflation: float
    cycles: int
    runs: int = 1
    interval: float = 0.05
    steps: int = 1

    @property
    def step(self) -> float:
        return self.interval / self.steps


WORKLOADS = {
    "A": Workload("one small run", members=40, inflation=1.06, cycles=3000),
    "B": Workload("64 runs at once", members=40, inflation=1.06, cycles=400, runs=64),
    "C": Workload("50 integration steps per cycle", members=100, inflation=1.08, cycles=400, interval=0.25, steps=50),
}
