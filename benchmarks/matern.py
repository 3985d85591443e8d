"""The cost of learning a Matern's smoothness, as Markdown rows: `matern.py [FOLDER]`.

The yardstick is an exponential with as many unknowns: it learns the dynamics' coefficient instead. FOLDER holds the
PM10 network's observations.csv and stations.csv. Without it a network of that size is simulated.
"""

import argparse
import time
import warnings
from pathlib import Path
from statistics import median

import torch

import torchassim as ta

STATIONS, DAYS, MEMBERS = 46, 130, 100
COEFFICIENT, MEAN = 0.7, 2.7
TRUTH = {"model_error.variance": 0.2, "model_error.length": 250.0, "observation_error.variance": 0.03}
FILTERS = {
    "exact": lambda model: ta.KalmanFilter(model, learners=[ta.Laplace()]),
    "ensemble": lambda model: ta.Filter(model, MEMBERS, learners=[ta.Laplace()]),
}


def models(sites):
    """Of the logarithms of the readings: with a Matern, and with an exponential."""
    variance, length, noise = ta.LogNormal(0.2, 1), ta.LogNormal(300, 1), ta.Diagonal(ta.LogNormal(0.03, 1))
    kinds = [
        (COEFFICIENT, ta.Matern(variance, length, ta.LogNormal(0.7, 0.5))),
        (ta.Normal(COEFFICIENT, 0.2), ta.Exponential(variance, length)),
    ]
    initial = ta.Initial(MEAN, ta.Diagonal(0.4))
    return [ta.StateSpaceModel(ta.AR1(rate, MEAN), noise, initial, error, sites=sites) for rate, error in kinds]


def network(folder):
    if folder is not None and folder.is_dir():
        data = ta.read_observations(folder / "observations.csv", folder / "stations.csv")
        return "PM10", ta.Observations(data.values[:DAYS].log(), sites=data.sites)
    east, north = torch.rand(2, STATIONS, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model, _ = models(ta.Sphere(6 + 9 * east, 47.5 + 7 * north))
    data = ta.simulate(model, DAYS, truth=TRUTH | {"model_error.smoothness": 0.8}, missing=0.06)
    return "simulated", ta.Observations(data.values, sites=model.sites)


def seconds(filter, data):
    began = time.process_time()
    ta.assimilate(filter, data, seed=1, progress=False)
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--filters", nargs="+", default=list(FILTERS), choices=list(FILTERS))
    parser.add_argument("--rounds", type=int, default=3, help="turns that the two take, whose median counts")
    options = parser.parse_args()
    label, data = network(options.folder)
    matern, exponential = models(data.sites)
    seconds(ta.KalmanFilter(exponential.given(TRUTH | {"dynamics.coefficient": COEFFICIENT})), data)  # the imports
    print("| network | filter, with Laplace | Matern, s | exponential, s | ratio |\n| --- | --- | --- | --- | --- |")
    for name in options.filters:
        turns = [[seconds(FILTERS[name](each), data) for each in (matern, exponential)] for _ in range(options.rounds)]
        ours, yardstick = map(median, zip(*turns, strict=True))
        print(f"| {label} | {name} | {ours:.1f} | {yardstick:.1f} | {ours / yardstick:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    main()
