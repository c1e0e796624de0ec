"""Normal stand-ins for the sites' likelihoods, by expectation propagation (Minka, 2001).

With f_i a site's true likelihood, r_i = f_i / site_i, and q the normal posterior that the stand-ins
give, the exact integral is the normal one times E_q[Π r_i]. To the second order in the ties,

    log E_q[Π r_i] = Σ_i log E_q[r_i] + Σ_{i<j} Σ_k c_ik·c_jk·ρ_ijᵏ

where ρ are the predictors' correlations, and c_ik is the k-th Hermite coefficient of r_i / E_q[r_i]
(Opper, Paquet and Winther, 2013). Each E_q[r_i] is a unit's integral, by Gauss–Hermite quadrature.
So for independent units the first sum is the whole answer, however little a unit's data say, which
Laplace's method is not. The stand-ins are moved until c_i1 and c_i2 vanish, which leaves the second
sum small. It is added, and is also the estimate of the error.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from patro_sim._engines.batched.block.finding import Block
from patro_sim._engines.batched.block.gaussian import Asked, Sites, Solved, solve
from patro_sim._engines.batched.collapsed import Collapsed
from patro_sim._numerics.arrays import Array, distinct_rows
from patro_sim._numerics.envelope import kernel
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.curves import IMPOSSIBLE, VaguePrior

_STENCIL = 3  # nodes, which determine a quadratic
_ORDERS = 4  # of the Hermite coefficients in the sum over pairs
_MOST_STEPS = 40  # from far above a Poisson mode, a step gains only about 1 in the log rate
_SETBACK = 0.25  # for each site, a fall in the log density that undoes most of a step
_RETREAT = 0.25  # the share of such a step that is kept
_RELAXATION = 1.1  # of the tolerance at each further step, which ends a cycle between two fits
_EVEN = 0.2  # the share of a sample of sites that is spread evenly
_GOLDEN = (5**0.5 - 1) / 2
_SWING = 0.5  # the share of a move that the next takes back, past which steps are halved
_SHORTEST = 0.125
_FIRST_WIDTH = 0.1  # of the vague prior's sd, in the search for a direct effect's mode
_WALL = -1e3  # stands for a change in the log density that is not finite
_NARROWEST = 1e-4  # of a predictor's sd under the prior, where the block does not move it at all
_MOST_NUMBERS = 2**20  # at once
# The share of the sum over pairs that counts as its error: for the higher orders, and for a sample
# of one site.
_BEYOND_PAIRS, _SAMPLING = 0.3, 2.0
_BEYOND_PAIRS_IF_HEAVY = 2.0  # where likelihoods are not log-concave, and the series is slow
_MOST_FOR_PAIRS = 1.0  # past which a series in the ties means nothing, and its error says so
_BEYOND_NODES = 0.25  # of the change from the coarser quadrature, that the finer may still lack


@dataclass(frozen=True)
class Rows:
    """Points of the scales, each with an effect. Every dataset has as many, one after another."""

    data: Array
    scales: Array  # by row and coordinate
    effect: Array

    def take(self, rows: Array) -> "Rows":
        if len(rows) == len(self.effect):
            return self
        each = len(self.effect) // len(self.data)
        return Rows(self.data[rows // each], self.scales[rows], self.effect[rows])

    @property
    def points(self) -> Array:
        """The scales and then the effect, by coordinate, dataset and point."""
        batch = len(self.data), len(self.effect) // len(self.data)
        return np.vstack([self.scales.T, self.effect]).reshape(-1, *batch).copy()

    def log_likelihoods(self, block: Block, mean: Array, sd: Array, nodes: int) -> Array:
        """Each site's, at the nodes of a normal distribution: by node, row and site."""
        predictors = mean + sd * _rule(nodes)[0][:, None, None]
        points = self.points
        return block.terms(points, predictors.reshape(nodes, *points.shape[1:], 1, -1), self.data)


@dataclass(frozen=True)
class Reference:
    """Each dataset's stand-ins at one point of the scales. They serve, roughly, at any other."""

    block: Block
    rows: Rows
    sites: Sites  # anchored at the predictors' means
    solved: Solved

    def near(self, datasets: Array, scales: Array, effect: Array) -> tuple[Sites, Array, Array]:
        """The stand-ins at other points, the row of them that each takes, and their log height.

        They change only with what is direct, such as the noise. For normal outcomes they are exact.
        """
        height, slope, precision = self._own_parabolas
        direct = [*scales.T[self.block.direct], *[effect] * (not self.block.linear_effect)]
        if not direct:
            return self.sites, datasets, height[datasets]
        first, which = distinct_rows(np.column_stack([datasets, *direct]))
        own = datasets[first]
        moved = Rows(self.rows.data[own], scales[first], effect[first])
        there = _parabolas(self.block, moved, self.solved.mean[own], self.solved.sd[own])
        sites = self.sites.take(own)
        new_slope = sites.slope + there[1] - slope[own]
        new_precision = np.maximum(sites.precision + there[2] - precision[own], 0)
        return Sites(sites.anchor, new_slope, new_precision), which, there[0][which]

    def solved_at(self, datasets: Array, scales: Array, effect: Array, asked: Asked) -> Solved:
        sites, which, height = self.near(datasets, scales, effect)
        solved = solve(self.block.prior, scales, effect, sites, which, asked)
        return solved._replace(log=solved.log + height)

    def log_integrals(self, datasets: Array, scales: Array, effects: Array) -> Array:
        """At each point of the scales, and a row of effects for each."""
        if self.block.linear_effect:
            effect = self.solved.effect[datasets]
            return self.solved_at(datasets, scales, effect, Asked()).at(effects)
        return np.transpose(
            [self.solved_at(datasets, scales, each, Asked()).log for each in effects.T]
        )

    def log_height(self, vague: VaguePrior) -> Array:
        """The log integral at the reference's own point, with the effect under `vague`."""
        effect = self.solved.effect
        solved = self.solved_at(np.arange(len(effect)), self.rows.scales, effect, Asked())
        return solved.log + vague.log_density(effect)

    @cached_property
    def _own_parabolas(self) -> tuple[Array, Array, Array]:
        return _parabolas(self.block, self.rows, self.solved.mean, self.solved.sd)

    def paired(self, count: int) -> tuple[Array, Array]:
        """A systematic sample of each dataset's sites, and the number that each stands for.

        A site's skewness goes as precision·sd³, so it is sampled about in proportion to that.
        """
        datasets, size = self.solved.sd.shape
        if count >= size:
            return np.tile(np.arange(size), (datasets, 1)), np.ones((datasets, size))
        share = np.nan_to_num(self.sites.precision * self.solved.sd**3) + 1e-300
        share = share / share.sum(axis=1, keepdims=True) * (1 - _EVEN) + _EVEN / size
        # Unequal steps, since equal ones could fall on the same week of every store.
        levels = (np.arange(count) + np.arange(count) * _GOLDEN % 1) / count
        chosen = (share.cumsum(axis=1)[:, None, :-1] < levels[:, None]).sum(axis=2)
        return chosen, 1 / (count * np.take_along_axis(share, chosen, axis=1))


def independent_sites(block: Block, rows: Rows) -> Sites:
    """First stand-ins: Laplace's fit of each site as a unit of its own, under a wide prior."""
    centre, sd = block.site_centre, block.site_sd
    nodes = 0 if block.normal_outcomes else _STENCIL
    units = Collapsed(block.terms, centre[None], sd[None], nodes, adds_prior=True)
    fits = units.modes(rows.points, rows.data)
    mode, width = fits.centre[:, 0], fits.root[:, 0, 0]
    return Sites(mode, (mode - centre) / sd**2, np.maximum(width**-2 - sd**-2, 0))


@dataclass(frozen=True)
class Propagation:
    """How closely the stand-ins are fitted, and how the integral is then checked."""

    nodes: int  # of the quadrature that fits them; odd
    final_nodes: int  # of that which gives the integral. The difference is its error
    tolerance: float  # in sd, on the last move of any predictor
    paired_sites: int  # that are sampled for the sum over pairs

    def reference(self, block: Block, rows: Rows, start: Sites, vague: VaguePrior) -> Reference:
        """With each dataset's effect at its mode under `vague`."""
        sites, solved = self._settled(block, rows, start, vague if block.linear_effect else None)
        first = Reference(block, rows, sites.about(solved.mean), solved)
        if block.linear_effect:
            return first

        def log_density(datasets: Array, effects: Array) -> Array:
            logs = first.log_integrals(datasets, rows.scales[datasets], effects[0])
            return np.fmax(logs + vague.log_density(effects[0]), IMPOSSIBLE)

        narrow = np.full((len(rows.effect), 1, 1), _FIRST_WIDTH * vague.sd)
        mode, _ = laplace(log_density, Gaussians(rows.effect[:, None], narrow), _MOST_STEPS)
        rows = replace(rows, effect=mode.centre[:, 0])
        start, which, _ = first.near(np.arange(len(rows.effect)), rows.scales, rows.effect)
        sites, solved = self._settled(block, rows, start.take(which), None)
        curvature = np.maximum(mode.root[:, 0, 0] ** -2 - vague.sd**-2, 0)
        return Reference(
            block, rows, sites.about(solved.mean), solved._replace(curvature=curvature)
        )

    def log_integrals(
        self, reference: Reference, datasets: Array, scales: Array, effects: Array
    ) -> Array:
        """At each point of the scales, and a row of effects for each.

        Stacked on the logs are their errors from quadrature, and from the ties.
        """
        count, each = effects.shape
        width = len(reference.block.prior.sites)
        step = max(_MOST_NUMBERS // (each * width * (self.final_nodes + self.paired_sites)), 1)
        paired, weights = reference.paired(self.paired_sites)
        found = np.empty((3, count, each))
        order = np.lexsort([datasets, *scales.T])  # so that few priors are needed at a time
        for chunk in np.array_split(order, range(step, count, step)):
            own = datasets[chunk]
            rows = Rows(
                reference.rows.data[own], scales[chunk].repeat(each, 0), effects[chunk].ravel()
            )
            sites, which, _ = reference.near(own.repeat(each), rows.scales, rows.effect)
            sample = paired[own.repeat(each)], weights[own.repeat(each)]
            logs = self._integrals(reference.block, rows, sites.take(which), *sample)
            found[:, chunk] = logs.reshape(3, -1, each)
        return found

    def _integrals(
        self, block: Block, rows: Rows, start: Sites, paired: Array, weights: Array
    ) -> Array:
        sites, solved = self._settled(block, rows, start, None)
        logs = []
        for nodes in dict.fromkeys([self.nodes, self.final_nodes]):
            values = rows.log_likelihoods(block, solved.mean, solved.sd, nodes)
            log, coefficients = _tilted(_log_ratios(values, sites, solved.mean, solved.sd))
            logs.append(log)
        pairs = np.zeros(len(paired))
        if paired.size:
            everyone = np.arange(len(paired))
            tied = solve(
                block.prior, rows.scales, rows.effect, sites, everyone, Asked(paired=paired)
            )
            pairs = _sum_over_pairs(coefficients, tied.covariance, solved.sd, paired, weights)
        unsampled = 1 / max(paired.shape[1], 1) - 1 / len(block.prior.sites)
        beyond = _BEYOND_PAIRS if block.log_concave else _BEYOND_PAIRS_IF_HEAVY
        of_pairs = (beyond + _SAMPLING * np.sqrt(unsampled)) * pairs
        with np.errstate(invalid="ignore"):
            log = solved.log + logs[-1] + np.clip(pairs, -_MOST_FOR_PAIRS, _MOST_FOR_PAIRS)
            return np.array([log, _BEYOND_NODES * (logs[-1] - logs[0]), of_pairs])

    def _settled(
        self, block: Block, rows: Rows, start: Sites, vague: VaguePrior | None
    ) -> tuple[Sites, Solved]:
        """All of a row's stand-ins move at once, so steps are shortened where they swing."""
        sites = Sites(*(each.copy() for each in start))
        before = Sites(*(each.copy() for each in start))
        active = np.arange(len(rows.effect))
        height, length = np.full(len(active), -np.inf), np.ones(len(active))
        solved = now = _marginals(block, rows, sites, active, vague)
        last_move = np.zeros(solved.mean.shape)
        for step in range(_MOST_STEPS):
            own = replace(rows, effect=solved.effect).take(active)
            values = own.log_likelihoods(block, now.mean, now.sd, self.nodes)
            here = values[self.nodes // 2].sum(axis=1) + now.log_prior
            here += vague.log_density(now.effect) if vague else 0
            gained = here >= height[active] - 1 - _SETBACK * values.shape[2]
            height[active[gained]] = here[gained]

            # A setback is mostly undone.
            current, back = sites.take(active), active[~gained]
            retreated = _between(before.take(back), current.take(~gained), _RETREAT)
            before.put(active[gained], current.take(gained))
            sites.put(active, _matched(values, current, now.mean, now.sd, length[active]))
            sites.put(back, retreated)

            new = _marginals(block, own, sites, active, vague)
            solved = solved.updated(active, new)
            move = (new.mean - now.mean) / new.sd
            moved = (np.abs(move) + np.abs(1 - now.sd / new.sd)).max(axis=1) / length[active]
            swings = np.vecdot(move, last_move) < -_SWING * np.vecdot(last_move, last_move)
            length[active[swings]] = np.maximum(length[active[swings]] / 2, _SHORTEST)
            going = ~(gained & (moved < self.tolerance * _RELAXATION**step))
            going &= height[active] > -np.inf
            if not going.any():
                break
            active, now, last_move = active[going], new.take(going), move[going]
        return sites, solved


def _marginals(
    block: Block, rows: Rows, sites: Sites, which: Array, vague: VaguePrior | None
) -> Solved:
    solved = solve(
        block.prior, rows.scales, rows.effect, sites, which, Asked(vague, marginals=True)
    )
    return solved._replace(sd=np.where(solved.sd == 0, _NARROWEST * block.site_sd, solved.sd))


@cache
def _rule(nodes: int) -> tuple[Array, Array]:
    """z-scores, and the weights that give a function's Hermite coefficients, from the 0th."""
    z_scores, weights = hermegauss(nodes)
    norms = np.sqrt([factorial(k) for k in range(_ORDERS + 1)])
    return z_scores, weights / weights.sum() * (hermevander(z_scores, _ORDERS) / norms).T


def _parabolas(block: Block, rows: Rows, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Through the likelihoods near `mean`: their total height, each slope and each precision."""
    below, middle, above = rows.log_likelihoods(block, mean, sd, _STENCIL)
    step = sd * _rule(_STENCIL)[0][-1]
    with np.errstate(invalid="ignore"):
        rise, fall = (
            np.fmax(above - middle, _WALL - abs(middle)),
            np.fmax(below - middle, _WALL - abs(middle)),
        )
        return middle.sum(axis=1), (rise - fall) / (2 * step), -(rise + fall) / step**2


def _log_ratios(values: Array, sites: Sites, mean: Array, sd: Array) -> Array:
    """log r at the nodes, from the log likelihoods there, which it overwrites."""
    _divide(values, _rule(len(values))[0], sites, mean, sd)
    return values


@kernel
def _divide(values: Array, z_scores: Array, sites: Sites, mean: Array, sd: Array) -> None:
    for k, row in np.ndindex(values.shape[:2]):
        for i in range(values.shape[2]):
            away = mean[row, i] + sd[row, i] * z_scores[k] - sites.anchor[row, i]
            values[k, row, i] -= away * (sites.slope[row, i] - sites.precision[row, i] * away / 2)


def _tilted(log_ratios: Array) -> tuple[Array, Array]:
    """Σ log E_q[r] by row, and the coefficients c by order, row and site."""
    with np.errstate(all="ignore"):
        top = np.fmax.reduce(log_ratios, axis=0)
        ratios = np.exp(np.fmax(log_ratios - top, -700))
        moments = np.tensordot(_rule(len(ratios))[1], ratios, 1)
        return (top + np.log(moments[0])).sum(axis=1), moments[1:] / moments[0]


def _matched(values: Array, sites: Sites, mean: Array, sd: Array, length: Array) -> Sites:
    """The stand-ins times exp(a·x − b·x²/2), in z-scores x, so that q has the moments of q·r.

    Where the nodes cannot show those moments, a and b come from regressing log r on x instead.
    That is Newton's method, and is exact for a normal outcome. Both are times the step's `length`.
    """
    nodes = len(values)
    log_ratios = _log_ratios(values, sites, mean, sd)
    with np.errstate(all="ignore"):
        rises = log_ratios - log_ratios[nodes // 2]
        np.copyto(rises, _WALL, where=~np.isfinite(rises))
        first, second = np.tensordot(_rule(nodes)[1][1:3], rises, 1)
        narrowing = -np.sqrt(2) * second
        lowest = -sites.precision * sd**2  # a precision stays positive
        slope = first
        if nodes > _STENCIL:
            shift, spread = _tilted(log_ratios)[1][:2]
            variance = 1 + np.sqrt(2) * spread - shift**2
            seen = (np.abs(shift) < np.sqrt(nodes) / 4) & (variance > 2.5 / nodes)
            narrowing = np.where(seen, 1 / variance - 1, narrowing)
            slope = np.where(seen, shift * (1 + np.maximum(narrowing, lowest)), slope)
        share = length[:, None] / sd
        precision = np.maximum(sites.precision + share * np.maximum(narrowing, lowest) / sd, 0)
        return Sites(mean, sites.about(mean).slope + share * slope, precision)


def _between(earlier: Sites, later: Sites, share: float) -> Sites:
    pairs = zip(earlier.about(later.anchor), later, strict=True)
    return Sites(*(old + share * (new - old) for old, new in pairs))


@kernel
def _sum_over_pairs(
    coefficients: Array, covariance: Array, sd: Array, paired: Array, weights: Array
) -> Array:
    total = np.zeros(len(paired))
    for row, k in np.ndindex(paired.shape):
        c = coefficients[:, row, paired[row, k]]
        own = 0.0
        for j in range(sd.shape[1]):
            rho = covariance[row, k, j] / (sd[row, paired[row, k]] * sd[row, j])
            term = 0.0
            for order in range(_ORDERS - 1, -1, -1):
                term = rho * (term + c[order] * coefficients[order, row, j])
            own += term
        total[row] += weights[row, k] * own / 2
    return total
