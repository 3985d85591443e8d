"""The reproductions by name."""

import json
from pathlib import Path

from torchassim.reproductions import (
    calibration,
    cocucci,
    dapper,
    half_observed,
    katzfuss,
    kivman,
    sakov_oke,
    stroud_bengtsson,
    stroud_katzfuss_wikle,
    windowed,
)
from torchassim.reproductions.findings import Findings, Reproduction

REPRODUCTIONS: dict[str, Reproduction] = {
    "sb07-linear": stroud_bengtsson.linear,
    "sb07-table1": stroud_bengtsson.table_1,
    "sb07-table2": stroud_bengtsson.table_2,
    "sb07-priors": stroud_bengtsson.priors,
    "sb07-forcing": stroud_bengtsson.forcing,
    "sb07-scales": stroud_bengtsson.scales,
    "skw16-static": stroud_katzfuss_wikle.static,
    "skw16-likelihood": stroud_katzfuss_wikle.likelihood,
    "skw16-transect": stroud_katzfuss_wikle.transect,
    "skw16-cloud": stroud_katzfuss_wikle.cloud,
    "skw16-lorenz96": stroud_katzfuss_wikle.lorenz96,
    "skw16-liu-west": stroud_katzfuss_wikle.liu_west,
    "kivman03-table1": kivman.table_1,
    "kivman03-table2": kivman.table_2,
    "cplt21-lorenz63": cocucci.lorenz63,
    "cplt21-banded": cocucci.banded,
    "cplt21-forty": cocucci.forty,
    "cplt21-r": cocucci.observation_error,
    "cplt21-joint": cocucci.joint,
    "cplt21-imperfect": cocucci.imperfect,
    "ksw17-single-time": katzfuss.single_time,
    "ksw17-likelihood": katzfuss.likelihood_variance,
    "ksw17-smoothing": katzfuss.smoothing,
    "nile": calibration.nile,
    "coverage": calibration.coverage,
    "dapper-pf": dapper.particle,
    "dapper-enkf": dapper.ensemble_kalman,
    "dapper-ks": dapper.kuramoto_sivashinsky,
    "dapper-finite-size": windowed.finite_size,
    "dapper-ienks": windowed.iterative,
    "dapper-4dvar": windowed.variational,
    "untuned-ienks": windowed.untuned,
    "dapper-qg": sakov_oke.quasi_geostrophic,
    "half-observed": half_observed.local_inflation,
}


def describe(name: str) -> str:
    """What the reproduction shows, in one line."""
    return (REPRODUCTIONS[name].__doc__ or "").partition("\n")[0]


def reproduce(name: str, out: Path, quick: bool) -> Findings:
    """Run one, and write NAME.md, NAME.json and any NAME.png in `out`."""
    out.mkdir(parents=True, exist_ok=True)
    findings = REPRODUCTIONS[name](quick)
    (out / f"{name}.md").write_text(f"{describe(name)}\n\n{findings.table()}\n", encoding="utf-8")
    rows = [
        {"quantity": row.label, "published": row.published, "ours": row.ours.tolist(), "holds": row.holds}
        for row in findings.rows
    ]
    record = {"format_version": 1, "name": name, "quick": quick, "rows": rows}
    (out / f"{name}.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    if findings.figure is not None:
        findings.figure.savefig(out / f"{name}.png", dpi=90)
    return findings
