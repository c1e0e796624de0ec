"""Minimising a dear function of one variable, which may have corners, steps and plateaus.

SciPy's searches cannot start from values already known, and stall on a plateau.
"""

from collections.abc import Callable, Iterable

import numpy as np

WIDEST = 6.0
_TIE = 1e-13  # relative
_FLAT = 3e-4
RIVAL = 0.03  # a valley this much higher than the best on a scan may still be deeper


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
        least, lower = values.min(), np.minimum(values[1:], values[:-1])
        sloping = np.maximum(values[1:], values[:-1]) > lower * (1 + _FLAT)
        beside_flat = np.r_[False, ~sloping[:-1]] | np.r_[~sloping[1:], False]
        sloping &= beside_flat | (round_ < halvings)
        k = np.flatnonzero(sloping & (lower <= least * (1 + RIVAL / 3)))
        middles = (points[k] + points[k + 1]) / 2
        points = np.insert(points, k + 1, middles)
        values = np.insert(values, k + 1, [function(point) for point in middles])
    if (tied := values <= values.min() + _TIE * abs(values.min())).sum() > 1:
        first, *_, last = np.flatnonzero(tied)
        return [list(points[max(first - 1, 0) : last + 2])]
    padded = np.pad(values, 1, constant_values=np.inf)
    low = (values < padded[:-2]) & (values <= padded[2:]) & (values <= values.min() * (1 + RIVAL))
    best = sorted(np.flatnonzero(low | tied), key=lambda k: values[k])[:2]
    return [list(points[max(k - 1, 0) : k + 2]) for k in best]


def minimise_along(
    function: Callable[[float], float], start: list[float], tolerance: float
) -> float:
    """Successive parabolas through the best of all points tried. A flat function gives 0."""
    known = {float(point): function(float(point)) for point in start}
    while True:
        points = np.array(sorted(known))
        values = np.array([known[point] for point in points])
        tied = np.flatnonzero(values <= values.min() + _TIE * abs(values.min()))
        if len(tied) == len(points) > 2 and 0 in known:
            return 0.0
        trial = _next_point(points, values, tied[0], tied[-1], tolerance)
        if trial is None or trial in known or len(known) > len(start) + 50:
            return float(points[tied[len(tied) // 2]] if len(tied) > 2 else points[values.argmin()])
        known[trial] = function(trial)


def _next_point(
    points: np.ndarray, values: np.ndarray, first: int, last: int, tolerance: float
) -> float | None:
    for end, k, side in (0, first, -1), (len(points) - 1, last, 1):
        if k == end and side * points[k] < WIDEST:
            step = np.clip(2 * abs(points[k] - points[k - side]), 0.1, 1.5)
            return float(np.clip(points[k] + side * step, -WIDEST, WIDEST))
    left = points[first] - points[max(first - 1, 0)]
    right = points[min(last + 1, len(points) - 1)] - points[last]
    if first != last or not left * right or np.isinf(values[[first - 1, last + 1]]).any():
        # A lower step may hide on either side of a plateau, or between its ends.
        gaps = np.diff(points)[(span := slice(max(first - 1, 0), last + 1))]
        if last - first > 1:
            gaps[1 if first else 0 : last - first + (1 if first else 0)] = 0
        if gaps.max() < max(np.sqrt(tolerance) / 10, 1e-3):
            return None
        return float(points[span][gaps.argmax()] + gaps.max() / 2)
    rise_left, rise_right = values[first - 1] - values[first], values[last + 1] - values[last]
    step = (rise_left * right**2 - rise_right * left**2) / (
        2 * (rise_left * right + rise_right * left)
    )
    # A parabola through lopsided points creeps, and its vertex is off by about left·right.
    if left * right > tolerance and abs(step) < max(left, right) / 50:
        step = (right if right > left else -left) / 25
    return float(points[first] + step) if abs(step) > tolerance else None
