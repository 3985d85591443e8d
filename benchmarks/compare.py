"""Time torchassim beside DAPPER and cuthbert on the same twins, each at its best thread count."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from contestants import CONTESTANTS, torchassim_model
from workloads import WORKLOADS

import torchassim as ta


def measure(python, name, workload, twin_path, threads):
    limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    # A forced BLAS kernel would slow NumPy, and so DAPPER. DAPPER also writes to its home folder.
    environment = {
        key: value for key, value in os.environ.items() if key not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    environment |= limits | {"MPLBACKEND": "agg", "HOME": str(twin_path.parent)}
    command = [python, Path(__file__).with_name("contestants.py"), name, workload, twin_path, str(threads)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        sys.exit(f"{name} failed on workload {workload}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) | {"threads": threads}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=list(WORKLOADS))
    parser.add_argument("--only", default="", help="run the contestants whose name contains this")
    parser.add_argument("--threads", nargs="+", type=int, default=sorted({1, os.cpu_count()}))
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has the peers")
    options = parser.parse_args()

    print("| workload | library | µs per cycle and run | RMSE | threads | start-up, s |\n" + "| --- " * 6 + "|")
    for workload in options.workloads:
        work = WORKLOADS[workload]
        data = ta.simulate(torchassim_model(work), work.cycles, seed=1, replicates=work.runs)
        with tempfile.TemporaryDirectory() as folder:
            twin_path = Path(folder) / "twin.npz"
            np.savez(twin_path, start=data.truth.start, truth=data.truth.states, values=data.values)
            for name in (name for name in CONTESTANTS if options.only in name):
                python = sys.executable if name.startswith("torchassim") else options.peer_python
                trials = [measure(python, name, workload, twin_path, threads) for threads in options.threads]
                best = min(trials, key=lambda trial: trial["microseconds"])
                figures = "{microseconds:,.0f} | {rmse:.3f} | {threads} | {start_up:.0f}".format(**best)
                print(f"| {workload}: {work.title} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
