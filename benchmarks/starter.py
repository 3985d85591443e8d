"""`torchassim init`, then `run` with a fifth of the sites held out, against the predictors in baselines.py.

    python benchmarks/starter.py FOLDER [NAME ...] [--seeds 0 1 2] [--out FOLDER]

FOLDER has a subfolder for each NAME, with one NetCDF file, or with observations.csv and any stations.csv. The seed
chooses the sites that are held out. Each baseline is the best of its variants, on the very readings that are scored.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from baselines import Array, kriging, seasonal_ar1

import torchassim as ta
from torchassim.cli.experiment import load_experiment

COLUMNS = (
    "data",
    "seed",
    "hold-out RMSE",
    "kriging",
    "ratio",
    "95% coverage",
    "one-step RMSE",
    "AR(1), past only",
    "AR(1), in-sample",
    "init, s",
    "run, s",
)


def command(*arguments: object) -> float:
    """Run torchassim on one thread, and give the CPU seconds that it took."""
    before, environment = os.times(), os.environ | {"OMP_NUM_THREADS": "1"}
    words = [sys.executable, "-m", "torchassim", *map(str, arguments)]
    subprocess.run(words, check=True, env=environment, stdout=sys.stderr)
    return sum(os.times()[2:4]) - sum(before[2:4])


def rmse(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def measure(config: Path, seed: int, out: Path) -> list[float]:
    """The columns from the hold-out RMSE to the last baseline, and the seconds of the run."""
    overrides = ["data.holdout=0.2", f"seed={seed}", "run.progress=false"]
    seconds = command("run", config, *overrides, "--out", out)
    result, (_, data, options, _) = ta.Result.load(out), load_experiment(config, overrides)
    assert data.held_out is not None and data.sites is not None
    readings, held_out = (table.double().numpy() for table in (data.values, data.held_out))
    scored, targets = slice(options["burn_in"], None), np.flatnonzero(np.isfinite(held_out).any(0))
    predictions = (kriging(readings, data.sites.embedded().numpy(), targets, smooth) for smooth in (False, True))
    kriged = min(rmse((each - held_out[:, targets])[scored]) for each in predictions)

    year = np.timedelta64(8766, "h") / ((data.times[-1] - data.times[0]) / (len(data) - 1))
    harmonics = (0, 1, 2) if len(data) + 1 >= year else (0,)
    per_site = [
        min(rmse((seasonal_ar1(readings, year, count, in_sample) - readings)[scored]) for count in harmonics)
        for in_sample in (False, True)
    ]
    follows_a_reading = np.roll(np.isfinite(readings), 1, 0)  # as the baselines' forecasts do
    errors = result.to_xarray()["innovation"]  # on the readings' scale
    errors = data.sites.from_grid(errors).numpy() if data.sites.is_gridded else errors.to_numpy()
    one_step = rmse(np.where(follows_a_reading, errors, np.nan)[scored])
    error, coverage = (float(result.scores[name]) for name in ("holdout_rmse", "holdout_coverage95"))
    return [error, kriged, error / kriged, coverage, one_step, *per_site, seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["ozone", "wind", "pm10", "radar", "sst"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, help="A new folder that keeps the configs and the runs.")
    arguments = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        for name in arguments.names:
            folder, config = arguments.folder / name, out / f"{name}.yaml"
            sites = ["--sites", folder / "stations.csv"] if (folder / "stations.csv").exists() else []
            first = command("init", next(folder.glob("*.nc"), folder / "observations.csv"), *sites, "--out", config)
            for seed in arguments.seeds:
                *scores, second = measure(config, seed, out / f"{name}-{seed}")
                cells = [name, seed, *(f"{score:.4g}" for score in scores), f"{first:.0f}", f"{second:.0f}"]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
