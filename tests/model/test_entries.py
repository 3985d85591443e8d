"""Lists that mix known numbers with other kinds. `tests/generated` compares them with the joint normal."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from click.testing import CliRunner
from scipy.stats import multivariate_normal
from support import Crash, run, tensor
from torch import nn

import torchassim as ta
from torchassim.cli.main import main
from torchassim.model.time_step import TimeStep

POSITIVE, REAL = ta.LogNormal(1, 0.5), ta.Normal(0.5, 0.1)
A, B = ta.Unknown("a", ta.Gamma(2, 2)), ta.Unknown("b", ta.Uniform(-0.5, 0.5))


def pair(error=None, **changes):
    parts = {"dynamics": ta.AR1(0.5), "initial": ta.Initial(0, ta.Diagonal(1)), "sites": 2}
    return ta.StateSpaceModel(**{"observation_error": ta.Diagonal(1), "model_error": error, **parts} | changes)


def q_of(model, time=1, **values):
    values = {name: tensor(value) for name, value in values.items()}
    return model.model_covariance(values, TimeStep(time - 1)).dense().tolist()


def mixed():
    return pair(ta.Diagonal([POSITIVE, 0.5]), dynamics=ta.Linear([[REAL, 0.0], [0.1, REAL]]))


NAMES = ["dynamics.matrix.0.0", "dynamics.matrix.1.1", "model_error.variance.0"]


def test_each_prior_is_a_scalar_unknown_named_by_its_position():
    assert {name: each.shape for name, each in mixed().unknowns.items()} == dict.fromkeys(NAMES, ())


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        ({"error": ta.Diagonal((1, torch.distributions.Gamma(1.0, 1.0)))}, ["model_error.variance.1"]),
        ({"error": ta.Full(np.diag([POSITIVE, 1]))}, ["model_error.matrix.0.0"]),
        ({"error": ta.Banded([1, ta.Uniform(-0.4, 0.4)])}, ["model_error.bands.1"]),
        ({"error": ta.Exponential([1, POSITIVE], 1), "sites": ta.Line([0, 1])}, ["model_error.variance.1"]),
        (
            {"error": ta.Diagonal([ta.LogNormal(POSITIVE, 1), 1])},
            ["model_error.variance.0.median", "model_error.variance.0"],
        ),
        (
            {"error": ta.Diagonal(ta.LogNormal([1, POSITIVE], 1))},
            ["model_error.variance.median.1", "model_error.variance"],
        ),
        ({"error": ta.Diagonal(ta.ByGroup([1, POSITIVE], [1, 0]))}, ["model_error.variance.1"]),
        ({"error": ta.Diagonal(ta.Periodic([[1, 2], [POSITIVE, 1]]))}, ["model_error.variance.1.0"]),
        ({"error": ta.Diagonal([1, ta.Schedule([1, 3], [POSITIVE, 2])])}, ["model_error.variance.1.0"]),
        ({"error": ta.Diagonal([1, ta.Periodic(ta.Gamma([1, 2], 1))])}, ["model_error.variance.1"]),
        ({"error": ta.Full(A * [[1, B], [B, 1]])}, ["a", "b"]),
        ({"dynamics": ta.Linear([ta.Normal([0, 0], 0.1), tensor([1, 0])])}, ["dynamics.matrix.0"]),
        ({"dynamics": ta.Lorenz96(4, [8, 8, REAL, 8]), "sites": 4}, ["dynamics.forcing.2"]),
        (
            {"initial": ta.Initial([REAL, 0], ta.Diagonal([1, POSITIVE]))},
            ["initial.mean.0", "initial.covariance.variance.1"],
        ),
    ],
)
def test_every_vector_and_matrix_takes_them(parts, names):
    model = pair(**parts)
    assert list(model.unknowns) == names
    data = ta.simulate(model, 3, replicates=2)
    assert list(data.truth.parameters) == names
    state, fit = run(ta.Filter(model, 12, learners=[ta.Laplace()]), data.values)
    assert state.ensemble.isfinite().all() and fit.isfinite().all()


def test_entries_of_every_kind_take_their_places():
    model = pair(ta.Diagonal([A, 2 * A + 1, ta.Periodic([3, 4]), ta.Trained(5), 6]), sites=5)
    found = np.diagonal(q_of(model, 2, a=[[1], [2]]), axis1=-2, axis2=-1)
    np.testing.assert_allclose(found, [[[1, 3, 4, 5, 6]], [[2, 5, 4, 5, 6]]])
    assert model.float().model_covariance({"a": torch.ones(1)}, TimeStep(0)).dense().dtype == torch.float32


def test_a_labelled_table_is_taken_and_named_by_the_order_of_the_sites():
    frame = pd.DataFrame([[REAL, 0.1], [0.2, 0.3]], ["v", "u"], ["v", "u"])
    error = ta.Diagonal(pd.Series({"v": POSITIVE, "u": 2.0}))
    model = pair(error, dynamics=ta.Linear(frame), sites=ta.Sites(2, ["u", "v"]))
    known = model.given({"dynamics.matrix.1.1": 0.9, "model_error.variance.1": 7})
    assert known.dynamics.matrix.tolist() == [[0.3, 0.2], [0.1, 0.9]]
    assert q_of(known) == [[2, 0], [0, 7]]


def test_a_prior_for_one_variable_is_named_by_it():
    def field(name):
        return xr.DataArray(np.zeros((2, 2)), {"time": [1, 2], "x": [0.0, 1.0]}, name=name)

    sites = ta.read_observations(xr.merge([field("sst"), field("height")]), variables=["sst", "height"]).sites
    model = pair(ta.Diagonal(ta.ByVariable({"sst": POSITIVE, "height": 2}, sites)), sites=sites)
    assert list(model.unknowns) == ["model_error.variance.sst"]
    known = model.given({"model_error.variance.sst": 5, "model_error.variance.height": 3})
    assert np.diag(q_of(known)).tolist() == [5, 5, 3, 3]


def test_given_changes_an_entry_of_any_kind_and_leaves_the_model_alone():
    model = pair(ta.Full([[A, B], [B, 2]]))
    assert q_of(model.given({"model_error.matrix.1.1": 3, "a": 4}), b=0.1) == [[4, 0.1], [0.1, 3]]
    assert q_of(model.given({"model_error.matrix.1.0": 0.2}), a=1) == [[1, 0.2], [0.2, 2]]
    assert q_of(model.given({"a": ta.Periodic([1, 5]), "b": 0}), 2) == [[5, 0], [0, 2]]
    assert q_of(model.given({"model_error.matrix": [[1, 0], [0, ta.Periodic([1, 5])]]}), 2) == [[1, 0], [0, 5]]
    assert q_of(model.given({"a": 1, "b": 0}).given({"model_error.matrix.0.0": 6})) == [[6, 0], [0, 2]]
    assert q_of(model, a=1, b=0.3) == [[1, 0.3], [0.3, 2]]
    table = pair(ta.Diagonal(ta.ByGroup([A, 2], [1, 0])))
    assert q_of(table.given({"model_error.variance.1": 3}), a=1) == [[3, 0], [0, 1]]


def test_a_twin_reports_the_truth_of_each_entry():
    truth = {"dynamics.matrix": [[0.2, 0], [0, 0.7]], "model_error.variance.0": 3}
    found = ta.simulate(mixed(), 2, truth=truth).truth.parameters
    assert {name: float(value) for name, value in found.items()} == dict(zip(NAMES, (0.2, 0.7, 3), strict=True))


def test_trained_entries_get_the_gradient_of_the_likelihood_and_stay_in_range():
    trained, plain = ta.Trained(2.0), nn.Parameter(tensor(3.0))
    model = pair(ta.Diagonal([trained, plain, A, 1]), sites=4).given({"a": 0.5})
    y = tensor([[1, -2, 0.5, 3]])
    run(ta.KalmanFilter(model), y)[1].backward()

    def fit(first, second):
        return multivariate_normal(cov=np.diag([first, second, 0.5, 1]) + 1.25 * np.eye(4)).logpdf(y[0].numpy())

    assert float(trained.raw.grad) == pytest.approx((fit(2 * np.exp(1e-5), 3) - fit(2 * np.exp(-1e-5), 3)) / 2e-5)
    assert float(plain.grad) == pytest.approx((fit(2, 3 + 1e-5) - fit(2, 3 - 1e-5)) / 2e-5)
    plain.data -= 10
    model.model_error.clamp_parameters()
    assert plain == 0


def test_a_table_of_named_unknowns_keeps_its_saved_names_and_its_freedom_of_prior():
    model = pair(ta.Diagonal(ta.ByGroup([ta.Unknown("c", REAL), 2], [0, 1])))
    assert "model_error.variance.values.right.left.value" in model.state_dict()


@pytest.mark.filterwarnings("ignore:The posterior", "ignore:The data say")
def test_learners_share_the_entries_and_a_run_resumes(tmp_path):
    def enkf(known=0.5):
        learners = [ta.Augmentation(NAMES[:2]), ta.Grid(NAMES[2:], points=5)]
        return ta.Filter(mixed().given({"model_error.variance.1": known}), 20, learners=learners)

    data, options = ta.simulate(mixed(), 6), {"progress": False, "checkpoint_every": 2}
    with pytest.raises(ZeroDivisionError):
        ta.assimilate(enkf(), data, tmp_path, callbacks=[Crash(4)], **options)
    with pytest.raises(ValueError, match="other settings"):
        ta.assimilate(enkf(0.6), data, tmp_path, **options)
    ta.assimilate(enkf(), data, tmp_path, **options)
    saved, whole = xr.load_dataset(tmp_path / "results.nc"), ta.assimilate(enkf(), data, progress=False)
    assert sorted(whole.parameters) == NAMES
    for name in NAMES:
        np.testing.assert_array_equal(saved[f"parameter.{name}"], whole.to_xarray()[f"parameter.{name}"])
        assert saved[f"true.{name}"] == data.truth.parameters[name].item()


CONFIG = """
data: {simulate: {cycles: 4, truth: {dynamics.matrix.0.0: 0.7, b: 0.1}}}
model:
  unknowns: {b: {prior: Uniform, lower: -0.5, upper: 0.5}}
  dynamics: {type: Linear, matrix: [[{prior: Normal, mean: 0.5, sd: 0.1}, 0], ["0.1", {trained: 0.3}]]}
  model_error: {type: Full, matrix: [[1, {unknown: b}], [{unknown: b}, {type: Periodic, values: [1, 2]}]]}
  observation_error: {type: Diagonal, variance: [{sum: [b, 1]}, 0.5]}
  initial: {mean: 0, covariance: {type: Diagonal, variance: 1}}
filter: {type: KalmanFilter, values: {dynamics.matrix.0.0: 0.6, b: 0.2}}
"""


def test_a_config_states_the_same_model(tmp_path):
    (tmp_path / "config.yaml").write_text(CONFIG)
    command = ["run", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "run")]
    done = CliRunner().invoke(main, command)
    assert done.exit_code == 0, done.output
    found = xr.load_dataset(tmp_path / "run" / "results.nc")
    error = ta.Full(ta.Periodic([[[1, 0.2], [0.2, last]] for last in (1, 2)]))
    plain = pair(error, dynamics=ta.Linear([[0.6, 0], [0.1, 0.3]]), observation_error=ta.Diagonal([1.2, 0.5]))
    right = run(ta.KalmanFilter(plain), tensor(found["observation"]))[1]
    assert float(found["log_likelihood"].sum()) == pytest.approx(float(right))
    assert found["true.dynamics.matrix.0.0"] == 0.7
    done = CliRunner().invoke(main, [*command, "model.observation_error.variance.1={mean: 1}"])
    assert "variance.1 must be a number" in done.output and "needs a `type` or a `prior`" in done.output


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ta.Linear([[REAL, 0], [1]]), "matrix is ragged: item 0 is a list of 2, but item 1 is a list of 1"),
        (lambda: ta.Linear([[1, 0], 1]), "item 1 is a single number. Give every item the same shape"),
        (lambda: ta.Diagonal([ta.Gamma([1, 1], 1), 1]), "variance is ragged"),
        (lambda: ta.Periodic([ta.Unknown("v", ta.Gamma([1, 1], 1)), 1]), "values is ragged"),
        (lambda: ta.Diagonal([[POSITIVE, 1], [1, 1]]), "must be a single number or a vector"),
        (lambda: pair(ta.Diagonal([POSITIVE, 1, 1])), "has shape (3,), but there are 2 sites"),
        (lambda: ta.Diagonal([POSITIVE, None]), "variance.1 must be a number, a prior, an Unknown or Trained"),
        (lambda: ta.Diagonal([POSITIVE, ta.Diagonal(1)]), "variance.1 must be a number"),
        (lambda: ta.Diagonal([POSITIVE, -1]), "variance.1 must be zero or positive, not -1. Give it"),
        (lambda: ta.Diagonal([ta.Periodic([1, -1]), 1]), "variance.0 must be zero or positive"),
        (lambda: ta.Diagonal(ta.ByGroup([A, -1], [0, 1])), "variance.1 must be zero or positive"),
        (lambda: ta.Diagonal([ta.Trained(-1), 1]), "variance.0 must be zero or positive"),
        (lambda: ta.Linear([[REAL, np.nan], [0, 1]]), "matrix.0.1 must be finite"),
        (lambda: ta.Full([[POSITIVE, 0], [0, -1]]), "matrix.1.1 must be zero or positive"),
        (lambda: ta.Full([[POSITIVE, 0, 0], [0, 1, 0]]), "must be square"),
        (lambda: ta.Banded([-1, B]), "bands.0 must be zero or positive"),
        (lambda: ta.Banded([1, ta.Trained(0.1)]), "could become indefinite"),
        (lambda: pair(ta.Diagonal([1, REAL])), "prior of model_error.variance.1 ranges over (-inf, inf). Use"),
        (lambda: pair(ta.Diagonal([B, 1])), "variance.0 must be zero or positive, but the prior of b"),
        (lambda: pair(ta.Full([[REAL, 0], [0, 1]])), "matrix.0.0 must be zero or positive, but the prior"),
        (lambda: pair(ta.Full([[A, 0.1], [0, 1]])), "must be symmetric, but entries 0.1 and 1.0 differ"),
        (lambda: pair(ta.Full([[1, REAL], [REAL, 1]])), "one Unknown(name, prior) in both places"),
        (lambda: pair(ta.Full(A * [[1, B], [-B, 1]])), "must be symmetric"),
        (lambda: pair(ta.Full([[1, ta.Schedule([50, 90], [0, 0.5])], [0, 1]])), "must be symmetric"),
        (lambda: pair(ta.Full([[ta.Trained(1), 2], [2, 1]])), "not a valid covariance"),
        (lambda: A * [POSITIVE, 1], "wrap each prior as Unknown"),
        (lambda: mixed().given({"model_error.variance.0": -1}), "variance.0 must be zero or positive"),
        (lambda: mixed().given({"model_error.variance.1": -1}), "variance.1 must be zero or positive"),
        (lambda: mixed().given({"model_error.variance.2": 1}), "no number called 'model_error.variance.2'"),
        (lambda: mixed().given({"model_error.variance.1": [1, 2]}), "the shape of that entry"),
        (lambda: mixed().given({"model_error.variance": [1, POSITIVE]}), "must be known"),
        (lambda: mixed().given({"model_error.variance": [1, A, 1]}), "has shape (2,), not (3,)"),
        (lambda: mixed().given({"model_error.variance": 1, NAMES[2]: 2}), "Give one or the other"),
        (lambda: pair(ta.Full(np.eye(2))).given({"model_error.matrix.0": [1, 0.5]}), "cannot change alone"),
        (
            lambda: pair(ta.Full(np.eye(2))).given({"model_error.matrix.0.1": 0.1, "model_error.matrix.1.0": 0.2}),
            "must be symmetric",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        make()
