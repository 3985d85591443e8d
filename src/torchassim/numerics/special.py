"""Special functions that torch lacks, differentiable to any order."""

import math

import torch
from torch import Tensor

from torchassim._runtime.host import is_differentiated

_INTERVALS = 128
_NEGLIGIBLE = 40.0  # the integrand is cut where it has fallen by exp(-40)


def log_bessel_k(order: Tensor, x: Tensor) -> Tensor:
    """log K_order(x) for x > 0, with broadcasting.

    The trapezoid rule on K_v(x) = int_0^inf exp(-x cosh u) cosh(v u) du converges geometrically, because
    the integrand is even and analytic. It is good to about 1e-10, and so are its derivatives.
    """
    with torch.no_grad():
        start, stop = _bessel_window(order, x)
        width = (stop - start) / _INTERVALS
        index = torch.arange(_INTERVALS + 1, dtype=x.dtype, device=x.device)
        u = start[..., None] + width[..., None] * index
        log_weight = (index % _INTERVALS == 0).to(x.dtype) * -math.log(2)
        cosh_less_one = 2 * torch.sinh(u / 2).square()
    growth = order[..., None] * u
    log_cosh = growth + torch.log1p(torch.exp(-2 * growth)) - math.log(2)
    return torch.logsumexp(log_weight + log_cosh - x[..., None] * cosh_less_one, -1) + width.log() - x


def _bessel_window(order: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The range of u outside which the integrand is negligible."""
    peak = torch.asinh(order / x)
    # To the right of the peak the exponent falls by at least curvature * (cosh(offset) - 1).
    curvature = torch.hypot(order, x)
    right = 2 * torch.asinh(torch.sqrt(_NEGLIGIBLE / 2 / curvature))
    left = _NEGLIGIBLE / order + torch.sqrt(2 * _NEGLIGIBLE / order)
    return (peak - left).clamp_min(0), peak + right


def matern_correlation(smoothness: Tensor, x: Tensor) -> Tensor:
    """x^v K_v(x) / (2^(v - 1) Gamma(v)) for x > 0 and v = `smoothness`."""
    log_normaliser = (smoothness - 1) * math.log(2) + torch.lgamma(smoothness)
    return torch.exp(smoothness * x.log() + log_bessel_k(smoothness, x) - log_normaliser)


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
