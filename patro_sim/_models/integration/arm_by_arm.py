"""Nested quadrature for outcomes with no sufficient statistic, at a tenth of the evaluations.

Given σ the arms are independent, so p(y | τ, σ) = ∫ L0(b, σ)·L1(b + τ, σ) db. Each arm's
likelihood is tabulated once, and the integral at every τ interpolates those two tables.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np

from patro_sim._models.conditioned import unbounded
from patro_sim._models.integration.density import Density
from patro_sim._models.integration.nested import Nested
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.conditional import WeightedPoints
from patro_sim._posteriors.curves import STRETCH, SinhGrid, interpolation_error, quintic


@dataclass(frozen=True)
class ArmByArm(Nested):
    """`inner` is the grid over an arm's mean, and `noise` that over σ if it is unknown."""

    noise: SinhGrid
    # From datasets to the arms' means and standard errors, by dataset and arm; and σ.
    arm_guesses: Callable[[Array], tuple[Array, Array, Array]]

    name = "quadrature arm by arm"
    limit = 3e-3  # this method's estimate runs ten times its error or more

    def _marginal(self, data: Array, effect: Array) -> tuple[Array, WeightedPoints | None]:
        centres, widths, sigma = self.arm_guesses(data)
        nodes, log_weights = self._noise_nodes(data, centres, sigma)
        tables = [
            self._table(outcomes, centres[:, [k]] + widths[:, [k]] * self.inner.z, nodes)
            for k, outcomes in enumerate(np.split(data, [self.model.n_control], axis=1))
        ]
        # Both tables hold σ's prior.
        log_weights = log_weights - self._table(data[:, :0], centres[:, :1], nodes)
        # The sum runs over the larger arm's grid, whose likelihood is the narrower.
        summed = int(self.model.n_treated > self.model.n_control)
        other, shift = 1 - summed, effect * (1 - 2 * summed)
        log_steps = np.log(widths[:, [summed]] * self.inner.step * np.cosh(self.inner.u / STRETCH))
        outer = tables[summed] + log_weights + log_steps[..., None]
        start = (centres[:, [summed]] - centres[:, [other]] + shift) / widths[:, [other]]
        offsets = (widths[:, [summed]] / widths[:, [other]]) * self.inner.z
        inner = tables[other]
        rough = interpolation_error(inner.swapaxes(1, 2).reshape(-1, inner.shape[1]))
        rough = np.minimum(rough, 1).reshape(len(data), -1, inner.shape[1])
        sums, shares = _convolve(outer, inner, rough, start, offsets, self.inner.step)
        return sums, self._learned(nodes[0, :, None], shares) if self.model.learned else None

    def _noise_nodes(self, data: Array, centres: Array, sigma: Array) -> tuple[Array, Array]:
        """σ in unbounded coordinates by coordinate, dataset and node; and log weights."""
        if not (part := self._example.unknown.get("sigma")):
            return np.zeros((0, len(data), 1)), np.zeros(1)
        means, density = np.stack([np.diff(centres)[:, 0], centres[:, 0]]), Density(self._example)

        def log_density(row: Array, points: Array) -> Array:
            fixed = np.broadcast_to(means[:, row, None], (2, *points.shape[1:]))
            return density(self._points(fixed[0], fixed[1], points), data[row])

        centre, width = unbounded(sigma, sigma / np.sqrt(data.shape[1]), part)
        fit, _ = laplace(log_density, Gaussians(centre[:, None], width[:, None, None]), 8)
        # Integrating out the two means multiplies the density by about σ², which moves it up.
        sd = np.abs(fit.root[:, 0])
        nodes = fit.centre + 2 * np.minimum(sd, 0.5) ** 2 + sd * self.noise.z
        steps = sd * self.noise.step * np.cosh(self.noise.u / STRETCH)
        return nodes[None], (np.log(steps) - part.log_mass)[:, None]

    def _points(self, effect: Array, baseline: Array, sigma: Array) -> Array:
        given: dict[str, Any] = {
            "effect": effect,
            "baseline": baseline,
            "sigma": sigma[0] if len(sigma) else 0.0,
        }
        return np.stack(np.broadcast_arrays(*(given[name] for name in self._example.unknown)))

    def _table(self, outcomes: Array, means: Array, nodes: Array) -> Array:
        """The model's log density by dataset, mean and σ, were these its only units."""
        alone = self._example.data | {"treated": np.zeros(outcomes.shape[1])}
        points = self._points(np.zeros(1), means[..., None], nodes[:, :, None])
        density = Density(replace(self._example, data=alone))
        logs = density(points.reshape(len(points), len(means), -1), outcomes)
        return np.fmax(logs, -1e30).reshape(points.shape[1:])


@numba.njit(cache=True, error_model="numpy")
def _convolve(
    outer: Array, inner: Array, rough: Array, start: Array, offsets: Array, step: float
) -> tuple[Array, Array]:
    """By dataset and effect: the log of Σ exp(outer + inner) with its error, and each σ's share.

    `inner` is read at `start + offsets` sd. The error adds up the squared alternating sums, the
    shares at the grids' ends, and the interpolation's.
    """
    count, means, sigmas = outer.shape
    result, terms, errors = np.empty((2, *start.shape)), np.empty((means, sigmas)), np.empty(means)
    shares = np.zeros((*start.shape, sigmas))
    last, middle = means - 1, sigmas // 2
    for d, j in np.ndindex(count, start.shape[1]):
        for i in range(means):
            place = STRETCH * np.arcsinh((start[d, j] + offsets[d, i]) / STRETCH) / step + last / 2
            if 0 < place < last:
                first = min(max(int(place) - 2, 0), last - 5)
                weights, errors[i] = quintic(place - first), rough[d, middle, int(place + 0.5)]
                terms[i] = outer[d, i]
                for m in range(6):
                    for k in range(sigmas):
                        terms[i, k] += weights[m] * inner[d, first + m, k]
            else:
                end, before = (0, 1) if place <= 0 else (last, last - 1)
                errors[i] = 1.0
                for k in range(sigmas):
                    slope = min(inner[d, end, k] - inner[d, before, k], 0.0)
                    terms[i, k] = outer[d, i, k] + inner[d, end, k] + slope * abs(place - end)
        top = terms.max()
        total = by_mean = by_sigma = unsure = 0.0
        for i, k in np.ndindex(means, sigmas):
            if terms[i, k] > top - 18:
                term = float(np.exp(terms[i, k] - top))
                at_an_end = i in (0, last) or (sigmas > 1 and k in (0, sigmas - 1))
                total, unsure = (
                    total + term,
                    unsure + term * (1.0 if at_an_end else float(errors[i])),
                )
                shares[d, j, k] += term
                by_mean += term * (1 - 2 * (i % 2))
                by_sigma += term * (1 - 2 * (k % 2)) * (sigmas > 1)
        result[0, d, j] = top + np.log(total)
        result[1, d, j] = (by_mean**2 + by_sigma**2) / total**2 + unsure / total
        shares[d, j] /= total
    return result, shares
