"""Where a yes-or-no answer changes, for many brackets at once."""

from collections.abc import Callable

import numpy as np

from patro_sim._numerics.arrays import Array

_HALVINGS = 45


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The point in each bracket where `holds`, false at `low` and true at `high`, turns true."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        past = holds(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high
