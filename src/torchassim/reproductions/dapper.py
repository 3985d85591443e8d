"""The benchmark scores that DAPPER 1.7.1 lists for Lorenz's systems and for Kuramoto-Sivashinsky.

Lorenz's set-ups are those of Sakov and Oke (2008) and Sakov et al. (2012).
"""

import torchassim as ta
from torchassim.reproductions.findings import Findings, Row, near
from torchassim.reproductions.tools import mean_rmse, run


def ensemble_kalman(quick: bool) -> Findings:
    """DAPPER's ensemble Kalman rows on Lorenz-96 and Lorenz-63."""
    lorenz96 = ta.StateSpaceModel(ta.Lorenz96(), ta.Diagonal(1), ta.NearTruth(0.001))
    lorenz63 = ta.StateSpaceModel(ta.Lorenz63(), ta.Diagonal(2), ta.NearTruth(2))
    taper = ta.GaspariCohn(1.82 * 4)  # DAPPER's radius of 4
    published = [
        ("Lorenz-96, stochastic, N = 40", ta.Filter(lorenz96, 40, inflation=1.06), 0.22),
        ("Lorenz-96, ETKF, N = 24", ta.Filter(lorenz96, 24, ta.ETKF(rotate=True), inflation=1.013), 0.18),
        (
            "Lorenz-96, serial square root, N = 28",
            ta.Filter(lorenz96, 28, ta.SerialSquareRoot(rotate=True), inflation=1.02),
            0.18,
        ),
        ("Lorenz-96, LETKF, N = 7", ta.Filter(lorenz96, 7, ta.LETKF(rotate=True), taper, inflation=1.04), 0.22),
        ("Lorenz-63, stochastic, N = 100", ta.Filter(lorenz63, 100, inflation=1.01), 0.56),
    ]
    cycles, seeds = (800, 3) if quick else (2200, 7)
    rows = []
    for label, enkf, rmse in published[1:4] if quick else published:
        result = run(enkf, ta.simulate(enkf.model, cycles, replicates=seeds))
        tolerance = 0.015 if enkf.model is lorenz96 else 0.04
        rows.append(Row(f"RMSE: {label}", mean_rmse(result, burn_in=200), near(rmse, tolerance), rmse))
    return Findings(rows)


def kuramoto_sivashinsky(quick: bool) -> Findings:
    """DAPPER's LETKF rows on Kuramoto-Sivashinsky."""
    model = ta.StateSpaceModel(ta.KuramotoSivashinsky(), ta.Diagonal(1), ta.NearTruth(0.001))
    cycles, seeds = (800, 3) if quick else (2200, 7)
    data, rows = ta.simulate(model, cycles, replicates=seeds), []
    published = [(4, 15, 1.11, 0.18), (6, 25, 1.06, 0.14), (16, 51, 1.02, 0.11)]
    for members, half_width, inflation, rmse in published[1:2] if quick else published:
        enkf = ta.Filter(model, members, ta.LETKF(rotate=True, domain_size=4), ta.GaspariCohn(half_width), inflation)
        ours = mean_rmse(run(enkf, data), burn_in=200)
        rows.append(Row(f"RMSE: Kuramoto-Sivashinsky, LETKF, N = {members}", ours, near(rmse, rmse / 10), rmse))
    return Findings(rows)


def particle(quick: bool) -> Findings:
    """DAPPER's regularised particle filter on Lorenz-63."""
    model = ta.StateSpaceModel(ta.Lorenz63(), ta.Diagonal(2), ta.NearTruth(2))
    data = ta.simulate(model, 300 if quick else 1200, replicates=3 if quick else 7)
    rmse = mean_rmse(run(ta.Filter(model, 800, ta.SIR(threshold=0.2, jitter=0.9)), data), burn_in=50)
    return Findings([Row("RMSE: Lorenz-63, particle filter, N = 800", rmse, near(0.28, 0.04), 0.28)])
