"""Peak memory against the number of cycles, for a tiny model; or against the size of the state, for five cycles.

    python benchmarks/long_run.py [--cycles 10000 100000 1000000] [--compile]
    python benchmarks/long_run.py --cycles 5 --size 1000000

Each run has its own process. It reads a memory-mapped record, and writes checkpoints, results.nc and the report.
Then the same call is made again, on the finished run. The figures come from /proc, so they need Linux.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def megabytes(key):
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[key].split()[0]) / 1024


def write_record(path, cycles, size):
    """Readings of x -> 0.9 x + noise, with unit variances."""
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    truth = lfilter([1], [1, -0.9], random.normal(size=(cycles, size)), axis=0)
    np.save(path, truth + random.normal(size=truth.shape))


def measure(folder, compile):
    import torch

    import torchassim as ta

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    values = np.load(folder / "record.npy", mmap_mode="r")
    initial = {"mean": 0, "covariance": ta.Diagonal(5)}
    model = ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(1), initial, ta.Diagonal(1), sites=values.shape[1])
    filter = ta.Filter(model, 10, ta.ETKF() if values.shape[1] > 1000 else ta.Stochastic())

    # The kernel's own peak counts pages of mapped files, which it can drop at will. So also sample the rest.
    private, done = [0], threading.Event()

    def watch():
        while not done.wait(0.02):
            private[0] = max(private[0], megabytes("RssAnon"))

    def timed():
        began = time.process_time()
        result = ta.assimilate(filter, values, folder / "run", checkpoint_every=10_000, compile=compile, progress=False)
        return result.summary, time.process_time() - began

    threading.Thread(target=watch, daemon=True).start()
    (summary, seconds), (_, again) = timed(), timed()
    done.set()
    assert summary["cycles"] == len(values)
    written = (folder / "run" / "results.nc").stat().st_size / 2**20
    return megabytes("VmHWM"), private[0], written, seconds, again


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cycles", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--size", type=int, default=8)
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    print("| cycles | peak, MB | without mapped files | results.nc, MB | CPU, s | again, s |\n" + "| --- " * 6 + "|")
    for cycles in options.cycles:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            write_record(Path(folder) / "record.npy", cycles, options.size)
            figures = pool.submit(measure, Path(folder), options.compile).result()
        print("| {:,} | {:.0f} | {:.0f} | {:.0f} | {:.0f} | {:.1f} |".format(cycles, *figures), flush=True)


if __name__ == "__main__":
    main()
