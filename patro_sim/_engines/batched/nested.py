"""Posteriors by nested quadrature, for a model with one or two parameters besides the effect.

The others are integrated out at each node of a grid over the effect. That gives the effect's
marginal likelihood, which is interpolated and then combined with any prior, point masses
included. See "Nested quadrature" in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.batched.density import Density
from patro_sim._engines.batched.laplace import Gaussians, laplace
from patro_sim._engines.exact.quadrature import assemble
from patro_sim._engines.posteriors.conditional import COARSE, PRECISE, Likelihood, condition
from patro_sim._experiments.conditioned import BuiltInModel, unbounded, with_prior
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._numerics.arrays import Array

STRETCH = 4.0  # nodes are evenly spaced out to about this many sd, and geometrically past it
_MOST_POINTS = 2_000_000  # at once


@dataclass(frozen=True)
class Grid:
    """Equal steps in u, at z = c·sinh(u/c) sd. The trapezoid rule converges geometrically."""

    half_count: int
    step: float

    @property
    def u(self) -> Array:
        return self.step * np.arange(-self.half_count, self.half_count + 1)

    @property
    def z(self) -> Array:
        return STRETCH * np.sinh(self.u / STRETCH)


@dataclass(frozen=True)
class Nested:
    experiment: TwoArms
    integrand: Integrand
    outer: Grid
    inner: Grid

    diagnostic = "estimated relative error of the quadrature"
    limit = 1e-3

    @property
    def name(self) -> str:
        return f"nested quadrature on {len(self.outer.u)} effects"

    @cached_property
    def _example(self) -> BuiltInModel:
        rng, experiment = np.random.default_rng(0), self.experiment
        return experiment.conditioned(
            None, experiment.draw_data(rng, experiment.draw_truth(rng, 1))
        )

    @cached_property
    def _prior_reach(self) -> tuple[float, float]:
        """The middle and the sd of a normal that covers the prior."""
        low, high = self.experiment.prior.span(1e-7)
        return (low + high) / 2, max((high - low) / 7, 1e-3 * self.experiment.se)

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        estimate, se = self.experiment.guess(data)["effect"]
        middle, reach = self._prior_reach
        shrink = reach**2 / (reach**2 + se**2)
        centre, width = middle + shrink * (estimate - middle), se * np.sqrt(shrink)
        effect = centre[:, None] + width[:, None] * self.outer.z
        per_dataset = effect.shape[1] * len(self.inner.u) ** (len(self._example.unknown) - 1)
        blocks = np.array_split(
            np.arange(len(data)), min(1 + len(data) * per_dataset // _MOST_POINTS, len(data))
        )
        logs, errors = np.concatenate([self._marginal(data[k], effect[k]) for k in blocks], axis=1)

        # What is interpolated is the log likelihood less its normal approximation.
        logs = np.fmax(logs, np.fmax(logs.max(axis=1, keepdims=True), -1e30) - 700)
        normal = -0.5 * shrink[:, None] * self.outer.z**2
        errors += interpolation_error(logs - normal)
        table = logs, logs - normal, centre, width, shrink, self.outer.step

        def log_likelihood(line: Array, points: Array) -> Array:
            return _interpolate(*table, line, points)

        likelihood = Likelihood(log_likelihood, centre, width, normal_tails=False)
        cut = np.full(len(data), self.integrand.cut(np.array(np.nan)))
        plan = PRECISE if self.integrand.resolution > 8 else COARSE
        lines = condition(self.experiment.prior, likelihood, cut, self.integrand, plan)
        everyone, sigma = np.arange(len(data)), np.array(np.nan)
        posterior = assemble(lines, everyone, sigma, np.ones(len(data)), lines.log_evidence)

        # Past the grid the likelihood is carried on at its last slope, which is sure only if flat.
        outside = np.minimum(np.abs(np.diff(logs)[:, [0, -1]]), 1)
        errors = np.minimum(np.column_stack([outside[:, 0], errors, outside[:, 1]]), 1)
        nodes = posterior.nodes
        scores = (nodes.effect - nodes.spread(centre)) / nodes.spread(width)
        nearest = np.searchsorted((self.outer.z[1:] + self.outer.z[:-1]) / 2, scores) + 1
        nearest += np.sign(scores).astype(int) * (np.abs(scores) > self.outer.z[-1])
        error = posterior.error + nodes.expect(errors[nodes.owner[:, None], nearest])
        error[~(logs.max(axis=1) > -1e30)] = np.inf
        return replace(posterior, error=error), error, error <= self.limit

    def log_likelihood(self, data: Array, effect: Array) -> Array:
        """Of a row of effects for each dataset, with the other parameters integrated out."""
        return np.fmax(self._marginal(data, effect)[0], -1e30)

    def _marginal(self, data: Array, effect: Array) -> Array:
        """The log likelihood with the other parameters integrated out, and its error, stacked."""
        density, others = Density(self._example), list(self._example.unknown.items())[1:]
        if not others:
            return np.stack([density(effect[None], data), np.zeros(effect.shape)])
        owner = np.arange(len(data)).repeat(effect.shape[1])

        def log_density(node: Array, points: Array) -> Array:
            effects = np.broadcast_to(effect.ravel()[node, None], points.shape[1:])
            points = np.concatenate([effects[None], points])
            if len(node) < effect.size:
                return density(points, data[owner[node]])
            return density(points.reshape(len(points), len(data), -1), data).reshape(len(node), -1)

        guesses, size = self.experiment.guess(data, effect), len(others)
        starts = [unbounded(*with_prior(*guesses[name], part), part) for name, part in others]
        centre, width = (
            np.stack([np.broadcast_to(start[k], effect.shape).ravel() for start in starts], axis=1)
            for k in (0, 1)
        )
        start = Gaussians(centre, width[:, None] * np.eye(size))
        fit, _ = laplace(log_density, start, most_steps=3 if self.inner.step > 0.7 else 12)

        index = np.indices([len(self.inner.u)] * size).reshape(size, -1)
        scores = self.inner.z[index]
        index = index[:, (scores**2).sum(axis=0) <= 1.1 * self.inner.z[-1] ** 2]  # no corners
        scores, u = self.inner.z[index], self.inner.u[index]
        logs = log_density(np.arange(effect.size), fit.at(scores))
        top = np.fmax(logs.max(axis=1), -1e30)
        terms = np.exp(logs - top[:, None]) * (self.inner.step * np.cosh(u / STRETCH)).prod(axis=0)
        rim = (scores**2).sum(axis=0) > 1.05 * self.inner.z[-2] ** 2
        total, at_rim, *uneven = (
            terms @ np.vstack([1 + 0 * rim, rim, (-1.0) ** index]).T + 1e-300
        ).T
        # The alternating sum is the error at twice the step, and halving the step squares that.
        error = np.square(uneven / total).sum(axis=0) + at_rim / total
        log_total = top + np.log(total) + np.linalg.slogdet(fit.root)[1]
        log_total -= sum(part.log_mass for _, part in others if part)
        return np.stack([log_total, error]).reshape(2, *effect.shape)


def interpolation_error(values: Array) -> Array:
    """A quintic's error midway between nodes is about 1/200 of the sixth difference."""
    return np.pad(np.abs(np.diff(values, 6)) / 200, ((0, 0), (3, 3)), "edge")


@numba.njit(cache=True, error_model="numpy", inline="always")
def quintic(t: float) -> tuple[float, ...]:
    """Lagrange's weights at t, for nodes at 0 to 5."""
    low, middle, high = t * (t - 1), (t - 2) * (t - 3), (t - 4) * (t - 5)
    return (
        middle * high * (t - 1) * (-1 / 120),
        middle * high * t * (1 / 24),
        low * high * (t - 3) * (-1 / 12),
        low * high * (t - 2) * (1 / 12),
        low * middle * (t - 5) * (-1 / 24),
        low * middle * (t - 4) * (1 / 120),
    )


@numba.njit(cache=True, error_model="numpy")
def _interpolate(
    logs: Array,
    residual: Array,
    centre: Array,
    width: Array,
    shrink: Array,
    step: float,
    line: Array,
    points: Array,
) -> Array:
    """By the quintic through the six nearest nodes."""
    result, last = np.empty(points.shape), logs.shape[1] - 1
    for p, j in np.ndindex(points.shape):
        i = line[p]
        z = (points[p, j] - centre[i]) / width[i]
        place = STRETCH * np.arcsinh(z / STRETCH) / step + last / 2
        if not 0 < place < last:
            end, before = (0, 1) if place <= 0 else (last, last - 1)
            result[p, j] = logs[i, end] + min(logs[i, end] - logs[i, before], 0) * abs(place - end)
            continue
        k = min(max(int(place) - 2, 0), last - 5)
        value = 0.0
        for m, weight in enumerate(quintic(place - k)):
            value += weight * residual[i, k + m]
        # Beside a cliff the quintic swings wildly.
        ceiling = max(logs[i, int(place)], logs[i, int(place) + 1]) + 1
        result[p, j] = min(value - 0.5 * shrink[i] * z * z, ceiling)
    return result
