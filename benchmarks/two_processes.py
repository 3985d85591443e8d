"""How much faster an expensive forecast runs on two processes than on one, with one thread in each.

It needs two idle cores. The target is 1.6 times, and it exits with 1 on a miss or if the results differ.
"""

import statistics
import sys
import time
import warnings

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchassim as ta
from torchassim.runs.processes.launch import is_first, join

TARGET, ROUNDS, CYCLES = 1.6, 15, 3
SIZE, INTERVAL = 200, 0.05


def member_by_member(state):
    """As an existing model runs: one call of its own solver for each member."""

    def tendency(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    ends = [solve_ivp(tendency, (0, INTERVAL), x, max_step=INTERVAL / 25).y[:, -1] for x in state.reshape(-1, SIZE)]
    return np.reshape(ends, state.shape)


FORECASTS = {
    "240 members at once, 1,500 Runge-Kutta steps": (ta.Lorenz96(SIZE, 8, INTERVAL, INTERVAL / 1500), 240),
    "100 members one by one, in SciPy": (ta.FromNumPy(member_by_member), 100),
}


def seconds_for(dynamics, members):
    began = time.perf_counter()
    with torch.inference_mode():
        for _ in range(CYCLES):
            dynamics(members)
    return time.perf_counter() - began


def race(label, dynamics, members, processes):
    """Whether the target is met. The ceiling is the dynamics alone, on all members and then on two halves at once."""
    initial = ta.Initial(2.0, ta.Diagonal(1.0))
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(1.0), initial, sites=ta.Ring(SIZE))
    data, enkf = ta.simulate(model, CYCLES), ta.Filter(model, members, inflation=1.05)
    options = {"device": "cpu", "progress": False, "scores": ["rmse"]}
    ensemble, times, ceilings = enkf.initialize().members, [], []
    for _ in range(ROUNDS):
        one = ta.assimilate(enkf, data, devices=1, **options) if is_first() else None
        whole = seconds_for(dynamics, ensemble) if is_first() else 0
        processes.exchange("the runs on one", None)
        ceilings.append(whole / max(processes.exchange("the halves", seconds_for(dynamics, ensemble[: members // 2]))))
        two = ta.assimilate(enkf, data, devices=2, shard="members", **options)
        if is_first():
            times.append((one.seconds, two.seconds))
    if not is_first():
        return True
    ratios = [one / two for one, two in times]
    on_one, on_two = (1e3 * statistics.median(each) / CYCLES for each in zip(*times, strict=True))
    ratio, apart = statistics.median(ratios), float((one.state.members - two.state.members).abs().max())
    print(
        f"| {label} | {on_one:.0f} | {on_two:.0f} | {ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f}) | "
        f"{statistics.median(ceilings):.2f} | {apart:.0e} |"
    )
    return ratio >= TARGET and apart <= 1e-8


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The innovations")  # three cycles do not get past the start
    torch.set_num_threads(1)
    processes = join(devices=2, num_nodes=1)  # starts the second, which runs this script too
    if is_first():
        print("| forecast | ms per cycle on one | on two | times as fast | ceiling | members differ by |")
        print("| --- " * 6 + "|")
    met = [race(label, *forecast, processes) for label, forecast in FORECASTS.items()]
    sys.exit(not all(met))
