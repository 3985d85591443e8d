"""The three E-steps of `OnlineEM`.

With a lag, a cycle's errors wait in a queue, oldest first, and ride through the later analyses as passengers.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.analysis.base import Columns
from torchassim.analysis.moments import Moments
from torchassim.cycle.ensemble import Cycle, Passenger
from torchassim.cycle.smoothing import smooth_members
from torchassim.learners.base import Aftermath, LearnerState
from torchassim.learners.estimates import outer
from torchassim.learners.expectations import MODEL, OBSERVATION, Errors
from torchassim.numerics.groups import draw_errors
from torchassim.numerics.random import Random

Expected = tuple[dict[str, Tensor], LearnerState]
"""The second moments by covariance, and the new queue."""


class ExpectationStep:
    """The queue holds `errors:<part>`, `(*batch, members, lag * n)`, and `rest:<part>`, the part of each
    second moment that those members do not carry, `(*batch, lag, ...)`."""

    def __init__(self, parts: Sequence[str], lag: int, samples: int) -> None:
        self.parts, self.lag, self.samples = parts, lag, samples

    def initialize(self, cycle: Cycle, members: Tensor, moments: dict[str, Tensor]) -> LearnerState:
        rank, queue = members.ndim - 2, {}
        for part, moment in moments.items() if self.lag else ():
            queue[f"errors:{part}"] = members.new_zeros(*members.shape[:-1], self.lag * moment.shape[-1])
            queue[f"rest:{part}"] = torch.stack([moment] * self.lag, rank)
        return queue

    def passengers(self, cycle: Cycle, state: LearnerState, propagated: Tensor) -> dict[str, Passenger]:
        if not self.lag:
            return {}
        at_state_sites = {MODEL: True, OBSERVATION: cycle.model.observes_every_site}
        riders = {part: Passenger(state[f"errors:{part}"], at_state_sites[part]) for part in self.parts}
        # The analysis of the members without their model error, subtracted from theirs with it, is that error.
        return riders | ({"propagated": Passenger(propagated, located=True)} if MODEL in self.parts else {})

    def __call__(self, state: LearnerState, after: Aftermath, random: Random) -> Expected:
        raise NotImplementedError

    def _advance_members(self, part: str, errors: Errors, after: Aftermath) -> tuple[Tensor, Tensor]:
        """The oldest errors of the queue, and the queue with this cycle's in their place."""
        if part == MODEL:
            newest = errors.model_errors(after.members - after.passengers["propagated"])
        else:
            newest = errors.residuals(after.members)
        waiting, size = after.passengers[part], newest.shape[-1]
        return waiting[..., :size], torch.cat([waiting[..., size:], newest], -1)


class AnalyticStep(ExpectationStep):
    """Gaussian conditioning, with no sampling: at lag 0, Q + Q H' W H Q and R + R W R for W = S^-1 e e' S^-1 - S^-1.

    Each later cycle conditions the errors further, by their ensemble covariance with its observations.
    The queue also holds their means, `mean:<part>`, and `rest:<part>` is their covariance.
    """

    def initialize(self, cycle: Cycle, members: Tensor, moments: dict[str, Tensor]) -> LearnerState:
        queue = super().initialize(cycle, members, moments)
        sizes = {part: moment.shape[-1] for part, moment in moments.items() if self.lag}
        return queue | {
            f"mean:{part}": members.new_zeros(*members.shape[:-2], self.lag, n) for part, n in sizes.items()
        }

    def __call__(self, state: LearnerState, after: Aftermath, random: Random) -> Expected:
        cycle, observed, rank = after.cycle, after.observed, after.members.ndim - 2
        errors = Errors.of(cycle, after.parameters, after.moment, observed)
        model_error, error = errors.covariances.get(MODEL), errors.covariances[OBSERVATION]
        size, propagated = cycle.model.size, after.propagated.members
        waiting = [state[f"errors:{part}"] for part in self.parts if self.lag]
        free = (
            waiting[-1].shape[-1]
            if waiting and OBSERVATION in self.parts and not cycle.model.observes_every_site
            else 0
        )
        columns = Columns(size, (sum(each.shape[-1] for each in waiting) - free) // size, free)
        observer = cycle.observer(after.central, after.moment, candidates=True)
        moments = Moments(
            torch.cat([propagated, *waiting], -1), columns, observer, cycle.taper, observed, model_error is not None
        )
        gain = moments.gain(model_error, error)

        def explained(cross: Tensor) -> Tensor:
            """From cov(y, u), `(*batch, 1, m, k)`, the covariance of the whitened innovation with u."""
            return gain.covariance.whiten(observed.mask(cross.mT.squeeze(-3)).unsqueeze(-3)).squeeze(-3).mT

        surprise, expected, queue = gain.innovation.whitened, {}, LearnerState()
        later = (
            explained(moments.cross_covariance()[..., size:]).split([each.shape[-1] for each in waiting], -1)
            if waiting
            else []
        )
        for index, part in enumerate(self.parts):
            diagonal = errors.diagonal(part)
            if part == MODEL and model_error is not None:
                link, prior = errors.model_errors(explained(moments.tangent.times(model_error))), errors.model_prior()
            else:
                link, prior = explained(error.dense()), errors.prior(part)
            mean, rest = surprise @ link, prior - outer(link, diagonal)
            if self.lag:
                links = later[index].unflatten(-1, (self.lag, -1)).movedim(-2, -3)
                means = torch.cat([state[f"mean:{part}"] + (surprise.unsqueeze(-3) @ links).squeeze(-2), mean], -2)
                rests = torch.cat([state[f"rest:{part}"] - outer(links, diagonal), rest.unsqueeze(rank)], rank)
                mean, rest = means[..., :1, :], rests.select(rank, 0)
                queue |= {f"mean:{part}": means[..., 1:, :], f"rest:{part}": rests.narrow(rank, 1, self.lag)}
                queue[f"errors:{part}"] = self._advance_members(part, errors, after)[1]
                rest = _at_least_zero(rest, diagonal)
            expected[part] = outer(mean, diagonal) + rest
        return expected, queue


class SmootherStep(ExpectationStep):
    """Sample moments of smoothed members. At lag 0, the earlier members are smoothed by one step and run again."""

    def __call__(self, state: LearnerState, after: Aftermath, random: Random) -> Expected:
        errors, rank = Errors.of(after.cycle, after.parameters, after.moment, after.observed), after.members.ndim - 2
        expected, queue = {}, {}
        for part in self.parts:
            rest = errors.unseen() if part == OBSERVATION else torch.zeros_like(errors.prior(part))
            if self.lag:
                sample, queue[f"errors:{part}"] = self._advance_members(part, errors, after)
                rests = torch.cat([state[f"rest:{part}"], rest.unsqueeze(rank)], rank)
                rest, queue[f"rest:{part}"] = rests.select(rank, 0), rests.narrow(rank, 1, self.lag)
            elif part == MODEL:
                earlier = smooth_members(after.previous, after.forecast, after.members)
                sample = errors.model_errors(
                    after.members - after.cycle.run_dynamics(earlier, after.parameters, after.moment, after.replay())
                )
            else:
                sample = errors.residuals(after.members)
            expected[part] = errors.sample_moment(part, sample) + rest
        return expected, queue


class ImportanceStep(ExpectationStep):
    """Fresh draws of model error for each propagated member, weighted by the density of the observations."""

    def __call__(self, state: LearnerState, after: Aftermath, random: Random) -> Expected:
        cycle, (propagated, _, log_weights) = after.cycle, after.propagated
        errors = Errors.of(cycle, after.parameters, after.moment, after.observed)
        # The draws go on a new first axis, where they broadcast against values that each member carries.
        noise = torch.zeros_like(propagated).unsqueeze(0)
        if MODEL in errors.covariances:
            noise = draw_errors(errors.covariances[MODEL], (self.samples, *propagated.shape), random)
        predicted = cycle.observer(after.parameters, after.moment).own(propagated + noise)
        fit = cycle.measurement(after.parameters, after.moment).log_likelihood(
            *after.observed, predicted, errors.covariances[OBSERVATION]
        )
        root = (
            (fit if log_weights is None else fit + log_weights)
            .movedim(0, -2)
            .flatten(-2)
            .softmax(-1)
            .sqrt()
            .unsqueeze(-1)
        )

        expected = {}
        for part in self.parts:
            sample = (noise if part == MODEL else after.observed.values - predicted).movedim(0, -3).flatten(-3, -2)
            sample = errors.model_errors(sample) if part == MODEL else errors.completed(sample)
            expected[part] = outer(root * sample, errors.diagonal(part)) + (0 if part == MODEL else errors.unseen())
        return expected, {}


def _at_least_zero(covariance: Tensor, diagonal: bool) -> Tensor:
    """Sampling error in the later cycles' covariances can explain more than there is."""
    if diagonal:
        return covariance.clamp_min(0)
    values, vectors = torch.linalg.eigh(covariance.nan_to_num())
    nearest: Tensor = (vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mT
    return nearest
