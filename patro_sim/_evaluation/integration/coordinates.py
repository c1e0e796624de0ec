"""Coordinates for the space of datasets, and a first tiling of it.

x is the inverse hyperbolic sine of d's distance from break-even, in standard errors: linear
where decisions change, logarithmic in the tails. y is log(s²/σ²), under heterogeneity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from patro_sim._evaluation.existence import largest_effect
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array

_FARTHEST = 1e9  # standard errors; beyond this, rounding blurs the posterior
_Y_LIMIT = 36.0
WIDEST_STEP = 2.5


@dataclass(frozen=True)
class Coordinates:
    experiment: Normal
    centre: Array  # τ* as a quadratic in σ1, which is exact for the built-in payoffs
    limits: Array  # (axis, side): how far a tiling may be extended

    @classmethod
    def of(cls, study: Study) -> "Coordinates":
        world, ratios = study.world, np.array([1.0, 1.4, 2.0])
        centre = np.polyfit(ratios - 1, study.problem.break_even(world.sigma * ratios), 2)
        ends = [side * largest_effect(study, side) - centre[-1] for side in (-1, 1)]
        x_limits = np.arcsinh(np.clip(np.divide(ends, world.se), -_FARTHEST, _FARTHEST))
        return cls(world, centre, np.array([x_limits, [-_Y_LIMIT, _Y_LIMIT]]))

    @property
    def _variance_range(self) -> tuple[float, float]:
        """Where σ1² can lie. The frame follows s² only this far, since the posterior does."""
        prior = self.experiment.variance
        return self.experiment.sigma**2, prior.offset + prior.component.upper if prior else np.inf

    def _frame(self, sample_variance: Array | None) -> tuple[Array | float, Array | float]:
        experiment = self.experiment
        if sample_variance is None:
            return self.centre[-1], experiment.se
        variance = np.clip(sample_variance, *self._variance_range)
        excess = np.sqrt(variance) / experiment.sigma - 1
        return np.polyval(self.centre, excess), experiment.se_at(variance)

    def _sample_variance(self, y: Array) -> Array | None:
        return self.experiment.sigma**2 * np.exp(y) if self.experiment.variance else None

    def summaries(self, x: Array, y: Array) -> Summaries:
        variance = self._sample_variance(y)
        centre, width = self._frame(variance)
        return Summaries(centre + width * np.sinh(x), variance)

    def log_jacobian(self, x: Array, y: Array) -> Array:
        variance = self._sample_variance(y)
        return np.log(self._frame(variance)[1] * np.cosh(x) * (1 if variance is None else variance))

    def locate(self, data: Summaries) -> tuple[Array, Array]:
        centre, width = self._frame(data.sample_variance)
        x = np.arcsinh((data.difference - centre) / width)
        if data.sample_variance is None:
            return x, np.full(len(x), 0.5)
        with np.errstate(divide="ignore"):
            return x, np.log(data.sample_variance / self.experiment.sigma**2)

    @property
    def usual_sample_variance(self) -> Array | None:
        variance = self.experiment.variance
        return np.array([variance.offset + variance.component.centre]) if variance else None

    def x_edges(self) -> Array:
        """Edges around the break-even effect and around each feature of the prior."""
        prior, known = self.experiment.prior, self.experiment.variance is None
        centre, se = (float(np.ravel(v)[0]) for v in self._frame(self.usual_sample_variance))
        features = [(centre, se), *((place, se) for _, place in prior.atoms)]
        for _, part in prior.components:
            features.append((part.centre, float(np.hypot(part.spread, se))))
            corners = [part.lower, part.upper, *part.distribution.kinks()[:20]]
            near = [c for c in corners if abs(c - part.centre) < 10 * part.spread]
            features += [(corner, se) for corner in near if known and se < part.spread / 3]
        places, widths = np.array(features).T[..., None]
        marks = np.arcsinh((places + widths * np.array([-7, -2.5, 0, 2.5, 7]) - centre) / se)
        gaps = np.minimum(np.gradient(marks, axis=1), 1.2)

        span = np.add(prior.span(1e-10 if known else 1e-6), [-7 * se, 7 * se])
        ends = np.arcsinh((span - centre) / se)
        ends = np.array([min(ends[0], marks.min()), max(ends[1], marks.max())])
        if known:  # cheap in one dimension, and shows a tail that only diverges far out
            noise = self.experiment.noise_tail
            heavy = [min(prior.tail(side), noise).rate < np.inf for side in (-1, 1)]
            ends = np.where(heavy, self.limits[0], ends)
        low, high = np.clip(ends, *self.limits[0])
        edges = _thinned(low, high, marks.ravel(), 0.7 * gaps.ravel())
        pieces = np.ceil(np.diff(edges) / WIDEST_STEP).astype(int)
        filled = map(np.linspace, edges[:-1], edges[1:], pieces + 1)
        return np.unique(np.concatenate(list(filled)))

    def y_edges(self) -> Array:
        experiment, prior = self.experiment, self.experiment.variance
        if prior is None:
            return np.array([0.0, 1.0])
        shape = (experiment.n_treated - 1) / 2
        levels = np.array([1e-7, 0.03, 0.5, 0.97, 1 - 1e-7])
        free = prior.component.quantile(levels)
        if prior.bounded and prior.component.upper < 1e4 * free[2]:
            free[-1] = prior.component.upper  # a payoff may put its weight right at the bound
        true = np.log((prior.offset + free) / experiment.sigma**2)
        noise = np.log(gammaincinv(shape, levels) / shape)
        reach = np.hypot(true - true[2], noise - noise[2]) * np.array([-1.1, -1.3, 0, 1, 1.1])
        edges = np.clip(true[2] + noise[2] + reach[[0, 1, 3, 4]], -_Y_LIMIT, _Y_LIMIT)
        corners = np.log(np.divide(self._variance_range, experiment.sigma**2))  # of the frame
        corners = corners[(edges[0] < corners) & (corners < edges[-1])]
        apart = (np.abs(edges[:, None] - corners) > 0.2 * (edges[2] - edges[1])).all(axis=1)
        return np.union1d(edges[apart | [True, False, False, True]], corners)


def _thinned(low: float, high: float, marks: Array, gaps: Array) -> Array:
    """The marks between two ends, without those that lie within their own gap of another."""
    edges = [low, high]
    for k in np.argsort(gaps, kind="stable"):
        if low < marks[k] < high and np.abs(np.subtract(edges, marks[k])).min() > gaps[k]:
            edges.append(marks[k])
    return np.sort(edges)
