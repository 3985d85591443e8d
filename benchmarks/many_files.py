"""Peak memory against the length of a record that lies in many NetCDF files, in Zarr or behind a lazy Dataset.

    python benchmarks/many_files.py [--cycles 200 2000] [--sources files zarr xarray] [--job run]

The record is a grid with land, clouds, an error sd for each value and some absent days. A few sites are held out. The
job `read` stops there. `run` filters it and writes checkpoints, results.nc and the report. `learn` does so with a
learner that reads the record again. Each has its own process. The figures come from /proc, so they need Linux.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from long_run import megabytes

DAYS_PER_FILE = 10


def write_record(folder, source, cycles, side):
    """Readings of x -> 0.9 x + noise. The fifth day of each file is absent."""
    random = np.random.default_rng(0)
    state, axes = random.normal(size=(side, side)) / 0.19**0.5, ("time", "y", "x")
    for first in range(0, cycles, DAYS_PER_FILE):
        truth = np.stack([state := 0.9 * state + random.normal(size=state.shape) for _ in range(DAYS_PER_FILE)])
        sd = random.uniform(0.5, 1.5, truth.shape)
        values = np.where(random.random(truth.shape) < 0.3, np.nan, truth + sd * random.normal(size=truth.shape))
        values[:, : side // 4, : side // 4] = np.nan
        days = ("time", first + np.arange(DAYS_PER_FILE), {"units": "days since 2000-01-01"})
        coordinates = {"time": days, "y": np.arange(side, dtype=float), "x": np.arange(side, dtype=float)}
        part = xr.Dataset({"level": (axes, values), "sd": (axes, sd)}, coordinates).drop_isel(time=4)
        if source == "files":
            part.to_netcdf(folder / f"day{first}.nc")
        else:
            part.to_zarr(folder / "record.zarr", append_dim="time" if first else None, consolidated=False)


def measure(folder, source, job):
    import torch

    import torchassim as ta

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    record = folder / ("*.nc" if source == "files" else "record.zarr")
    if source == "xarray":
        record = xr.open_dataset(record, engine="zarr", consolidated=False)
    began = time.process_time()
    data = ta.read_observations(record, error_sd="sd").hold_out(0.005)
    figures = [megabytes("VmHWM"), time.process_time() - began]
    if job != "read":
        error = ta.Diagonal(ta.LogNormal(1, 0.5) if job == "learn" else 1)
        initial = {"mean": 0, "covariance": ta.Diagonal(5)}
        model = ta.StateSpaceModel(ta.AR1(0.9), error, initial, ta.Diagonal(1), sites=data.sites)
        filter = ta.Filter(model, 5, ta.ETKF(), learners=[ta.Laplace()] if job == "learn" else [])
        result = ta.assimilate(filter, data, folder / "run", progress=False)
        assert result.summary["cycles"] == len(data)
        figures += [megabytes("VmHWM"), time.process_time() - began - figures[1]]
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cycles", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--side", type=int, default=128, help="the cells along each axis of the grid")
    parser.add_argument("--sources", nargs="+", choices=["files", "zarr", "xarray"], default=["files"])
    parser.add_argument("--job", choices=["read", "run", "learn"], default="run")
    options = parser.parse_args()
    titles = ["source", "cycles", "record, MB", "peak after reading, MB", "CPU, s"]
    titles += [] if options.job == "read" else ["peak after the run, MB", "CPU, s"]
    print(f"| {' | '.join(titles)} |\n" + "| --- " * len(titles) + "|")
    for source in options.sources:
        for cycles in options.cycles:
            with (
                tempfile.TemporaryDirectory() as name,
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
            ):
                write_record(folder := Path(name), source, cycles, options.side)
                size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 2**20
                figures = pool.submit(measure, folder, source, options.job).result()
            print(f"| {source} | " + " | ".join(f"{each:,.0f}" for each in (cycles, size, *figures)) + " |", flush=True)


if __name__ == "__main__":
    main()
