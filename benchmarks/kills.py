"""Kill jobs with SIGKILL at random moments, resume each, and compare it bit for bit with a job left alone.

    python benchmarks/kills.py [KILLS_PER_JOB]

Jobs are forked from this process, so that none waits for imports. It exits with 1 if any differs.
"""

import json
import multiprocessing
import random
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import torch
import xarray as xr

import torchassim as ta
from torchassim._runtime.trees import leaves
from torchassim.runs import callbacks, resumable

CYCLES = 40


def model(**changes):
    parts = {
        "dynamics": ta.Transect(5),
        "model_error": ta.Exponential(2.0, 1.5),
        "observation_error": ta.Diagonal(0.7),
        "initial": {"mean": 1.0, "covariance": ta.Diagonal(3.0)},
    }
    return ta.StateSpaceModel(**(parts | changes))


def uncertain():
    return model(model_error=ta.Exponential(ta.Gamma(2, 1), 1.5))


def scaled():
    scale = ta.Unknown("scale", ta.InverseGamma(3, 3))
    return model(model_error=ta.Exponential(2 * scale, 1.5), observation_error=ta.Diagonal(0.7 * scale))


def drifting():
    return model(dynamics=ta.AR1(ta.Uniform(0, 1)), sites=ta.Line(5))


def hybrid():
    dynamics = ta.Hybrid(ta.AR1(0.5), ta.LocalNetwork(width=2), "correction")
    return model(dynamics=dynamics, sites=ta.Line(5), model_error=ta.Diagonal(ta.Trained(3)))


JOBS = {
    "no learner": lambda: ta.Filter(model(), 10, inflation=ta.Adaptive()),
    "Grid": lambda: ta.Filter(uncertain(), 10, learners=[ta.Grid(points=11, shared=False)]),
    "Laplace": lambda: ta.Filter(uncertain(), 10, learners=[ta.Laplace()]),
    "ConjugateScale": lambda: ta.Filter(scaled(), 10, learners=[ta.ConjugateScale()]),
    "Augmentation": lambda: ta.Filter(drifting(), 20, learners=[ta.Augmentation()]),
    "OnlineEM": lambda: ta.Filter(model(model_error=ta.Diagonal(1.0)), 20, learners=[ta.OnlineEM()]),
    "Particles": lambda: ta.Filter(uncertain(), 10, learners=[ta.Particles(particles=21)]),
    "LiuWest": lambda: ta.Filter(drifting(), 50, ta.SIR(), learners=[ta.LiuWest()]),
    "Smoother": lambda: ta.Smoother(model(), 12),
    "BatchEM": lambda: ta.BatchEM(model(model_error=ta.Diagonal(1.0)), iterations=3, members=12),
    "GibbsSmoother": lambda: ta.GibbsSmoother(uncertain(), 12, iterations=3, chains=2),
    "training": lambda: ta.Filter(hybrid(), 10),
}


def observations(cycles=CYCLES, replicates=None):
    """The first `cycles` of one record, with gaps and a site that is held out."""
    values = ta.simulate(model(), CYCLES, replicates=replicates, missing=0.1).values
    return ta.Observations(values[:cycles]).hold_out(["1"])


def run(name, out, data=None, **options):
    data, options = observations() if data is None else data, {"progress": False, "device": "cpu"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # records this short draw cautions
        if name == "training":
            return ta.train(JOBS[name](), data, out, **({"epochs": 2, "window": 6, "burn_in": 2} | options)).test
        return ta.assimilate(JOBS[name](), data, out, **options)


def newest(out):
    return max(Path(out, "checkpoints").glob("cycle-*.ckpt"), default=None)


def differences(first, second):
    """What differs between two finished folders: the last checkpoint, the results or the summary."""

    def tensors(out):
        saved = torch.load(newest(out), weights_only=True)["torchassim"]
        return [each.numpy().tobytes() for each in leaves((saved["state"], *saved["tensors"]))]

    def summary(out):
        content = json.loads((out / "summary.json").read_text())
        return json.dumps([content.get(key) for key in ("parameters", "scores", "baseline", "validation_loss")])

    same = {
        "checkpoint": tensors(first) == tensors(second),
        "results.nc": xr.load_dataset(first / "results.nc").identical(xr.load_dataset(second / "results.nc")),
        "summary.json": summary(first) == summary(second),
    }
    return [name for name, agrees in same.items() if not agrees]


def victim(name, out, by_the_clock):
    if by_the_clock:  # the default cadence, made so quick that timing decides where steps end
        callbacks._SECONDS_BETWEEN_CHECKPOINTS, callbacks._WORK_PER_SAVING = 0.01, 0
        resumable._SECONDS_PER_STEP = 0.01
    run(name, out, checkpoint_every=None if by_the_clock else 3)


def kill_and_resume(name, folder, kills, chance):
    """For each kill, how far the job had got, and what differs after resuming."""
    began, whole = time.perf_counter(), folder / "whole"
    run(name, whole, checkpoint_every=3)
    span, attempts = time.perf_counter() - began, 0
    while kills:
        attempts += 1
        out = folder / str(attempts)
        job = multiprocessing.get_context("fork").Process(target=victim, args=(name, out, kills % 2 == 0))
        job.start()
        while kills % 5 and job.is_alive() and not any(out.rglob("cycle-*.ckpt")):
            time.sleep(0.002)  # most kills should find a checkpoint to resume from
        job.join(delay := span * chance.random() ** 2)  # squared, as drawing the report takes much of so short a job
        job.kill()
        job.join()
        if job.exitcode == 0:
            span = delay
            continue
        assert job.exitcode == -9, f"{name} failed by itself"
        stage = "in the cycles" if any(out.rglob("cycle-*.ckpt")) else "before a checkpoint"
        stage = "after the last" if newest(out) and newest(out).name == newest(whole).name else stage
        run(name, out)
        kills -= 1
        yield stage, differences(whole, out)


def main(kills):
    torch.set_num_threads(1)
    stages, wrong, chance = Counter(), 0, random.Random()
    with tempfile.TemporaryDirectory() as folder:
        run("training", Path(folder, "warm-up"))
        for name in JOBS:
            found = list(kill_and_resume(name, Path(folder, name), kills, chance))
            stages.update(stage for stage, _ in found)
            wrong += len(differing := [each for _, each in found if each])
            print(f"{name:16}{len(found) - len(differing)} of {len(found)} identical", *differing, flush=True)
    print(f"{stages.total()} kills, {wrong} differ:", ", ".join(f"{n} {stage}" for stage, n in stages.items()))
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 5))
