"""What the starter can afford. Costs are rough seconds on one core, from sizes alone, so that all machines agree."""

from torchassim.cli.starter.plan import Plan, Sample
from torchassim.filters.local_kalman import SITES_PER_OWN
from torchassim.learners.likelihood.newton import MOST_CROSSED
from torchassim.learners.likelihood.whole_record import STRETCH

_PER_CYCLE, _PER_SQUARE, _PER_CUBE = 2e-3, 6e-8, 1.6e-10
_SETUP = 8  # the cycles that it costs to build a block's matrices and its stationary start
_NEARLY_ALL = 0.9
_FILTERING = 30.0
_MOST_EXACT = 2000  # sites
_TILE_SIZES = 96, 64, 32
_BLOCK_SIZE, _FEWEST_BLOCKS, _FEWEST_CYCLES = 64, 3, 12
_MOST_TILE_ELEMENTS = 2**25
_ONLINE_PASSES, _ONLINE = 60, 20.0


def _tile(size: int, effects: int) -> float:
    width = size * (1 + 0.7 * effects)
    return _PER_SQUARE * width**2 + _PER_CUBE * width**3


def filtering(sites: int, cycles: int, effects: int, tile_size: int | None) -> float:
    """That of the pass which gives the results."""
    tiles = 1 if tile_size is None else SITES_PER_OWN * sites / tile_size
    return cycles * (3 * _PER_CYCLE + 1.3 * tiles * _tile(tile_size or sites, effects))


def tile_size(sites: int, cycles: int, effects: int) -> int | None:
    """None for the exact filter. Otherwise the largest tiles that fit in memory; a long record is only slower."""
    size = next((k for k in _TILE_SIZES if SITES_PER_OWN * sites * k * (1 + effects) <= _MOST_TILE_ELEMENTS), 16)
    exact, local = (filtering(sites, cycles, effects, each) for each in (None, size))
    return None if sites <= _MOST_EXACT and exact <= max(_FILTERING, 1.5 * local) else size


def sample(plan: Plan, sites: int, cycles: int, seconds: float) -> Sample:
    """As much of the record as one pass of a fit can read in `seconds`."""
    points = plan.dimensions + 1

    def affordable(size: int, blocks: int) -> int:
        work = points * blocks * _tile(size, plan.effects)
        return int((seconds - _SETUP * work) / (_PER_CYCLE + work))

    def in_time(size: int, blocks: int) -> tuple[int, int | None]:
        count = max(affordable(size, blocks), _FEWEST_CYCLES)
        if count >= _NEARLY_ALL * cycles:
            return cycles, None
        return (count, None) if count < 2 * STRETCH else (cycles, count // STRETCH)

    if (sites <= _BLOCK_SIZE and len(plan.variables) == 1) or affordable(sites, 1) >= cycles:
        return Sample(None, None, *in_time(sites, 1))
    size = min(_BLOCK_SIZE, sites // len(plan.variables))
    every = -(-sites // size)
    blocks = int((seconds - cycles * _PER_CYCLE) / (cycles + _SETUP) / points / _tile(size, plan.effects))
    blocks = min(max(blocks, _FEWEST_BLOCKS, len(plan.variables)), every)
    return Sample(_BLOCK_SIZE, None if blocks == every else blocks, *in_time(size, blocks))


def affords_online(plan: Plan, sites: int, cycles: int) -> bool:
    """Whether `Laplace` can follow the posterior from cycle to cycle."""
    if plan.dimensions > MOST_CROSSED:  # its last Hessian alone then takes minutes
        return False
    points = 2 * plan.dimensions + 1
    return _ONLINE_PASSES * cycles * (_PER_CYCLE + points * _tile(sites, plan.effects)) < _ONLINE
