"""The examples that are too long, or need too much, to run with the others."""

import runpy

import pytest
from support import ROOT

STUDY = ROOT / "examples" / "emulator"
SOLVER = ROOT / "examples" / "solvers" / "kolmogorov_flow.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_short_form_of_the_study_gains_on_the_offline_emulator(tmp_path):
    short = ["data.simulate.cycles=600", "train.epochs=1", "train.burn_in=30", "run.replicates=4", "run.progress=false"]
    found = runpy.run_path(str(STUDY / "study.py"))["study"](STUDY / "study.yaml", short, tmp_path, 120, 100)
    assert found["true model"]["rmse"] < found["fine-tuned"]["rmse"] < found["offline"]["rmse"]
    assert (tmp_path / "study.png").exists()


@pytest.mark.slow
def test_torch_cfds_solver_runs_a_twin_under_letkf(in_tmp_path):
    pytest.importorskip("torch_cfd.spectral")
    assert len(SOLVER.read_text().splitlines()) < 40
    found = runpy.run_path(str(SOLVER))
    assert found["result"].scores["rmse"] < 0.1 * found["data"].truth.states.std()
