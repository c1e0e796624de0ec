"""Integrating the other parameters out of a user's experiment, knowing only its density.

The same standard nodes or draws serve at every effect, placed on a normal approximation to the
other parameters given that effect. So their error is mostly common to all the effects, and cancels
from the posterior. See docs/engines.md.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from patro_sim._engines.batched import proposals
from patro_sim._engines.batched.modes import find_modes, starting_points
from patro_sim._engines.batched.targets import Target
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.conditional import WeightedPoints, joined
from patro_sim._posteriors.curves import IMPOSSIBLE, Integrals, VaguePrior, log_mean

_WIDENING = 1.1  # a fit at the joint mode is narrower than the marginals
_NEWTON_STEPS = 12  # at each effect, from the fit at its neighbour
_MOST_NUMBERS = 2**19  # coordinates of points, at once

_STRETCH = 2.5  # a lattice is even out to about this many sd, and geometric past it
_MOST_LEAN = 0.95  # at 1 the nodes on the short side would pile up at a bound
_MOST_GAIN = 10.0  # in accuracy, that the mean of two lattices is credited with over each
_PAST_THE_RIM = 0.25  # the mass that lies past a lattice, as a share of that at its rim, at most
_STEP_FOR_TAILS, _RADIUS_FOR_TAILS = 1.7, 4.3
_FAR = 1.5  # sd between a lattice's centre and the mean that it finds, past which it is refitted
_INERTIA = 0.1  # the share of a fit's covariance that is kept when it moves to a lattice's moments

_REPLICATES = 4  # two for the rules to see, and two to score them on; each pair can be halved
# Replicates can agree by luck. So the noise is taken to be at least this over the root of the
# effective draws, which is about what common draws leave of it at an effect one sd away.
_LEAST_NOISE = 0.2
_MISSED = 9.0  # times the squared noise, so that a dataset passes with a noise of about 2%
_FEWEST_DRAWS = 50  # effective ones, below which the weights cannot be trusted to show their error


@dataclass(frozen=True)
class FromDensity:
    """What quadrature and sampling share: finding the mode, and following it along the effect."""

    target: Target  # whose first coordinate is the effect
    searches: int  # for a mode. A dataset in which they find several fails
    refit: bool  # whether Newton's method is run again at each effect, as far tails need

    def modes(
        self, data: Array, vague: VaguePrior, rng: np.random.Generator
    ) -> tuple[Gaussians, Array]:
        """Of the posterior under `vague`. The first search starts from the prior's median."""
        prior = self.target.typical_points.copy()
        if not np.subtract(*np.quantile(prior[:, 0], [0.84, 0.16])):  # mostly a point mass
            prior[:, 0] += min(vague.sd, self.target.model.se) * rng.standard_normal(len(prior))
        starts = starting_points(prior, prior[:, 0], len(data), self.searches, rng)
        return find_modes(partial(self._under, vague), data, starts, prior)

    def for_tails(self) -> Self:
        """For the likelihood's own values, far into its tails, and not just a posterior."""
        return replace(self, refit=True)

    def _under(self, vague: VaguePrior, points: Array, data: Array) -> Array:
        return self.target(points, data)[0] + vague.log_density(points[0])

    def locate(self, data: Array, vague: VaguePrior, rng: np.random.Generator) -> "_Located":
        fits, distinct = self.modes(data, vague, rng)
        fit = Gaussians(fits.centre[:, 0], fits.root[:, 0])
        fit = self._improved(fit, data, vague, rng)
        return _Located(fit.centre, _lower(fit.root), distinct.sum(axis=1) > 1)

    def _improved(
        self, fit: Gaussians, data: Array, vague: VaguePrior, rng: np.random.Generator
    ) -> Gaussians:
        return Gaussians(fit.centre, _WIDENING * fit.root)

    def _given(self, effect: Array, points: Array, data: Array) -> Array:
        """The log density at one effect for each dataset, and points of the other parameters."""
        return np.fmax(self.target(_with_effect(effect, points), data)[0], IMPOSSIBLE)

    def _for_learning(self, effects: Array, count: int) -> WeightedPoints | None:
        """Room for that many points at each effect, if the payoff learns anything."""
        names = list(self.target.model.learned)
        return WeightedPoints.empty(names, (*effects.shape, count)) if names else None

    def _refitted(self, effect: Array, start: Gaussians, data: Array) -> Gaussians:
        def log_density(rows: Array, points: Array) -> Array:
            return self._given(effect[rows], points, data[rows])

        fit, _ = laplace(log_density, start, _NEWTON_STEPS)
        return Gaussians(fit.centre, _lower(fit.root))

    def _latent_errors(self, effects: Array, means: Array, data: Array) -> Array:
        """The units' own error at each effect, taken at the other parameters' mean given it."""
        points = np.concatenate([effects[None], np.moveaxis(means, -1, 0)])
        return self.target.latent_error(points, data)

    def _search_cost(self, effects: int) -> float:
        """About eight Newton steps for each search, and three for each refit."""
        stencil = (self.target.size + 1) * (self.target.size + 2) / 2
        return stencil * (8 * self.searches + 3 * self.refit * effects)


@dataclass(frozen=True)
class _Located(Gaussians):
    several_modes: Array

    @property
    def others(self) -> Gaussians:
        """The other parameters, given the effect at its centre."""
        return Gaussians(self.centre[:, 1:], self.root[:, 1:, 1:])

    @property
    def slope(self) -> Array:
        """How fast the other parameters' mean moves with the effect."""
        return self.root[:, 1:, 0] / self.root[:, :1, 0]


def _with_effect(effect: Array, points: Array) -> Array:
    return np.concatenate([np.broadcast_to(effect[:, None], (1, *points.shape[1:])), points])


def _lower(root: Array) -> Array:
    """Cholesky's root of the same covariance: the first coordinate moves with one z-score alone."""
    root = np.linalg.qr(root.mT, mode="r").mT
    return root * np.sign(np.diagonal(root, axis1=1, axis2=2))[:, None]


def _outward(count: int) -> list[tuple[int, int]]:
    """Each column of a row of effects but the middle one, with its neighbour toward the middle."""
    middle = count // 2
    below = [(k, k + 1) for k in reversed(range(middle))]
    return below + [(k, k - 1) for k in range(middle + 1, count)]


def _predicted(centres: Array, effects: Array, k: int, inner: int, slope: Array) -> Array:
    """The centre at column k, on the line through the last two, or at first along `slope`."""
    if inner != effects.shape[1] // 2:
        last = 2 * inner - k
        slope = (centres[:, inner] - centres[:, last]) / (effects[:, [inner]] - effects[:, [last]])
    return centres[:, inner] + slope * (effects[:, [k]] - effects[:, [inner]])


@dataclass(frozen=True)
class LaplaceOnly(FromDensity):
    """The density along the ridge of its Laplace fit, which is L(τ) up to a factor for a normal.

    It has no estimate of its error, and so scores nothing: it only helps to tune rules.
    """

    name = "Laplace's method"
    limit = 0.05

    def cost(self, effects: int) -> float:
        return self.target.cost * (self._search_cost(effects) + effects)

    def integrate(
        self, data: Array, effects: Array, fit: _Located, rng: np.random.Generator
    ) -> Integrals:
        z_scores = (effects - fit.centre[:, :1]) / fit.root[:, :1, 0]
        points = Gaussians(fit.centre, fit.root[:, :, :1]).at(z_scores[:, None])
        log = np.fmax(self.target(points, data)[0], IMPOSSIBLE)
        return Integrals(log, np.zeros(log.shape) + fit.several_modes[:, None])


@dataclass(frozen=True)
class Lattice(FromDensity):
    """The trapezoid rule on two cubic lattices, each at the centres of the other's cells.

    The leading errors of the two are opposite. Their mean is the integral, and half their
    difference bounds its error.
    """

    step: float  # of each lattice, in sd
    radius: float  # past which there are no nodes, before stretching

    limit = 5e-3

    @property
    def name(self) -> str:
        nodes = len(self._rule[1])
        return self.target.label + (f"quadrature on {nodes} nodes" if nodes > 1 else "likelihood")

    @property
    def _rule(self) -> tuple[Array, Array, Array]:
        return _lattice(self.target.size - 1, self.step, self.radius)

    def for_tails(self) -> Self:
        """A coarse step leaves an error that both lattices share, and so cannot estimate."""
        step, radius = min(self.step, _STEP_FOR_TAILS), max(self.radius, _RADIUS_FOR_TAILS)
        return replace(self, refit=True, step=step, radius=radius)

    def cost(self, effects: int) -> float:
        return self.target.cost * (self._search_cost(effects) + (effects + 1) * len(self._rule[1]))

    def integrate(
        self, data: Array, effects: Array, fit: _Located, rng: np.random.Generator
    ) -> Integrals:
        """Outward from the middle effect, each on the moments that its neighbour's nodes found."""
        middle = effects.shape[1] // 2
        found = np.empty((3, *effects.shape))
        means = np.empty((*effects.shape, self.target.size - 1))
        roots = np.empty((*means.shape, means.shape[-1]))
        skews = np.zeros(means.shape)
        learned = self._for_learning(effects, len(self._rule[1]))

        def integrate_at(k: int, start: Gaussians, skew: Array, rows: Array | slice) -> None:
            found[:, rows, k], moments, skews[rows, k], (points, shares) = self._sum(
                effects[rows, k], start, skew, data[rows]
            )
            if learned:
                quantities = self.target.quantities(_with_effect(effects[rows, k], points))
                learned.enter((rows, k), quantities, shares)
            means[rows, k] = moments.centre
            roots[rows, k] = moments.root

        everyone = slice(None)
        integrate_at(middle, fit.others, skews[:, middle], everyone)
        start = Gaussians(means[:, middle], roots[:, middle])
        integrate_at(middle, start, skews[:, middle], everyone)
        for k, inner in _outward(effects.shape[1]):
            start = Gaussians(_predicted(means, effects, k, inner, fit.slope), roots[:, inner])
            integrate_at(k, start, skews[:, inner], everyone)
            if self.refit:
                miss = np.matvec(start.inverse, means[:, k] - start.centre)
                (rows,) = np.nonzero(np.linalg.norm(miss, axis=1) > _FAR)
                if len(rows):
                    start = self._refitted(effects[rows, k], start[rows], data[rows])
                    integrate_at(k, start, 0 * skews[rows, k], rows)
        log, difference, at_rim = found
        # Halving the step squares the error of a smooth density. A corner gains much less.
        gain = np.clip(4 * np.abs(difference), 1 / _MOST_GAIN, 1)
        changes = [gain * difference, _PAST_THE_RIM * at_rim]
        changes.append(self._latent_errors(effects, means, data))
        # Nodes that miss the density are wrong alike at every effect, and yet nothing cancels.
        astray = difference**4 + at_rim**2
        integrals = Integrals.of_changes(log, changes, astray + fit.several_modes[:, None])
        return replace(integrals, points=learned)

    def _sum(
        self, effect: Array, fit: Gaussians, skew: Array, data: Array
    ) -> tuple[Array, Gaussians, Array, tuple[Array, Array]]:
        """On nodes for a density with the moments `fit`, and that skewness along each of its axes.

        Gives the log integral, the lattices' half difference and the rim's share, stacked; and then
        the moments and the skewness that the nodes found; and the nodes with their shares.
        """
        u, side, rim = self._rule
        z_scores, slopes = _stretched(u, skew)
        points = fit.at(z_scores)
        step = max(_MOST_NUMBERS // len(side), 1)
        blocks = [slice(k, k + step) for k in range(0, len(data), step)]
        logs = np.concatenate([self._given(effect[k], points[:, k], data[k]) for k in blocks])
        top = logs.max(axis=1)
        shares = np.exp(logs - top[:, None]) * slopes.prod(axis=1)
        total = shares.sum(axis=1)
        shares /= total[:, None]
        cell = self.step ** len(u) / 2 if len(u) else 1.0
        log_integral = top + np.log(cell * total) + np.linalg.slogdet(fit.root)[1]

        mean = np.matvec(z_scores, shares)
        z_scores -= mean[..., None]
        covariance = (z_scores * shares[:, None]) @ z_scores.mT
        covariance = (1 - _INERTIA) * covariance + _INERTIA * np.eye(len(u))
        moments = Gaussians(
            fit.centre + np.matvec(fit.root, mean), fit.root @ np.linalg.cholesky(covariance)
        )
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        skew = np.matvec(z_scores * z_scores * z_scores, shares) / variance**1.5
        return (
            np.array([log_integral, shares @ side, shares @ rim]),
            moments,
            skew,
            (points, shares),
        )


def _stretched(u: Array, skew: Array) -> tuple[Array, Array]:
    """z-scores z(u) by dataset, coordinate and node, and dz/du.

    z = c·sinh(u/c) + κ·c·(cosh(u/c) − 1), less its mean and over its sd, roughly. For a normal u
    its skewness is about 3κ/c. So the nodes reach far down the long tail of the log of a spread
    that may be near zero, and stay close together at the cliff on its other side.
    """
    lean = np.clip(skew * _STRETCH / 3, -_MOST_LEAN, _MOST_LEAN)[..., None]
    sinh, cosh = np.sinh(u / _STRETCH), np.cosh(u / _STRETCH)
    scale = 1 / np.sqrt(1 + 4 * (lean / _STRETCH) ** 2)
    z_scores = _STRETCH * (sinh + lean * (cosh - 1)) - lean / (2 * _STRETCH)
    return scale * z_scores, scale * (cosh + lean * sinh)


@cache
def _lattice(size: int, step: float, radius: float) -> tuple[Array, Array, Array]:
    """Nodes by coordinate; ±1 for each one's lattice; and 1 for those at the rim."""
    if not size:
        return np.empty((0, 1)), np.zeros(1), np.zeros(1)
    reach = int(radius / step) + 1
    cube = np.indices([2 * reach + 1] * size).reshape(size, -1) - reach
    u = step * np.hstack([cube, cube + 0.5])
    side = np.repeat([1.0, -1.0], cube.shape[1])
    distance = np.linalg.norm(u, axis=0)
    kept = distance <= radius
    rim = distance[kept] > distance[kept].max() - step / 4
    return u[:, kept], side[kept], 1.0 * rim


@dataclass(frozen=True)
class CommonDraws(FromDensity):
    """Importance sampling from a multivariate Student-t, with the same draws at every effect."""

    draws: int  # in each replicate; a power of two
    rounds: int  # in which the joint fit is matched to the moments of further, separate draws

    limit = 5e-3

    @property
    def name(self) -> str:
        return f"{self.target.label}importance sampling on {_REPLICATES * self.draws:,} draws"

    def cost(self, effects: int) -> float:
        draws = self.draws * (_REPLICATES * effects + 2 * self.rounds)
        return self.target.cost * (self._search_cost(effects) + draws)

    def _blocks(self, count: int) -> list[slice]:
        step = max(_MOST_NUMBERS // (_REPLICATES * self.draws * self.target.size), 1)
        return [slice(k, k + step) for k in range(0, count, step)]

    def _improved(
        self, fit: Gaussians, data: Array, vague: VaguePrior, rng: np.random.Generator
    ) -> Gaussians:
        """The fit, matched to the posterior's moments by population Monte Carlo."""
        fit = Gaussians(fit.centre[:, None].copy(), _WIDENING * fit.root[:, None])
        for rows in self._blocks(len(data)) * self.rounds:
            points, log_proposal = proposals.draw(fit[rows], 2 * self.draws, rng)
            points = np.ascontiguousarray(points)
            log_weight = np.fmax(self._under(vague, points, data[rows]) - log_proposal, IMPOSSIBLE)
            better = proposals.adapted(fit[rows], points, log_weight, np.ones(1))
            fit.centre[rows] = better.centre
            fit.root[rows] = better.root
        return Gaussians(fit.centre[:, 0], fit.root[:, 0])

    def integrate(
        self, data: Array, effects: Array, fit: _Located, rng: np.random.Generator
    ) -> Integrals:
        blocks = []
        for rows in self._blocks(len(data)):
            placed = self._placed(data[rows], effects[rows], fit.others[rows], fit.slope[rows])
            blocks.append(self._sample(data[rows], effects[rows], placed, rng))
        *arrays, learned = zip(*blocks, strict=True)
        logs, ess, means = map(np.concatenate, arrays)
        replicates = np.moveaxis(logs, -1, 0)
        log = log_mean(replicates)
        ratios = np.exp(replicates - log)
        at_middle = ratios[..., [log.shape[1] // 2]]
        noise = (ratios - at_middle).std(axis=0, ddof=1) / _REPLICATES**0.5
        noise = np.maximum(noise, _LEAST_NOISE / np.sqrt(ess))
        # The noise itself is met by scoring on other replicates, but where it is large, or a few
        # draws hold all the weight, what the draws have missed may be as large.
        missed = np.where(ess < _FEWEST_DRAWS, 1 / np.sqrt(ess), 0) + _MISSED * noise**2
        changes = [self._latent_errors(effects, means, data)]
        found = Integrals.of_changes(log, changes, missed + fit.several_modes[:, None])
        return replace(found, replicates=replicates, noise=noise, points=joined(learned))

    def _placed(self, data: Array, effects: Array, fit: Gaussians, slope: Array) -> Gaussians:
        """The proposal by dataset and effect."""
        middle = effects.shape[1] // 2
        centres = fit.centre[:, None] + slope[:, None] * (effects - effects[:, [middle]])[..., None]
        roots = np.repeat(fit.root[:, None], effects.shape[1], axis=1)
        if not self.refit:
            return Gaussians(centres, roots)
        first = self._refitted(effects[:, middle], fit, data)
        centres[:, middle] = first.centre
        roots[:, middle] = first.root
        for k, inner in _outward(effects.shape[1]):
            start = Gaussians(_predicted(centres, effects, k, inner, slope), roots[:, inner])
            mode = self._refitted(effects[:, k], start, data)
            centres[:, k] = mode.centre
            roots[:, k] = mode.root
        # The proposal keeps the place and shape that it has relative to the middle's Laplace fit.
        carry = roots @ first.inverse[:, None]
        offset = (fit.centre - first.centre)[:, None]
        return Gaussians(centres + np.matvec(carry, offset), carry @ fit.root[:, None])

    def _sample(
        self, data: Array, effects: Array, placed: Gaussians, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, WeightedPoints | None]:
        """By dataset and effect: log integrals, effective draws, means, and what is learned."""
        z_scores, log_proposal = proposals.standard_draws(
            (len(data), _REPLICATES), self.target.size - 1, self.draws, rng
        )
        logs = np.empty((*effects.shape, _REPLICATES))
        ess = np.empty(effects.shape)
        means = np.empty(placed.centre.shape)
        learned = self._for_learning(effects, z_scores.shape[-1])
        for k in range(effects.shape[1]):
            fit = Gaussians(placed.centre[:, k], placed.root[:, k])
            points = fit.at(z_scores)
            log_weight = self._given(effects[:, k], points, data) - log_proposal
            top = log_weight.max(axis=1, keepdims=True)
            weight = np.exp(np.maximum(log_weight - top, -300))
            averages = weight.reshape(len(data), _REPLICATES, -1).mean(axis=2)
            logs[:, k] = top + np.log(averages) + np.linalg.slogdet(fit.root)[1][:, None]
            weight /= weight.sum(axis=1, keepdims=True)
            ess[:, k] = 1 / np.vecdot(weight, weight)
            means[:, k] = fit.centre + np.matvec(fit.root, np.matvec(z_scores, weight))
            if learned:
                quantities = self.target.quantities(_with_effect(effects[:, k], points))
                learned.enter(np.s_[:, k], quantities, weight)
        return logs, ess, means, learned
