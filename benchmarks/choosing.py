"""Filters, the iterative smoother and 4D-Var on Lorenz-96, as its forecasts grow less linear and its state grows.

No method is tuned to a row. Each cell is the median RMSE of three twins, after a burn-in of a quarter of the record,
and the CPU milliseconds for a cycle of all three, eager and on one thread. A star marks a run that gave a caution.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import torchassim as ta
from torchassim.reproductions.tools import mean_rmse

TAPER = ta.GaspariCohn(7.28)
METHODS = {
    "ETKF, 25": lambda model: ta.Filter(model, 25, ta.ETKF(rotate=True), inflation=ta.FiniteSize()),
    "LETKF, 10": lambda model: ta.Filter(model, 10, ta.LETKF(rotate=True), TAPER, ta.Adaptive()),
    "iterative, 25": lambda model: ta.IterativeSmoother(model, 25),
    "local iterative, 10": lambda model: ta.IterativeSmoother(model, 10, taper=TAPER),
    "4D-Var": lambda model: ta.FourDVar(model, ta.Diagonal(0.1), lag=2),
}
# The size, the interval, the distance between readings and the cycles.
ROWS = [(40, 0.05, 1, 240), (40, 0.2, 1, 120), (40, 0.5, 1, 80), (40, 0.3, 2, 80), (160, 0.2, 1, 48)]


def cell(method, data):
    began = time.process_time()
    try:
        result = ta.assimilate(method, data, burn_in=len(data) // 4, scores=["rmse"], progress=False)
    except ta.FilterError:
        return "fails"
    rmse, milliseconds = np.median(mean_rmse(result, len(data) // 4)), (time.process_time() - began) / len(data) * 1e3
    return f"{rmse:.2f}{'*' * bool(result.cautions)} ({milliseconds:.0f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=range(len(ROWS)))
    rows = parser.parse_args().rows
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)
    print(f"| size | interval | observed | {' | '.join(METHODS)} |\n" + "| --- " * (3 + len(METHODS)) + "|")
    for number in rows:
        size, interval, spacing, cycles = ROWS[number]
        dynamics, operator = ta.Lorenz96(size, interval=interval), ta.Selection(list(range(0, size, spacing)))
        model = ta.StateSpaceModel(dynamics, ta.Diagonal(1), ta.NearTruth(0.1), operator=operator)
        data = ta.simulate(model, cycles, replicates=3)
        if number == rows[0]:
            cell(METHODS["ETKF, 25"](model), data)  # the first run of a process pays for its imports
        cells = " | ".join(cell(build(model), data) for build in METHODS.values())
        print(f"| {size} | {interval} | {size // spacing} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
