"""Adaptive integrals and sums of many functions at once, which may jump anywhere.

A panel has five equally spaced nodes, its ends among them. So no single jump can hide in it,
and halving it needs only four new values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from patro_sim._numerics.arrays import Array

type Integrand = Callable[[Array, Array], Array]
"""(which function each point belongs to, x) -> values by point and column."""

_NODES = np.linspace(0, 1, 5)
_BASIS = np.linalg.inv(polynomial.polyvander(_NODES, 4))  # Lagrange's polynomials, as columns
# Over a unit panel: the integral, and the rise in the first and in the third derivative.
_BOOLE, _FIRST, _THIRD = (
    np.diff(polynomial.polyval(np.array([0.0, 1.0]), series), axis=1)[:, 0]
    for series in (polynomial.polyint(_BASIS), *(polynomial.polyder(_BASIS, k) for k in (1, 3)))
)
# The fourth difference is at least as large as a jump, which costs at most a sixth of the width.
_ERROR = np.array([1, -4, 6, -4, 1]) / 6
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class Sums:
    total: Array  # (function, column)
    error: Array


def adaptive_sums(
    integrand: Integrand,
    edges: list[Array],
    allowed: Callable[[Array], Array],
    discrete: bool,
    most_points: int,
) -> Sums:
    """Integrate each function between its `edges`, or sum it over the integers if `discrete`.

    `allowed` maps the totals so far to the error that one panel may have, by function and column.
    Discrete panels are 4·2^k wide, and the integrand must vanish at the outermost edges. Their
    rule sums the interpolating quartic exactly, by the Euler-Maclaurin formula.
    """
    owner = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
    left = np.concatenate([each[:-1] for each in edges])
    width = np.concatenate([np.diff(each) for each in edges])

    def at(owner: Array, points: Array) -> Array:
        pairs = np.column_stack([owner.repeat(points.shape[1]), points.ravel()])
        distinct, back = np.unique(pairs, axis=0, return_inverse=True)  # neighbours share an end
        return integrand(distinct[:, 0].astype(int), distinct[:, 1])[back.reshape(points.shape)]

    def by_owner(terms: Array) -> Array:
        sums = np.zeros((len(edges), terms.shape[1]))
        np.add.at(sums, owner, terms)
        return sums

    values = at(owner, left[:, None] + width[:, None] * _NODES)
    for halvings in range(_MOST_HALVINGS + 1):
        w = width[:, None]
        # Σ f = ∫ f + Δf′/12 − Δf‴/720, with half of each end's term.
        weights = w * _BOOLE + (_FIRST / (12 * w) - _THIRD / (720 * w**3) if discrete else 0)
        total = by_owner(np.einsum("pj,pjm->pm", weights, values))
        error = w * np.abs(_ERROR @ values) * (w > 4 if discrete else 1)  # at 4, the sum is exact
        excess = (error / allowed(total)[owner]).max(axis=1)
        room = max(most_points // 4 - len(owner), 0)
        # The worst go first. Half the room is kept for their halves, which may need halving too.
        split = np.argsort(-excess, kind="stable")[: min((excess > 1).sum(), (room + 1) // 2)]
        if not len(split) or halvings == _MOST_HALVINGS:
            break
        finer = np.empty((len(split), 9, values.shape[2]))
        finer[:, ::2] = values[split]
        finer[:, 1::2] = at(owner[split], left[split, None] + w[split] * (_NODES[:-1] + 1 / 8))
        # Each left half takes its panel's place, and each right half joins the end.
        width[split] /= 2
        values[split] = finer[:, :5]
        owner = np.append(owner, owner[split])
        left = np.append(left, left[split] + width[split])
        width = np.append(width, width[split])
        values = np.concatenate([values, finer[:, 4:]])
    # Jumps fall at unrelated places in their panels, so their errors add like random ones.
    return Sums(total, np.sqrt(by_owner(error**2)))


def dyadic_edges(
    low: float, high: float, places: Array, widths: Array, discrete: bool, growth: float = 1.0
) -> Array:
    """Halve [low, high] until panels are at most `widths` wide near `places`.

    Further off they may be `growth` times as wide as their distance from each place.
    """
    if discrete:
        low = np.floor(low) - 1
        high = low + 4 * 2 ** max(np.ceil(np.log2((high + 1 - low) / 4)), 0)
    edges = np.array([low, high])
    while True:
        left, right = edges[:-1, None], edges[1:, None]
        distance = np.maximum(np.maximum(left - places, places - right), 0)
        widest = np.maximum(np.maximum(widths, growth * distance).min(axis=1), 4 * discrete)
        if not (wide := np.diff(edges) > widest).any():
            return edges
        edges = np.union1d(edges, ((left + right) / 2)[wide])
