"""How much faster an expensive forecast runs on two processes than on one, with one thread in each.

    python benchmarks/two_processes.py [STEPS]

STEPS is the number of Runge-Kutta steps in a cycle. It needs two idle cores.
The target is 1.6 times, and it exits with 1 on a miss or if the results differ.
"""

import statistics
import sys

import torch

import torchassim as ta
from torchassim.runs.launch import is_first, join

TARGET, ROUNDS = 1.6, 11


def main(steps, cycles=3):
    torch.set_num_threads(1)
    processes = join(devices=2, num_nodes=1)  # starts the second, which runs this script too
    dynamics = ta.Lorenz96(size=200, forcing=8, interval=0.05, step=0.05 / steps)
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(1.0), {"mean": 2.0, "covariance": ta.Diagonal(1.0)})
    data, enkf = ta.simulate(model, cycles), ta.Filter(model, members=240, analysis=ta.Stochastic(), inflation=1.05)
    options = {"device": "cpu", "progress": False, "scores": ["rmse"]}

    times = []
    for _ in range(ROUNDS):
        one = ta.assimilate(enkf, data, devices=1, **options) if is_first() else None
        processes.exchange("the run on one", None)
        two = ta.assimilate(enkf, data, devices=2, shard="members", **options)
        if is_first():
            times.append((one.seconds, two.seconds))
            print(f"ms per cycle: {1e3 * one.seconds / cycles:.0f} on one, {1e3 * two.seconds / cycles:.0f} on two")
    if not is_first():
        return False
    ratio = statistics.median(one / two for one, two in times)
    apart = float((one.state.members - two.state.members).abs().max())
    best_one, best_two = map(min, zip(*times, strict=True))
    print(f"The best round on one takes {best_one / best_two:.2f} times as long as the best on two.")
    print(f"Two processes are {ratio:.2f} times as fast (target {TARGET}). The members differ by at most {apart:.1e}.")
    return ratio < TARGET or apart > 1e-8


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1500))
