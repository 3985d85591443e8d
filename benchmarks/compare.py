"""Time torchassim beside DAPPER and cuthbert on the same twins, each at its best thread count.

The contestants take turns, round after round, so that a change in the machine's speed reaches them all.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import torch
from contestants import CONTESTANTS, torchassim_model
from workloads import WORKLOADS

import torchassim as ta

COLUMNS = "workload | library | µs per cycle and run | range | RMSE | threads | start-up, s | compiling, s | Lightning"
OUTRUN = 1.3  # a thread count this much slower than the best leaves after its first timed run


class Contestant:
    """A process that has made its first run, in which it compiles."""

    def __init__(self, python, name, workload, twin_path, threads):
        # A forced BLAS kernel would slow NumPy, and so DAPPER. DAPPER also writes to its home folder.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
        environment |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        environment |= {"MPLBACKEND": "agg", "HOME": str(twin_path.parent), "JAX_PLATFORMS": "cpu"}
        environment.setdefault("TORCHINDUCTOR_CACHE_DIR", str(twin_path.with_name("inductor")))
        command = [python, Path(__file__).with_name("contestants.py"), name, workload, twin_path, str(threads)]
        self.threads, self.runs, self.log = threads, [], twin_path.with_name(f"{name}{threads}.log")
        with self.log.open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = subprocess.Popen(command, env=environment, text=True, **pipes)
        self.run()
        self.first = self.runs.pop()

    def run(self):
        print(file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            sys.exit(self.log.read_text())
        self.runs.append(json.loads(answer))

    def typical(self, key="microseconds"):
        return median(run[key] for run in self.runs)


def row(trials):
    best, first = min(trials, key=Contestant.typical), trials[0]
    times, last = [run["microseconds"] for run in best.runs], best.runs[-1]
    return (
        f"{best.typical():,.0f} | {min(times):,.0f} to {max(times):,.0f} | {last['rmse']:.3f} | {best.threads} | "
        f"{last['start_up']:.0f} | {max(first.first['wall'] - first.typical('wall'), 0):.0f} | "
        + (f"{best.typical('overhead'):.1%}" if last["overhead"] else "")
    )


def race(workload, twin_path, options):
    work, field = WORKLOADS[workload], {}
    data = ta.simulate(torchassim_model(work), work.cycles, seed=1, replicates=work.runs)
    np.savez(twin_path, start=data.truth.start, truth=data.truth.states, values=data.values)
    for name, (_, workloads) in CONTESTANTS.items():
        if workload in workloads and options.only in name and ("CUDA" not in name or torch.cuda.is_available()):
            python = sys.executable if name.startswith("torchassim") else options.peer_python
            field[name] = [Contestant(python, name, workload, twin_path, threads) for threads in options.threads]
    for _ in range(options.rounds):
        for trials in field.values():
            limit = OUTRUN * min(trial.typical() for trial in trials) if trials[0].runs else None
            for trial in [trial for trial in trials if limit is None or trial.typical() <= limit]:
                trial.run()
    for name, trials in field.items():
        print(f"| {workload}: {work.title} | {name} | {row(trials)} |", flush=True)
        for trial in trials:
            trial.process.communicate()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=list(WORKLOADS))
    parser.add_argument("--only", default="", help="run the contestants whose name contains this")
    parser.add_argument("--threads", nargs="+", type=int, default=sorted({1, os.cpu_count()}))
    parser.add_argument("--rounds", type=int, default=5, help="timed runs, whose median counts")
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has the peers")
    options = parser.parse_args()
    print(f"| {COLUMNS} |\n" + "| --- " * len(COLUMNS.split("|")) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for workload in options.workloads:
            race(workload, Path(folder) / "twin.npz", options)


if __name__ == "__main__":
    main()
