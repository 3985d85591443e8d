"""Time the finite-size, iterative and 4D-Var rows beside DAPPER 1.7.1, on the same twin and one thread.

Figures are CPU time, after a first run in which torchassim compiles. DAPPER computes its errors only, and stops
iterating at its recommended tolerance. Its default, ten iterations in every cycle, takes longer.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# In the order of the reproductions' rows.
PEERS = [
    ("EnKF_N", {"N": 24, "rot": True}),
    ("EnKF_N", {"N": 24, "rot": True, "xN": 2.0}),
    ("EnKF_N", {"N": 10, "rot": True}),
    ("iEnKS", {"upd_a": "Sqrt", "N": 20, "Lag": 4, "xN": 2.0}),
    ("iEnKS", {"upd_a": "Sqrt", "N": 25, "Lag": 1, "infl": 1.2, "rot": True}),
    ("iEnKS", {"upd_a": "Sqrt", "N": 40, "Lag": 2, "infl": 1.1}),
    ("iEnKS", {"upd_a": "Sqrt", "N": 10, "Lag": 1, "infl": 1.02, "rot": True}),
    ("Var4D", {"B": "eye", "xB": 0.2, "Lag": 1}),
    ("Var4D", {"B": "eye", "xB": 0.1, "Lag": 2}),
    ("Var4D", {"B": "eye", "xB": 0.02, "Lag": 4}),
]


def dapper(path, name, options):
    """Milliseconds per cycle, and the RMSE."""
    import dapper as dpr
    import dapper.da_methods as methods
    import dapper.mods as modelling
    import dapper.tools.progressbar
    from dapper.mods import Lorenz63, Lorenz96

    dapper.tools.progressbar.disable_progbar, dpr.rc.comps["error_only"] = True, True
    dpr.set_seed(1)
    twin = np.load(path)
    start, truth, values, steps = twin["start"], twin["truth"], twin["values"], int(twin["steps"])
    system, sites = Lorenz63 if len(start) == 3 else Lorenz96, twin["sites"]
    plain = modelling.partial_Id_Obs(len(start), sites)

    def observe(x):  # Var4D of this version asks the operator itself for the operator of a cycle
        return model.Obs(x) if np.isscalar(x) else x[..., sites]

    model = modelling.HiddenMarkovModel(
        {"M": len(start), "model": system.step, "linear": system.dstep_dx, "noise": 0},
        plain | {"model": observe, "noise": float(twin["variance"])},
        modelling.Chronology(float(twin["step"]), dko=steps, Ko=len(values) - 1, BurnIn=0),
        modelling.GaussRV(mu=start, C=float(twin["initial"])),
    )
    method, began = getattr(methods, name)(**options), time.process_time()
    method.assimilate(model, np.concatenate([start[None], truth.repeat(steps, 0)]), values, liveplots=False)
    return (time.process_time() - began) / len(values) * 1e3, method.stats.err.rms.a[len(values) // 4 :].mean()


def theirs(python, path, name, options):
    # A forced BLAS kernel would slow NumPy. DAPPER also writes to its home folder.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg", "HOME": str(path.parent)}
    command = [python, __file__, "--peer", json.dumps([str(path), name, options])]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


def ours(method, data, compile):
    from pytorch_lightning import Callback

    import torchassim as ta
    from torchassim.reproductions.tools import run

    class Stopwatch(Callback):
        def on_train_start(self, *_):
            self.began = time.process_time()

        def on_fit_end(self, *_):
            self.seconds = time.process_time() - self.began

    if compile:
        method.compile()
        run(method, ta.simulate(method.model, 6), compile=True)
    result = run(method, data, burn_in=len(data) // 4, compile=compile, callbacks=[watch := Stopwatch()])
    return watch.seconds / len(data) * 1e3, result.scores["rmse"]


def save(path, model, data):
    from torchassim.model.time_step import TimeStep

    flow, index = model.dynamics, model.operator.index
    np.savez(
        path,
        start=data.truth.start,
        truth=data.truth.states,
        values=data.values,
        step=flow.step,
        steps=round(flow.interval / flow.step),
        sites=np.arange(model.size) if index is None else index,
        variance=model.observation_covariance({}, TimeStep()).diagonal()[0],
        initial=model.initial.covariance().diagonal()[0],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=range(len(PEERS)))
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has DAPPER")
    parser.add_argument("--peer", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer:
        print(json.dumps(dapper(*json.loads(options.peer))))
        return

    import torch

    import torchassim as ta
    from torchassim.reproductions import windowed

    torch.set_num_threads(1)
    rows = windowed.finite_size_rows() + windowed.iterative_rows() + windowed.variational_rows()
    print("| ms per cycle (RMSE) | eager | compiled | DAPPER |\n" + "| --- " * 4 + "|")
    for number in options.rows:
        (label, method, _, cycles, _), (name, settings) = rows[number], PEERS[number]
        data = ta.simulate(method.model, cycles, seed=1)
        found = [ours(method, data, compile) for compile in (False, True)]
        with tempfile.TemporaryDirectory() as folder:
            save(path := Path(folder) / "twin.npz", method.model, data)
            settings = settings if name == "EnKF_N" else settings | {"wtol": 1e-5}
            found.append(theirs(options.peer_python, path, name, settings))
        print(f"| {label} | " + " | ".join(f"{ms:.3g} ({rmse:.2f})" for ms, rmse in found) + " |", flush=True)


if __name__ == "__main__":
    main()
