"""Whether the posteriors can be trusted: against exact answers, and over many twins. Nothing here is published."""

import math
import warnings
from typing import Any

import numpy as np
import torch

import torchassim as ta
from torchassim._runtime.random import Random
from torchassim.data.bundled import BUNDLED
from torchassim.reproductions.findings import Findings, Row, Target, near
from torchassim.reproductions.tools import exact_log_likelihood, posterior, run


def nile(quick: bool) -> Findings:
    """The Nile as a local level, with both variances unknown, against the exact posterior of their logarithms."""
    data = ta.read_observations(BUNDLED / "nile.csv")
    prior = ta.LogNormal(math.exp(8), 1.5)
    model = ta.StateSpaceModel(
        ta.AR1(1), ta.Diagonal(prior), ta.Initial(1100, ta.Diagonal(1e5)), ta.Diagonal(prior), sites=1
    )
    logs = torch.cartesian_prod(*(torch.linspace(*ends, 50, dtype=torch.float64) for ends in ((3, 11), (8, 11))))
    log_likelihood = exact_log_likelihood(model, dict(zip(model.unknowns, logs.exp().T, strict=True)), data.values)[-1]
    weights = (log_likelihood - ((logs - 8) / 1.5).square().sum(-1) / 2).softmax(0)
    mean = weights @ logs
    sd = (weights @ (logs - mean).square()).sqrt()

    rows = [
        Row(f"exact: {name} of log {part}", value)
        for name, each in (("mean", mean), ("sd", sd))
        for part, value in zip("QR", each, strict=True)
    ]
    learners: dict[str, Any] = {
        "Particles": ta.Particles(),
        "Grid": ta.Grid(),
        "Laplace": ta.Laplace(),
        "Grid, shared": ta.Grid(shared=True),
    }
    for label, learner in list(learners.items())[: 2 if quick else 4]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the shared form cannot tell Q from R, which is the point
            enkf = ta.Filter(model, 200, learners=[learner])
        state = run(enkf, data, replicates=3 if quick else 9).state
        draws = enkf.learners.member_values(state.learners, 20_000, Random(0, like=mean))
        for part, values, exact_mean, exact_sd in zip("QR", draws.values(), mean, sd, strict=True):
            targets = (Target(), Target()) if "shared" in label else (Target(high=0.3), near(1, 0.2))
            error = (values.log().mean(-1) - exact_mean).abs() / exact_sd
            rows.append(Row(f"{label}, log {part}: error of the mean, in exact sds", error, targets[0]))
            rows.append(Row(f"{label}, log {part}: sd over exact sd", values.log().std(-1) / exact_sd, targets[1]))
    return Findings(rows)


def coverage(quick: bool) -> Findings:
    """How often 95% intervals cover a truth drawn from the prior, over 200 twins with Q and R both unknown."""
    q, r = ta.Diagonal(ta.LogNormal(0.3, 0.7)), ta.Diagonal(ta.LogNormal(0.5, 0.7))
    linear = ta.StateSpaceModel(ta.Transect(4 if quick else 10), r, ta.Initial(0, ta.Diagonal(1)), q)
    cases: list[Any] = [("linear", linear, None, Target(0.9, 0.99))]
    if not quick:
        cases.append(
            ("Lorenz-96", ta.StateSpaceModel(ta.Lorenz96(), r, ta.NearTruth(1), q), ta.GaspariCohn(6), Target(low=0.88))
        )
    rows = []
    for label, model, taper, target in cases:
        data = ta.simulate(model, 30 if quick else 60, replicates=200)
        assert data.truth is not None
        for form, learner in [("default", ta.Laplace()), ("as published", ta.Laplace(window=1, draws=10))][
            : 1 if quick else 2
        ]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = run(ta.Filter(model, 50 if quick else 100, taper=taper, learners=[learner]), data)
            for name, truth in data.truth.parameters.items():
                low, high = (posterior(result, name, each)[-1] for each in ("q025", "q975"))
                covered = np.mean((low <= truth.numpy()) & (truth.numpy() <= high))
                rows.append(Row(f"{label}, Laplace {form}: {name}", covered, target if form == "default" else Target()))
    return Findings(rows)
