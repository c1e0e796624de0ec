"""Likelihood curves of log odds ratios from counts by arm, and their integrals against a prior."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numba
import numpy as np

from patro_sim._archive import hypergeometric
from patro_sim._archive.curves import NEGLIGIBLE
from patro_sim._archive.families import LocationScale, Real
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true


def _symmetric(*distances: float) -> Array:
    return np.array([*(-distance for distance in distances[::-1]), 0, *distances])


# Knots, in log odds from a row's estimate. Whatever the counts, a log likelihood bends on a scale
# of 1 there, and is straight long before the last knot, 40 away.
_KNOTS = 2 * np.sinh(np.linspace(-3.7, 3.7, 61))
_LEVELLED_OFF = 20.0  # log odds; a curve that rises for ever is then within 1e-8 of its limit
_BLOCK = 64  # rows whose exact sums are worked at once
_ROWS_AT_ONCE = 2048  # in the quadrature, to bound its memory

# Edges of the quadrature's panels. The prior's are in u = asinh((τ − location)/scale), where any
# tail falls at least as exp(−u/2). The likelihood's are in standard errors, and reach far enough
# for a tail that is only exponential. The posterior's are in its own sd, and matter when it lies
# far out in both of the others.
_PRIOR_EDGES = _symmetric(1, 2, 3, 4.5, 7, 11, 18, 32, 60)
_LIKELIHOOD_EDGES = _symmetric(1.2, 2.5, 4.5, 8, 24)
_POSTERIOR_EDGES = _symmetric(3, 7)
_EMPTY_PANEL = 22.0  # fall in log density at both edges; such a panel holds under 1e-9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class CountCurves:
    """Exact conditional likelihoods, kept as quintics that match two derivatives at each knot."""

    effect: Array
    se: Array
    mode: Array
    log_height: Array
    centre: Array  # the usual estimate, with ½ added to each cell; it only places the knots
    width: Array  # its standard error
    table: Array  # which of the distinct tables each row has
    coefficients: Array  # (table, piece, power), in the distance from the piece's first knot

    def take(self, rows: Array) -> "CountCurves":
        names = [field.name for field in fields(self) if field.name != "coefficients"]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def support(self) -> tuple[Array, Array]:
        rows = np.arange(len(self.mode))

        def end(far: Array) -> Array:
            return first_true(lambda at: self.log_relative(rows, at) < -NEGLIGIBLE, self.mode, far)

        return end(self.mode - 10 * NEGLIGIBLE), end(self.mode + 10 * NEGLIGIBLE)

    def log_relative(self, rows: Array, at: Array, derivative: int = 0) -> Array:
        offset = at - self.centre[rows]
        table = np.broadcast_to(self.table[rows], offset.shape).flatten()
        found = _evaluate(self.coefficients, _KNOTS, table, offset.ravel(), derivative)
        return found.reshape(offset.shape)

    def log_marginal(
        self, family: LocationScale, location: Real, scale: float, *shape: float
    ) -> tuple[Array, ...]:
        rows = np.arange(len(self.mode))
        parts = np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1)
        found = [_integrate(self.take(part), family, location, scale, shape) for part in parts]
        return tuple(np.concatenate(found, axis=1))


def _usual_estimates(tables: Array) -> tuple[Array, Array]:
    """Log odds ratios with ½ added to each cell, and their standard errors."""
    padded = tables + 0.5
    return np.log(padded) @ [1, -1, -1, 1], np.sqrt((1 / padded).sum(axis=1))


def count_curves(tables: Array) -> CountCurves:
    """`tables` are as in `hypergeometric`, and none has an empty margin."""
    distinct, table = np.unique(tables, axis=0, return_inverse=True)
    centre, width = _usual_estimates(distinct)
    coefficients = np.empty((len(distinct), len(_KNOTS) + 1, 6))
    for start in range(0, len(distinct), _BLOCK):
        part = slice(start, start + _BLOCK)
        at_knots = hypergeometric.log_likelihood(distinct[part], centre[part, None] + _KNOTS)
        coefficients[part] = np.moveaxis(_quintics(*at_knots), 0, -1)

    rows = np.arange(len(distinct))
    raw = CountCurves(centre, width, centre, 0 * centre, centre, width, rows, coefficients)
    low = centre - _LEVELLED_OFF
    high = centre + _LEVELLED_OFF
    mode = first_true(lambda at: raw.log_relative(rows, at, 1) <= 0, low, high)
    log_height = raw.log_relative(rows, mode)
    coefficients[..., 0] -= log_height[:, None]
    return _with_normal_stand_ins(replace(raw, mode=mode, log_height=log_height).take(table))


def _quintics(value: Array, slope: Array, curvature: Array) -> Array:
    """Hermite's coefficients between the knots, with a straight line beyond each end."""
    gap = np.diff(_KNOTS)
    # What the Taylor quadratic at a piece's start leaves unexplained at its end.
    in_value = (np.diff(value) / gap - slope[:, :-1]) / gap - curvature[:, :-1] / 2
    in_slope = np.diff(slope) / gap - curvature[:, :-1]
    in_curvature = np.diff(curvature) / 2
    found = np.zeros((6, len(value), len(_KNOTS) + 1))
    found[:2, :, 0] = value[:, 0], slope[:, 0]
    found[:2, :, 1:] = value, slope
    found[2, :, 1:-1] = curvature[:, :-1] / 2
    found[3, :, 1:-1] = (10 * in_value - 4 * in_slope + in_curvature) / gap
    found[4, :, 1:-1] = (-15 * in_value + 7 * in_slope - 2 * in_curvature) / gap**2
    found[5, :, 1:-1] = (6 * in_value - 3 * in_slope + in_curvature) / gap**3
    # The outer slopes are whole numbers. Round-off in a level one would grow without limit.
    found[1, :, [0, -1]] = np.round(found[1, :, [0, -1]])
    return found


@numba.njit(cache=True, fastmath={"contract"})
def _evaluate(coefficients: Array, knots: Array, table: Array, at: Array, derivative: int) -> Array:
    """By Horner's rule. The search for a point's piece starts from that of the point before."""
    factors = np.ones(6)  # what differentiation multiplies each power's coefficient by
    for power in range(6):
        for step in range(derivative):
            factors[power] *= power - step
    found = np.empty(len(at))
    piece = 0
    for i in range(len(at)):
        while piece < len(knots) and knots[piece] < at[i]:
            piece += 1
        while piece > 0 and knots[piece - 1] >= at[i]:
            piece -= 1
        distance = at[i] - knots[max(piece - 1, 0)]
        total = 0.0
        for power in range(5, derivative - 1, -1):
            total = total * distance + factors[power] * coefficients[table[i], piece, power]
        found[i] = total
    return found


def _with_normal_stand_ins(curves: CountCurves) -> CountCurves:
    """Match each curve's slope and curvature where its effect is likely to be.

    That place is its posterior mode under a normal prior of sd 1 round the common effect. A row
    with many events is thus matched at its own peak, and a row with few near the other rows.
    """
    rows = np.arange(len(curves.mode))
    # Clipped, so that no one row decides it; sorted, so that their order cannot touch its digits.
    common = first_true(
        lambda at: np.sort(np.clip(curves.log_relative(rows, at, 1), -3, 3)).sum() <= 0,
        curves.mode.min(keepdims=True),
        curves.mode.max(keepdims=True),
    )
    low = np.minimum(curves.mode, common)
    high = np.maximum(curves.mode, common)
    likely = first_true(lambda at: curves.log_relative(rows, at, 1) <= at - common, low, high)
    information = np.maximum(-curves.log_relative(rows, likely, 2), 1e-4)
    effect = likely + curves.log_relative(rows, likely, 1) / information
    return replace(curves, effect=effect, se=information**-0.5)


def _panel_edges(
    curves: CountCurves,
    family: LocationScale,
    location: Real,
    scale: float,
    shape: tuple[float, ...],
) -> Array:
    """In u, ascending for each row. Every peak of likelihood × prior is at or near an edge."""
    rows = np.arange(len(curves.mode))

    def falling(u: Array) -> Array:
        z = np.sinh(u)
        slope = curves.log_relative(rows, location + scale * z, 1)
        return scale * slope + family.log_density(z, *shape).slope <= 0

    own_mode = np.arcsinh((curves.mode - location) / scale)
    peak = np.sinh(
        first_true(falling, np.minimum(own_mode, 0), np.maximum(own_mode, 0), halvings=15)
    )
    curvature = scale**2 * curves.log_relative(rows, location + scale * peak, 2)
    curvature += family.log_density(peak, *shape).curvature
    sd = np.maximum(-curvature, 1e-20) ** -0.5
    posterior = peak[:, None] + sd[:, None] * _POSTERIOR_EDGES
    likelihood = curves.centre[:, None] + curves.width[:, None] * _LIKELIHOOD_EDGES
    edges = np.arcsinh(np.column_stack([posterior, (likelihood - location) / scale]))
    return np.sort(np.column_stack([edges, np.tile(_PRIOR_EDGES, (len(rows), 1))]))


def _integrate(
    curves: CountCurves,
    family: LocationScale,
    location: Real,
    scale: float,
    shape: tuple[float, ...],
) -> Array:
    """∫ L(location + scale·sinh u)·f(sinh u)·cosh u du, by Gauss–Legendre panels.

    The derivatives of its log are posterior means: of the prior's score, or, moving τ with the
    prior, of the likelihood's. Each row takes the wider curve's, in which less cancels.
    """
    count = len(curves.mode)
    edges = _panel_edges(curves, family, location, scale, shape)
    z = np.sinh(edges)
    logs = curves.log_relative(np.arange(count)[:, None], location + scale * z)
    logs += family.log_density(z, *shape).value + np.log(np.cosh(edges))
    top = logs.max(axis=1)
    heights = np.maximum(logs[:, :-1], logs[:, 1:])
    row, panel = np.nonzero(heights > top[:, None] - _EMPTY_PANEL)

    half = np.diff(edges)[row, panel, None] / 2
    z = np.sinh(edges[row, panel, None] + half * (1 + _NODES))
    effect = location + scale * z
    prior = family.log_density(z, *shape)
    logs = curves.log_relative(row[:, None], effect) + prior.value - top[row, None]
    mass = np.exp(logs) * np.sqrt(1 + z * z) * half

    def total(values: Real) -> Array:
        return np.bincount(row, (mass * values) @ _WEIGHTS, count)

    wider_prior = scale > curves.width
    own_slope = scale * curves.log_relative(row[:, None], effect, 1)
    score = np.where(wider_prior[row, None], -prior.slope, own_slope)
    marginal = total(1.0)
    in_location = total(score) / marginal / scale
    in_scale = total(score * z) / marginal - wider_prior
    in_shape = [total(term) / marginal for term in prior.in_shape]
    return np.array([curves.log_height + top + np.log(marginal), in_location, in_scale, *in_shape])
