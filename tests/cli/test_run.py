import json
import math
import random
import signal
import subprocess
import sys
import time

import pytest
import torch
import xarray as xr
from click.testing import CliRunner
from support import REAL_DATA, ROOT, assert_identical, needs_real_data

from torchassim.cli.experiment import load_experiment
from torchassim.cli.main import main

TWIN = """
seed: 2
data:
  simulate: {cycles: 12, truth: {scale: 2, tau: 1}}
model:
  unknowns:
    scale: {prior: InverseGamma, concentration: 3, rate: 4}
    tau: {prior: torch.distributions.Gamma, concentration: 4.0, rate: 4.0}
  dynamics: {type: Transect, size: 4}
  initial: {mean: 0, covariance: {type: Diagonal, variance: 1e-3}}
  model_error: {type: Exponential, variance: {product: [scale, 2.0]}, length: {reciprocal: tau}}
  observation_error: {type: Diagonal, variance: {unknown: scale}}
filter:
  members: 8
  learners: [{type: Laplace}]
run: {progress: false}
"""


@pytest.fixture
def twin(tmp_path):
    (tmp_path / "twin.yaml").write_text(TWIN)
    return tmp_path / "twin.yaml"


def invoke(config, out, *overrides):
    return CliRunner().invoke(main, ["run", str(config), *overrides, "--out", str(out)], catch_exceptions=False)


def summary(out):
    return json.loads((out / "summary.json").read_text())


def test_the_resolved_config_repeats_the_run(twin, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    done = invoke(twin, first, "filter.learners.0.draws=2", "data.simulate.truth.dynamics.upper=0.2")
    assert done.exit_code == 0, done.output
    assert "truth" in done.output
    assert "torch: 2." in (first / "config.yaml").read_text()
    assert invoke(first / "config.yaml", second).exit_code == 0
    assert summary(first)["parameters"] == summary(second)["parameters"]


def test_paths_and_users_classes_are_found_beside_the_config(tmp_path):
    (tmp_path / "y.csv").write_text("time,a,b\n1,1,2\n2,2,3\n4,1,1\n")
    (tmp_path / "my_halving.py").write_text("def halve(x):\n    return x / 2\n")
    (tmp_path / "c.yaml").write_text(
        "data: {observations: y.csv, holdout: [b]}\nfilter: {members: 5}\n"
        "model:\n  dynamics: {function: my_halving.halve}\n  observation_error: {type: Diagonal, variance: 1}\n"
        "  initial: {mean: 8, covariance: {type: Diagonal, variance: 1e-12}}\n"
    )
    assert invoke(tmp_path / "c.yaml", tmp_path / "out").exit_code == 0
    mean = xr.load_dataset(tmp_path / "out" / "results.nc")["mean"].sel(site="a")
    assert mean.values == pytest.approx([4, 2, 1, 0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("filtr.members=3", "Did you mean 'filter'"),
        ("filter.member=3", "filter: there is no key 'member'. Did you mean 'members'"),
        ("filter.members=many", "filter.members: 'many' does not fit"),
        ("filter.learners=[{type: Laplas}]", "filter.learners.0.type: there is no 'Laplas'. Did you mean 'Laplace'"),
        ("filter.learners.3.draws=1", "position in a list of 1"),
        ("filter.taper={half_width: 2}", "needs a `type`"),
        ("filter.taper={type: GaspariCohn}", "the key 'half_width' is missing"),
        ("filter.analysis={type: Grid}", "filter.analysis: Grid does not fit"),
        ("model.observation_error.variance=-1", "model.observation_error: Diagonal: variance must be zero or positive"),
        ("model.observation_error.variance={unknown: scales}", "Did you mean 'scale'"),
        ("model.model_error.length=1", "declares tau, which nothing uses"),
        ("model.unknowns.scale.rate={unknown: scale}", "depends on itself"),
        ("model.dynamics.type=nowhere.Thing", "cannot import nowhere.Thing"),
        ("data.observations=y.csv", "exactly one of"),
        ("data.simulate.truth.scal=1", "Did you mean 'scale'"),
        ("run.scores=[rsme]", "Did you mean 'rmse'"),
        ("run.burn_in=12", "leaves none"),
        ("run.device=gpu", "device must be"),
        ("run.dtype=float16", "run.dtype"),
        ("seed=[", "not valid YAML"),
        ("seed", "key.path=value"),
    ],
)
def test_a_bad_config_gets_a_message_that_names_the_key(twin, tmp_path, override, message):
    done = invoke(twin, tmp_path / "out", override)
    assert done.exit_code == 1
    assert message in done.output


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_bundled_configs_load(config):
    shorter = ["data.simulate.cycles=2", "data.simulate.truth={}"] if "simulate" in config.read_text() else []
    experiment = load_experiment(config, shorter, training="train:" in config.read_text())
    assert experiment.data.values.shape[-1] == experiment.filter.model.observation_size


@pytest.mark.slow
def test_the_demo_finds_the_truth(tmp_path):
    assert invoke(ROOT / "configs" / "demo.yaml", tmp_path).exit_code == 0
    for posterior, truth in zip(summary(tmp_path)["parameters"].values(), (1, 2), strict=True):
        assert abs(posterior["mean"] - truth) < 3 * posterior["sd"] < 0.1 * truth


def test_importing_the_filter_leaves_the_heavy_libraries_alone():
    code = "import sys, torchassim as ta; ta.Filter, ta.simulate, ta.Laplace; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pytorch_lightning", "xarray", "matplotlib", "pandas"} & set(loaded)


@pytest.mark.slow
def test_killed_at_random_moments_it_ends_bit_identical(twin, tmp_path):
    overrides = ["data.simulate.cycles=150", "run.checkpoint_every=1"]
    whole, killed, moments = tmp_path / "whole", tmp_path / "killed", random.Random(0)
    assert invoke(twin, whole, *overrides).exit_code == 0

    def newest(out):
        return max((out / "checkpoints").glob("cycle-*.ckpt"), default=None)

    for ending in signal.SIGKILL, signal.SIGTERM, signal.SIGKILL:
        before = newest(killed)
        job = subprocess.Popen([sys.executable, "-m", "torchassim", "run", twin, *overrides, "--out", killed])
        while newest(killed) == before and job.poll() is None:
            time.sleep(0.01)
        time.sleep(moments.uniform(0, 0.15))
        job.send_signal(ending)
        assert job.wait() == (143 if ending == signal.SIGTERM else -ending)

    assert invoke(twin, killed, *overrides).exit_code == 0
    assert 0 < summary(killed)["resumed_from_cycle"] < 150
    assert_identical(*(torch.load(newest(out), weights_only=True)["torchassim"]["state"] for out in (whole, killed)))
    xr.testing.assert_identical(*(xr.load_dataset(out / "results.nc") for out in (whole, killed)))


@needs_real_data
@pytest.mark.slow
def test_ozone_matches_the_exact_posterior_and_its_hold_out_scores(tmp_path):
    folder = REAL_DATA / "ozone"
    held = (folder / "observations.csv").read_text().partition("\n")[0].split(",")[1:][2::5]
    (tmp_path / "ozone.yaml").write_text(f"""
data: {{observations: {folder}/observations.csv, sites: {folder}/stations.csv, holdout: {held}}}
model:
  dynamics: {{type: AR1, coefficient: 0.6, mean: 50}}
  initial: {{mean: 50, covariance: {{type: Diagonal, variance: 300}}}}
  model_error:
    type: Exponential
    variance: {{prior: LogNormal, median: 100, scale: 1}}
    length: {{prior: LogNormal, median: 200, scale: 1}}
  observation_error: {{type: Diagonal, variance: {{prior: LogNormal, median: 30, scale: 1}}}}
filter: {{members: 200, learners: [{{type: Laplace}}]}}
""")
    mode = "{model_error.variance: 192.4, model_error.length: 163.1, observation_error.variance: 19.25}"
    invoke(tmp_path / "ozone.yaml", tmp_path / "exact", f"filter={{type: KalmanFilter, values: {mode}}}")
    invoke(tmp_path / "ozone.yaml", tmp_path / "learnt")
    exact, learnt = summary(tmp_path / "exact"), summary(tmp_path / "learnt")
    assert exact["cycles"] == 90
    assert (exact["scores"]["holdout_rmse"], exact["scores"]["holdout_crps"]) == pytest.approx((8.00, 4.29), abs=0.005)
    assert learnt["scores"]["holdout_rmse"] == pytest.approx(8.00, rel=0.03)
    assert learnt["scores"]["holdout_crps"] == pytest.approx(4.29, rel=0.02)
    for found, (median, sd) in zip(
        learnt["parameters"].values(), [(192.4, 0.034), (163.1, 0.044), (19.25, 0.043)], strict=True
    ):
        assert abs(math.log(found["q500"] / median)) < sd
        assert found["sd"] / found["mean"] == pytest.approx(sd, rel=0.2)


def test_a_files_error_sd_reaches_the_filter(tmp_path):
    (tmp_path / "y.csv").write_text("time,site,value,sd\n1,a,10,1\n1,b,10,3\n")
    (tmp_path / "c.yaml").write_text(
        "data: {observations: y.csv}\nfilter: {type: KalmanFilter}\n"
        "model:\n  dynamics: {type: AR1, coefficient: 1}\n  observation_error: {type: Diagonal, variance: 1}\n"
        "  initial: {mean: 0, covariance: {type: Diagonal, variance: 1}}\n"
    )
    assert invoke(tmp_path / "c.yaml", tmp_path / "out").exit_code == 0
    assert xr.load_dataset(tmp_path / "out" / "results.nc")["mean"].values[0] == pytest.approx([10 / 2, 10 / 10])
