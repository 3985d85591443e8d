"""A quick fit of a plan's model to a sample of the record."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from torchassim._runtime.memory import keep_freed_blocks
from torchassim.cli.builder import Builder
from torchassim.cli.document import parse_value
from torchassim.cli.starter.plan import Plan, Sample
from torchassim.cli.starter.text import model_section
from torchassim.data.observations import Observations
from torchassim.data.sequences import as_record
from torchassim.learners.likelihood.scoring import Scoring
from torchassim.learners.likelihood.stencil import covariance_root
from torchassim.learners.likelihood.whole_record import RecordLikelihood
from torchassim.model.state_space import StateSpaceModel

_PRIOR_SCALE = 2  # the fit starts from rough moments
_PASSES = 8
_CLOSE = 2.0  # in log density below the mode

Start = Mapping[str, float | list[float]]


class Fit(NamedTuple):
    """The `plan`, centred at the mode; each number's `sd`, in its logarithm or logit; and the log of the evidence."""

    plan: Plan
    sd: dict[str, float]
    log_evidence: float


@torch.no_grad()
def fitted(plan: Plan, data: Observations, builder: Builder, sample: Sample, starts: Sequence[Start] = ()) -> Fit:
    """From the plan's centres, or from the best of them with the changes `starts`. A fit that fails changes nothing."""
    # The model is built from the text that would be written, so the two cannot differ.
    node = parse_value(model_section(plan, _PRIOR_SCALE), "model")
    builder = copy.deepcopy(builder)  # it keeps the unknowns that it has built
    builder.declare(node.pop("unknowns"))
    model = StateSpaceModel(**builder.arguments(StateSpaceModel, node, "model"), sites=data.sites)
    likelihood = RecordLikelihood(model, as_record(data, range(sample.cycles), (), model.like), None, *sample)
    coordinates, scoring = likelihood.coordinates, Scoring(likelihood.coordinates, model.like)

    keep_freed_blocks()
    point = scoring.centre
    if starts:
        changes = ({name: point.new_tensor(value) for name, value in start.items()} for start in starts)
        points = torch.stack([coordinates.encode(coordinates.values(point) | change) for change in changes])
        point = points[likelihood(points)[0].nan_to_num(-torch.inf).argmax()]
    climb = scoring.begin(point)
    for _ in range(_PASSES):
        climb = scoring.climb(climb, likelihood)
        if climb.gain < _CLOSE or scoring.is_stuck(climb):
            break
    mode, sd = coordinates.values(climb.mode), coordinates.split(covariance_root(climb.precision).norm(dim=-2))
    centres = plan.centres | {name: value.tolist() for name, value in mode.items()}
    return Fit(replace(plan, centres=centres), {k: float(v.max()) for k, v in sd.items()}, float(climb.log_evidence))
