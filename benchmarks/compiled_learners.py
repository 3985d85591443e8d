"""What learning costs in compiled runs of Lorenz-96, against a run with known parameters, as Markdown rows.

There are 40 variables, 40 members, a taper and 1,000 cycles, on one thread. A run is the whole of `assimilate`, with
its conclusion and its scores. The two runs of a ratio take turns, after each has been compiled by a first run.
"""

import argparse
import time
import warnings
from statistics import median

import torch

import torchassim as ta

SIZE, MEMBERS, FORCING, Q, R = 40, 40, 8.0, 0.05, 1.0


def lorenz96(forcing, model_error, observation_error):
    errors = ta.Diagonal(observation_error), {"near_truth": 1.0}, ta.Diagonal(model_error)
    return ta.StateSpaceModel(ta.Lorenz96(SIZE, forcing), *errors)


def workloads():
    """For each: the model, and its learner."""
    forcing, q, scale = ta.Normal(7, 1), ta.LogNormal(0.1, 1), ta.Unknown("scale", ta.InverseGamma(3, 4))
    by_group = ta.ByGroup([ta.LogNormal(2, 1) for _ in range(8)], [site % 8 for site in range(SIZE)])
    return {
        "Laplace, 3 unknowns": (lorenz96(forcing, q, ta.LogNormal(2, 1)), ta.Laplace()),
        "Laplace, 10 unknowns": (lorenz96(forcing, q, by_group), ta.Laplace()),
        "OnlineEM, Q": (lorenz96(FORCING, 0.1, R), ta.OnlineEM()),
        "OnlineEM, Q and R": (lorenz96(FORCING, 0.1, 2.0), ta.OnlineEM(["model_error", "observation_error"])),
        "ConjugateScale": (lorenz96(FORCING, Q * scale, R * scale), ta.ConjugateScale()),
    }


def runner(model, learners, data):
    enkf = ta.Filter(model, MEMBERS, taper=ta.GaspariCohn(6), learners=learners)
    enkf.compile()

    def run():
        began = time.process_time()
        result = ta.assimilate(enkf, data, scores=["rmse"], compile=True, progress=False, device="cpu")
        return time.process_time() - began, result

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the workloads whose name contains this")
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    truth = lorenz96(FORCING, Q, R)
    data = ta.simulate(truth, options.cycles, seed=1)
    (known := runner(truth, [], data))()
    print("| learner | seconds | with known parameters | ratio | range | RMSE |\n" + "| --- " * 6 + "|")
    for name, (model, learner) in workloads().items():
        if options.only in name:
            rmse = (learning := runner(model, [learner], data))()[1].scores["rmse"]
            pairs = [(learning()[0], median(known()[0] for _ in range(3))) for _ in range(options.rounds)]
            ratios, (ours, theirs) = [a / b for a, b in pairs], map(median, zip(*pairs, strict=True))
            spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
            print(f"| {name} | {ours:.2f} | {theirs:.3f} | {median(ratios):.1f} | {spread} | {rmse:.3f} |", flush=True)


if __name__ == "__main__":
    main()
