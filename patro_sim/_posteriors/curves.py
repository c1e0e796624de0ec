"""The likelihood of the effect where no formula gives it: found on a grid, and interpolated.

L(τ) = ∫ p(y | τ, θ)·p(θ) dθ comes from any `Integrator`. See docs/engines.md.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Protocol

import numba
import numpy as np

from patro_sim._numerics.arrays import TINY, Array, Quantities, normalised
from patro_sim._numerics.laplace import Gaussians
from patro_sim._numerics.panels import LogDensity
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.conditional import Conditional, WeightedPoints, unlinked
from patro_sim._posteriors.likelihood import Likelihood, PanelPosterior
from patro_sim._posteriors.parts import COARSE, PRECISE, LogCurves
from patro_sim._priors.prior import Prior

STRETCH = 4.0  # nodes are evenly spaced out to about this many sd, and geometrically past it
IMPOSSIBLE = -1e30  # a log density in place of −inf, with which arithmetic still works
_AT_THE_ENDS = 4, 3, 3, 4  # times a quintic's usual error, where its nodes lie to one side
_DEEPEST = 700.0  # below a curve's top, past which its exponential underflows
_FINE_RESOLUTION = 8  # of an integrand, above which the effect is integrated to nine digits
# Over a quantity that the payoff learns. One dataset affords more, and then fewer of the effect.
_QUANTITY_NODES = 5
_ONE_DATASET, _RESOLUTION_BESIDE_MANY = 16, 4
_MOST_SHAPE_ERROR = 0.02  # which no finer integrator mends, so past it the posterior is sampled


@dataclass(frozen=True)
class SinhGrid:
    """Equal steps in u, at z = c·sinh(u/c) sd. The trapezoid rule converges geometrically."""

    half_count: int
    step: float

    @property
    def u(self) -> Array:
        return self.step * np.arange(-self.half_count, self.half_count + 1)

    @property
    def z(self) -> Array:
        return STRETCH * np.sinh(self.u / STRETCH)

    def reaching(self, z: float) -> "SinhGrid":
        """With more nodes, if these stop short of z sd."""
        needed = int(np.ceil(STRETCH * np.arcsinh(z / STRETCH) / self.step))
        return replace(self, half_count=max(self.half_count, needed))


@dataclass(frozen=True)
class VaguePrior:
    """A wide normal prior over the effects of interest. It locates a likelihood with no peak."""

    mean: float
    sd: float

    @classmethod
    def of(cls, prior: Prior, se: float) -> "VaguePrior":
        """With all but 1e-7 of the prior within 3.5 sd."""
        low, high = prior.span(1e-7)
        return cls((low + high) / 2, max((high - low) / 7, 1e-3 * se))

    @classmethod
    def around(cls, draws: Array) -> "VaguePrior":
        """A few thousand draws of a normal span some 7 sd, so this is half again as wide."""
        low, high = draws.min(), draws.max()
        return cls((low + high) / 2, (high - low) / 5)

    def log_density(self, effect: Array) -> Array:
        return -0.5 * ((effect - self.mean) / self.sd) ** 2

    def log_pdf(self, effect: Array) -> Array:
        """With the constant that `log_density` leaves out."""
        return self.log_density(effect) - np.log(np.sqrt(2 * np.pi) * self.sd)


@dataclass(frozen=True)
class Integrals:
    """log L by dataset and effect, with its errors."""

    log: Array
    error: Array  # of the log, apart from what all of a dataset's effects share
    shared_error: Array | float = 0.0  # what they share, which cancels from one posterior
    replicates: Array | None = None  # if L is sampled: independent logs, on a new first axis
    noise: Array | float = 0.0  # and the standard error of the log, apart from what is shared
    points: WeightedPoints | None = None  # of any quantities that the payoff learns

    @classmethod
    def of_changes(cls, log: Array, changes: list[Array], doubt: Array) -> "Integrals":
        """`changes` are signed estimates of the error in `log`. None of `doubt` cancels."""
        middle = log.shape[1] // 2
        relative = sum(np.abs(change - change[:, [middle]]) for change in changes)
        shared = sum(np.abs(change[:, middle]) for change in changes)
        return cls(log, relative + doubt, shared)


class Integrator[Fit: Gaussians](Protocol):
    """A way to integrate out every parameter but the effect."""

    @property
    def name(self) -> str: ...

    @property
    def limit(self) -> float:
        """The largest estimated error with which a dataset passes."""

    def cost(self, effects: int) -> float:
        """What one dataset costs, in evaluations of the model's density."""

    def for_tails(self) -> "Integrator[Any]":
        """A form that is accurate far from the peak too, as other priors need."""

    def locate(self, data: Array, vague: VaguePrior, rng: np.random.Generator) -> Fit:
        """Roughly the posterior under `vague`, with the effect first and a triangular root."""

    def integrate(
        self, data: Array, effects: Array, fit: Fit, rng: np.random.Generator
    ) -> Integrals:
        """At a row of effects for each dataset, which ascend and have `fit` at their middle."""


@dataclass(frozen=True)
class Curves:
    """Each dataset's log likelihood of the effect, known at centre + width·z on a grid."""

    grid: SinhGrid
    centre: Array
    width: Array
    curvature: Array  # of the normal approximation, in z
    integrals: Integrals
    conditional: Conditional | None = None

    @classmethod
    def of(
        cls,
        integrator: Integrator[Any],
        data: Array,
        vague: VaguePrior,
        grid: SinhGrid,
        rng: np.random.Generator,
        nodes: int = _QUANTITY_NODES,
    ) -> "Curves":
        fit = integrator.locate(data, vague, rng)
        centre = fit.centre[:, 0]
        width = np.abs(fit.root[:, 0, 0])
        integrals = integrator.integrate(data, centre[:, None] + width[:, None] * grid.z, fit, rng)
        curvature = np.maximum(1 - (width / vague.sd) ** 2, 0)
        curves = cls(grid, centre, width, curvature, replace(integrals, points=None))
        if integrals.points is None:
            return curves
        return replace(curves, conditional=Conditional.of(integrals.points, curves._mass, nodes))

    @cached_property
    def _log(self) -> Array:
        """The log likelihood with a floor, since no polynomial interpolates beside a cliff."""
        log = np.fmax(self.integrals.log, IMPOSSIBLE)
        floor = log.max(axis=1, keepdims=True) - _DEEPEST - self.grid.z**2
        return np.maximum(log, floor)

    @cached_property
    def _residual(self) -> Array:
        """What is interpolated: the log likelihood less its normal approximation."""
        return self._log + 0.5 * self.curvature[:, None] * self.grid.z**2

    @property
    def likelihood(self) -> Likelihood:
        table = self._log, self._residual, self.centre, self.width, self.curvature, self.grid.step
        log, error = partial(_interpolate, *table), partial(self._read, self._errors)
        if self.conditional is None:
            return Likelihood.of(LogCurves(log, self.centre, self.width), error)
        weight = self.conditional.weight
        owner = np.arange(len(weight)).repeat(weight.shape[1])
        return Likelihood(
            LogCurves(_by_owner(log, owner), self.centre[owner], self.width[owner]),
            owner,
            np.log(weight.ravel() + TINY),
            self._quantities,
            _by_owner(error, owner),
        )

    def _quantities(self, curve: Array, effect: Array) -> Quantities:
        given = self.conditional
        assert given is not None
        dataset, node = np.divmod(curve, given.weight.shape[1])
        where = self.centre, self.width, self.grid.step, dataset, node, effect
        return {
            name: unlinked(_along_grid(given.table[:, k], *where), given.links[dataset, k, None])
            for k, name in enumerate(given.names)
        }

    @property
    def _mass(self) -> Array:
        """The posterior under the vague prior, by dataset and effect."""
        z = self.grid.z
        log = self._log - 0.5 * (1 - self.curvature[:, None]) * z**2
        return normalised(log + np.log(np.gradient(z)))[0]

    @property
    def integration_error(self) -> Array:
        """By dataset: the mean of the integrator's own error, under the vague prior."""
        return np.vecdot(self._mass, np.fmin(self.integrals.error, 1))

    @property
    def shape_error(self) -> Array:
        """And likewise that of the `conditional`."""
        return np.vecdot(self._mass, self.conditional.error) if self.conditional else 0 * self.width

    def with_whole_error(self) -> "Curves":
        """For other priors, which reach so far that the shared error may not cancel."""
        found = self.integrals
        error = found.error + np.reshape(found.shared_error, (-1, 1))
        return replace(self, integrals=Integrals(found.log, error))

    def improved(self, rows: Array, better: "Curves") -> "Curves":
        """With those datasets taken from other curves on the same grid."""

        def merged(name: str) -> Array:
            values = attrgetter(name)(self).copy()
            values[rows] = attrgetter(name)(better)
            return values

        integrals = Integrals(merged("integrals.log"), merged("integrals.error"))
        given = better.conditional
        given = self.conditional.improved(rows, given) if self.conditional and given else None
        centre, width, curvature = map(merged, ["centre", "width", "curvature"])
        return Curves(self.grid, centre, width, curvature, integrals, given)

    @cached_property
    def _errors(self) -> Array:
        """By dataset and node, with a column at each end for what lies past the grid."""
        between = interpolation_error(self._residual)
        between[:, [0, 1, -2, -1]] *= _AT_THE_ENDS
        inside = self.integrals.error + between
        inside[self.integrals.log < self._log] = 1
        inside[~(self.integrals.log.max(axis=1) > IMPOSSIBLE)] = 1
        # Past the grid the likelihood is carried on at its last slope, which is sure only if flat.
        past = np.abs(np.diff(self._log)[:, [0, -1]]) + inside[:, [0, -1]]
        return np.fmin(np.column_stack([past[:, 0], inside, past[:, 1]]), 1)

    def _read(self, table: Array, owner: Array, effects: Array) -> Array:
        """A padded table at the node nearest to each effect."""
        z = self.grid.z
        z_scores = (effects - self.centre[owner, None]) / self.width[owner, None]
        return table[
            owner[:, None], np.searchsorted(np.r_[z[0], (z[1:] + z[:-1]) / 2, z[-1]], z_scores)
        ]

    def posterior(self, prior: Prior, needs: Needs) -> PanelPosterior:
        plan = PRECISE if needs.resolution > _FINE_RESOLUTION else COARSE
        if self.conditional and needs.resolution > _ONE_DATASET:
            needs = replace(needs, resolution=_RESOLUTION_BESIDE_MANY)
        found = self.likelihood.times(prior, needs, plan)
        found.further_error[:] = self.shape_error
        if self.integrals.replicates is None:
            return found
        noise = np.pad(np.fmin(self.integrals.noise, 1), ((0, 0), (1, 1)), "edge")
        variance = found.mean_of(_by_owner(partial(self._read, noise**2), found.likelihood.owner))
        variance += 1e-12
        known = {field.name: getattr(found, field.name) for field in fields(found)}
        # Dividing by the sampled evidence leaves a bias of the order of the variance.
        known["further_error"] = found.further_error + variance
        return _Sampled(**known, curves=self, variance=variance)

    def halves(self) -> list["Curves"]:
        """Two independent sets of curves, from half of the replicates each."""
        whole = self.integrals
        assert whole.replicates is not None
        return [
            replace(
                self, integrals=replace(whole, log=log_mean(half), replicates=half, noise=noise)
            )
            for half in np.array_split(whole.replicates, 2)
            for noise in [np.sqrt(2) * whole.noise]
        ]


@dataclass(frozen=True, kw_only=True)
class _Sampled(PanelPosterior):
    """From a sampled likelihood, whose replicates can be split between deciding and scoring."""

    curves: Curves
    variance: Array  # relative, of the posterior's density

    @property
    def effective_draws(self) -> Array:
        return 1 / self.variance

    def split(self) -> tuple[Posterior, Posterior]:
        return self._halves

    @cached_property
    def _halves(self) -> tuple[Posterior, Posterior]:
        replicates = self.curves.integrals.replicates
        if replicates is None or len(replicates) == 1:
            return self, self
        first, second = (half.posterior(self.prior, self.needs) for half in self.curves.halves())
        return first, second


@dataclass(frozen=True)
class ByCurve:
    """The method of the batched engine that goes through each dataset's likelihood curve."""

    prior: Prior
    vague: VaguePrior
    needs: Needs
    grid: SinhGrid
    integrator: Integrator[Any]

    diagnostic = "estimated relative error of the posterior"

    @property
    def name(self) -> str:
        return f"{self.integrator.name} at {len(self.grid.u)} effects"

    @property
    def limit(self) -> float:
        return self.integrator.limit

    @property
    def evaluations(self) -> float:
        return self.integrator.cost(len(self.grid.u))

    def attempt(self, data: Array, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        resolution = self.needs.resolution
        nodes = resolution if resolution > _ONE_DATASET else _QUANTITY_NODES
        curves = Curves.of(self.integrator, data, self.vague, self.grid, rng, nodes)
        posterior = curves.posterior(self.prior, self.needs)
        error = posterior.error - curves.shape_error
        return posterior, error, (error <= self.limit) & (curves.shape_error <= _MOST_SHAPE_ERROR)


def _by_owner(of_dataset: LogDensity, owner: Array) -> LogDensity:
    """A function of datasets, as one of their curves."""
    return lambda curve, effect: of_dataset(owner[curve], effect)


def log_mean(logs: Array) -> Array:
    """The log of the mean of the exponentials, along the first axis."""
    return np.logaddexp.reduce(logs, axis=0) - np.log(len(logs))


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
    curvature: Array,
    step: float,
    dataset: Array,
    points: Array,
) -> Array:
    """The log likelihood at any points, by the quintic through the six nearest nodes."""
    result, last = np.empty(points.shape), logs.shape[1] - 1
    for p, j in np.ndindex(points.shape):
        i = dataset[p]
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
        result[p, j] = min(value - 0.5 * curvature[i] * z * z, ceiling)
    return result


@numba.njit(cache=True, error_model="numpy")
def _along_grid(
    table: Array,
    centre: Array,
    width: Array,
    step: float,
    dataset: Array,
    node: Array,
    points: Array,
) -> Array:
    """A table by dataset, node and effect, at any points. Past the grid it stays as it ends."""
    result, last = np.empty(points.shape), table.shape[2] - 1
    for p, j in np.ndindex(points.shape):
        i = dataset[p]
        z = (points[p, j] - centre[i]) / width[i]
        place = min(max(STRETCH * np.arcsinh(z / STRETCH) / step + last / 2, 0), last)
        k = min(max(int(place) - 2, 0), last - 5)
        value = 0.0
        for m, weight in enumerate(quintic(place - k)):
            value += weight * table[i, node[p], k + m]
        result[p, j] = value
    return result
