"""Where a yes-or-no answer changes, for many brackets at once."""

from collections.abc import Callable

import numpy as np

from patro_sim._numerics.arrays import Array


def first_true(
    holds: Callable[[Array], Array], start: Array, end: Array, halvings: int = 45
) -> Array:
    """Where `holds` turns true on the way from `start` to `end`, to 2^−halvings of that way."""
    for _ in range(halvings):
        middle = (start + end) / 2
        past = holds(middle)
        start = np.where(past, start, middle)
        end = np.where(past, middle, end)
    return end
