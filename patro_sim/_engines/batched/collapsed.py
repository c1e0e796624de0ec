"""A hierarchical model's density with each unit's latent values integrated out.

    p(y, θ) = p(θ) · Π_u ∫ p(y_u, z_u | θ) dz_u

Each integral is by adaptive Gauss–Hermite quadrature (Liu and Pierce, 1994): Newton's method
finds a normal approximation to the integrand, on which the nodes are placed. If the log density is
quadratic in z_u, the first Newton step gives the integral exactly. See docs/latent.md.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import log, pi

import numba
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from patro_sim._engines.batched.unit_terms import UnitTerms
from patro_sim._numerics.arrays import Array

_BLOCK = 2**17  # numbers evaluated together at each node, so that they stay in the cache
_MOST_STEPS = 40  # from far above a Poisson mode, a step gains only about 1 in the log rate
_MOST_STRAGGLERS = 0.4  # of a block's points; fewer are taken out to be stepped alone
# A step is the last if it is no longer than this many sd, and changes no curvature by more than
# this factor. Where it is exact, these bounds only keep rounding small.
_LAST_STEP = 1.0, 2.0
_LAST_EXACT_STEP = 100.0, 1e3
_RELAXATION = 1.15  # of those bounds at each further step, which ends a cycle between two fits
_LEAST_CURVATURE = 1e-4  # so a fit grows at most a hundredfold in a step
_SETBACK = 1.0  # a fall in the log density that undoes most of a step
_WALL = -1e3  # stands for a change in the log density that is not finite
_NEGLIGIBLE_NODE = 1e-9  # of a product rule's weight


@dataclass(frozen=True)
class _Fits:
    """A normal approximation for each point and unit: z = centre + root @ z-score."""

    centre: Array  # by point, slot and unit
    root: Array  # by point, two slots and unit; upper triangular

    def __getitem__(self, index: Array) -> "_Fits":
        return _Fits(self.centre[index], self.root[index])


@dataclass(frozen=True)
class Collapsed:
    """Called as a `Density` of the shared parameters is."""

    terms: UnitTerms
    prior_centre: Array  # of the latent values, by slot and unit
    prior_sd: Array
    nodes: int  # along each latent value; 0 where the log density is quadratic in them
    adds_prior: bool = False  # whether the terms lack the latent values' prior, taken as normal

    @property
    def cost(self) -> int:
        """The fewest evaluations of the whole model for one point."""
        slots = len(self.prior_sd)
        return len(_stencil(slots)) + (len(_hermite(self.nodes, slots)[1]) if self.nodes else 0)

    def __call__(self, points: Array, data: Array) -> Array:
        """The joint log density, the shared parameters' log prior, and the effect, stacked."""
        points = np.ascontiguousarray(points)
        results = self.terms.shared_terms(points, data)
        at_once = max(_BLOCK // (data[0].size + self.prior_sd.size), 1)
        for start in range(0, len(data), at_once):
            rows = slice(start, start + at_once)
            results[0, rows] += self._log_integrals(points[:, rows], data[rows], at_once)
        results[:2][~np.isfinite(results[:2])] = -np.inf
        return results

    def modes(self, points: Array, data: Array) -> _Fits:
        """Laplace's fit of each unit, at one point for each dataset."""
        fits = self._priors(len(data))
        self._search(fits, points, data)
        return fits

    def _priors(self, count: int) -> _Fits:
        root = np.eye(len(self.prior_sd))[..., None] * self.prior_sd
        return _Fits(self.prior_centre[None], root[None])[np.zeros(count, dtype=int)]

    def _log_integrals(self, points: Array, data: Array, at_once: int) -> Array:
        """The search at every point starts from the fit at its dataset's median point."""
        _, count, draws = points.shape
        anchors = self._priors(count)
        if draws > 1:
            self._search(anchors, np.median(points, axis=2, keepdims=True), data)
        result = np.empty((count, draws))
        down = max(at_once // draws, 1)
        for i, j in product(range(0, count, down), range(0, draws, at_once)):
            rows, columns = slice(i, i + down), slice(j, j + at_once)
            block = np.ascontiguousarray(points[:, rows, columns])
            fits = anchors[np.arange(count)[rows].repeat(block.shape[2])]
            logs = self._search(fits, block, data[rows])
            if self.nodes:
                logs = self._by_hermite(fits, block, data[rows])
            result[rows, columns] = logs.reshape(block.shape[1:])
        return result

    def _at(self, z_scores: Array, fits: _Fits, points: Array, data: Array) -> Array:
        """Each unit's log density at the given z-scores of its fit, by z-score, point and unit."""
        latents = fits.centre + np.einsum("piju,sj->spiu", fits.root, z_scores)
        shape = len(z_scores), *points.shape[1:], *self.prior_sd.shape
        values = self.terms(points, latents.reshape(shape), data)
        if self.adds_prior:
            values -= (((latents - self.prior_centre) / self.prior_sd) ** 2).sum(axis=2) / 2
        return values

    def _search(self, fits: _Fits, points: Array, data: Array) -> Array:
        """Move `fits` to the modes. Returns each point's log integral by Laplace's method."""
        slots, units = self.prior_sd.shape
        stencil = _stencil(slots)
        bounds = _LAST_STEP if self.nodes else _LAST_EXACT_STEP
        before = np.empty_like(fits.centre)
        height = np.full((len(before), units), -np.inf)
        logs = np.empty(len(before))
        everyone = active = np.arange(len(before))
        for step in range(_MOST_STEPS):
            if len(active) > _MOST_STRAGGLERS * len(everyone):
                active = everyone
                values = self._at(stencil, fits, points, data)
            else:
                alone = np.ascontiguousarray(points.reshape(len(points), len(before), 1)[:, active])
                values = self._at(stencil, fits[active], alone, data[active // points.shape[2]])
            state = fits.centre, fits.root, before, height, logs
            relaxed = np.multiply(bounds, _RELAXATION ** max(step - 1, 0))
            active = active[~_newton_step(values, active, *state, *relaxed, (0,) * slots)]
            if not len(active):
                break
        return logs + slots * units * log(2 * pi) / 2

    def _by_hermite(self, fits: _Fits, points: Array, data: Array) -> Array:
        """log ∫ f(z) dz ≈ log det(root) + log Σ w_k·exp(|x_k|²/2)·f(centre + root @ x_k)."""
        z_scores, weights = _hermite(self.nodes, len(self.prior_sd))
        values = self._at(z_scores, fits, points, data)
        with np.errstate(all="ignore"):
            top = np.fmax.reduce(values, axis=0)
            values -= top
            np.exp(np.fmax(values, -700, out=values), out=values)
            volume = np.diagonal(fits.root, axis1=1, axis2=2).prod(axis=-1)
            return (top + np.log(np.tensordot(weights, values, 1) * volume)).sum(axis=1)


@cache
def _stencil(slots: int) -> Array:
    """The z-scores that determine a quadratic: 0, then +1 and −1 on each axis, then pairs of +1."""
    axes = np.eye(slots)
    pairs = [axes[i] + axes[j] for i in range(slots) for j in range(i)]
    return np.array([np.zeros(slots), *axes, *-axes, *pairs])


@cache
def _hermite(nodes: int, slots: int) -> tuple[Array, Array]:
    """A product rule's z-scores, and its weights for ∫ f(x) dx."""
    x, w = hermegauss(nodes)
    index = np.indices([nodes] * slots).reshape(slots, -1).T
    weights = w[index].prod(axis=1)
    kept = (weights > _NEGLIGIBLE_NODE * weights.sum()) | (slots == 1)
    z_scores = np.ascontiguousarray(x[index[kept]])
    return z_scores, weights[kept] * np.exp((z_scores**2).sum(axis=1) / 2)


@numba.njit(cache=True, error_model="numpy")
def _newton_step(
    values: Array,
    active: Array,
    centre: Array,
    root: Array,
    before: Array,
    height: Array,
    logs: Array,
    longest: float,
    most_factor: float,
    each_slot: tuple[int, ...],  # its length is known to the compiler, which unrolls the loops
) -> Array:
    """Update the fits of the `active` points in place, and say which of them have settled.

    `values` on the stencil give the slope g and the curvature H = L·Lᵀ, in z-scores. With w = L⁻¹g,
    the new root is root·L⁻ᵀ, the step is that times w, and the peak lies |w|²/2 higher. `before`
    and `height` keep the last centre that was no setback, and its log density.
    """
    slots = len(each_slot)
    settled = np.ones(len(active), dtype=np.bool_)
    lower, w = np.empty((slots, slots)), np.empty(slots)
    rise, inverse_pivot = np.empty(len(values)), np.empty(slots)
    for a in range(len(active)):
        p = active[a]
        total, volume = 0.0, 1.0
        for u in range(values.shape[2]):
            here = values[0, a, u]
            if not (here >= height[p, u] - _SETBACK and np.isfinite(here)):
                total += height[p, u]
                if height[p, u] > -np.inf:
                    settled[a] = False
                    for i in range(slots):
                        centre[p, i, u] = before[p, i, u] + (centre[p, i, u] - before[p, i, u]) / 4
                continue
            height[p, u] = here
            for s in range(1, 1 + slots * (slots + 3) // 2):
                rise[s] = values[s, a, u] - here if np.isfinite(values[s, a, u]) else _WALL

            squared_step = 0.0
            for i in range(slots):
                pivot = -(rise[1 + i] + rise[1 + slots + i])
                slope = (rise[1 + i] - rise[1 + slots + i]) / 2
                for j in range(i):
                    entry = rise[1 + i] + rise[1 + j] - rise[1 + 2 * slots + i * (i - 1) // 2 + j]
                    for m in range(j):
                        entry -= lower[i, m] * lower[j, m]
                    lower[i, j] = entry * inverse_pivot[j]
                    pivot -= lower[i, j] ** 2
                    slope -= lower[i, j] * w[j]
                if not 1 < pivot * most_factor < most_factor**2:
                    settled[a] = False
                    pivot = max(abs(pivot), _LEAST_CURVATURE)
                inverse_pivot[i] = 1 / np.sqrt(pivot)
                w[i] = slope * inverse_pivot[i]
                squared_step += w[i] ** 2
            if not squared_step < longest**2:
                settled[a] = False

            for i in range(slots):
                before[p, i, u] = centre[p, i, u]
                for j in range(i, slots):
                    entry = root[p, i, j, u]
                    for m in range(i, j):
                        entry -= root[p, i, m, u] * lower[j, m]
                    root[p, i, j, u] = entry * inverse_pivot[j]
                    centre[p, i, u] += root[p, i, j, u] * w[j]
                volume *= root[p, i, i, u]
            total += here + min(squared_step, longest**2) / 2
            if not 1e-100 < volume < 1e100:  # one logarithm serves many units
                total += np.log(volume)
                volume = 1.0
        logs[p] = total + np.log(volume)
    return settled
