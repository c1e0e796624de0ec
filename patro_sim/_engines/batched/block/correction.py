"""What one fit of a dataset's sites lacks at the other nodes of its grid, as a polynomial.

Expectation propagation's integral is stationary in the sites, so this is small and smooth. The
polynomial is built in Newton's form, a term at a time. Each is fitted at the node where it matters
most, given those before it: weighted Leja points (Narayan and Jakeman, 2014).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.special import expit

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.dyadic import Filled

type Refitted = Callable[[Array, Array, Array], Array]
"""(datasets, a point of each one's grid, columns of effects) -> logs and their errors, stacked."""

_THREE_EFFECTS = np.array([-2, 0, 2])  # places from the middle one
_BEYOND_DEGREE = 0.5  # of the last terms, in the scales or in the effect, that may still be lacking


@dataclass(frozen=True)
class Correction:
    """A polynomial in the scales, whose coefficients vary with the effect."""

    degree: int  # 0 has no estimate of its error, so only helps to tune rules
    whole_degree: int = 0  # up to which terms are found at every effect, and not just at three

    def points(self, scales: int, effects: int) -> int:
        """At how many the sites are fitted afresh."""
        whole = comb(scales + self.whole_degree, scales)
        rest = comb(scales + self.degree, scales) - whole
        return whole * effects + rest * len(_THREE_EFFECTS)

    def of(self, filled: Filled, refitted: Refitted, effects: Array) -> Array:
        """By node and effect: the correction, the errors of `refitted`, and its own, stacked."""
        grids, logs = filled.grids, filled.values[0]
        datasets, every = np.arange(len(effects)), np.arange(effects.shape[1])
        found, missed = np.zeros((3, *logs.shape)), np.zeros(logs.shape)
        for order, term, node in self._terms(filled):
            whole = order <= self.whole_degree
            columns = every if whole else len(every) // 2 + _THREE_EFFECTS
            surplus = refitted(datasets, grids.points[node], columns) - found[:, node][..., columns]
            surplus[0] -= logs[node][:, columns]
            doubtful = np.zeros(effects.shape)
            if not whole:
                surplus, doubtful = _parabolas(effects[:, columns], surplus, effects)
            if 0 < order == self.degree:
                doubtful = surplus[0]
            found += surplus[:, grids.owner] * term[:, None]
            missed += doubtful[grids.owner] * term[:, None]
        return np.concatenate([found, _BEYOND_DEGREE * missed[None]])

    def _terms(self, filled: Filled) -> Iterator[tuple[int, Array, Array]]:
        """Each term's order, its values, and its node: where it is 1, and later terms are 0."""
        grids, logs = filled.grids, filled.values[0]
        emphasis = np.sqrt(filled.sums(logs[:, [logs.shape[1] // 2]])[1][:, 0])
        bounded = expit(grids.points)  # since nothing changes further as a scale nears zero
        bounded -= bounded[grids.largest(emphasis)][grids.owner]
        earlier: list[tuple[Array, Array]] = []
        for order in range(self.degree + 1):
            for axes in combinations_with_replacement(range(bounded.shape[1]), order):
                term = bounded[:, axes].prod(axis=1)
                for other, its_node in earlier:
                    term = term - term[its_node][grids.owner] * other
                node = grids.largest(emphasis * np.abs(term))
                term = term / np.where(term[node] == 0, np.inf, term[node])[grids.owner]
                earlier.append((term, node))
                yield order, term, node


def _parabolas(known: Array, values: Array, effects: Array) -> tuple[Array, Array]:
    """Through `values` at three evenly spaced `known` effects; and the first layer's bend."""
    below, middle, above = np.split(known, 3, axis=-1)
    low, centre, high = np.split(values, 3, axis=-1)
    x = 2 * (effects - middle) / (above - below)
    bend = (low + high - 2 * centre) / 2 * x**2
    return centre + (high - low) / 2 * x + bend, bend[0]
