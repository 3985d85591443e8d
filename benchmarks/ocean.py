"""Time a cycle of the quasi-geostrophic twin beside DAPPER's LETKF, in CPU seconds on one thread.

Both start from the same 25 members, once the filter has found the truth, and take the same readings. They take turns,
so that a change in the machine's speed reaches both. Neither inflates or keeps scores, and the last column shows that
they do the same work. DAPPER's model is Fortran: build it first, as dapper/mods/QG/f90/README.md says.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

MEMBERS, SETTLING = 25, 50


def dapper(folder):
    """The body of DAPPER's `LETKF.assimilate`, on its own set-up. It runs in the peer's interpreter."""
    twin = np.load(folder / "twin.npz")
    members = twin["members"]
    (samples := folder / "dpr_data" / "samples").mkdir(parents=True, exist_ok=True)
    np.savez(samples / "QG_samples.npz", sample=members)  # or importing the model would start a long free run

    from dapper.da_methods.ensemble import local_analyses
    from dapper.mods.QG import sakov2008

    sakov2008.model.mp, sakov2008.obs_inds = False, twin["index"].__getitem__
    seconds = []
    for cycle, y in enumerate(twin["readings"]):
        began = time.process_time()
        members = sakov2008.HMM.Dyn(members, 0.0, 5.0)
        forecast = time.process_time()
        seen = sakov2008.HMM.Obs(cycle)
        members, _ = local_analyses(members, seen(members), seen.noise.C, y, *seen.localizer(10, "x2y", "GC"))
        seconds.append((forecast - began, time.process_time() - forecast))
    np.savez(folder / "dapper.npz", seconds=seconds, mean=members.mean(0))


def as_dappers(states):
    """Its flat index has x running fastest."""
    return states.unflatten(-1, (129, 129)).mT.flatten(-2).double().numpy()


def ours(enkf, members, readings, places):
    """The seconds of each cycle's forecast and of all the rest of it, and the last mean."""
    marks, seconds = [], []
    dynamics = enkf.model.dynamics
    hooks = [
        register(lambda *_: marks.append(time.process_time()))
        for register in (dynamics.register_forward_pre_hook, dynamics.register_forward_hook)
    ]
    state = enkf.initialize(members=members)
    for y, where in zip(readings, places, strict=True):
        began = time.process_time()
        state, _ = enkf(state, y, places=where)
        forecast = marks[-1] - marks[-2]
        seconds.append((forecast, time.process_time() - began - forecast))
    for hook in hooks:
        hook.remove()
    return seconds, as_dappers(state.mean)


def race(folder, options):
    import torch

    import torchassim as ta
    from torchassim.reproductions.sakov_oke import follow, free_run, letkf, make_twin

    torch.set_num_threads(1)
    dynamics = ta.QuasiGeostrophic()
    twin = make_twin(dynamics, free_run(dynamics, MEMBERS + 1), SETTLING + 1 + options.cycles, seed=0)
    early = twin._replace(**{name: getattr(twin, name)[: SETTLING + 1] for name in ("truth", "readings", "places")})
    members = follow(letkf(dynamics, MEMBERS, inflation=1.04), early)[1].members
    readings, places = twin.readings[SETTLING + 1 :], twin.places[SETTLING + 1 :]
    index = places[..., 0] + 129 * places[..., 1]
    np.savez(folder / "twin.npz", members=as_dappers(members), readings=readings.double(), index=index)

    filters = {
        f"torchassim, {name}": letkf(ta.QuasiGeostrophic(), MEMBERS).to(dtype)
        for name, dtype in (("float64", torch.float64), ("float32", torch.float32))
    }
    if options.compile:
        filters["torchassim, float32, compiled"] = compiled = letkf(ta.QuasiGeostrophic(), MEMBERS)
        compiled.compile()
        ours(compiled, members, readings[:1], places[:1])
    # A forced BLAS kernel would slow NumPy, and so DAPPER. DAPPER also writes to its home folder.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": str(folder)}
    seconds, means = {name: [] for name in ("DAPPER", *filters)}, {}
    for _ in range(options.rounds):
        subprocess.run([options.peer_python, __file__, "--as-dapper", folder], env=environment, check=True)
        with np.load(folder / "dapper.npz") as found:
            seconds["DAPPER"] += list(found["seconds"])
            means["DAPPER"] = found["mean"]
        for name, enkf in filters.items():
            taken, means[name] = ours(enkf, members, readings, places)
            seconds[name] += taken

    print("| | forecast, s | analysis, s | cycle, s | analysis, times as fast | cycle | rms from DAPPER's mean |")
    print("| --- " * 7 + "|")
    typical = {name: (*np.median(each, 0), np.median(np.sum(each, 1))) for name, each in seconds.items()}
    for name, (forecast, analysis, cycle) in typical.items():
        gains = f"{typical['DAPPER'][1] / analysis:.1f} | {typical['DAPPER'][2] / cycle:.1f}"
        gap = np.sqrt(np.mean((means[name] - means["DAPPER"]) ** 2))
        print(f"| {name} | {forecast:.2f} | {analysis:.2f} | {cycle:.2f} | {gains} | {gap:.3f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=4, help="in each round")
    parser.add_argument("--rounds", type=int, default=3, help="the median over all their cycles counts")
    parser.add_argument("--compile", action="store_true", help="time the compiled dynamics too")
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has DAPPER")
    parser.add_argument("--as-dapper", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_dapper:
        dapper(options.as_dapper)
        return
    with tempfile.TemporaryDirectory() as folder:
        race(Path(folder), options)


if __name__ == "__main__":
    main()
