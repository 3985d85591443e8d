"""The scores that DAPPER 1.7.1 lists for finite-size, iterative and variational methods; and the same without tuning.

The set-ups are those of Sakov and Oke (2008), Sakov et al. (2012), Bocquet and Sakov (2013) and Spantini et al. (2019).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torchassim as ta
from torchassim.reproductions.findings import Findings, Row, Target, near
from torchassim.reproductions.tools import mean_rmse, posterior, run

_R = "observation_error.variance"


class Published(NamedTuple):
    """A method and its RMSE. The quick form runs `cycles`, and the full form four times as many."""

    label: str
    method: ta.Filter
    rmse: float
    cycles: int
    may_be_lower: bool = False


def lorenz96(interval: float) -> ta.StateSpaceModel:
    return ta.StateSpaceModel(ta.Lorenz96(interval=interval), ta.Diagonal(1), ta.NearTruth(0.001))


def sparse_lorenz96(variance: Any = 0.5) -> ta.StateSpaceModel:
    dynamics, even = ta.Lorenz96(interval=0.4, step=0.02), ta.Selection(list(range(0, 40, 2)))
    return ta.StateSpaceModel(dynamics, ta.Diagonal(variance), ta.NearTruth(0.1), operator=even)


def lorenz63(variance: Any = 2.0) -> ta.StateSpaceModel:
    return ta.StateSpaceModel(ta.Lorenz63(), ta.Diagonal(variance), ta.NearTruth(2))


def finite_size_rows() -> list[Published]:
    def etkf(model: ta.StateSpaceModel, members: int, confidence: float) -> ta.Filter:
        return ta.Filter(model, members, ta.ETKF(rotate=True), inflation=ta.FiniteSize(confidence))

    return [
        Published("Lorenz-96, finite-size, N = 24", etkf(lorenz96(0.05), 24, 1), 0.21, 600),
        Published("Lorenz-96, finite-size (2), N = 24", etkf(lorenz96(0.05), 24, 2), 0.18, 600),
        Published("Lorenz-63, finite-size, N = 10", etkf(lorenz63(), 10, 1), 0.54, 300),
    ]


def iterative_rows() -> list[Published]:
    smoother = ta.IterativeSmoother
    unrotated = smoother(lorenz96(0.2), 20, 4, inflation=ta.FiniteSize(2), rotate=False)
    return [
        Published("Lorenz-96 every 0.2, iterative, N = 20, lag 4", unrotated, 0.31, 120),
        Published("Lorenz-96 every 0.6, iterative, N = 25", smoother(lorenz96(0.6), 25, inflation=1.2), 0.46, 80),
        Published(
            "sparse Lorenz-96, iterative, N = 40, lag 2",
            smoother(sparse_lorenz96(), 40, 2, inflation=1.1, rotate=False),
            0.52,
            80,
            # A run gives 0.44 while it holds the truth, and some lose it for a while.
            may_be_lower=True,
        ),
        Published("Lorenz-63, iterative, N = 10", smoother(lorenz63(), 10, inflation=1.02), 0.31, 240),
    ]


def variational_rows() -> list[Published]:
    # B is a multiple of the identity. That multiple of the climatological covariance gives far larger errors.
    return [
        Published(f"Lorenz-96 every 0.2, 4D-Var, lag {lag}", ta.FourDVar(lorenz96(0.2), ta.Diagonal(b), lag), rmse, 80)
        for lag, b, rmse in [(1, 0.2, 0.46), (2, 0.1, 0.39), (4, 0.02, 0.37)]
    ]


def _scores(published: Sequence[Published], quick: bool) -> Findings:
    rows = []
    for label, method, rmse, cycles, may_be_lower in published:
        cycles *= 1 if quick else 4
        seeds = 15 if method.model.size == 3 else 3 if quick else 5  # which cost little more than one
        ours = mean_rmse(run(method, ta.simulate(method.model, cycles, replicates=seeds)), burn_in=cycles // 4)
        target = Target(high=1.1 * rmse) if may_be_lower else near(rmse, rmse / 10)
        rows.append(Row(f"RMSE: {label}", ours, target, rmse))
    return Findings(rows)


def finite_size(quick: bool) -> Findings:
    """DAPPER's finite-size rows on Lorenz-96 and Lorenz-63, which have no inflation to tune."""
    return _scores(finite_size_rows(), quick)


def iterative(quick: bool) -> Findings:
    """DAPPER's rows for the iterative ensemble Kalman smoother."""
    return _scores(iterative_rows(), quick)


def variational(quick: bool) -> Findings:
    """DAPPER's 4D-Var rows on Lorenz-96."""
    return _scores(variational_rows(), quick)


def untuned(quick: bool) -> Findings:
    """The iterative smoother at its defaults, with R unknown, against the figures that tuning gives with R known."""
    rows = []
    setups = [("Lorenz-63", lorenz63, 2.0, 10, 1, 0.31, 80 if quick else 200, 5 if quick else 3)]
    if not quick:  # it takes minutes
        setups.append(("sparse Lorenz-96", sparse_lorenz96, 0.5, 40, 2, 0.52, 60, 3))
    for label, model, variance, members, lag, rmse, cycles, seeds in setups:
        # The prior is centred on half the truth in one case, and on twice it in the other.
        smoother = ta.IterativeSmoother(model(ta.LogNormal(1, 1)), members, lag, learners=[ta.Laplace()])
        result = run(smoother, ta.simulate(model(), cycles, replicates=seeds))
        rows += [
            Row(f"RMSE: {label}", mean_rmse(result, burn_in=cycles // 4), Target(high=1.15 * rmse), rmse),
            Row(f"R: {label}", posterior(result, _R, "mean")[-1], near(variance, variance / 10), variance),
        ]
    return Findings(rows)
