"""Kivman (2003), "Sequential parameter estimation for stochastic systems"."""

from typing import Any

import torch

import torchassim as ta
from torchassim.reproductions.findings import Findings, Row, Target
from torchassim.reproductions.tools import run

# (filter, members): the paper's RMS errors of x, y and z, from one run; then the medians over 12 seeds of an
# independent implementation, which are the target. The paper's collapse of the augmented EnKF does not recur.
TABLE_1 = {
    ("SIR", 250): ((6.5, 8.1, 7.8), (5.4, 6.7, 6.1)),
    ("EnKF", 250): ((7.4, 8.9, 8.0), (6.0, 7.3, 6.5)),
    ("SIR", 1000): ((5.8, 7.3, 6.6), (5.4, 6.7, 6.0)),
    ("EnKF", 1000): ((6.5, 8.4, 7.1), (6.0, 7.4, 6.5)),
}
TABLE_2 = {
    ("SIR", 250): ((7.1, 8.2, 7.7), (7.1, 8.3, 9.9)),
    ("EnKF", 250): ((9.2, 10.6, 14.2), (6.5, 7.8, 7.1)),
    ("SIR", 1000): ((5.6, 7.1, 6.6), (5.9, 7.3, 7.2)),
    ("EnKF", 1000): ((9.7, 11.0, 14.7), (6.6, 8.0, 7.2)),
}
_CYCLES_PER_OBSERVATION = 20  # errors count between the observations too


def _table(table: dict[Any, Any], quick: bool, **unknowns: Any) -> Findings:
    dynamics = ta.Lorenz63(**unknowns, interval=1 / _CYCLES_PER_OBSERVATION, noise=[2, 12.13, 12.13])
    initial = ta.Initial([1.508870, -1.531271, 25.46091], ta.Diagonal(2))
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(2), initial, operator=ta.Selection(["x", "z"]))
    truth = {"dynamics.sigma": 10, "dynamics.rho": 28}
    data = ta.simulate(model, 20 * _CYCLES_PER_OBSERVATION, truth=truth, replicates=24 if quick else 60)
    data.values[torch.arange(1, len(data) + 1) % _CYCLES_PER_OBSERVATION > 0] = torch.nan

    rows = []
    for (name, members), (paper, reference) in list(table.items())[: 2 if quick else None]:
        analysis = ta.SIR(threshold=1, scheme="multinomial") if name == "SIR" else ta.Stochastic()
        found = run(
            ta.Filter(model, members, analysis, learners=[ta.Augmentation(debias=False)] * bool(unknowns)), data
        ).to_xarray()
        errors = ((found["mean"] - found["truth"]) ** 2).mean("time") ** 0.5
        for site, published, target in zip("xyz", paper, reference, strict=True):
            rows.append(
                Row(
                    f"{name}, N = {members}: RMS of {site}", errors.sel(site=site), Target(high=1.1 * target), published
                )
            )
    return Findings(rows)


def table_1(quick: bool) -> Findings:
    """Table 1: SIR and the EnKF on a stochastic Lorenz-63, with x and z observed once per time unit."""
    return _table(TABLE_1, quick)


def table_2(quick: bool) -> Findings:
    """Table 2: the same with two parameters unknown."""
    return _table(TABLE_2, quick, sigma=ta.Uniform(0, 30), rho=ta.Uniform(0, 44.8))
