import json

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger
from support import Crash, assert_identical, run, transect

import torchassim as ta

DATA = ta.simulate(transect(), 30).hold_out(["1"])


def learning_filter(learner=ta.Laplace, members=10):
    return ta.Filter(transect(model_error=ta.Exponential(ta.Gamma(2, 1), 1.5)), members, learners=[learner()])


def assimilate(filter, data=DATA, out=None, **options):
    return ta.assimilate(filter, data, out, **({"progress": False, "checkpoint_every": 7} | options))


def crash(filter, out, cycle=21):
    with pytest.raises(ZeroDivisionError):
        assimilate(filter, out=out, callbacks=[Crash(cycle)])


def test_a_run_equals_the_bare_loop_and_writes_its_files(tmp_path):
    before = torch.get_rng_state()
    result = assimilate(learning_filter(), out=tmp_path, seed=3, progress=True)
    assert torch.equal(before, torch.get_rng_state())
    state, log_likelihood = run(learning_filter(), DATA.values, seed=3)
    assert_identical(result.state, state)

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["cycles"], summary["resumed_from_cycle"], summary["format_version"]) == (30, 0, 1)
    assert list(summary["parameters"]["model_error.variance"]) == ["mean", "sd", "q025", "q500", "q975"]
    assert summary["scores"]["log_likelihood"] == pytest.approx(log_likelihood.item())
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), result.to_xarray())
    np.testing.assert_allclose(result.to_xarray()["spread"][-1], state.members.std(0))
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


def test_scores_follow_their_definitions():
    data = ta.simulate(transect(), 20, replicates=3)
    data.values[::3, :, 1] = torch.nan
    data = data.hold_out(["1", "3"])
    result = assimilate(ta.KalmanFilter(transect()), data, burn_in=5)
    mean, spread, truth, held = (
        result.to_xarray()[name].values[5:] for name in ("mean", "spread", "truth", "held_out")
    )
    sd = np.sqrt(spread**2 + 0.7)
    expected = {
        "rmse": np.sqrt(((mean - truth) ** 2).mean(-1)).mean(),
        "crps": scoringrules.crps_normal(truth, mean, spread, backend="numpy").mean(),
        "holdout_rmse": np.sqrt(np.nanmean((mean - held) ** 2, (0, 2))).mean(),
        "holdout_crps": np.nanmean(scoringrules.crps_normal(held, mean, sd, backend="numpy")),
        "holdout_coverage95": (abs(held - mean) < 1.959964 * sd)[np.isfinite(held)].mean(),
    }
    assert {name: result.scores[name] for name in expected} == pytest.approx(expected)


def test_replicates_of_one_record_differ_only_in_their_draws(tmp_path):
    result = assimilate(learning_filter(), out=tmp_path, replicates=3)
    means = result.to_xarray()["mean"]
    assert means.dims == ("time", "replicate", "site")
    assert 0 < means.std("replicate").mean() < 0.3 * means.std("time").mean()


def test_columns_match_the_models_sites_by_name():
    model = transect(3, sites=ta.Line(3, names=["a", "b", "c"]))
    values = ta.simulate(model, 5).values
    ordered, shuffled = ta.Observations(values), ta.Observations(values[:, [2, 0, 1]], names=["c", "a", "b"])
    assert_identical(*(assimilate(ta.KalmanFilter(model), data).state for data in (ordered, shuffled)))


@pytest.mark.parametrize(
    "build", [learning_filter, lambda: learning_filter(ta.Grid), lambda: ta.KalmanFilter(transect())]
)
def test_a_resumed_run_is_bit_identical(tmp_path, build):
    whole = assimilate(build())
    crash(build(), tmp_path)
    resumed = assimilate(build(), out=tmp_path)
    assert resumed.resumed_from_cycle == 14
    assert_identical(resumed.state, whole.state)
    xr.testing.assert_identical(resumed.to_xarray(), whole.to_xarray())


def test_a_failure_names_the_cycle_and_keeps_the_last_checkpoint(tmp_path):
    model = transect(dynamics=lambda x, time: 0.5 * x / (time < 16), sites=ta.Line(5))
    with pytest.raises(ta.FilterError, match=r"Cycle 17: .* blew up"):
        assimilate(ta.Filter(model, 5), out=tmp_path)
    assert max((tmp_path / "checkpoints").glob("*.ckpt")).name == "cycle-000000014.ckpt"


def test_lightning_loggers_and_callbacks_work(tmp_path):
    logger = CSVLogger(tmp_path)
    result = assimilate(learning_filter(), logger=logger)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["step"].tolist() == [7, 14, 21, 28, 30]
    assert logged["model_error.variance"].iloc[-1] == pytest.approx(result.parameters["model_error.variance"]["mean"])
    assimilate(learning_filter(), callbacks=[EarlyStopping("rmse", strict=True)])

    class Stop(Callback):
        def on_train_batch_end(self, trainer, module, *args):
            trainer.should_stop = module.cycle >= 14

    assert assimilate(learning_filter(), callbacks=[Stop()]).summary["cycles"] == 14


def test_dynamics_may_use_autograd_and_the_last_state_can_be_trained_on():
    def descend(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return (x - 0.1 * torch.autograd.grad(x.square().sum(), x)[0]).detach()

    assert assimilate(ta.Filter(transect(dynamics=descend, sites=ta.Line(5)), 5)).summary["cycles"] == 30
    assert not assimilate(ta.Filter(transect(), 5)).state.members.is_inference()


def test_a_large_ensemble_is_forecast_in_parts_with_each_members_own_value(monkeypatch):
    enkf = ta.Filter(transect(dynamics=ta.Lorenz96(5, forcing=ta.Normal(8, 1))), 7, learners=[ta.Augmentation()])
    whole, shapes = assimilate(enkf, replicates=2), set()
    monkeypatch.setattr("torchassim.cycle.fast._LARGE", 60)
    enkf.model.dynamics.register_forward_pre_hook(lambda module, inputs: shapes.add(inputs[0].shape))
    assert_identical(assimilate(enkf, replicates=2).state, whole.state)
    assert shapes == {(2, 3, 5), (2, 1, 5)}


def test_each_readings_error_sd_reaches_a_run_and_training():
    """An sd of 2 for every reading is four times the variance."""
    values, found = ta.simulate(transect(), 40).values, []
    for variance, error_sd in (0.7, 2.0), (2.8, None):
        model = transect(model_error=ta.Diagonal(ta.Trained(2)), observation_error=ta.Diagonal(variance))
        enkf, data = ta.Filter(model, 8), ta.Observations(values, error_sd=error_sd)
        summary = ta.train(enkf, data, epochs=1, sequences=2, burn_in=2, progress=False).summary
        found.append(
            [*summary["validation_loss"], summary["scores"]["log_likelihood"], model.model_error.variance.item()]
        )
    assert found[0] == pytest.approx(found[1])


def test_a_changed_torch_prior_is_another_run(tmp_path):
    def filter(prior):
        return ta.Filter(transect(model_error=ta.Diagonal(prior)), 4, learners=[ta.Grid()])

    assimilate(filter(torch.distributions.LogNormal(0.0, 1.0)), out=tmp_path)
    assert assimilate(filter(torch.distributions.LogNormal(0.0, 1.0)), out=tmp_path).resumed_from_cycle == 30
    with pytest.raises(ValueError, match="other settings"):
        assimilate(filter(torch.distributions.LogNormal(0.0, 2.0)), out=tmp_path)
