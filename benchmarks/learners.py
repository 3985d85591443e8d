"""The cost of a cycle of Grid and of Laplace, as Markdown rows: `learners.py [FOLDER]`.

FOLDER holds the ozone network's observations.csv and stations.csv. Without it a network of that size is simulated.
Each cycle is timed next to its yardstick, so that a busy machine slows both alike.
"""

import argparse
import time
import warnings
from pathlib import Path

import torch
from real_data import ozone_model, read

import torchassim as ta

WARM_UP = 3
OZONE_MODE = {"model_error.variance": 192.4, "model_error.length": 163.1, "observation_error.variance": 19.25}


def stepper(enkf):
    state = enkf.initialize(seed=1)

    def step(y):
        nonlocal state
        state, _ = enkf(state, y)

    return step


def mean_times(steps, values):
    """The mean milliseconds of each of `steps`, which take turns on each cycle's `values`."""
    seconds = torch.zeros(len(values), len(steps), dtype=torch.float64)
    for cycle, y in enumerate(values):
        for index, step in enumerate(steps):
            began = time.process_time()
            step(y)
            seconds[cycle, index] = time.process_time() - began
    return (1000 * seconds[WARM_UP:].mean(0)).tolist()


def row(workload, ours, yardstick, theirs, target):
    print(f"| {workload} | {ours:.1f} | {yardstick} | {theirs:.1f} | {ours / theirs:.1f} | {target} |", flush=True)


def grid():
    """The variance and length of a correlated R on Lorenz-96, and then its variance alone."""
    truth = {"observation_error.variance": 1, "observation_error.length": 1}
    error = ta.Exponential(ta.InverseGamma(5, 5), ta.LogNormal(1, 0.5))
    model = ta.StateSpaceModel(ta.Lorenz96(40), error, "climatology")
    values = ta.simulate(model, 200, truth=truth).values
    sample = values[torch.arange(400 * 60).reshape(400, 60) % len(values)]
    matrices = sample.mT @ sample + torch.eye(40)
    for label, each, learner, target in [
        ("a variance and a length", model, ta.Grid(points=20), "2.5"),
        ("the same on a fixed grid, each point factorised", model, ta.Grid(points=20, refine=False), "2.5"),
        ("a variance alone", model.given({"observation_error.length": 1}), ta.Grid(points=400), "less"),
    ]:
        enkf = ta.Filter(each, 100, taper=ta.GaspariCohn(6), learners=[learner])
        ways = [lambda y, upper=upper: torch.linalg.cholesky_ex(matrices, upper=upper) for upper in (False, True)]
        ours, *choleskys = mean_times([stepper(enkf), *ways], values)
        row(f"Grid, 400 points, {label}", ours, "400 Cholesky factors, the faster way up", min(choleskys), target)


def laplace(folder):
    if folder is not None and folder.is_dir():
        label, data = "ozone", read(folder)
    else:
        places = torch.rand(153, 2, generator=torch.Generator().manual_seed(0))
        label, model = "a simulated network", ozone_model(ta.Plane(900 * places))
        data = ta.simulate(model, 89, truth=OZONE_MODE, missing=0.23)
    model = ozone_model(data.sites)
    filters = ta.Filter(model, 200, learners=[ta.Laplace(window=1, draws=4)]), ta.Filter(model.given(OZONE_MODE), 200)
    ours, known = mean_times([stepper(each) for each in filters], data.values)
    row(f"Laplace, 3 unknowns, window 1, 4 draws, {label}", ours, "a cycle with known parameters", known, "20")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print("| workload | ms per cycle | yardstick | ms | ratio | target |\n| --- | --- | --- | --- | --- | --- |")
    with torch.no_grad():
        grid()
        laplace(options.folder)
