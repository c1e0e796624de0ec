"""The regret and the mass that lie beyond the edges of a tiling."""

from dataclasses import dataclass
from operator import add

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Tiling
from patro_sim._regret.scores import PARTS, Scores

_LEAST_RATE = 0.004  # an integrand that falls more slowly, for each unit of x or y, is not falling


@dataclass(frozen=True)
class Remainder:
    """What lies outside one or more edges of the tiling."""

    amount: Array  # by rule and measure
    error: Array  # by rule: the uncertainty of the regret in `amount`
    undecayed: Array  # by rule: regret from an integrand that is not falling at the edge
    mass: float

    def __add__(self, other: "Remainder") -> "Remainder":
        return Remainder(*map(add, vars(self).values(), vars(other).values()))


def past_edge(tiling: Tiling, scores: Scores, axis: int, side: int) -> Remainder:
    """Carry each integrand on at the rate r at which it falls there: ∫ f·exp(−r·t) dt = f/r.

    The rate is read off the last two nodes. Reading it over the last four shows the error.
    """
    edges = side * tiling.bounds[:, axis, (side + 1) // 2]
    outer = np.flatnonzero(edges == edges.max())
    profile = _profile(tiling[outer], Scores(scores.values[outer], scores.rules), axis)[:, ::side]
    nodes = tiling.rules[axis].nodes
    half = tiling.halves[outer, axis, None]
    last = profile[:, -1]

    def carried(node: int) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            rate = np.log(profile[:, node] / last) / (nodes[-1] - nodes[node]) / half
            falling = rate > _LEAST_RATE
            amount = last * np.exp(-rate * (1 - nodes[-1]) * half) / rate
        return np.where(falling, amount, 0).sum(axis=0), np.where(falling, 0, last).sum(axis=0)

    def regret(columns: Array) -> Array:
        return columns[:-1].reshape(scores.rules, -1)[:, PARTS].sum(axis=1)

    amount, undecayed = carried(-2)
    return Remainder(
        amount=amount[:-1].reshape(scores.rules, -1),
        error=regret(np.abs(amount - carried(-4)[0])),
        undecayed=regret(undecayed),
        mass=float(amount[-1] + undecayed[-1]),
    )


def _profile(tiling: Tiling, scores: Scores, axis: int) -> Array:
    """Density × |measure|, integrated across the axis: by tile, node along it, and column.

    The columns are every rule's measures, and then the density alone.
    """
    measures = np.abs(scores.measures()).reshape(*scores.log_density.shape, -1)
    columns = np.concatenate([measures, np.ones_like(measures[..., :1])], axis=-1)
    integrand = np.moveaxis(np.exp(scores.log_density)[..., None] * columns, 2 - axis, 1)
    across = tiling.rules[1 - axis].weights * tiling.halves[:, 1 - axis, None]
    return np.einsum("pabm,pb->pam", integrand, across)
