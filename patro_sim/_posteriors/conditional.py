"""The quantities that a payoff learns, given the effect and the data.

An integrator has weighted points of the other parameters at each effect of its grid. On an
unbounded scale x, the quantities there are reduced to

    x | τ = mean(τ) + root(τ)·z

where z takes a few values whose weights are the same at every effect. So each value is one more
curve of the likelihood, and no prior of the effect enters. See docs/learning.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from patro_sim._numerics.arrays import TINY, Array, Quantities
from patro_sim._numerics.product_rules import product_rule

_PLAIN, _LOG, _LOGIT = range(3)
_NO_SHARE = 1e-13
_JITTER = 1e-12  # of a variance, since two quantities may be one variable
_ROUNDING = 1e-12  # of a mean, which is added to an sd that may be nil
_STRETCHES = 0.95, 1.05  # of the nodes, toward a quantity's own sd, which a far tail may decide
_THIRD_ORDER = 1 / 6  # a skewness enters an expectation with this factor


@dataclass(frozen=True)
class WeightedPoints:
    """Each array is by dataset, effect and point."""

    quantities: Quantities
    shares: Array  # summing to 1 at each effect

    @classmethod
    def empty(cls, names: list[str], shape: tuple[int, ...]) -> "WeightedPoints":
        return cls({name: np.zeros(shape) for name in names}, np.zeros(shape))

    def enter(self, place: Any, quantities: Quantities, shares: Array) -> None:
        self.shares[place] = shares
        for name, values in quantities.items():
            self.quantities[name][place] = values


def joined(blocks: Sequence[WeightedPoints | None]) -> WeightedPoints | None:
    """Those of several batches of datasets, which are filled up to one width with no weight."""
    batches = [block for block in blocks if block]
    if len(batches) < 2:
        return batches[0] if batches else None
    sizes, effects, widths = zip(*(block.shares.shape for block in batches), strict=True)
    whole = WeightedPoints.empty(list(batches[0].quantities), (sum(sizes), effects[0], max(widths)))
    for block, stop, size, width in zip(batches, np.cumsum(sizes), sizes, widths, strict=True):
        whole.enter(np.s_[stop - size : stop, :, :width], block.quantities, block.shares)
    return whole


@dataclass(frozen=True)
class Conditional:
    names: tuple[str, ...]
    table: Array  # x by dataset, quantity, node and effect
    links: Array  # by dataset and quantity: which scale x is on
    weight: Array  # by dataset and node
    error: Array  # by dataset and effect: from taking z to have one shape at all effects

    @classmethod
    @np.errstate(all="ignore")  # where an integrator has gone astray, its own error says so
    def of(cls, points: WeightedPoints, mass: Array, nodes: int) -> "Conditional":
        """`mass` is roughly the posterior's, by dataset and effect."""
        values, shares = _usable(np.array([*points.quantities.values()]), points.shares)
        least, most = values.min(axis=(2, 3)), values.max(axis=(2, 3))
        links = np.select([least <= 0, most < 1], [_PLAIN, _LOGIT], _LOG)
        mean, root, scores = _standardised(_linked(values, links[..., None, None]), shares)
        pooled = (shares * mass[..., None]).reshape(len(mass), -1)
        places, weight, miss = product_rule(scores.reshape(*scores.shape[:2], -1), pooled, nodes)
        offsets = np.einsum("ijab,bik->aijk", root, places)
        on_scale = links[..., None, None]
        if len(values) == 1:  # several may be functions of each other, which this would break
            rough = unlinked(mean[..., None] + offsets, on_scale)
            stretch = np.nan_to_num(_sd(values, shares) / _sd(rough, weight[:, None]), nan=1.0)
            offsets *= np.clip(stretch, *_STRETCHES)[..., None]
        table = mean[..., None] + offsets

        # One step of Newton's method gives each quantity its own mean, which rules plug in.
        found = unlinked(table, on_scale)
        slope = np.choose(on_scale, [1.0, found, found * (1 - found)])
        short = np.vecdot(shares, values) - np.vecdot(weight[:, None], found)
        table += np.nan_to_num(short / np.vecdot(weight[:, None], slope))[..., None]

        skew = np.vecdot(shares, scores * scores * scores)
        change = _THIRD_ORDER * (skew - np.vecdot(mass, skew)[..., None])
        error = np.fmin((change**2).sum(axis=0) + _THIRD_ORDER * miss[:, None], 1)
        return cls(tuple(points.quantities), table.transpose(1, 0, 3, 2), links.T, weight, error)

    def improved(self, rows: Array, better: "Conditional") -> "Conditional":
        """With those datasets taken from another."""
        arrays = {name: value.copy() for name, value in vars(self).items() if name != "names"}
        for name, values in arrays.items():
            values[rows] = getattr(better, name)
        return Conditional(self.names, **arrays)


def _sd(values: Array, shares: Array) -> Array:
    return np.sqrt(np.vecdot(shares, (values - np.vecdot(shares, values)[..., None]) ** 2))


def _usable(values: Array, shares: Array) -> tuple[Array, Array]:
    """A point of no weight, or of no finite value, moves to the heaviest of its effect."""
    shares = np.where(np.isfinite(values).all(axis=0) & (shares > _NO_SHARE), shares, 0)
    heaviest = np.take_along_axis(values, shares.argmax(axis=2)[None, ..., None], axis=3)
    values = np.where(shares > 0, values, np.nan_to_num(heaviest, nan=0.5, posinf=0.5, neginf=0.5))
    shares += TINY
    return values, shares / shares.sum(axis=2, keepdims=True)


def _standardised(values: Array, shares: Array) -> tuple[Array, Array, Array]:
    """At each effect: the mean, a root of the covariance, and the points as z-scores."""
    mean = np.vecdot(shares, values)
    centred = np.moveaxis(values - mean[..., None], 0, 2)
    covariance = (centred * shares[:, :, None]) @ centred.mT
    variance = np.diagonal(covariance, axis1=2, axis2=3)
    jitter = _JITTER * variance + (_ROUNDING * np.moveaxis(mean, 0, 2)) ** 2 + TINY
    root = np.linalg.cholesky(covariance + jitter[..., None] * np.eye(len(values)))
    return mean, root, np.moveaxis(np.linalg.inv(root) @ centred, 2, 0)


def _linked(values: Array, links: Array) -> Array:
    if (links == links.flat[0]).all():  # as is usual, and three times as quick
        return (np.array, np.log, logit)[links.flat[0]](values)
    return np.choose(links, [values, np.log(values), logit(values)])


def unlinked(values: Array, links: Array) -> Array:
    """From the unbounded scale to the quantities' own."""
    with np.errstate(over="ignore"):
        if (links == links.flat[0]).all():
            return (np.array, np.exp, expit)[links.flat[0]](values)
        return np.choose(links, [values, np.exp(values), expit(values)])
