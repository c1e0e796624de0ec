"""Coordinates for the space of datasets, and a first tiling of it.

x = asinh((d − τ*)/se) is linear where decisions change, and logarithmic in the tails. Under
heterogeneity there is also y = log(s²/σ²), and τ* and se are taken at that s².

A spike of the prior stays at its place c while τ* moves with s². In a large experiment its
datasets would lie on a thin, curved ridge. So then x gives both places their due:

    x = [asinh((d − τ*)/se) + asinh((d − c)/se)] / 2
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from patro_sim._evaluation.existence import largest_effect
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component

WIDEST_STEP = 2.5  # of a tile, in x
_FARTHEST = 1e9  # standard errors; beyond this, rounding blurs the posterior
_Y_LIMIT = 36.0  # a ratio of variances of 1 in 10¹⁶, past which one is lost in the other

# The first tiling, in x:
_MARKS = np.array([-7, -2.5, 0, 2.5, 7])  # edges round a feature, in units of its width
_WIDEST_GAP = 1.2  # a mark further than 0.7 of this from all others is always kept
_MOST_KINKS = 20  # of a piecewise linear density; refinement finds the rest
# And in y: levels of the variance's prior and of the noise in s², and how much to widen each.
_Y_LEVELS = np.array([1e-7, 0.03, 0.5, 0.97, 1 - 1e-7])
_Y_STRETCH = np.array([-1.1, -1.3, 0, 1, 1.1])


@dataclass(frozen=True)
class Coordinates:
    experiment: Normal
    centre: Array  # τ* as a quadratic in σ1/σ − 1, which is exact for the built-in payoffs
    limits: Array  # (axis, side): how far a tiling may be extended
    spike: float | None = None  # c

    @classmethod
    def of(cls, study: Study) -> "Coordinates":
        world = study.world
        ratios = np.array([1.0, 1.4, 2.0])
        centre = np.polyfit(ratios - 1, study.problem.break_even(world.sigma * ratios), 2)
        ends = [side * largest_effect(study, side) - centre[-1] for side in (-1, 1)]
        x_limits = np.arcsinh(np.clip(np.divide(ends, world.se), -_FARTHEST, _FARTHEST))
        plain = cls(world, centre, np.array([x_limits, [-_Y_LIMIT, _Y_LIMIT]]))
        return cls(world, centre, plain.limits, plain._heaviest_spike())

    def _heaviest_spike(self) -> float | None:
        """Among parts of the prior that are narrow beside how far τ* usually moves."""
        prior, variance = self.experiment.prior, self.experiment.variance
        if variance is None:
            return None
        break_even, se = self._frame(variance.offset + variance.component.bulk[1:4])
        spikes = []
        for weight, part in zip(prior.weights, prior.parts, strict=True):
            place, spread = (part.centre, part.spread) if isinstance(part, Component) else (part, 0)
            if np.ptp(break_even) > np.hypot(3 * spread, np.median(se)):
                spikes.append((weight, place))
        return max(spikes)[1] if spikes else None

    @property
    def _variance_range(self) -> tuple[float, float]:
        """Where σ1² can lie. The frame follows s² only this far, since the posterior does."""
        prior = self.experiment.variance
        return self.experiment.sigma**2, prior.offset + prior.component.upper if prior else np.inf

    def _frame(self, sample_variance: Array | None) -> tuple[Array | float, Array | float]:
        """τ* and se."""
        experiment = self.experiment
        if sample_variance is None:
            return self.centre[-1], experiment.se
        variance = np.clip(sample_variance, *self._variance_range)
        excess = np.sqrt(variance) / experiment.sigma - 1
        return np.polyval(self.centre, excess), experiment.se_at(variance)

    def _sample_variance(self, y: Array) -> Array | None:
        return self.experiment.sigma**2 * np.exp(y) if self.experiment.variance else None

    def _x(self, difference: Array, sample_variance: Array | None) -> Array:
        break_even, se = self._frame(sample_variance)
        x = np.arcsinh((difference - break_even) / se)
        if self.spike is None:
            return x
        return (x + np.arcsinh((difference - self.spike) / se)) / 2

    def summaries(self, x: Array, y: Array) -> Summaries:
        """The datasets at these points.

        With a spike, d = m + sinh x·√(se² + (h/cosh x)²), where τ* and c are m ± h.
        """
        variance = self._sample_variance(y)
        break_even, se = self._frame(variance)
        if self.spike is None:
            return Summaries(break_even + se * np.sinh(x), variance)
        half = (break_even - self.spike) / 2
        return Summaries(self.spike + half + np.sinh(x) * np.hypot(se, half / np.cosh(x)), variance)

    def log_jacobian(self, x: Array, y: Array) -> Array:
        """log |∂(d, s²)/∂(x, y)|."""
        data = self.summaries(x, y)
        break_even, se = self._frame(data.sample_variance)
        if self.spike is None:
            in_x = se * np.cosh(x)
        else:
            from_break_even = np.hypot(se, data.difference - break_even)
            from_spike = np.hypot(se, data.difference - self.spike)
            in_x = 2 / (1 / from_break_even + 1 / from_spike)
        return np.log(in_x if data.sample_variance is None else in_x * data.sample_variance)

    def locate(self, data: Summaries) -> tuple[Array, Array]:
        """x and y of each dataset. With a known variance, y is the middle of its one tile."""
        x = self._x(data.difference, data.sample_variance)
        if data.sample_variance is None:
            return x, np.full(len(x), 0.5)
        with np.errstate(divide="ignore"):
            return x, np.log(data.sample_variance / self.experiment.sigma**2)

    @property
    def usual_sample_variance(self) -> Array | None:
        variance = self.experiment.variance
        return np.array([variance.offset + variance.component.centre]) if variance else None

    def _features(self) -> tuple[Array, Array]:
        """Places in d at which scores change, each with the width over which they do."""
        prior = self.experiment.prior
        break_even, se = (np.asarray(v).item() for v in self._frame(self.usual_sample_variance))
        features = [(break_even, se), *((place, se) for _, place in prior.atoms)]
        for _, part in prior.components:
            features.append((part.centre, float(np.hypot(part.spread, se))))
            # A corner of the density shows only through little noise.
            if self.experiment.variance is None and se < part.spread / 3:
                corners = [part.lower, part.upper, *part.distribution.kinks()[:_MOST_KINKS]]
                features += [(at, se) for at in corners if abs(at - part.centre) < 10 * part.spread]
        places, widths = np.array(features).T
        return places, widths

    def x_edges(self) -> Array:
        """Edges around the break-even effect and around each feature of the prior."""
        prior, usual = self.experiment.prior, self.usual_sample_variance
        places, widths = self._features()
        marks = self._x(places[:, None] + widths[:, None] * _MARKS, usual)
        gaps = 0.7 * np.minimum(np.gradient(marks, axis=1), _WIDEST_GAP)

        # Tiles are cheap in one dimension, so there they reach further from the start.
        span = prior.span(1e-10 if usual is None else 1e-6)
        ends = self._x(span + widths[0] * _MARKS[[0, -1]], usual)
        ends = np.array([min(ends[0], marks.min()), max(ends[1], marks.max())])
        if usual is None:  # which shows a tail that only diverges far out
            noise = self.experiment.noise_tail
            heavy = [min(prior.tail(side), noise).rate < np.inf for side in (-1, 1)]
            ends = np.where(heavy, self.limits[0], ends)
        low, high = np.clip(ends, *self.limits[0])
        edges = _spaced(low, high, marks.ravel(), gaps.ravel())
        pieces = np.ceil(np.diff(edges) / WIDEST_STEP).astype(int)
        filled = map(np.linspace, edges[:-1], edges[1:], pieces + 1)
        return np.unique(np.concatenate(list(filled)))

    def y_edges(self) -> Array:
        """Edges at rough quantiles of log s² = log σ1² + noise, and where the frame has corners."""
        experiment, prior = self.experiment, self.experiment.variance
        if prior is None:
            return np.array([0.0, 1.0])
        quantiles = prior.component.quantile(_Y_LEVELS)
        if prior.bounded and prior.component.upper < 1e4 * prior.component.centre:
            quantiles[-1] = prior.component.upper  # a payoff may put its weight right at the bound
        true = np.log((prior.offset + quantiles) / experiment.sigma**2)
        shape = (experiment.n_treated - 1) / 2
        noise = np.log(gammaincinv(shape, _Y_LEVELS) / shape)
        reach = np.hypot(true - true[2], noise - noise[2]) * _Y_STRETCH
        edges = np.clip(true[2] + noise[2] + np.delete(reach, 2), -_Y_LIMIT, _Y_LIMIT)

        corners = np.log(np.divide(self._variance_range, experiment.sigma**2))
        corners = corners[(edges[0] < corners) & (corners < edges[-1])]
        # A corner takes the place of an inner edge that is close to it.
        kept = (np.abs(edges[:, None] - corners) > 0.2 * (edges[2] - edges[1])).all(axis=1)
        kept[[0, -1]] = True
        return np.union1d(edges[kept], corners)


def _spaced(low: float, high: float, marks: Array, gaps: Array) -> Array:
    """The marks between two ends, without those that lie within their own gap of another."""
    edges = [low, high]
    for k in np.argsort(gaps, kind="stable"):
        if low < marks[k] < high and np.abs(np.subtract(edges, marks[k])).min() > gaps[k]:
            edges.append(marks[k])
    return np.sort(edges)
