"""Fisher scoring on the log posterior of a whole record, and then the curvature at its mode.

`Newton` follows a posterior as it narrows. Where all the data are at hand, most of the work is the way to the mode
instead, and first differences find it with half the points and with steps of any length.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchassim._runtime.random import Random, Stream
from torchassim.learners.coordinates import Coordinates
from torchassim.learners.likelihood.stencil import Frame, Stencil, where_run
from torchassim.model.parameters.unknowns import sample_prior
from torchassim.numerics.eigen import eigh
from torchassim.numerics.gaussian import LOG_TWO_PI
from torchassim.numerics.matrices import DenseMatrix, add_diagonal, take_rows

Weigh = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From points `(*batch, k, d)`, their log-likelihoods; and Fisher's information at the first, along the ways from it
to the others, `(*batch, k - 1, k - 1)`."""

_FIRST_STEP, _LONGEST_STEP = 1.0, 1.5  # in a logarithm or a logit, or else in prior sds
_GROWTH = 2.0
_DAMPINGS = 48
_LEAST_RISE = 0.05  # in log density
_PRIOR_DRAWS = 1001
_CURVATURES = 0.25, 16.0  # the bounds on a measured one, over the expected


class Climb(NamedTuple):
    """The best point so far, `(*batch, d)`, with the log posterior's `height`, `gradient` and `precision` there."""

    point: Tensor
    height: Tensor
    gradient: Tensor
    precision: Tensor
    """Minus its Hessian."""
    step: Tensor
    """To the next point to try."""
    gain: Tensor
    """What a full step should add to the height."""

    @property
    def mode(self) -> Tensor:
        """The step is trusted untried only if it is short."""
        return self.point + where_run(self.gain < 2, self.step, torch.zeros_like(self.step))

    @property
    def log_evidence(self) -> Tensor:
        """By Laplace's method."""
        return self.height + (self.point.shape[-1] * LOG_TWO_PI - DenseMatrix(self.precision).log_det()) / 2


class Scoring:
    """Steps towards the mode in `coordinates`, from the centre of the prior. Tensors are `like` the one given."""

    def __init__(self, coordinates: Coordinates, like: Tensor) -> None:
        self.coordinates, self.stencil = coordinates, Stencil(coordinates.size, False).to(like)
        draws = sample_prior(coordinates.unknowns, (_PRIOR_DRAWS,), Random(0, stream=Stream.SETUP, like=like))
        low, median, high = coordinates.encode(draws).nanquantile(like.new_tensor([0.16, 0.5, 0.84]), 0)
        # A prior may be centred on an earlier fit, which the noise of its draws would lose.
        centres = coordinates.values(median)
        for each in coordinates.unknowns:
            stated = getattr(each.prior, "median", getattr(each.prior, "mean", None))
            centres[each.name] = stated.expand(each.shape) if isinstance(stated, Tensor) else centres[each.name]
        self.centre = torch.where((stated := coordinates.encode(centres)).isfinite(), stated, median)
        self.prior_sd = (high - low) / 2
        self.scale = torch.where(like.new_tensor(coordinates.bounded).bool(), self.prior_sd.clamp_max(1), self.prior_sd)

    def begin(self, point: Tensor) -> Climb:
        """Before any pass."""
        zeros, precision = torch.zeros_like(point), torch.diag_embed((self.prior_sd**-2).expand(point.shape))
        return Climb(point, zeros[..., 0] - torch.inf, zeros, precision, zeros, zeros[..., 0] + torch.inf)

    def climb(self, last: Climb, weigh: Weigh) -> Climb:
        """Try the step, with d + 1 points. One that leads downhill is tried again, shorter."""
        point, nudge = last.point + last.step, self.scale * torch.finfo(self.scale.dtype).eps ** 0.25
        points = point.unsqueeze(-2) + torch.cat([0 * nudge[None], nudge.diag()])
        log_likelihood, information = weigh(points)
        heights = log_likelihood + self.coordinates.log_prior(points)
        gradient = ((heights[..., 1:] - heights[..., :1]) / nudge).to(point)
        precision = add_diagonal(information / nudge.outer(nudge), self.prior_sd**-2)
        length = (last.step / self.scale).abs().amax(-1)
        gain = (DenseMatrix(precision).whiten(gradient.unsqueeze(-2)).square().sum((-2, -1))) / 2
        new = Climb(point, heights[..., 0].to(point), gradient, precision, last.step, gain)

        is_better = gain.isfinite() & (new.height >= last.height)
        best, slope = where_run(is_better, new, last), (last.step * last.gradient).sum(-1)
        # The top of the parabola through what the step has met, in the step's lengths.
        top = (slope / (2 * (slope + last.height - new.height).clamp_min(0))).nan_to_num(0).clamp(0.2, _GROWTH)
        longest = torch.where(length > 0, length * torch.where(top > 0.75, _GROWTH, top), _FIRST_STEP)
        return best._replace(step=self._step(best, longest.clamp_max(_LONGEST_STEP)))

    def is_stuck(self, at: Climb) -> Tensor:
        """Whether steps have been cut until they are too short to matter, as where the likelihood is rough."""
        return (at.step * at.gradient).sum(-1) < _LEAST_RISE

    def _step(self, at: Climb, longest: Tensor) -> Tensor:
        """Levenberg and Marquardt's: an unknown that the data hardly see does not hold the others back."""
        dampings = (2.0 ** torch.arange(_DAMPINGS).to(at.point) - 1).unsqueeze(-1) / (4 * self.scale.square())
        damped = DenseMatrix(add_diagonal(at.precision.unsqueeze(-3), dampings))
        steps = damped.solve(at.gradient[..., None, None, :]).squeeze(-2)
        too_long = (steps / self.scale).abs().amax(-1) > longest.unsqueeze(-1)
        return take_rows(steps, too_long.sum(-1, keepdim=True).clamp_max(_DAMPINGS - 1)).squeeze(-2).nan_to_num()

    def measure(self, last: Climb, weigh: Weigh) -> Climb:
        """After the step, the curvature over one sd along each axis of the expected one, with 2 d + 1 points."""
        curvatures, axes = eigh(last.precision * self.scale.outer(self.scale))
        frame = Frame(last.point + last.step, (axes * curvatures.rsqrt().unsqueeze(-2)).mT * self.scale)
        points = frame.place(self.stencil.points)
        heights = weigh(points)[0] + self.coordinates.log_prior(points)
        # Along an axis where a point has failed, the expected curvature stands.
        centre, up, down = heights.split([1, *axes.shape[-2:]], -1)
        slopes, bends = ((up - down) / 2).to(axes).nan_to_num(0), (2 * centre - up - down).to(axes).nan_to_num(1)
        bends = bends.clamp(*_CURVATURES)
        rows = (axes * (curvatures * bends).sqrt().unsqueeze(-2)).mT / self.scale
        step, precision = ((slopes / bends).clamp(-1, 1).unsqueeze(-2) @ frame.root).squeeze(-2), rows.mT @ rows
        gradient, gain = (step.unsqueeze(-2) @ precision).squeeze(-2), (slopes.square() / bends).sum(-1) / 2
        return Climb(frame.centre, centre.squeeze(-1).to(axes), gradient, precision, step, gain)
