"""A job waits only for processes that were started, and says so when they are late."""

import os
import socket

import kills
import pytest
from forks import exit_codes, needs_fork, start, torchrun

from torchassim.runs.processes import launch

ALLOCATION = {"JOB_ID": 5, "PROCID": 0, "LOCALID": 0, "NODEID": 0, "NTASKS": 3, "NTASKS_PER_NODE": 3, "NNODES": 1}


@pytest.mark.parametrize(
    "shell",
    [
        {"JOB_NAME": "interactive", "STEP_ID": 0xFFFFFFFA},
        {"JOB_NAME": "mine", "STEP_ID": 0xFFFFFFFA},
        {"JOB_NAME": "batch script"},
        {"JOB_NAME": "adopted by ssh", "STEP_ID": 0xFFFFFFFC},
        {"JOB_NAME": "bash", "STEP_ID": 0, "PTY_PORT": 1},
        {"JOB_NAME": "one task", "STEP_ID": 0, "STEP_NUM_TASKS": 1},
    ],
    ids=lambda shell: shell["JOB_NAME"],
)
def test_a_shell_in_an_allocation_runs_one_process(shell, monkeypatch):
    for name, value in (ALLOCATION | shell).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(launch, "Fabric", lambda **options: pytest.fail("it would wait for other processes"))
    monkeypatch.setattr(launch, "_reads_a_pipe", lambda: False)
    assert kills.run("no learner", None, kills.observations(2)).state.cycle == 2


def test_srun_from_an_interactive_shell_still_joins_its_tasks(monkeypatch):
    for name, value in (ALLOCATION | {"JOB_NAME": "interactive", "STEP_ID": 1, "PTY_PORT": 1}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(launch, "_reads_a_pipe", lambda: True)
    assert launch._launcher()[1:] == (3, 1)


@needs_fork
def test_waiting_for_a_process_that_never_comes_is_announced_and_ends(monkeypatch, capfd):
    def alone():
        with pytest.raises(ConnectionError, match=r"did not all arrive.*devices=1"):
            kills.run("no learner", None, kills.observations(2))
        os._exit(0)

    monkeypatch.setattr(launch, "_SECONDS_TO_ARRIVE", 1)
    monkeypatch.setattr(launch, "_SECONDS_OF_SILENCE", 0.01)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": probe.getsockname()[1]}
    assert exit_codes(start(alone, **meeting, **torchrun(0))) == [0]
    assert "waiting for" in capfd.readouterr().err
