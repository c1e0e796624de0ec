"""Many one-dimensional maximisations at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import elementwise

from patro_sim._numerics.arrays import Array

type Objective = Callable[[Array, Array], Array]
"""(points, ascending indices of their problems) -> values. Points are (n,) or (n, k)."""

_GROWTH = 8  # of each step outward
_MOST_STEPS_OUT = 340  # enough to span the floats
_INWARD = 1e-7  # a trial step from a bound, as a share of the way to the next point
_NEWTON_STEPS = 10
_ABOVE_ROUNDING = 1e-11  # the second difference that Newton's method aims at, over the height
_ROUNDING = 1e-11  # a relative change in value that shows no slope
_NARROW = 1e-8  # the relative width of a bracket that needs no climbing
_STEADY = 0.1  # relative change in curvature, under which a hill counts as smooth


@dataclass(frozen=True)
class _Brackets:
    """Each problem's best point so far, and lower points beside it. An open side is infinite."""

    left: Array
    best: Array
    right: Array
    top: Array  # the value at `best`


def maximise(objective: Objective, candidates: Array, lower: float, upper: float) -> Array:
    """Each problem's maximiser in [lower, upper]; NaN where its objective has no maximum.

    A row of ascending `candidates` picks the hill. The search walks outward while the best
    candidate is at an end of its row, and then climbs that hill.
    """
    value = _without_nan(objective)
    points = np.clip(candidates, lower, upper)
    found = _best_candidates(points, value(points, np.arange(len(points))))
    return _climb(value, found, np.ptp(candidates, axis=1), lower, upper)


def highest_peaks(
    objective: Objective, candidates: Array, lower: float, upper: float, count: int
) -> Array:
    """As `maximise`, for the `count` highest hills that the candidates show.

    The result is by problem and rank. A problem with fewer hills has its best one repeated.
    """
    value = _without_nan(objective)
    points = np.clip(candidates, lower, upper)
    values = value(points, np.arange(len(points)))
    hills = _hills(values)
    peaks = np.full((len(points), count), np.nan)
    heights = np.full(peaks.shape, -np.inf)
    for rank in range(count):
        rows = np.flatnonzero(np.isfinite(values.max(axis=1)))
        if not len(rows):
            break
        found = _best_candidates(points[rows], values[rows])
        reach = np.ptp(candidates[rows], axis=1)
        peaks[rows, rank] = _climb(_among(value, rows), found, reach, lower, upper)
        heights[rows, rank] = value(peaks[rows, rank], rows)
        climbed = np.take_along_axis(hills, values.argmax(axis=1, keepdims=True), axis=1)
        values = np.where(hills == climbed, -np.inf, values)
    peaks = np.take_along_axis(peaks, np.argsort(-heights, axis=1, stable=True), axis=1)
    return np.where(np.isnan(peaks), peaks[:, :1], peaks)


def count_peaks(values: Array) -> Array:
    """The number of local maxima along each row, other than those of rounding."""
    return _hills(values)[:, -1] + 1


def _hills(values: Array) -> Array:
    """For each value, how many valleys lie before it in its row."""
    before, after = values[:, :-1], values[:, 1:]
    size = np.minimum(np.abs(before), np.abs(after)) + np.abs(values.max(axis=1, keepdims=True))
    with np.errstate(all="ignore"):
        rises = after - before > _ROUNDING * size
        falls = before - after > _ROUNDING * size
    last_move = np.maximum.accumulate((rises | falls) * np.arange(rises.shape[1]), axis=1)
    was_falling = np.take_along_axis(falls, last_move, axis=1)
    valleys = was_falling[:, :-1] & rises[:, 1:]
    return np.pad(valleys.cumsum(axis=1), ((0, 0), (2, 0)))


def _without_nan(objective: Objective) -> Objective:
    def value(points: Array, problems: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(objective(points, problems), -np.inf)

    return value


def _among(value: Objective, rows: Array) -> Objective:
    return lambda points, problems: value(points, rows[problems])


def _climb(value: Objective, found: _Brackets, reach: Array, lower: float, upper: float) -> Array:
    """The top of each bracket's hill. `reach` is the width of the candidates."""
    for sign, bound in (1, upper), (-1, lower):
        _walk_out(value, found, sign * reach / _GROWTH, sign, bound)
    _step_in(value, found, lower, upper)

    best = found.best
    closed = np.isfinite([found.left, found.right, found.top]).all(axis=0)
    hills = np.flatnonzero(closed & (found.right - found.left > _NARROW * np.abs(best)))
    if len(hills):
        peak = _newton(value, hills, found, lower, upper)
        smooth = ~np.isnan(peak)
        best[hills[smooth]] = peak[smooth]
        if not smooth.all():
            best[hills[~smooth]] = _chandrupatla(value, hills[~smooth], found)
    return np.where(np.isfinite(found.top), best, np.nan)


def _best_candidates(points: Array, values: Array) -> _Brackets:
    best = points[np.arange(len(points)), values.argmax(axis=1)]
    left = np.where(points < best[:, None], points, -np.inf).max(axis=1)
    right = np.where(points > best[:, None], points, np.inf).min(axis=1)
    return _Brackets(left, best, right, values.max(axis=1))


def _walk_out(value: Objective, found: _Brackets, step: Array, sign: int, bound: float) -> None:
    """Close one side of each bracket, by growing steps until the value falls or a bound is met."""
    ahead, behind = (found.right, found.left)[::sign]
    for _ in range(_MOST_STEPS_OUT):
        walking = np.flatnonzero(np.isinf(ahead) & (found.best != bound) & np.isfinite(found.top))
        if not len(walking):
            return
        with np.errstate(over="ignore"):
            trial = sign * np.minimum(sign * (found.best[walking] + step[walking]), sign * bound)
            step[walking] *= _GROWTH
        height = value(trial, walking)
        rose = height > found.top[walking]
        ahead[walking[~rose]] = trial[~rose]
        moved = walking[rose]
        behind[moved] = found.best[moved]
        found.best[moved] = trial[rose]
        found.top[moved] = height[rose]


def _step_in(value: Objective, found: _Brackets, lower: float, upper: float) -> None:
    """On a bound, a small step inward tells whether the hill's top is really there."""
    for outside, inside, bound in (
        (found.left, found.right, lower),
        (found.right, found.left, upper),
    ):
        on_bound = np.flatnonzero((found.best == bound) & np.isfinite(inside))
        if len(on_bound):
            trial = bound + _INWARD * (inside[on_bound] - bound)
            rose = value(trial, on_bound) > found.top[on_bound]
            outside[on_bound[rose]] = bound
            found.best[on_bound[rose]] = trial[rose]


def _chandrupatla(value: Objective, problems: Array, found: _Brackets) -> Array:
    """SciPy's search, which copes with corners. It works in units of each bracket's width."""
    origin = found.best[problems]
    left = found.left[problems] - origin
    right = found.right[problems] - origin
    width = right - left
    with np.errstate(all="ignore"):
        result = elementwise.find_minimum(
            lambda t, i: np.minimum(-value(origin[i] + t * width[i], problems[i]), 1e300),
            (left / width, 0 * width, right / width),
            args=(np.arange(len(problems)),),
            tolerances={"xatol": 1e-13, "xrtol": 0, "frtol": 1e-15},
        )
    return origin + np.nan_to_num(result.x) * width


def _newton(
    value: Objective, problems: Array, found: _Brackets, lower: float, upper: float
) -> Array:
    """The top of each smooth hill, by Newton's method on central differences; NaN for any other.

    With SciPy's search alone, solving for a user's payoff takes three times as long.
    """
    left, x, right, top = (each[problems] for each in vars(found).values())
    peak, curvature, step = np.full((3, len(x)), np.nan)
    active = np.arange(len(x))
    h = np.minimum(x - left, right - x) / 4
    for attempt in range(_NEWTON_STEPS):
        offsets = np.array([-1, 1, 0] if attempt else [-1, 1])
        heights = value(x[:, None] + h[:, None] * offsets, problems[active])
        middle = heights[:, 2] if attempt else top
        with np.errstate(all="ignore"):
            drop = 2 * middle - heights[:, 0] - heights[:, 1]  # −f″·h²
            rise = heights[:, 1] - heights[:, 0]  # f′·2h
            left = np.where(rise > 0, x - h, left)
            right = np.where(rise < 0, x + h, right)
            change = np.abs(drop / h**2 / curvature - 1)
            curvature = drop / h**2
            last_step = step
            step = h * rise / (2 * drop)
            sound = (drop > 0) & (left < x + step) & (x + step < right)
            x = np.where(sound, x + step, (left + right) / 2)
            # Wide enough to rise above rounding, and no wider. Across a corner, the curvature
            # would then change from one step to the next.
            h = np.sqrt(_ABOVE_ROUNDING * (np.abs(middle) + 100 * drop) / curvature)
            h = np.where(drop > 0, np.fmin(h, (right - left) / 4), (right - left) / 100)
            error = np.abs(step) * np.fmin(change * np.abs(step / last_step), 1)
            settled = sound & (change < _STEADY) & (error < h / 10) & (np.abs(step) < 100 * h)
            settled &= middle + curvature * step**2 >= top[active] - 1e-14 * np.abs(middle)
            going = ~settled & (h > 0) & (h < np.minimum(x - lower, upper - x))
        peak[active[settled]] = x[settled]
        state = active, left, x, right, h, curvature, step
        active, left, x, right, h, curvature, step = (each[going] for each in state)
        if not len(active):
            break
    return peak
