"""Every analysis with every learner does what the table in docs/learners.md says."""

import re
from functools import cache

import pytest
from support import ROOT, axis, exact_posterior, run, with_gaps

import torchassim as ta
from torchassim.analysis.base import Analysis
from torchassim.learners.base import Learner


def public(base):
    return [name for name in ta.__all__ if isinstance(item := getattr(ta, name), type) and issubclass(item, base)]


@cache
def problem(kind):
    """A model whose one unknown, `a`, the learners of this `kind` are meant for; data; and the exact answer."""
    parts = {"dynamics": ta.AR1(0.5), "sites": ta.Line(4), "initial": ta.Initial(0, ta.Diagonal(1))}
    if kind == "mean":
        parts |= {"dynamics": ta.AR1(0.5, ta.Unknown("a", ta.Normal(1, 1)))}
        parts |= {"model_error": ta.Diagonal(1), "observation_error": ta.Diagonal(1)}
    elif kind == "point":
        parts |= {"model_error": ta.Diagonal(ta.Unknown("a", ta.Uniform(0, 9))), "observation_error": ta.Diagonal(1)}
    else:
        a = ta.Unknown("a", ta.InverseGamma(3, 3))
        parts |= {"model_error": ta.Diagonal(a), "observation_error": ta.Diagonal(a)}
    model = ta.StateSpaceModel(**parts)
    values = with_gaps(ta.simulate(model, 60, truth={"a": 2}).values)
    return (
        model.given({"a": 4}) if kind == "point" else model,
        values,
        exact_posterior(model, values, {"a": axis(0.5, 4, 100)})["a"],
    )


def documented():
    text = (ROOT / "docs" / "learners.md").read_text().partition("## Pairings")[2]
    header, _, *rows = (
        re.findall(r"(?<=\| )[^|]*?(?= \|)", line.replace("`", ""))
        for line in re.search(r"(^\|.*\n)+", text, re.M)[0].splitlines()
    )
    return {(row[0], learner): cell for row in rows for learner, cell in zip(header[1:], row[1:], strict=True)}


@pytest.mark.parametrize("learner", public(Learner))
@pytest.mark.parametrize("analysis", public(Analysis))
def test_a_pairing_recovers_the_exact_posterior_or_is_refused(analysis, learner):
    model, values, (mean, sd) = problem({"Augmentation": "mean", "OnlineEM": "point"}.get(learner, "variance"))

    def build():
        taper = ta.GaspariCohn(4) if analysis == "LETKF" else None
        return ta.Filter(
            model,
            {"SIR": 8000, "VMPF": 50}.get(analysis, 60 if learner == "Particles" else 300),
            getattr(ta, analysis)(**({"jitter": 0.5} if analysis == "SIR" else {})),
            taper,
            learners=[getattr(ta, learner)(**({"particles": 200} if learner == "Particles" else {}))],
        )

    if documented()[analysis, learner] == "refused":
        with pytest.raises(ValueError, match=f"{analysis}|{learner}"):
            build()
        return
    enkf = build()
    (found,) = enkf.summary(run(enkf, values)[0]).values()
    assert abs(found[0] - mean) < 0.75 * sd
    assert learner == "OnlineEM" or found[1].item() == pytest.approx(sd, rel=0.2)
