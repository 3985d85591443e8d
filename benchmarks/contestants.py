"""One library on one workload, in a process of its own: `contestants.py NAME WORKLOAD TWIN.npz THREADS`.

Each contestant returns a function that filters the twin and gives its seconds and its analysis RMSE.
"""

import json
import os
import sys
import time

import numpy as np
from workloads import BURN_IN, FORCING, INITIAL_VARIANCE, REPEATS, SIZE, WORKLOADS


def torchassim_model(work):
    import torchassim as ta

    dynamics = ta.Lorenz96(SIZE, FORCING, work.interval, work.step)
    return ta.StateSpaceModel(dynamics, ta.Diagonal(1.0), {"near_truth": INITIAL_VARIANCE})


def torchassim(work, twin, compile):
    import torch

    import torchassim as ta
    from torchassim.data.observations import Truth

    start, truth, values = (torch.from_numpy(twin[name]).squeeze(-2) for name in ("start", "truth", "values"))
    data = ta.Observations(values, truth=Truth(start, truth, {}))
    enkf = ta.Filter(torchassim_model(work), work.members, inflation=work.inflation)

    def run():
        result = ta.assimilate(enkf, data, burn_in=BURN_IN, scores=["rmse"], compile=compile, progress=False)
        return result.seconds, result.scores["rmse"]

    return run


def dapper(work, twin, error_only):
    import dapper as dpr
    import dapper.da_methods as methods
    import dapper.mods as modelling
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96 import step

    dapper.tools.progressbar.disable_progbar = True
    dpr.rc.comps["error_only"] = error_only
    dpr.set_seed(1)
    # DAPPER has no batch axis, so its time per run is that of one run.
    start, truth, values = twin["start"][0], twin["truth"][:, 0], twin["values"][:, 0]
    times = modelling.Chronology(work.step, dko=work.steps, Ko=work.cycles - 1, BurnIn=0)
    observations = modelling.partial_Id_Obs(SIZE, np.arange(SIZE)) | {"noise": 1}
    initial = modelling.GaussRV(mu=start, C=INITIAL_VARIANCE)
    model = modelling.HiddenMarkovModel({"M": SIZE, "model": step, "noise": 0}, observations, times, initial)
    path = np.concatenate([start[None], truth.repeat(work.steps, 0)])

    def run():
        enkf = methods.EnKF("PertObs", N=work.members, infl=work.inflation)
        began = time.perf_counter()
        enkf.assimilate(model, path, values, liveplots=False)
        return (time.perf_counter() - began) * work.runs, enkf.stats.err.rms.a[BURN_IN:].mean()

    return run


def cuthbert(work, twin, subspace):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from cuthbert import filter as run_filter
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    def tendency(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING

    def rk4(_, x):
        k1 = tendency(x)
        k2 = tendency(x + work.step / 2 * k1)
        k3 = tendency(x + work.step / 2 * k2)
        return x + work.step / 6 * (k1 + 2 * (k2 + k3) + tendency(x + work.step * k3))

    def one_run(key, start, truth, values):
        enkf = build_filter(
            init_sample=lambda key: start + INITIAL_VARIANCE**0.5 * jax.random.normal(key, (SIZE,)),
            get_dynamics=lambda y: lambda x, key: jax.lax.fori_loop(0, work.steps, rk4, x),
            get_observations=lambda y: (lambda x: x, jnp.ones(SIZE) if subspace else jnp.eye(SIZE), y),
            n_particles=work.members,
            inflation=work.inflation - 1,
            ensemble_subspace=subspace,
        )
        first, second = jax.random.split(key)
        means = run_filter(enkf, values, enkf.init_prepare(key=first), key=second).mean[1:]
        return jnp.sqrt(((means - truth) ** 2).mean(-1))[BURN_IN:].mean()

    inputs = [jax.random.split(jax.random.key(1), work.runs), jnp.asarray(twin["start"])]
    inputs += [jnp.asarray(twin[name].swapaxes(0, 1)) for name in ("truth", "values")]
    compiled = jax.jit(jax.vmap(one_run) if work.runs > 1 else one_run)
    inputs = inputs if work.runs > 1 else [each[0] for each in inputs]

    def run():
        began = time.perf_counter()
        rmse = float(compiled(*inputs).mean())
        return time.perf_counter() - began, rmse

    return run


CONTESTANTS = {
    "torchassim, eager": lambda work, twin: torchassim(work, twin, compile=False),
    "torchassim, compiled": lambda work, twin: torchassim(work, twin, compile=True),
    "DAPPER": lambda work, twin: dapper(work, twin, error_only=False),
    "DAPPER, error_only": lambda work, twin: dapper(work, twin, error_only=True),
    "cuthbert": lambda work, twin: cuthbert(work, twin, subspace=False),
    "cuthbert, subspace": lambda work, twin: cuthbert(work, twin, subspace=True),
}


def main(name, workload, twin_path, threads):
    if hasattr(os, "sched_setaffinity"):  # JAX has no thread setting, but obeys this
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(threads)])
    work, began = WORKLOADS[workload], time.perf_counter()
    run = CONTESTANTS[name](work, dict(np.load(twin_path)))
    run()
    first = time.perf_counter() - began
    seconds, rmse = min(run() for _ in range(REPEATS))
    microseconds = seconds / work.cycles / work.runs * 1e6
    print(json.dumps({"microseconds": microseconds, "rmse": float(rmse), "start_up": max(first - seconds, 0)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
