"""Memory and time by cycle, for a large grid that is read at new places in every cycle.

    python benchmarks/moving_places.py [--cells 400 250] [--readings 10000] [--cycles 100] [--learner OnlineEM]

The readings lie along 20 straight tracks. LETKF has 20 members and rejects gross errors, and the run writes checkpoints
and results. The figures come from /proc, so they need Linux.
"""

import argparse
import tempfile
import time
import warnings

import numpy as np
import torch
from long_run import megabytes
from pytorch_lightning import Callback

import torchassim as ta

TRACKS = 20


class Watch(Callback):
    def __init__(self):
        self.rows = []

    def on_train_batch_end(self, trainer, module, *args):
        self.rows.append((module.cycle, megabytes("RssAnon"), megabytes("VmHWM"), time.process_time()))


def along_tracks(generator, cells, readings):
    start, end = generator.uniform(0, np.array(cells) - 1, (2, TRACKS, 1, 2))
    return (start + (end - start) * np.linspace(0, 1, readings // TRACKS)[:, None]).reshape(-1, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs=2, default=[400, 250])
    parser.add_argument("--readings", type=int, default=10_000)
    parser.add_argument("--cycles", type=int, default=100)
    parser.add_argument("--learner", choices=["OnlineEM", "Laplace"], help="to learn R")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    field, generator, watch = ta.Field(options.cells), np.random.default_rng(0), Watch()
    start = ta.Initial(0, ta.Diagonal(1))

    def model_with(variance):
        return ta.StateSpaceModel(
            ta.AR1(0.9), ta.Diagonal(variance), start, ta.Diagonal(0.19), ta.Interpolation(), field
        )

    model, learners = {
        None: (model_with(0.1), []),
        "OnlineEM": (model_with(0.3), [ta.OnlineEM(["observation_error"])]),
        "Laplace": (model_with(ta.LogNormal(0.3, 1)), [ta.Laplace()]),
    }[options.learner]
    tracks = [along_tracks(generator, options.cells, options.readings) for _ in range(options.cycles)]
    data = ta.simulate(model_with(0.1), options.cycles, places=tracks)
    filter = ta.Filter(model, 20, ta.LETKF(domain_size=4), ta.GaspariCohn(1.5), learners=learners, reject=4)
    with tempfile.TemporaryDirectory() as folder:
        result = ta.assimilate(filter, data, folder, scores=["rmse"], callbacks=[watch], progress=False)

    print("cycles     private MB   peak MB   CPU s per cycle")
    for rows in np.array_split(np.array(watch.rows), 5):
        seconds = (rows[-1, 3] - rows[0, 3]) / (len(rows) - 1)
        print(f"{rows[0, 0]:3.0f} to {rows[-1, 0]:3.0f} {rows[:, 1].mean():10.0f} {rows[-1, 2]:9.0f} {seconds:12.2f}")
    print(f"Peak with the results written: {megabytes('VmHWM'):.0f} MB. RMSE {result.scores['rmse']:.3f}.")
    print(result.parameters or "R was known.")


if __name__ == "__main__":
    main()
