"""Workload D's analysis beside NEDAS's Numba kernel, on the same forecasts, domains and threads, as Markdown rows.

The two take turns on each forecast, so that a change in the machine's speed reaches both. torchassim's time is all of
`LETKF.forward`, which also whitens the readings and gives their likelihood. Neither side's includes finding neighbours.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from contestants import torchassim_model
from workloads import WORKLOADS

import torchassim as ta
from torchassim._runtime.memory import keep_freed_blocks

SPIN_UP, KEPT_EVERY = 100, 10
COLUMNS = "forecasts | threads | torchassim, ms | NEDAS, ms | times as fast | quartiles | largest difference"


def captured(work, cycles):
    """The filter's analysis, and its arguments at each of those `cycles` of a twin."""
    model = torchassim_model(work)
    data = ta.simulate(model, max(cycles) + 1, seed=1)
    taper = ta.GaspariCohn(1.82 * work.radius)
    enkf = ta.Filter(model, work.members, ta.LETKF(domain_size=2), taper, inflation=work.inflation)
    state, calls = enkf.initialize(start=data.truth.start), []
    with enkf.cycle.analysis.register_forward_pre_hook(lambda _, arguments: calls.append(arguments)):
        for y in data.values:
            state, _ = enkf(state, y)
    return enkf.cycle.analysis, [calls[cycle] for cycle in cycles]


def save_problem(path, analysis, calls):
    domains, forecast = analysis.domains, calls[0][0]
    roots = forecast.taper(domains.distances).sqrt()
    assert (roots > 0).all(), "NEDAS would be given readings that have no weight"
    np.savez(
        path,
        forecasts=torch.stack([each.members for each, _, _ in calls]),
        values=torch.cat([observed.values for _, observed, _ in calls]),
        error_sd=forecast.observation_error.diagonal().flatten().sqrt(),
        sites=domains.sites,
        neighbours=domains.neighbours,
        roots=roots,
    )


def race(analysis, calls, threads, options, folder):
    """Seconds `(turns, 2)`, ours and theirs, and the largest difference between the analyses."""
    save_problem(folder / "problem.npz", analysis, calls)
    # A forced BLAS kernel would slow NEDAS. Its threads share out the domains, which are too small for BLAS to split.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
    environment |= {"NUMBA_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    script, saved = Path(__file__).with_name("nedas_loop.py"), folder / "analysis.npy"
    command = [options.peer_python, script, folder / "problem.npz", saved]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    clock, seconds = time.process_time if threads == 1 else time.perf_counter, []
    pause = 0.05 * (threads > 1)  # idle threads spin for a while, which would slow the other side
    torch.set_num_threads(threads)
    with subprocess.Popen(command, env=environment, text=True, **pipes) as peer:
        for index in list(range(len(calls))) * options.rounds:
            # Each side is timed on its second go, when the other's data have left the caches.
            time.sleep(pause)
            for _ in range(2):
                print(index, file=peer.stdin, flush=True)
                if not (answer := peer.stdout.readline()):
                    sys.exit("NEDAS did not run. Give --peer-python an interpreter that has NEDAS and numba.")
            time.sleep(pause)
            for _ in range(2):
                began = clock()
                analysis(*calls[index])
                ours = clock() - began
            seconds.append((ours, float(answer.split()[threads > 1])))
    members = np.stack([analysis(*call).members for call in calls])
    return np.array(seconds), np.abs(members - np.load(saved)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", nargs="+", type=int, default=sorted({1, os.cpu_count()}))
    parser.add_argument("--rounds", type=int, default=5, help="turns on each forecast")
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has NEDAS and numba")
    options, work = parser.parse_args(), WORKLOADS["D"]
    cases = {
        "D, once spun up": (work, range(SPIN_UP, 2 * SPIN_UP, KEPT_EVERY)),
        "D with readings 4 times as far apart in time": (
            replace(work, interval=0.2, steps=4, inflation=1.1),
            range(40, 50),
        ),
    }
    keep_freed_blocks()  # as every run does
    print(f"| {COLUMNS} |\n" + "| --- " * len(COLUMNS.split("|")) + "|")
    for label, case in cases.items():
        analysis, calls = captured(*case)
        for threads in options.threads:
            with tempfile.TemporaryDirectory() as folder:
                seconds, difference = race(analysis, calls, threads, options, Path(folder))
            if not difference < 1e-10:
                sys.exit(f"The two analyses differ by {difference:.1e}, so their times cannot be compared.")
            ours, theirs = 1000 * np.median(seconds, 0)
            low, ratio, high = np.quantile(seconds[:, 1] / seconds[:, 0], [0.25, 0.5, 0.75])
            figures = f"{ours:.1f} | {theirs:.1f} | {ratio:.1f} | {low:.1f} to {high:.1f} | {difference:.0e}"
            print(f"| {label} | {threads} | {figures} |", flush=True)


if __name__ == "__main__":
    with torch.no_grad():
        main()
