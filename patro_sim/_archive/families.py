"""The location-scale families that can be fitted to an archive.

Each gives its own density, for quadrature against any likelihood, and the density of an effect
seen with normal error. The latter are closed forms, for speed inside an optimiser.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, erfcx, gammaln, log_ndtr

from patro_sim._numerics.arrays import Array

type Real = Array | float

_BLOCK = 256  # rows worked at once, so that their terms stay in the cache
_LARGEST_EXPONENT = 300.0  # exp overflows beyond this, and is slow where it underflows
_TAIL = 25.0  # fall in log density at which the gamma precision's range is cut
_NARROW = 300.0  # se/scale, for each error of distance, past which a Laplace prior acts as a normal


class LogDensity(NamedTuple):
    """log f(z) of a family's standard member, with its derivatives."""

    value: Array
    slope: Array
    curvature: Real
    in_shape: tuple[Array, ...] = ()


@dataclass(frozen=True)
class LocationScale:
    log_density: Callable[..., LogDensity]  # of (z, *shape)
    # Of (effect − location, se, scale, *shape): the log density of the effect, followed by its
    # derivatives in location, log scale and any shape.
    with_normal_error: Callable[..., tuple[Array, ...]]


def _normal(z: Array) -> LogDensity:
    return LogDensity(-0.5 * (z * z + np.log(2 * np.pi)), -z, -1.0)


def _normal_with_error(x: Array, se: Array, scale: float) -> tuple[Array, ...]:
    variance = se**2 + scale**2
    slope = x / variance
    log = -0.5 * (x * slope + np.log(2 * np.pi * variance))
    return log, slope, scale**2 * (slope**2 - 1 / variance)


def _student(z: Array, log_nu: float) -> LogDensity:
    nu = np.exp(log_nu)
    square = z * z
    log_base = np.log1p(square / nu)
    weight = (nu + 1) / (nu + square)
    value = -(nu + 1) / 2 * log_base - betaln(nu / 2, 0.5) - log_nu / 2
    curvature = -weight * (nu - square) / (nu + square)
    in_log_nu = (
        nu * (digamma((nu + 1) / 2) - digamma(nu / 2) - log_base) + weight * square - 1
    ) / 2
    return LogDensity(value, -weight * z, curvature, (in_log_nu,))


def _log_precisions(x: Array, se: Array, scale: float, shape: float) -> tuple[Array, float]:
    """A lattice for log λ, λ ~ Gamma(shape, rate shape), and its step."""
    # Below the first the normal is far wider than any row needs; below the second it has no weight
    # that could count.
    too_wide = -np.log1p(np.max(x**2 + se**2) / scale**2) - 20 / (shape + 0.5)
    too_light = -(_TAIL + np.max((x / se) ** 2) / 2) / shape
    low = max(too_wide, too_light) - 1
    high = np.log1p(_TAIL / shape) + 0.5
    step = min(0.4, 0.6 / np.sqrt(shape))  # log λ has sd 1/√shape; the error is then about 1e-9
    return step * np.arange(low // step, high / step), step


def _student_with_error(x: Array, se: Array, scale: float, log_nu: float) -> tuple[Array, ...]:
    """∫ N(x; 0, se² + scale²/λ)·Gamma(λ; ν/2, ν/2) dλ, by the trapezoid rule in log λ."""
    shape = np.exp(log_nu) / 2
    log_precision, step = _log_precisions(x, se, scale, shape)
    exponent = shape * (log_precision - np.exp(log_precision) + np.log(shape))
    log_weight = exponent - gammaln(shape) + np.log(step / np.sqrt(2 * np.pi))
    weight_slope = exponent + shape * (1 - digamma(shape))
    prior_variance = scale**2 * np.exp(-log_precision)
    found = np.empty((4, len(x)))
    for start in range(0, len(x), _BLOCK):
        part = slice(start, start + _BLOCK)
        square = x[part] ** 2
        precision = 1 / (se[part, None] ** 2 + prior_variance)
        terms = log_weight - 0.5 * square[:, None] * precision
        top = terms.max(axis=1)
        terms = np.exp(np.maximum(terms - top[:, None], -_LARGEST_EXPONENT)) * np.sqrt(precision)
        total = terms.sum(axis=1)
        in_shape = terms @ weight_slope
        terms *= precision
        in_location = x[part] * terms.sum(axis=1)
        in_scale = square * ((terms * precision) @ prior_variance) - terms @ prior_variance
        found[0, part] = top + np.log(total)
        found[1:, part] = np.array([in_location, in_scale, in_shape]) / total
    return tuple(found)


def _laplace(z: Array) -> LogDensity:
    return LogDensity(-np.abs(z) - np.log(2), -np.sign(z), 0.0)


def _laplace_with_error(x: Array, se: Array, scale: float) -> tuple[Array, ...]:
    """(g(z) + g(−z))/(2·scale), with z = x/se, r = se/scale and g(z) = exp(r²/2 − rz)·Φ(z − r)."""
    z_score = x / se
    ratio = se / scale

    def log_g(z_score: Array) -> Array:
        t = ratio - z_score
        with np.errstate(all="ignore"):  # each form is stable on its own side of zero
            near = np.log(erfcx(t / np.sqrt(2)) / 2) - z_score**2 / 2
            return np.where(t > 0, near, ratio * (ratio / 2 - z_score) + log_ndtr(-t))

    above = log_g(z_score)
    below = log_g(-z_score)
    both = np.logaddexp(above, below)
    mean_sign = np.tanh((above - below) / 2)  # of τ − location, given the row
    kink = np.sqrt(2 / np.pi) * np.exp(np.minimum(-(z_score**2) / 2 - both, _LARGEST_EXPONENT))
    slopes = mean_sign / scale, ratio * (mean_sign * z_score + kink - ratio) - 1
    # Beside a far larger error those slopes cancel to round-off, and only the variance counts.
    narrow = ratio > _NARROW * (1 + np.abs(z_score))
    normal_slopes = _normal_with_error(x, se, np.sqrt(2) * scale)[1:]
    return both - np.log(2 * scale), *np.where(narrow, normal_slopes, slopes)


NORMAL = LocationScale(_normal, _normal_with_error)
STUDENT = LocationScale(_student, _student_with_error)
LAPLACE = LocationScale(_laplace, _laplace_with_error)
