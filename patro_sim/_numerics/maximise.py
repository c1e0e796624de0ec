"""Many one-dimensional maximisations at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from patro_sim._numerics.arrays import Array

type Objective = Callable[[Array, Array], Array]
"""(points, ascending indices of their problems) -> values. Points are (n,) or (n, k)."""

_MOST_STEPS_OUT = 340  # eightfold each, which spans the floats
_NEWTON_STEPS = 10


def maximise(objective: Objective, candidates: Array, lower: float, upper: float) -> Array:
    """Each problem's maximiser in [lower, upper]; NaN where its objective has no maximum.

    A row of ascending `candidates` picks the hill. The search walks outward while the best
    candidate is at an end of its row, and then climbs that hill.
    """

    def value(points: Array, problems: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(objective(points, problems), -np.inf)  # in place of NaN

    everyone = np.arange(len(candidates))
    points = np.clip(candidates, lower, upper)
    values = value(points, everyone)
    index = values.argmax(axis=1)
    best, top = points[everyone, index], values[everyone, index]
    left = np.where(points < best[:, None], points, -np.inf).max(axis=1)
    right = np.where(points > best[:, None], points, np.inf).min(axis=1)
    reach = np.ptp(candidates, axis=1) / 8

    for ahead, behind, sign, bound in ((right, left, 1, upper), (left, right, -1, lower)):
        step = reach.copy()
        for _ in range(_MOST_STEPS_OUT):
            walking = np.flatnonzero(np.isinf(ahead) & (best != bound) & np.isfinite(top))
            if not len(walking):
                break
            with np.errstate(over="ignore"):
                trial = np.clip(best[walking] + sign * step[walking], lower, upper)
                step[walking] *= 8
            height = value(trial, walking)
            rose = height > top[walking]
            ahead[walking[~rose]] = trial[~rose]
            moved = walking[rose]
            behind[moved], best[moved], top[moved] = best[moved], trial[rose], height[rose]

    # On a bound, a small step inward tells whether the hill's top is really there.
    for outside, inside, bound in ((left, right, lower), (right, left, upper)):
        edge = np.flatnonzero((best == bound) & np.isfinite(inside))
        if len(edge):
            trial = bound + 1e-7 * (inside[edge] - bound)
            rose = value(trial, edge) > top[edge]
            outside[edge[rose]], best[edge[rose]] = bound, trial[rose]

    inner = np.flatnonzero(np.isfinite(left) & np.isfinite(right) & np.isfinite(top))
    if len(inner):
        bracket = left[inner], best[inner], right[inner]
        peak = _newton(value, inner, bracket, top[inner], (lower, upper))
        best[inner] = np.where(np.isnan(peak), best[inner], peak)
        inner = inner[np.isnan(peak)]
    if len(inner):
        origin, width = best[inner], right[inner] - left[inner]
        with np.errstate(all="ignore"):
            found = elementwise.find_minimum(
                lambda t, i: np.minimum(-value(origin[i] + t * width[i], inner[i]), 1e300),
                ((left[inner] - origin) / width, 0 * width, (right[inner] - origin) / width),
                args=(np.arange(len(inner)),),
                tolerances={"xatol": 1e-13, "xrtol": 0, "frtol": 1e-15},
            )
        best[inner] = origin + np.nan_to_num(found.x) * width
    return np.where(np.isfinite(top), best, np.nan)


def _newton(
    value: Objective,
    problems: Array,
    bracket: tuple[Array, Array, Array],
    top: Array,
    bounds: tuple[float, float],
) -> Array:
    """The top of each smooth hill, by Newton's method on differences; NaN for any other.

    It takes half the evaluations of SciPy's search, and a tenth of its fixed cost.
    """
    (left, x, right), (lower, upper) = bracket, bounds
    peak, active = np.full(len(x), np.nan), np.arange(len(x))
    h, bend, step = np.minimum(x - left, right - x) / 4, peak.copy(), peak.copy()
    for attempt in range(_NEWTON_STEPS):
        offsets = np.array([-1, 1, 0] if attempt else [-1, 1])
        heights = value(x[:, None] + h[:, None] * offsets, problems[active])
        middle = heights[:, 2] if attempt else top
        with np.errstate(all="ignore"):
            drop, rise = 2 * middle - heights[:, 0] - heights[:, 1], heights[:, 1] - heights[:, 0]
            left, right = np.where(rise > 0, x - h, left), np.where(rise < 0, x + h, right)
            change, bend = np.abs(drop / h**2 / bend - 1), drop / h**2
            before, step = step, h * rise / (2 * drop)
            sound = (drop > 0) & (left < x + step) & (x + step < right)
            x = np.where(sound, x + step, (left + right) / 2)
            # Wide enough to rise above rounding, and no wider. Across a corner, the curvature
            # would then change from one step to the next.
            h = np.fmin(np.sqrt(1e-11 * (np.abs(middle) + 100 * drop) / bend), (right - left) / 4)
            h = np.where(drop > 0, h, (right - left) / 100)
            remaining = np.abs(step) * np.fmin(change * np.abs(step / before), 1)
            found = sound & (change < 0.1) & (remaining < h / 10) & (np.abs(step) < 100 * h)
            found &= middle + bend * step**2 >= top[active] - 1e-14 * np.abs(middle)
            going = ~found & (h > 0) & (h < np.minimum(x - lower, upper - x))
        peak[active[found]] = x[found]
        state = active, left, x, right, h, bend, step
        active, left, x, right, h, bend, step = (each[going] for each in state)
        if not len(active):
            break
    return peak
