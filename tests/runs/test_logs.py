"""A log holds each row once, however the run was stopped."""

import os
import signal

import kills
import pandas as pd
import pytest
from forks import exit_codes, needs_fork, start
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger
from support import Crash

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_results_on_disk")]


class Signal(Callback):
    """It comes at the end of the first step of this `unit` that reaches `cycle`."""

    def __init__(self, number, cycle, unit=None):
        self.number, self.cycle, self.unit = number, cycle, unit

    def on_train_batch_end(self, trainer, module, *args):
        if module.cycle >= self.cycle and self.unit in (None, module.unit):
            os.kill(os.getpid(), self.number)


def run(name, folder, *callbacks, version=None):
    logger, data = CSVLogger(folder / "logs", version=version), kills.observations(20 if name == "training" else 6)
    kills.run(name, folder / "out", data, checkpoint_every=2, logger=logger, callbacks=callbacks)


def rows(folder):
    (path,) = folder.rglob("metrics.csv")
    return pd.read_csv(path)


@needs_fork
def test_a_kill_loses_no_row_up_to_the_checkpoint(tmp_path):
    assert exit_codes(start(run, "no learner", tmp_path, Signal(signal.SIGKILL, 6))) == [-signal.SIGKILL]
    assert rows(tmp_path)["step"].tolist() == [2, 4]
    run("no learner", tmp_path)
    assert rows(tmp_path)["step"].tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("name", "stop", "version"),
    [
        ("no learner", Crash(6), None),
        ("no learner", Crash(4), "mine"),
        ("BatchEM", Signal(signal.SIGTERM, 2, "cycle"), None),
        ("training", Signal(signal.SIGTERM, 1), 0),
        ("training", Crash(4), None),
    ],
)
def test_a_resumed_log_equals_an_uninterrupted_one(tmp_path, name, stop, version):
    run(name, tmp_path / "whole")
    with pytest.raises((ZeroDivisionError, SystemExit)):
        run(name, tmp_path / "stopped", stop, version=version)
    assert len(rows(tmp_path / "stopped"))
    run(name, tmp_path / "stopped", version=version)
    pd.testing.assert_frame_equal(rows(tmp_path / "stopped"), rows(tmp_path / "whole"))


def test_runs_that_share_a_logger_keep_each_others_rows(tmp_path):
    logger = CSVLogger(tmp_path / "logs")
    for out, cycles in ("a", 2), ("b", 2), ("a", 4):
        kills.run("no learner", tmp_path / out, kills.observations(cycles), checkpoint_every=2, logger=logger)
    assert rows(tmp_path)["step"].tolist() == [2, 2, 4]
