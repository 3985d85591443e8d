"""Taking the sampling noise out of an analysis's update of past members."""

import torch
from torch import Tensor

from torchassim.numerics.matrices import centre

_PROBES = 3


def probes(members: Tensor) -> Tensor:
    """Copies of `members` side by side, each in another order, so that any tie to the readings is by chance."""
    return torch.cat([members.roll(shift, -2) for shift in range(1, min(_PROBES + 1, members.shape[-2]))], -1)


def damp(before: Tensor, after: Tensor, size: int, lag: int, perturbed: bool, margin: float) -> Tensor:
    """The past members, with the share g = p² s / (p² s + h r) of the analysis's change to each mean and variance.

    `before` and `after` hold `lag` ensembles of `size` components, oldest first, and then the `probes`. Of each
    column's variance, the analysis explained the share s and left r. What it explained of the probes', times
    `margin`, is the share h that is chance.

    Over a whole ensemble, p = 1 - h / s is the part that is real. Readings can say no more of an older state
    than of a newer one, so p may only fall with age, which ends the updates once the state has been forgotten.
    As members grow, h vanishes and g goes to 1. `perturbed` says that the analysis perturbs the readings.
    """
    (old_mean, old), (new_mean, new) = (
        centre(each.unflatten(-1, (-1, size)).movedim(-2, 0)) for each in (before, after)
    )
    old_variance, new_variance = _mean_square(old), _mean_square(new)
    rounding = (8 * torch.finfo(before.dtype).eps * old_mean).square()
    varies = (old_variance > rounding) & (new_variance > 0)
    left = _ratio(new_variance, old_variance, varies)
    # The fall in variance is a noisy measure where readings are perturbed. A square root may rotate, and has no other.
    explained = _ratio(_mean_square(new - old), old_variance, varies) if perturbed else (1 - left).clamp_min(0) * varies

    counts = varies.sum(-1, keepdim=True)
    pooled = _ratio(explained.sum(-1, keepdim=True), counts, counts > 0)
    typical = margin * pooled[lag:].mean(0)
    real = (1 - _ratio(typical, pooled[:lag], pooled[:lag] > 0)).clamp_min(0).flip(0).cummin(0).values.flip(0)
    # A few probes are a rough gauge at one site, but the mean over sites is too low where readings crowd.
    chance = torch.maximum(margin * explained[lag:].mean(0), typical)
    signal, noise = real.square() * explained[:lag], chance * left[:lag]
    withheld = _ratio(noise, signal + noise, noise > 0)

    growth = 1 + withheld * (_ratio(old_variance, new_variance, varies)[:lag] - 1)
    members = new_mean[:lag].lerp(old_mean[:lag], withheld) + new[:lag] * growth.sqrt()
    return members.movedim(0, -2).flatten(-2)


def _mean_square(anomalies: Tensor) -> Tensor:
    return anomalies.square().mean(-2, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor, defined: Tensor) -> Tensor:
    """0 where it is not `defined`, with a finite gradient there too."""
    return torch.where(defined, top / torch.where(defined, bottom, 1), 0)
