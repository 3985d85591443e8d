"""Measuring the bias that an ensemble gives a posterior, by indirect inference.

An ensemble's sampling error and a taper's distortion enlarge the innovations, and a likelihood counts that as model
error. A few twins are simulated at the corrected values, with the record's own gaps, and are filtered as it is. With
an exact filter their mean score at the posterior's mode would be -F (mode - truth), where F is the Fisher information.
What it has beyond that, b, moves the mode by (F + prior precision)^-1 b. That is the bias.

Source: Gouriéroux, Monfort and Renault (1993); in the form of scores, Gallant and Tauchen (1996).
"""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchassim._runtime.random import Stream
from torchassim._runtime.varying import computed
from torchassim.analysis.innovation import Observed
from torchassim.cycle.candidates import spread, spread_step
from torchassim.cycle.cycle import Cycle
from torchassim.learners.likelihood.replay import Replay
from torchassim.learners.likelihood.state import CandidateState
from torchassim.learners.likelihood.stencil import covariance_root
from torchassim.model.time_step import TimeStep
from torchassim.numerics.matrices import DenseMatrix

C = TypeVar("C", bound=CandidateState)

TWINS = 4
_READINGS_PER_MEMBER, _LATEST = 4, 64
_ENOUGH_CYCLES, _ENOUGH_READINGS = 8, 2000
_WORTH_OF_THE_POSTERIOR = 30  # degrees of freedom
_STEP = 0.1  # of a finite difference, in posterior sds
_STALENESS = 0.3  # about the most by which the bias has been seen to change, per change of the true values
_FADING = 0.85
_LEAST_DOUBT = 0.3  # the share of the twins' variance that is counted even where they find no bias


class Twin(NamedTuple):
    """Twins whose unknowns are `true`, `(*batch, d)`, with ensembles at `mode` and one of `steps` along each axis."""

    true: Tensor
    mode: Tensor
    steps: Tensor
    states: Tensor
    """`(*batch, twins, state)`, followed by the true coefficients of any regression."""
    ensembles: Tensor
    """`(*batch, twins, d + 1, members, state)`."""
    scores: Tensor
    """Their sums, `(*batch, twins, d)`; NaN in a twin that has failed."""
    information: Tensor
    """F, from the scatter of each cycle's scores between the twins."""
    lagged: Tensor
    """What the scores' correlation in time adds to F to give their variance. An exact filter's have none."""
    recent: Tensor
    """The scores less their mean over the twins, summed with fading weights."""
    mean_true: Tensor
    mean_mode: Tensor
    """The averages of `true` and `mode` over the record."""


class Twins(nn.Module):
    """Keeps a state's `bias` up to date. The twins move to the latest values whenever the record has doubled."""

    prior_sd: Tensor
    floor: Tensor

    def __init__(self, cycle: Cycle, window: int, prior_sd: Tensor, floor: Tensor) -> None:
        super().__init__()
        self.register_buffer("prior_sd", prior_sd, persistent=False)
        self.register_buffer("floor", floor, persistent=False)
        # Until there are a few readings for each member, the bias is a small part of the posterior's sd.
        size = cycle.model.usual_readings
        cycles = max(_READINGS_PER_MEMBER * cycle.members / size, min(_ENOUGH_CYCLES, _ENOUGH_READINGS / size), 1)
        self.count = TWINS * (len(prior_sd) + 1)
        """The number of ensembles."""
        self._begin = min(2 ** math.ceil(math.log2(cycles)), _LATEST, window)

    def forward(self, state: C, mode: Tensor, precision: Tensor, replay: Replay, now: tuple[Observed, TimeStep]) -> C:
        """After the cycle that is `now`, for a posterior with this `mode` and `precision`."""
        if state.twins:
            state = self._measured(
                state, self._advance(replay, Twin(**state.twins), *now, replay.stop - 1), precision, replay
            )
        return self.refreshed(state, mode, precision, replay) if computed(self.has_doubled, replay.stop) else state

    def is_active(self, state: CandidateState, replay: Replay) -> bool:
        return bool(state.twins) or computed(self.has_doubled, replay.stop)

    def has_doubled(self, cycles: int) -> bool:
        return cycles % self._begin == 0 and (cycles // self._begin).bit_count() == 1

    def refreshed(self, state: C, mode: Tensor, precision: Tensor, replay: Replay) -> C:
        """`state` with its twins at the latest values. Where those have moved far, they go over the record again."""
        assert state.bias is not None
        true, steps = mode - state.bias, _STEP * precision.diagonal(dim1=-2, dim2=-1).rsqrt().maximum(self.floor)

        def anew(runs: Replay, places: tuple[Tensor, Tensor, Tensor]) -> Twin:
            return runs.run(self._advance, self._first(runs, *places))

        if not state.twins:
            return (
                self._measured(state, anew(replay, (true, mode, steps)), precision, replay)
                if replay.is_whole
                else state
            )
        old = Twin(**state.twins)
        ensembles = old.ensembles[..., :1, :, :].expand(old.ensembles.shape)
        moved = old._replace(true=true, mode=mode, steps=steps, ensembles=ensembles)
        sd = covariance_root(precision).mT.norm(dim=-1)
        is_stale = (~((true - old.mean_true).abs() <= 2.5 * sd + self.floor) | old.scores.isnan().any(-2)).any(-1)
        if replay.is_whole:
            moved = replay.where(is_stale, anew, (true, mode, steps), moved)
        return self._measured(state, moved, precision, replay)

    def _first(self, replay: Replay, true: Tensor, mode: Tensor, steps: Tensor) -> Twin:
        filter, (*batch, size) = replay.candidate_filter, mode.shape
        values = {**filter.others.drawn, **replay.coordinates.values(true.unsqueeze(-2))}
        random = filter.random(0, Stream.TWINS)
        states = filter.cycle.model.sample_initial(
            (*batch, TWINS), values, random, filter.start, filter.cycle.propagate
        )
        if (regression := filter.cycle.model.part("regression", values)) is not None:
            states = torch.cat([states, regression.sample((*batch, TWINS), random)], -1)
        ensembles = spread(replay.initial(_points(mode, steps)), len(batch), TWINS)
        scores, information = mode.new_zeros(*batch, TWINS, size), mode.new_zeros(*batch, size, size)
        return Twin(true, mode, steps, states, ensembles, scores, information, information, scores, true, mode)

    def _advance(self, replay: Replay, twin: Twin, observed: Observed, time_step: TimeStep, index: int) -> Twin:
        filter, rank = replay.candidate_filter, twin.mode.ndim - 1
        model, random = filter.cycle.model, filter.random(index + 1, Stream.TWINS)
        states, coefficients = twin.states[..., : model.size], twin.states[..., model.size :]
        true = {**filter.others.drawn, **replay.coordinates.values(twin.true.unsqueeze(-2))}
        for step in model.steps(time_step):
            states = model.advance(states, true, step, random, filter.cycle.propagate)
        exact, error = (
            model.fitted(states, coefficients, true, time_step),
            model.observation_covariance(true, time_step),
        )
        readings = model.part("measurement", true, time_step.end).sample(exact, error, random)

        # A twin that has blown up gives zeros in place of its readings, since NaN would stand for a gap.
        y = torch.where(observed.values.isnan(), torch.nan, readings.nan_to_num(0, 0, 0))
        values = replay.coordinates.values(spread(_points(twin.mode, twin.steps), rank, TWINS))
        inputs = values, Observed.of(y), spread_step(time_step, rank, TWINS), index
        ensembles, latest, _ = (
            filter.repeated(TWINS, Stream.TWINS)._replace(is_simulated=True).advance(twin.ensembles, *inputs)
        )
        latest = torch.where(filter.pooled(states.sum(-1, keepdim=True)).isfinite(), latest, torch.nan)

        scores = (latest[..., 1:] - latest[..., :1]) / twin.steps.unsqueeze(-2) * (index >= replay.skipped)
        scores = torch.where((twin.scores + scores).isfinite().all(-1, keepdim=True), scores, torch.nan)
        deviations, kept = _deviations(scores), replay.forgetting**time_step.elapsed
        information, lagged = deviations.mT @ deviations, _FADING * deviations.mT @ twin.recent
        curvature = information.diagonal(dim1=-2, dim2=-1) * twin.steps / 2  # which a one-sided difference includes
        weight = computed(max, 1 / (index + 1), 1 - kept)
        return twin._replace(
            states=torch.cat([states, coefficients], -1),
            ensembles=ensembles,
            scores=kept * twin.scores + scores + curvature.unsqueeze(-2),
            information=kept * twin.information + information,
            lagged=kept * twin.lagged + lagged + lagged.mT,
            recent=_FADING * twin.recent + deviations,
            mean_true=twin.mean_true.lerp(twin.true, weight),
            mean_mode=twin.mean_mode.lerp(twin.mode, weight),
        )

    def _measured(self, state: C, twin: Twin, posterior: Tensor, replay: Replay) -> C:
        """`state` with `twin`, and the bias that it shows of a `posterior` with this precision."""
        state = state.replace(twins=twin._asdict())
        count, size = twin.scores[..., :1].isfinite().sum(-2).to(twin.mode), twin.mode.shape[-1]
        memory, prior = 1 / max(1 - replay.forgetting, 1e-12), self.prior_sd**-2
        cycles = computed(min, replay.stop - replay.skipped, memory)
        # A few cycles say too little about F, but real data may give the posterior another curvature than the twins'.
        trust = 1 / (1 + _WORTH_OF_THE_POSTERIOR / ((TWINS - 1) * cycles))
        precision = DenseMatrix(posterior.lerp(twin.information + prior.diag(), trust))
        covariance = precision.solve(torch.eye(size, dtype=twin.mode.dtype, device=twin.mode.device))
        expected = (twin.mean_true - twin.mean_mode).unsqueeze(-2) @ (precision.matrix - prior.diag())
        shifts, variance = (twin.scores - expected) @ covariance, covariance.diagonal(dim1=-2, dim2=-1)
        bias = shifts.nanmean(-2)

        # An ensemble's errors last, so its estimates scatter by more than its likelihood says. Chance is taken off.
        chance = 3 * _FADING / ((1 - _FADING**2) * (TWINS - 1) * cycles) ** 0.5  # 1.5 standard errors
        excess = ((covariance @ twin.lagged * covariance).sum(-1) / variance).clamp_min(chance)
        scatter = 1 + excess - chance**2 / excess
        # One twin that has gone wrong makes their mean that much less sure.
        noise = (scatter * variance).maximum(_deviations(shifts).square().sum(-2) / 2) / count

        # A bias that may be chance is left in: to remove it would only add the twins' noise.
        together = count * (bias * precision.times(bias.unsqueeze(-2)).squeeze(-2)).sum(-1, keepdim=True)
        alone = count * bias.square() / variance
        doubt = torch.minimum((size + 2.4 * size**0.5 + 0.5) / together, (4 + 2 * math.log(size)) / alone)
        share = (1 - doubt.square()).clamp_min(0)
        bias = (share * bias).clamp(-2 * self.prior_sd, 2 * self.prior_sd)
        stale = share * _STALENESS * (state.mean - bias - twin.mean_true)
        added = share.clamp_min(_LEAST_DOUBT) * noise + (scatter - 1) * variance + stale.square()
        bias, added = (torch.where((count > 1) & each.isfinite(), each, 0) for each in (bias, added))
        return state.replace(bias=bias, bias_variance=added)

    def cautions(self, state: CandidateState, label: str) -> list[str]:
        if not state.twins or (Twin(**state.twins).scores[..., 0].isfinite().sum(-1) > 1).all():
            return []
        return [
            f"{label} could not measure the ensemble's bias, because the model blows up when it runs freely at the "
            "learnt values. Error variances may be too large. Repeat the run with more members to see how they move."
        ]


def _points(mode: Tensor, steps: Tensor) -> Tensor:
    return mode.unsqueeze(-2) + torch.cat([torch.zeros_like(steps).unsqueeze(-2), torch.diag_embed(steps)], -2)


def _deviations(rows: Tensor) -> Tensor:
    """Rows whose product is the sample covariance of those of `rows`, `(*batch, twins, d)`, that are finite."""
    count = rows[..., :1].isfinite().sum(-2, keepdim=True).to(rows)
    return (rows - rows.nanmean(-2, keepdim=True)).nan_to_num(0, 0, 0) * (count - 1).clamp_min(1).rsqrt()
