"""Values so far from the rest of a column that they alone can drive a result."""

import re

import numpy as np

from patro_sim._numerics.arrays import Array

_GAP = 10
_MOST = 0.1  # of the values that differ from the median; more than this are a group, not slips
_SHARE_OF_SQUARES = 0.25
_CODE = r"-[19]|-?(9+[89]|7{2,}|8{2,})"  # what surveys and old systems write for missing
_FEWEST_OTHERS = 10  # values, beside which a code can stand out
_CODE_APART = 5  # standard deviations of those


def wild_values(values: Array) -> Array:
    """The indices of wild values, worst first. NaN is ignored.

    They are a few, over ten times as far from the median as any other value, and they hold a
    quarter of the sum of squares. A long tail has no such gap, and nor have rare ones among zeros.
    """
    nothing = np.array([], dtype=int)
    sample = values[:: 1 + len(values) // 100_000]
    if np.isnan(sample).all():
        return nothing
    distance = values - np.nanmedian(sample)
    np.fmax(np.abs(distance, out=distance), 0, out=distance)
    differing = np.count_nonzero(distance)
    if differing < 4:
        return nothing
    few = max(int(_MOST * differing), 2 if differing >= 10 else 1)
    if np.count_nonzero(distance >= distance.max() / _GAP) > few:
        return nothing
    squares = float(distance @ distance)
    top = np.sort(np.partition(distance, -few - 1)[-few - 1 :])[::-1]
    gaps = np.flatnonzero(top[:-1] > _GAP * top[1:])
    if not len(gaps) or (top[: gaps[-1] + 1] ** 2).sum() < _SHARE_OF_SQUARES * squares:
        return nothing
    wild = np.flatnonzero(distance >= top[gaps[-1]])
    return wild[np.argsort(-distance[wild], kind="stable")]


def missing_code(values: Array) -> float | None:
    """An extreme value such as −99 or 999, if it lies apart from the rest. NaN is ignored."""
    for code in np.fmin.reduce(values), np.fmax.reduce(values):
        if not re.fullmatch(_CODE, f"{code:.12g}"):
            continue
        rest = values[(values != code) & ~np.isnan(values)]
        if len(rest) < _FEWEST_OTHERS:
            continue
        # Among small whole numbers, −1 is just the next one down.
        alone_below_zero = code < 0 <= rest.min() and rest.max() > 2 + _CODE_APART * (code == -1)
        far = np.abs(rest - code).min() > max(_CODE_APART * rest.std(), np.ptp(rest) / 2) > 0
        if alone_below_zero or (far and np.count_nonzero(values == code) > 1):
            return float(code)
    return None
