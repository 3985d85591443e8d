"""Generated cases whose places change. To the oracle they are many fixed stations, of which each cycle reads a few."""

import dataclasses

import numpy as np
import torch
from generated.cases import Case, Covariance, constant
from generated.oracle import Joint

import torchassim as ta

STATIONS = 9
MOVABLE = {
    "observation_error": ("Diagonal", "Exponential", "Matern", "PoweredExponential"),
    "operator": "Interpolation",
}


class MovingCase(Case):
    def _operator(self):
        return ta.Interpolation()

    def fixed(self):
        """The same readings, at fixed stations."""
        return Case(**vars(self))

    def data(self, copies=1):
        wide = self.fixed().data(copies)
        values = wide.values.reshape(len(wide), -1, STATIONS)
        is_read = ~values.isnan().all(1).numpy()
        cycles, columns = is_read.nonzero()
        sd = None if wide.error_sd is None else np.ones(len(cycles))
        data = ta.moving_observations(
            np.zeros(len(cycles)), wide.times[cycles], {"x": self.stations[columns]}, error_sd=sd, interval=None
        )
        return _with_rows_of(wide, data, is_read)


def _with_rows_of(wide, data, is_read):
    """`data` with the cycles, the runs and the numbers of `wide`."""
    order = torch.from_numpy(np.argsort(~is_read, 1, kind="stable")[:, : is_read.sum(1).max()])
    order = order.view(len(wide), *[1] * len(wide.batch), -1).expand(*wide.values.shape[:-1], -1)
    data.places.offsets = np.cumsum([0, *is_read.sum(1)])
    data.values, data.times, data.elapsed, data.forcing = (
        wide.values.gather(-1, order),
        wide.times,
        wide.elapsed,
        wide.forcing,
    )
    data.error_sd = None if wide.error_sd is None else wide.error_sd.gather(-1, order)
    return data


def moved(case, seed):
    """`case` with between none and seven readings in a cycle, at places that change."""
    generator = np.random.default_rng([seed, 18])
    stations = np.linspace(0.1, case.size - 1.1, STATIONS) + generator.uniform(-0.08, 0.08, STATIONS)
    weights = np.array([np.interp(stations, case.positions, unit) for unit in np.eye(case.size)]).T
    error, cycles = case.observation_error, len(case.elapsed)
    numbers = {name: number.map(np.mean) for name, number in error.numbers.items()}
    fields = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)} | {
        "stations": stations,
        "operator": constant(weights),
        "bias": constant(np.zeros(STATIONS)),
        "observation_error": Covariance(error.family, numbers, stations),
        "error_sd": None if case.error_sd is None else generator.uniform(0.5, 2, (cycles, case.runs, STATIONS)),
    }
    case = MovingCase(**fields)
    values = np.stack([Joint(case, run).draw(generator) for run in range(case.runs)], 1)
    counts = generator.integers(1, 8, cycles)
    counts[2:4] *= not (case.parts["gaps"] or case.parts["times"] == "absent rows")
    is_read = np.array([generator.permutation(STATIONS) < count for count in counts])[:, None]
    lost = (generator.random(values.shape) < 0.2) & (np.arange(case.runs) > 0)[:, None] & case.parts["gaps"]
    values = np.abs(values) if case.parts["transform"] == "sqrt" else values
    return case.replace(values=np.where(is_read & ~lost, values, np.nan))
