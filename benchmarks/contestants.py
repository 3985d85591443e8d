"""One library on one workload, in a process of its own: `contestants.py NAME WORKLOAD TWIN.npz THREADS`.

Each contestant returns a function that filters the twin, and gives its seconds and the RMSE of its analysis mean.
The process answers each line of its input with the median of a few such runs.
"""

import json
import os
import sys
import tempfile
import time
from functools import partial

import numpy as np
from workloads import BURN_IN, DAPPER_CYCLES, FORCING, INITIAL_VARIANCE, SECONDS_PER_TURN, WORKLOADS


def torchassim_model(work):
    import torchassim as ta

    dynamics = ta.Lorenz96(work.size, FORCING, work.interval, work.step)
    return ta.StateSpaceModel(dynamics, ta.Diagonal(1.0), {"near_truth": INITIAL_VARIANCE})


def torchassim_filter(work, twin, compile):
    import torch

    import torchassim as ta
    from torchassim.data.observations import Truth

    start, truth, values = (torch.from_numpy(twin[name]).squeeze(-2) for name in ("start", "truth", "values"))
    data = ta.Observations(values, truth=Truth(start, truth, {}))
    local = {"analysis": ta.LETKF(domain_size=2), "taper": ta.GaspariCohn(1.82 * work.radius)} if work.radius else {}
    enkf = ta.Filter(torchassim_model(work), work.members, inflation=work.inflation, **local)
    if compile:
        enkf.compile()
    return enkf, data


def torchassim(work, twin, compile, device="cpu"):
    """The whole of Lightning's fit: the cycles, their rows on disk, and the checkpoints."""
    from pytorch_lightning import Callback

    import torchassim as ta

    class Stopwatch(Callback):
        def on_train_start(self, *_):
            self.began = time.perf_counter()

        def on_fit_end(self, *_):
            self.seconds = time.perf_counter() - self.began

    enkf, data = torchassim_filter(work, twin, compile)
    options = {"burn_in": BURN_IN, "scores": ["rmse"], "compile": compile, "device": device, "progress": False}

    def run():
        with tempfile.TemporaryDirectory() as out:
            result = ta.assimilate(enkf, data, out, callbacks=[watch := Stopwatch()], **options)
            return watch.seconds, result.scores["rmse"], watch.seconds / result.seconds - 1

    return run


def bare_loop(work, twin, compile):
    import torch

    enkf, data = torchassim_filter(work, twin, compile)

    @torch.inference_mode()
    def run():
        state, means, began = enkf.initialize(start=data.truth.start), [], time.perf_counter()
        for y in data.values:
            state, _ = enkf(state, y)
            means.append(state.members.mean(-2))
        rmse = (torch.stack(means) - data.truth.states).square().mean(-1).sqrt()[BURN_IN:].mean()
        return time.perf_counter() - began, rmse

    return run


def dapper(work, twin, error_only):
    import dapper as dpr
    import dapper.da_methods as methods
    import dapper.mods as modelling
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization

    dapper.tools.progressbar.disable_progbar = True
    dpr.rc.comps["error_only"] = error_only
    dpr.set_seed(1)
    # DAPPER has no batch axis, so its time per run is that of one run. A part of a long twin is enough to time it.
    start, truth, values = twin["start"][0], twin["truth"][:DAPPER_CYCLES, 0], twin["values"][:DAPPER_CYCLES, 0]
    times = modelling.Chronology(work.step, dko=work.steps, Ko=len(values) - 1, BurnIn=0)
    observations = modelling.partial_Id_Obs(work.size, np.arange(work.size)) | {"noise": 1}
    if work.radius:
        observations["localizer"] = nd_Id_localization((work.size,), (2,))
    initial = modelling.GaussRV(mu=start, C=INITIAL_VARIANCE)
    model = modelling.HiddenMarkovModel({"M": work.size, "model": step, "noise": 0}, observations, times, initial)
    path = np.concatenate([start[None], truth.repeat(work.steps, 0)])

    def run():
        kind = partial(methods.LETKF, loc_rad=work.radius) if work.radius else partial(methods.EnKF, "PertObs")
        enkf = kind(N=work.members, infl=work.inflation)
        began = time.perf_counter()
        enkf.assimilate(model, path, values, liveplots=False)
        return (time.perf_counter() - began) * work.runs * work.cycles / len(values), enkf.stats.err.rms.a[
            BURN_IN:
        ].mean()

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
            init_sample=lambda key: start + INITIAL_VARIANCE**0.5 * jax.random.normal(key, (work.size,)),
            get_dynamics=lambda y: lambda x, key: jax.lax.fori_loop(0, work.steps, rk4, x),
            get_observations=lambda y: (lambda x: x, jnp.ones(work.size) if subspace else jnp.eye(work.size), y),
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
    "torchassim, eager": (partial(torchassim, compile=False), "ABCD"),
    "torchassim, compiled": (partial(torchassim, compile=True), "ABC"),
    "torchassim, eager, CUDA": (partial(torchassim, compile=False, device="cuda"), "ABCD"),
    "torchassim, compiled, CUDA": (partial(torchassim, compile=True, device="cuda"), "ABC"),
    "torchassim, eager, bare loop": (partial(bare_loop, compile=False), "A"),
    "torchassim, compiled, bare loop": (partial(bare_loop, compile=True), "A"),
    "DAPPER": (partial(dapper, error_only=False), "ABCD"),
    "DAPPER, error_only": (partial(dapper, error_only=True), "ABCD"),
    "cuthbert": (partial(cuthbert, subspace=False), "ABC"),
    "cuthbert, subspace": (partial(cuthbert, subspace=True), "ABC"),
}
"""Each with the workloads that it takes part in."""


def main(name, workload, twin_path, threads):
    if hasattr(os, "sched_setaffinity"):  # JAX has no thread setting, but obeys this
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(threads) :])
    answers, sys.stdout = sys.stdout, sys.stderr
    work, began = WORKLOADS[workload], time.perf_counter()
    run = CONTESTANTS[name][0](work, dict(np.load(twin_path)))
    start_up = time.perf_counter() - began
    for _ in sys.stdin:
        # A process that has been idle starts slowly, which would count against whoever's run is shortest.
        runs, began = [], time.perf_counter()
        while time.perf_counter() - began < SECONDS_PER_TURN:
            runs.append(run())
        seconds, rmse, *overhead = sorted(runs)[(len(runs) - 1) // 2]
        answer = {"microseconds": seconds / work.cycles / work.runs * 1e6, "rmse": float(rmse), "start_up": start_up}
        answer |= {"overhead": sum(overhead), "wall": (time.perf_counter() - began) / len(runs)}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
