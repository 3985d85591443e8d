"""Special functions that torch lacks, differentiable to any order."""

import math

import torch
from torch import Tensor

from torchassim._runtime.host import is_differentiated

_INTERVALS = 80
_NEGLIGIBLE = 37.0  # the integrand is cut where it has fallen by exp(-37)
_TINY = 1e-8  # its square is lost beside 1


def log_bessel_k(order: Tensor, x: Tensor) -> Tensor:
    """log K_order(x) for x >= 1e-8 and a positive order, with broadcasting.

    The trapezoid rule on K_v(x) = int_0^inf exp(-x cosh u) cosh(v u) du converges geometrically, because
    the integrand is even and analytic. It is good to about 1e-12, and its derivatives to about 1e-10.
    """
    # Neither the nodes nor the scale change the integral, so they take no part in its derivatives.
    start, peak, stop = _bessel_window(order.detach(), x.detach())
    log_scale = order.detach() * peak - 2 * x.detach() * torch.sinh(peak / 2).square()
    width = (stop - start) / _INTERVALS
    index = torch.arange(_INTERVALS + 1, dtype=width.dtype, device=x.device)
    u = torch.addcmul(start[..., None], width[..., None], index)
    decay = torch.addcmul(-log_scale[..., None], x[..., None], _cosh_less_one(u), value=-1)
    rising, falling = (torch.addcmul(decay, order[..., None], u, value=sign).exp() for sign in (1, -1))
    weights = torch.where(index % _INTERVALS == 0, 0.25, 0.5).to(index.dtype)
    return ((rising + falling) @ weights * width).log() + log_scale - x


def _cosh_less_one(u: Tensor) -> Tensor:
    grown = u.exp()
    return (grown - 1).square().div_(grown).mul_(0.5)


def _bessel_window(order: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the integrand stops being negligible, peaks, and becomes negligible again."""
    peak = torch.asinh(order / x)
    # To the right of the peak the exponent falls by at least curvature * (cosh(offset) - 1).
    curvature = torch.hypot(order, x)
    right = 2 * torch.asinh(torch.sqrt(_NEGLIGIBLE / 2 / curvature))
    # To the left it falls by at least order * (offset - 1 + exp(-offset)).
    left = _NEGLIGIBLE / order + torch.sqrt(2 * _NEGLIGIBLE / order).clamp_max(1)
    return (peak - left).clamp_min(0), peak, peak + right


def matern_correlation(smoothness: Tensor, x: Tensor) -> Tensor:
    """x^v K_v(x) / (2^(v - 1) Gamma(v)) for x > 0 and v = `smoothness`."""
    log_normaliser = (smoothness - 1) * math.log(2) + torch.lgamma(smoothness)
    held = x.clamp_min(_TINY)
    correlation = torch.exp(smoothness * held.log() + log_bessel_k(smoothness, held) - log_normaliser)
    # Any closer in, it falls short of 1 by a multiple of x^(2 v), or else by less than rounding.
    return torch.where(x < _TINY, 1 - (1 - correlation) * (x / held) ** (2 * smoothness), correlation)


def normal_cdf(z: Tensor) -> Tensor:
    """The standard normal distribution function, accurate far into the lower tail."""
    return torch.erfc(-z / math.sqrt(2)) / 2


def normal_quantile(probability: Tensor) -> Tensor:
    """The inverse of `normal_cdf`."""
    quantile: Tensor = torch.special.ndtri(probability)
    return quantile


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero, not NaN."""
    return torch.where(x == 0, 1, x).sqrt() * (x != 0) if is_differentiated(x) else x.sqrt()


def log_normal_cdf(z: Tensor) -> Tensor:
    """The logarithm of `normal_cdf`, without underflow."""
    log_cdf: Tensor = torch.special.log_ndtr(z)
    return log_cdf


def normal_log_density(value: Tensor, mean: Tensor | float, variance: Tensor) -> Tensor:
    """log N(value; mean, variance)."""
    return -((value - mean).square() / variance + torch.log(2 * math.pi * variance)) / 2


def normal_below(bound: Tensor, uniform: Tensor) -> Tensor:
    """Standard normal draws conditioned on lying below `bound`, from `uniform` ones. It holds far into the tail."""
    target = uniform.log() + log_normal_cdf(bound)
    z = torch.where(bound > -5, normal_quantile(target.exp()), -torch.sqrt(bound.square() - 2 * uniform.log()))
    for _ in range(2):  # Newton's method on the log of the distribution function
        log_cdf = log_normal_cdf(z)
        step = (log_cdf - target) * math.sqrt(math.pi / 2) * torch.special.erfcx(-z / math.sqrt(2))
        z = torch.where(bound > -5, z, z - step)
    return z.minimum(bound).clamp_max(8.3)
