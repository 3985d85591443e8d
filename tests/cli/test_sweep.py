import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from torchassim.cli.document import ConfigError
from torchassim.cli.experiment import load_experiment
from torchassim.cli.sweep import run_sweep

CONFIG = """
data: {simulate: {cycles: 6}}
model:
  dynamics: {type: Transect, size: 3}
  initial: {mean: 0, covariance: {type: Diagonal, variance: 1}}
  observation_error: {type: Diagonal, variance: {prior: InverseGamma, concentration: 3, rate: 3}}
filter: {members: 8, learners: [{type: ConjugateScale}]}
run: {progress: false, device: cpu}
"""
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def config(tmp_path):
    (tmp_path / "twin.yaml").write_text(CONFIG)
    return tmp_path / "twin.yaml"


@pytest.mark.slow
def test_two_processes_make_one_table_that_one_process_extends(config, tmp_path):
    """Lightning starts the second process, as it does for a user."""
    out, loopback = tmp_path / "out", {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    logger = f"run.logger={{type: pytorch_lightning.loggers.CSVLogger, save_dir: {tmp_path / 'logs'}}}"
    command = ["sweep", config, "run.devices=2", logger, "--over", "filter.members=1,5,7", "--out", out]
    done = subprocess.run(
        [sys.executable, "-m", "torchassim", *command], env=os.environ | loopback, capture_output=True, text=True
    )
    assert done.returncode != 0
    assert done.stdout.count("filter.members=1 failed") == 1, done.stderr
    table = pd.read_csv(out / "sweep.csv")
    assert table["filter.members"].tolist() == [1, 5, 7]
    assert table["error"].notna().tolist() == [True, False, False]
    assert all((out / folder / "config.yaml").exists() for folder in table["folder"][1:])
    assert [pd.read_csv(path)["step"].max() for path in (tmp_path / "logs").rglob("metrics.csv")] == [6, 6]

    alone = load_experiment(config, ["filter.members=7"]).run(tmp_path / "alone").summary
    assert table["scores.rmse"][2] == pytest.approx(alone["scores"]["rmse"], rel=1e-12)
    assert table["baselines.one_step_rmse"][2] == pytest.approx(alone["baselines"]["one_step_rmse"], rel=1e-12)
    name = "observation_error.variance"
    assert table[f"parameters.{name}.q975"][2] == pytest.approx(alone["parameters"][name]["q975"], rel=1e-12)

    extended = run_sweep(config, [], ["filter.members=6,7"], out)
    assert extended.failures == 0
    assert extended.rows[1]["seconds"] == pytest.approx(table["seconds"][2], rel=1e-12)  # so it did not run again


def test_any_value_can_be_swept_and_gets_a_folder_of_its_own(config, tmp_path):
    over = ["filter.analysis={type: ETKF},{type: etkf},{type: ../ETKF}", "filter.inflation=1e0,.inf"]
    sweep = run_sweep(config, [], over, tmp_path)
    assert [json.loads(row["filter.analysis"])["type"] for row in sweep.rows[::2]] == ["ETKF", "etkf", "../ETKF"]
    assert [row["error"] is None for row in sweep.rows] == [True] + 5 * [False]
    assert sweep.rows[1]["filter.inflation"] == float("inf")
    folders = {row["folder"].lower() for row in sweep.rows}
    assert len(folders) == 6
    assert all((tmp_path / folder).parent == tmp_path for folder in folders)


@pytest.mark.parametrize(
    "over",
    [
        [],
        ["seed"],
        ["=1"],
        ["seed="],
        ["seed=[1"],
        ["seed=1", "seed=2"],
        ["run.devices=1,2"],
        [f"{key}=1,2" for key in "abcdefghijklmnopq"],
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(config, tmp_path, over):
    with pytest.raises(ConfigError):
        run_sweep(config, [], over, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_error_in_the_users_dynamics_fails_only_its_run(config, tmp_path, monkeypatch):
    (tmp_path / "swept_dynamics.py").write_text(
        "def bad(state):\n    return 1 / 0\n\ndef good(state):\n    return state\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    over = ["model.dynamics={function: swept_dynamics.bad},{function: swept_dynamics.good}"]
    (tmp_path / "levels.csv").write_text("time,a\n1,0.5\n2,0.7\n")
    config.write_text(CONFIG.replace("simulate: {cycles: 6}", "observations: levels.csv"))
    bad, good = run_sweep(config, [], over, tmp_path / "out").rows
    assert bad["error"].startswith("ZeroDivisionError: division by zero")
    assert good["error"] is None


def test_runs_do_not_overwrite_a_log_of_a_fixed_version(config, tmp_path):
    logger = f"run.logger={{type: pytorch_lightning.loggers.CSVLogger, save_dir: {tmp_path / 'logs'}, version: 3}}"
    run_sweep(config, [logger], ["seed=1,2"], tmp_path / "out")
    assert sorted(path.parent.name for path in (tmp_path / "logs").rglob("metrics.csv")) == ["seed=1", "seed=2"]
