"""The command, on a config and a table, gives what `assimilate` gives on the same model and record."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from generated.cases import EXACT, KNOTS, NOISY, generate
from generated.running import assimilate

import torchassim as ta
from torchassim.cli.main import main

FILTERS = [
    ({"type": "KalmanSmoother"}, ta.KalmanSmoother),
    ({"members": 20, "inflation": 1.05}, lambda model: ta.Filter(model, 20, inflation=1.05)),
    (
        {"type": "Smoother", "members": 20, "lag": 2, "analysis": {"type": "ETKF"}},
        lambda model: ta.Smoother(model, 20, 2, ta.ETKF()),
    ),
]


def number(given):
    if given.clock is None:
        return given.table[0].tolist()
    return {"type": given.clock, "values": given.table.tolist()} | (
        {"times": KNOTS} if given.clock == "Schedule" else {}
    )


def covariance(given):
    return given and {"type": given.family} | {name: number(each) for name, each in given.numbers.items()}


def line(positions):
    return {"type": "Line", "positions": positions.tolist()}


@pytest.mark.parametrize("seed", range(9))
def test_the_command_equals_assimilate(seed, tmp_path):
    parts = {
        "dynamics": ("Linear", "AR1 by site"),
        "runs": 1,
        "error_sd": False,
        "start": ("Diagonal", "Full", "vague"),
    }
    case, (stated, build) = generate(seed, **EXACT | NOISY | parts), FILTERS[seed % 3]
    data = case.data()
    times = case.elapsed.cumsum()
    table = pd.DataFrame(case.values[:, 0], pd.Index(times, name="time")).add_prefix("station ")
    (table.dropna(how="all") if case.parts["times"] == "absent rows" else table).to_csv(tmp_path / "data.csv")
    if case.parts["dynamics"] == "Linear":
        dynamics = {"type": "Linear", "matrix": number(case.matrix), "offset": number(case.offset)}
    else:
        dynamics = {"type": "AR1", "coefficient": number(case.matrix.map(np.diag)), "mean": number(case.offset)}
    operator = {"type": "MatrixOperator", "matrix": number(case.operator), "offset": number(case.bias)}
    model = {
        "dynamics": dynamics,
        "sites": line(case.positions),
        "operator": operator | {"sites": line(case.stations)},
        "model_error": covariance(case.model_error),
        "observation_error": covariance(case.observation_error),
        "initial": {"mean": case.initial_mean.tolist(), "covariance": covariance(case.initial)},
    }
    config = {"seed": 4, "data": {"observations": "data.csv", "interval": 1}, "model": model, "filter": stated}
    (tmp_path / "config.yaml").write_text(json.dumps(config))

    done = CliRunner().invoke(main, ["run", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "run")])
    assert done.exit_code == 0, done.output
    found, right = xr.load_dataset(tmp_path / "run" / "results.nc"), assimilate(build(case.model()), data, seed=4)
    for name in {"mean", "spread", "smoothed_mean", "smoothed_spread", "log_likelihood"} & set(right.to_xarray()):
        np.testing.assert_allclose(
            found[name], right.to_xarray()[name], rtol=1e-6, atol=1e-6, err_msg=f"{name}, {case}"
        )
