"""The three E-steps of `OnlineEM`.

With a lag, a cycle's errors wait in a queue, oldest first, and the later analyses update them as augmented blocks.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torchassim._runtime.random import Random
from torchassim.analysis.base import AugmentedBlock
from torchassim.analysis.localization.domains import LocalAnalysis, group_by, nearest_sites
from torchassim.cycle.cycle import Cycle
from torchassim.functional.smoothing import ensemble_rts_update
from torchassim.learners.base import Aftermath
from torchassim.learners.em.conditioning import ConditionalUpdate, ConditionalUpdates, Conditioning, LocalConditioning
from torchassim.learners.em.errors import MODEL, OBSERVATION, Errors
from torchassim.learners.state import TypedState
from torchassim.model.geometry.sites import Sites
from torchassim.model.time_step import TimeStep
from torchassim.numerics.draws import draw_errors
from torchassim.numerics.forms import Form
from torchassim.numerics.matrices import centre


class EMState(TypedState):
    """Each covariance's running `moment`, each unknown's `value` in use and its `report`, and the queue."""

    cycles: Tensor
    moment: dict[str, Tensor]
    value: dict[str, Tensor]
    report: dict[str, Tensor]
    errors: dict[str, Tensor]
    """The members of the waiting errors, `(*batch, members, lag * n)`."""
    rest: dict[str, Tensor]
    """The part of each second moment that those do not carry, `(*batch, lag, ...)`."""
    mean: dict[str, Tensor]
    offset: Tensor | None = None
    """See `AnalyticStep` for these two."""
    earlier: dict[str, Tensor] = {}  # noqa: RUF012 (only a declaration)
    """For readings whose places change: the `places` of those that wait, their `readings` and their `prior` moment."""
    usual_readings: Tensor | None = None
    """Likewise: their mean number in a cycle so far, by variable."""

    bulky = frozenset({"moment", "errors", "rest", "mean", "offset", "earlier"})


Expected = tuple[dict[str, Tensor], EMState]
"""The second moments by covariance, and the state with its new queue."""


class ExpectationStep(nn.Module):
    """Gives E[e e' | data] for the errors that have waited `lag` cycles."""

    spent = 0
    """How many of the oldest errors need no further analysis."""
    columns: Tensor | None
    """Under LETKF, observation errors are put at their nearest sites: their columns, `(m,)`, in copies of the state."""

    def __init__(self, cycle: Cycle, parts: Sequence[str], lag: int, samples: int) -> None:
        super().__init__()
        self.parts, self.lag, self.samples = parts, lag, samples
        model, columns = cycle.model, None
        self._moves = model.moving is not None and OBSERVATION in parts
        if self._moves and lag > self.spent:
            raise ValueError(
                "For readings whose places change, OnlineEM estimates their error with expectation='analytic' and "
                "lag=0 or 1, or with another E-step and lag=0."
            )
        self.sizes = {MODEL: model.size, OBSERVATION: model.observation_size}
        self.located = {
            MODEL: True,
            OBSERVATION: model.observes_every_site or isinstance(cycle.analysis, LocalAnalysis),
        }
        if OBSERVATION in parts and lag > self.spent and self.located[OBSERVATION] and not model.observes_every_site:
            table, place = group_by(nearest_sites(model.sites, model.operator.sites), model.size)
            columns, self._width = place % table.shape[1] * model.size + place // table.shape[1], table.numel()
        self.register_buffer("columns", columns, persistent=False)

    def dense_elements(self, cycle: Cycle) -> int:
        """The most elements that it needs at once for each run, in matrices of sites by sites."""
        return 0

    def initialize(self, state: EMState, members: Tensor) -> EMState:
        """`state` with a queue."""
        waiting = state.moment if self.lag else {}
        return state.replace(
            errors={part: members.new_zeros(*members.shape[:-1], self.lag * self.sizes[part]) for part in waiting},
            rest={part: torch.stack([moment] * self.lag, members.ndim - 2) for part, moment in waiting.items()},
        )

    def augment(self, state: EMState, propagated: Tensor) -> dict[str, AugmentedBlock]:
        blocks = {}
        for part in self.parts if self.lag > self.spent else ():
            values = state.errors[part][..., self.spent * self.sizes[part] :]
            if part == OBSERVATION and self.columns is not None:
                values = values.unflatten(-1, (-1, self.sizes[part]))
                values = (
                    values.new_zeros(*values.shape[:-1], self._width).index_copy(-1, self.columns, values).flatten(-2)
                )
            blocks[part] = AugmentedBlock(values, self.located[part])
        if self.lag and MODEL in self.parts:
            # The analysis of the members without their model error, subtracted from theirs with it, is that error.
            blocks["propagated"] = AugmentedBlock(propagated, located=True)
        return blocks

    def forward(self, state: EMState, after: Aftermath, random: Random) -> Expected:
        raise NotImplementedError

    def _at_once(self, moments: dict[str, Tensor], errors: Errors, state: EMState) -> Expected:
        """From `moments` that are of this cycle's own errors."""
        if not self._moves:
            return moments, state
        summand = errors.summand(OBSERVATION, moments[OBSERVATION])
        moment, state = _by_variable(summand, errors.readings_by_variable(), errors, state)
        return moments | {OBSERVATION: moment}, state

    def _analysed(self, part: str, errors: Errors, after: Aftermath) -> Tensor:
        """The members of the errors that the analysis has updated, and last those of this cycle's."""
        if part == MODEL:
            newest = errors.standard(part, after.members - after.augmented["propagated"])
        else:
            newest = errors.residuals(after.members)
        if part not in after.augmented:
            return newest
        earlier = after.augmented[part]
        if part == OBSERVATION and self.columns is not None:
            earlier = earlier.unflatten(-1, (-1, self._width))[..., self.columns].flatten(-2)
        return torch.cat([earlier, newest], -1)


def _by_variable(summand: Tensor, readings: Tensor, errors: Errors, state: EMState) -> tuple[Tensor, EMState]:
    """The second moment of each variable's error. A cycle with fewer `readings` than usual counts for less."""
    before = readings if state.usual_readings is None else state.usual_readings
    usual = before.lerp(readings, 1 / (state.cycles.unsqueeze(-1) + 1))
    moment = errors.stated_variances() + summand / errors.divisor(usual.maximum(readings))
    return moment.clamp_min(0), state.replace(usual_readings=usual)


class AnalyticStep(ExpectationStep):
    """Gaussian conditioning, with no sampling: at lag 0, Q + Q H' W H Q and R + R W R for W = S^-1 e e' S^-1 - S^-1.

    Each later cycle conditions the errors further, by their ensemble covariance with its observations.
    The queue also holds their `mean`, and `rest` is their covariance.

    LETKF's gain is noisier than the E-step's, because it samples Q and tapers R, and EM would blame its extra error
    on Q. So a local E-step keeps the `offset` of its own analysis mean from the filter's, and forecasts from there.
    """

    spent = 1

    def __init__(self, cycle: Cycle, parts: Sequence[str], lag: int, samples: int) -> None:
        super().__init__(cycle, parts, lag, samples)
        model, analysis = cycle.model, cycle.analysis
        self.conditioning = Conditioning()
        is_sparse = all(type(getattr(model, part).form) is not Form for part in parts)
        if (
            isinstance(analysis, LocalAnalysis)
            and is_sparse
            and (model.operator.is_linear or model.model_error is None)
        ):
            self.conditioning = LocalConditioning(model, analysis)
        self.has_offset = isinstance(self.conditioning, LocalConditioning) and model.model_error is not None

    def dense_elements(self, cycle: Cycle) -> int:
        model = cycle.model
        if isinstance(self.conditioning, LocalConditioning):
            return 0
        columns = sum(self.sizes.values()) + self.lag * sum(self.sizes[part] for part in self.parts)
        return 3 * model.observation_size * columns

    def initialize(self, state: EMState, members: Tensor) -> EMState:
        means = {
            part: members.new_zeros(*members.shape[:-2], self.lag, self.sizes[part]) for part in self.parts if self.lag
        }
        offset = torch.zeros_like(members[..., :1, :]) if self.has_offset else None
        return super().initialize(state, members).replace(mean=means, offset=offset)

    def forward(self, state: EMState, after: Aftermath, random: Random) -> Expected:
        errors, rank = Errors.of(after.cycle, after.central, after.time_step, after.observed), after.members.ndim - 2
        waiting = {part: state.errors[part].tensor_split(self.lag, -1) if self.lag else () for part in self.parts}
        expected, conditioning = {}, self.conditioning.at(errors.cycle, self._earlier_sites(state, errors))
        if state.offset is not None:
            updates, offset = self._from_offset(conditioning, state.offset, errors, after, waiting)
            state = state.replace(offset=offset)
        else:
            updates = conditioning(errors, after, waiting)
        for part in self.parts:
            *earlier, newest = updates[part]
            mean = errors.standard(part, newest.shift.unsqueeze(-2))
            rest = errors.prior(part) - errors.standard_moment(part, newest.explained)
            rest = rest + errors.remainder(part) if part == MODEL else rest
            if self.lag and part == OBSERVATION and self._moves:
                expected[part], state = self._in_turn(state, errors, after, earlier[0], mean, rest)
                continue
            if self.lag:
                shifts, explained = (torch.stack(each, rank) for each in zip(*earlier, strict=True))
                means = torch.cat([state.mean[part] + shifts, mean], rank)
                rests = torch.cat([state.rest[part] - explained, rest.unsqueeze(rank)], rank)
                members = self._analysed(part, errors._replace(parameters=after.parameters), after)
                later = rests.narrow(rank, 1, self.lag)
                state = state.replace(errors={part: members}, mean={part: means[..., 1:, :]}, rest={part: later})
                # Sampling error in the later cycles' covariances can explain more than there is.
                variances = errors.covariances[part].diagonal().squeeze(-2)
                mean, rest = means[..., :1, :], errors.form(part).at_least_zero(rests.select(rank, 0), variances)
            expected[part] = errors.form(part).outer(errors.untruncated(mean)) + rest
        return (expected, state) if self.lag else self._at_once(expected, errors, state)

    def _earlier_sites(self, state: EMState, errors: Errors) -> Sites | None:
        """Those of the observation errors that wait, if places change."""
        model = errors.cycle.model
        if model.moving is None or not (self._moves and self.lag):
            return None
        table = state.earlier["places"][(0,) * state.cycles.ndim].numpy(force=True) if state.earlier else None
        places = model.moving.first_cells() if table is None else model.moving.from_table(table)
        return model.at(TimeStep(places=places)).operator.sites

    def _in_turn(
        self, state: EMState, errors: Errors, after: Aftermath, update: ConditionalUpdate, mean: Tensor, rest: Tensor
    ) -> tuple[Tensor, EMState]:
        """For places that change: the last cycle's errors leave the queue with their `update`, and this one's enter."""
        moving, places, batch = errors.cycle.model.moving, errors.time_step.places, state.cycles.shape
        assert moving is not None and places is not None
        moment = errors.stated_variances()
        if state.earlier:
            shifted = errors.untruncated(state.mean[OBSERVATION][..., 0, :] + update.shift)
            found = shifted.square() + (state.rest[OBSERVATION][..., 0, :] - update.explained).clamp_min(0)
            readings = state.earlier["readings"]
            summand = (found.unsqueeze(-2) @ readings).squeeze(-2) - state.earlier["prior"] * readings.sum(-2)
            moment, state = _by_variable(summand, readings.sum(-2), errors, state)
        table = torch.from_numpy(moving.as_table(places)).to(mean)
        earlier = {
            "places": table.expand(*batch, -1, -1),
            "readings": errors.variables(),
            "prior": errors.stated_variances(),
        }
        members = self._analysed(OBSERVATION, errors._replace(parameters=after.parameters), after)
        queue = {"errors": members, "mean": mean, "rest": rest.unsqueeze(-2)}
        return moment, state.replace(earlier=earlier, **{name: {OBSERVATION: each} for name, each in queue.items()})

    def _from_offset(
        self,
        conditioning: Conditioning,
        offset: Tensor,
        errors: Errors,
        after: Aftermath,
        waiting: Mapping[str, Sequence[Tensor]],
    ) -> tuple[ConditionalUpdates, Tensor]:
        """The updates for a forecast that starts `offset` away from the filter's, and the next offset."""
        model, rank, start = after.cycle.model, after.members.ndim - 2, after.previous.mean(-2, keepdim=True)
        values = after.parameters.aligned(model.slots["dynamics"].names)
        values = {name: value.mean(rank, keepdim=True) for name, value in values.items()}
        moved, unmoved, draws, same_draws = start + offset, start, after.replay(), after.replay()
        for step in after.cycle.steps(after.time_step):
            moved = model.propagate(moved, values, step, draws)
            unmoved = model.propagate(unmoved, values, step, same_draws)
        propagated = after.propagated._replace(members=after.propagated.members + (moved - unmoved))
        mean, anomalies = centre(propagated.members)
        # The state is the propagated members plus this cycle's model error, so its shift is the sum of theirs.
        queues = {MODEL: (), **waiting} | {MODEL: (anomalies, *waiting.get(MODEL, ()))}
        updates: ConditionalUpdates = conditioning(errors, after._replace(propagated=propagated), queues)
        own, *rest = updates[MODEL]
        analysed = mean + (own.shift + rest[-1].shift).unsqueeze(-2)
        return updates | {MODEL: tuple(rest)}, analysed - after.members.mean(-2, keepdim=True)


class SmootherStep(ExpectationStep):
    """Sample moments of smoothed members. At lag 0, the earlier members are smoothed by one step and run again."""

    def forward(self, state: EMState, after: Aftermath, random: Random) -> Expected:
        errors, rank = Errors.of(after.cycle, after.parameters, after.time_step, after.observed), after.members.ndim - 2
        expected = {}
        for part in self.parts:
            rest = errors.remainder(part)
            if self.lag:
                sample, waiting = self._analysed(part, errors, after).tensor_split([self.sizes[part]], -1)
                rests = torch.cat([state.rest[part], rest.unsqueeze(rank)], rank)
                state = state.replace(errors={part: waiting}, rest={part: rests.narrow(rank, 1, self.lag)})
                rest = rests.select(rank, 0)
            elif part == MODEL and len(after.cycle.steps(after.time_step)) > 1:
                # Running the dynamics again would miss the noise between the steps.
                sample = after.members - ensemble_rts_update(after.propagated.members, after.prior, after.members)
            elif part == MODEL:
                earlier = ensemble_rts_update(after.previous, after.prior, after.members)
                sample = errors.standard(part, after.members - errors.rerun(earlier, after.replay()))
            else:
                sample = errors.residuals(after.members)
            expected[part] = errors.sample_moment(part, sample) + rest
        return self._at_once(expected, errors, state)


class ImportanceStep(ExpectationStep):
    """Fresh draws of model error for each propagated member, weighted by the density of the observations."""

    def forward(self, state: EMState, after: Aftermath, random: Random) -> Expected:
        cycle, (propagated, _, log_weights) = after.cycle, after.propagated
        errors = Errors.of(cycle, after.parameters, after.time_step, after.observed)
        # The draws go on a new first axis, where they broadcast against values that each member carries.
        noise = torch.zeros_like(propagated).unsqueeze(0)
        if MODEL in errors.covariances:
            with random.behind_new_axis():
                noise = draw_errors(errors.covariances[MODEL], (self.samples, *propagated.shape), random)
        predicted = cycle.observer(after.parameters, after.time_step).own(propagated + noise)
        fit = cycle.measurement(after.parameters, after.time_step).log_likelihood(
            *after.observed, predicted, errors.covariances[OBSERVATION]
        )
        fit = fit if log_weights is None else fit + log_weights
        root = fit.movedim(0, -2).flatten(-2).softmax(-1).sqrt().unsqueeze(-1)

        expected = {}
        for part in self.parts:
            sample = (noise if part == MODEL else after.observed.values - predicted).movedim(0, -3).flatten(-3, -2)
            sample = errors.standard(part, sample if part == MODEL else errors.completed(sample))
            if cycle.reject is not None:
                mean = (root.square() * sample).sum(-2, keepdim=True)
                sample = sample + (errors.untruncated(mean) - mean)
            expected[part] = errors.form(part).outer(root * sample) + errors.remainder(part)
        return self._at_once(expected, errors, state)
