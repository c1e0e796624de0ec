"""Minimising a costly function of one variable, which may have corners, steps and plateaus.

SciPy's searches cannot start from values already known, and stall on a plateau. The variable is
a position on ±`WIDEST`, for which a step of 1 is large.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial import Polynomial

from patro_sim._numerics.arrays import Array

WIDEST = 6.0
# Relative differences between values:
RIVAL = 0.03  # a valley this much higher than the best on a scan may still be deeper
_FLAT = 3e-4  # neighbours on a scan that are this close lie on a plateau
_NOTCH = 1e-5  # the deepest that is put down to a grid
_TIE = 1e-13  # rounding

_OFFSETS = np.linspace(-1, 1, 7)
_NOISE_TO_SLOPE = (
    3.5  # a cubic's slope on those has 1.7 times the noise; notches are not independent
)

_STEP_OUT = 0.1, 1.5  # the least and the most, past the points tried
_MOST_TRIALS = 50
_NARROWEST_STEP = 1e-3  # beside a plateau, a lower stretch narrower than this is not looked for


def local_minima(
    function: Callable[[float], float], scan: Iterable[float], halvings: int = 0
) -> list[list[float]]:
    """The scanned points around the best valley, and around its best rival if it has one.

    Steps that are low and not flat are halved, and then again where they end a plateau, since a
    narrow dip can hide there.
    """
    points = np.array(list(scan))
    values = np.array([function(point) for point in points])
    for round_ in range(3 * halvings):
        lower = np.minimum(values[1:], values[:-1])
        sloping = np.maximum(values[1:], values[:-1]) > lower * (1 + _FLAT)
        if round_ >= halvings:
            sloping &= np.r_[False, ~sloping[:-1]] | np.r_[~sloping[1:], False]
        k = np.flatnonzero(sloping & (lower <= values.min() * (1 + RIVAL / 3)))
        middles = (points[k] + points[k + 1]) / 2
        points = np.insert(points, k + 1, middles)
        values = np.insert(values, k + 1, [function(point) for point in middles])
    least = _tied_for_least(values)
    if len(least) > 1:
        return [list(points[max(least[0] - 1, 0) : least[-1] + 2])]
    padded = np.pad(values, 1, constant_values=np.inf)
    valley = (values < padded[:-2]) & (values <= padded[2:])
    valley &= values <= values.min() * (1 + RIVAL)
    valley[least] = True
    best = sorted(np.flatnonzero(valley), key=lambda k: values[k])[:2]
    return [list(points[max(k - 1, 0) : k + 2]) for k in best]


def minimise_along(
    function: Callable[[float], float], start: list[float], tolerance: float
) -> float:
    """Successive parabolas through the best of all points tried. A flat function gives 0."""
    known = {float(point): function(float(point)) for point in start}
    while True:
        points = np.array(sorted(known))
        values = np.array([known[point] for point in points])
        least = _tied_for_least(values)
        if len(least) == len(points) > 2 and 0 in known:
            return 0.0
        trial = _next_point(points, values, least[0], least[-1], tolerance)
        if trial is None or trial in known or len(known) > len(start) + _MOST_TRIALS:
            return float(points[least[len(least) // 2] if len(least) > 2 else values.argmin()])
        known[trial] = function(trial)


def minimise_through_noise(
    function: Callable[[float], float], start: float, reach: float
) -> tuple[float, float] | None:
    """The least point of a cubic fitted within `reach` of `start`, and its standard error.

    A search would end in any small notch of a function that is summed on a grid. There is no answer
    if the cubic has no minimum in reach, or the function is clearly higher there, as beside a cusp.
    """
    values = np.array([function(start + reach * offset) for offset in _OFFSETS])
    if not np.isfinite(values).all() or len(_tied_for_least(values)) > 2:
        return None
    fit = Polynomial.fit(_OFFSETS, values, 3)
    roots = np.asarray(fit.deriv().roots(), dtype=complex)
    for offset in roots.real[(roots.imag == 0) & (np.abs(roots) < 1)]:
        curvature = fit.deriv(2)(offset)
        if curvature > 0 and function(start + reach * offset) <= (1 + _NOTCH) * values.min():
            noise = np.linalg.norm(values - fit(_OFFSETS)) / np.sqrt(len(values) - 4)
            return float(start + reach * offset), float(reach * _NOISE_TO_SLOPE * noise / curvature)
    return None


def _tied_for_least(values: Array) -> Array:
    return np.flatnonzero(values <= values.min() + _TIE * abs(values.min()))


def _next_point(
    points: Array, values: Array, first: int, last: int, tolerance: float
) -> float | None:
    """None once the minimum is pinned down. The least values run from `first` to `last`."""
    for end, k, side in (0, first, -1), (len(points) - 1, last, 1):
        if k == end and side * points[k] < WIDEST:
            step = np.clip(2 * abs(points[k] - points[k - side]), *_STEP_OUT)
            return float(np.clip(points[k] + side * step, -WIDEST, WIDEST))
    left = points[first] - points[max(first - 1, 0)]
    right = points[min(last + 1, len(points) - 1)] - points[last]
    if first != last or not left * right or np.isinf(values[[first - 1, last + 1]]).any():
        return _beside_plateau(points, first, last, tolerance)
    rise_left = values[first - 1] - values[first]
    rise_right = values[last + 1] - values[last]
    to_vertex = rise_left * right**2 - rise_right * left**2
    step = to_vertex / (2 * (rise_left * right + rise_right * left))
    # A parabola through lopsided points creeps, and its vertex is off by about left·right. So a
    # step that is tiny beside the wider gap gives way to a short one into that gap.
    if left * right > tolerance and abs(step) < max(left, right) / 50:
        step = (right if right > left else -left) / 25
    return float(points[first] + step) if abs(step) > tolerance else None


def _beside_plateau(points: Array, first: int, last: int, tolerance: float) -> float | None:
    """The middle of the widest gap that may hide a lower step: at either end, or within a pair."""
    gaps = np.diff(points)
    if last - first > 1:
        gaps[first:last] = 0
    start = max(first - 1, 0)
    k = start + gaps[start : last + 1].argmax()
    if gaps[k] < max(np.sqrt(tolerance) / 10, _NARROWEST_STEP):
        return None
    return float(points[k] + gaps[k] / 2)
