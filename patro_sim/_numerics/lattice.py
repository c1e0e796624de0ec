"""Adaptive integrals and sums along many lines, for integrands that may jump anywhere.

A panel has five equally spaced nodes, its ends among them. So no single jump can hide in it,
and halving it needs only four new values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from patro_sim._numerics.arrays import Array

type Integrand = Callable[[Array, Array], Array]
"""(line, x) -> values by point and column."""

_NODES = np.linspace(0, 1, 5)
_BASIS = np.linalg.inv(polynomial.polyvander(_NODES, 4))  # Lagrange's polynomials, as columns
_BOOLE, _FIRST, _THIRD = (
    np.diff(polynomial.polyval(np.array([0.0, 1.0]), series), axis=1)[:, 0]
    for series in (polynomial.polyint(_BASIS), *(polynomial.polyder(_BASIS, k) for k in (1, 3)))
)
# The fourth difference is at least as large as a jump, which costs at most a sixth of the width.
_ERROR = np.array([1, -4, 6, -4, 1]) / 6
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class Sums:
    total: Array  # (line, column)
    error: Array


def adaptive_sums(
    integrand: Integrand,
    edges: list[Array],
    allowed: Callable[[Array], Array],
    discrete: bool,
    most_points: int,
) -> Sums:
    """Integrate each line between its `edges`, or sum it over the integers if `discrete`.

    `allowed` maps the totals so far to the error that one panel may have, by line and column.
    Discrete panels are 4·2^k wide, and the integrand must vanish at the outermost edges. Their
    rule sums the interpolating quartic exactly, by the Euler-Maclaurin formula.
    """
    line = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
    left, width = np.concatenate([e[:-1] for e in edges]), np.concatenate([*map(np.diff, edges)])

    def at(line: Array, points: Array) -> Array:
        pairs = np.column_stack([line.repeat(points.shape[1]), points.ravel()])
        distinct, back = np.unique(pairs, axis=0, return_inverse=True)
        return integrand(distinct[:, 0].astype(int), distinct[:, 1])[back.reshape(points.shape)]

    def by_line(terms: Array) -> Array:
        sums = np.zeros((len(edges), terms.shape[1]))
        np.add.at(sums, line, terms)
        return sums

    values = at(line, left[:, None] + width[:, None] * _NODES)
    for halvings in range(_MOST_HALVINGS + 1):
        w = width[:, None]
        weights = w * _BOOLE + (_FIRST / (12 * w) - _THIRD / (720 * w**3) if discrete else 0)
        total = by_line(np.einsum("pj,pjm->pm", weights, values))
        error = w * np.abs(_ERROR @ values) * (w > 4 if discrete else 1)
        excess = (error / allowed(total)[line]).max(axis=1)
        room = max(most_points // 4 - len(line), 0)
        split = np.argsort(-excess, kind="stable")[: min((excess > 1).sum(), (room + 1) // 2)]
        if not len(split) or halvings == _MOST_HALVINGS:
            break
        finer = np.empty((len(split), 9, values.shape[2]))
        finer[:, ::2] = values[split]
        finer[:, 1::2] = at(line[split], left[split, None] + w[split] * (_NODES[:-1] + 1 / 8))
        width[split], values[split] = width[split] / 2, finer[:, :5]
        line, left = np.append(line, line[split]), np.append(left, left[split] + width[split])
        width, values = np.append(width, width[split]), np.concatenate([values, finer[:, 4:]])
    # Jumps fall at unrelated places in their panels, so their errors add like random ones.
    return Sums(total, np.sqrt(by_line(error**2)))


def dyadic_edges(low: float, high: float, places: Array, widths: Array, discrete: bool) -> Array:
    """Halve [low, high] until panels are about `widths` wide near `places`, and grow away."""
    if discrete:
        low = np.floor(low) - 1
        high = low + 4 * 2 ** max(np.ceil(np.log2((high + 1 - low) / 4)), 0)
    edges = np.array([low, high])
    while True:
        left, right = edges[:-1, None], edges[1:, None]
        distance = np.maximum(np.maximum(left - places, places - right), 0)
        widest = np.maximum(np.maximum(widths, distance).min(axis=1), 4 * discrete)
        if not (wide := np.diff(edges) > widest).any():
            return edges
        edges = np.union1d(edges, ((left + right) / 2)[wide])
