"""The likelihood of the effect, with the block integrated out at each node of a grid of scales.

One set of stand-ins for each dataset gives the integrand at all nodes and effects, with no further
call to the model. For normal outcomes that is exact. For others, what it lacks is smooth and small,
so it is found at a few nodes and interpolated; or, more thoroughly, at all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb, gamma, pi
from typing import Self

import numpy as np
from scipy.special import expit

from patro_sim._engines.batched.block.finding import Block, block_of
from patro_sim._engines.batched.block.gaussian import Asked, Sites
from patro_sim._engines.batched.block.sites import Propagation, Reference, Rows, independent_sites
from patro_sim._models.user.base import PyMCModel
from patro_sim._numerics.arrays import Array, distinct_rows
from patro_sim._numerics.dyadic import MOST_INTEGRANDS, Filled, Fineness, Grids, explore
from patro_sim._numerics.laplace import Gaussians
from patro_sim._posteriors.curves import IMPOSSIBLE, Integrals, VaguePrior

_LIMIT, _ROUGH_LIMIT = 5e-3, 0.05
_WIDEST_STEP = 1.4  # of a grid, in sd of a scale's prior
_WIDENING = 1.1  # the effect's posterior at the likeliest scales is narrower than its marginal
_LOCATING_DEPTH = 1.0
_PAST_THE_RIM = 0.25  # the mass that lies past a grid, as a share of that at its rim, at most
_MOST_NUMBERS = 2**22  # at once
_OUTER_EFFECTS = 2  # places from the middle one, at which a correction's own curve is found
_BEYOND_DEGREE = 0.5  # of a polynomial's last terms, that it may still lack
_PRODUCTS_A_TERM = 10  # of linear algebra, which take as long as one term of the model's density
_VECTORISED = 3  # times as quick are those of a factorisation
_PRODUCTS_AN_EFFECT = 200  # to sum one node at one effect, with its errors
# Further searches for a mode, where there may be several, and the share of sites that each starts
# from. Fits are of one mode within so many sd, and one that is fainter in the log does not matter.
_SEARCHES, _KEPT_SITES = 6, 0.3
_SAME_MODE, _FAINT = 2.0, -9.0
_LOCATING_PASSES = 6  # over the sites, about


@dataclass(frozen=True)
class _Start:
    """For a few datasets: their stand-ins, and nodes near their likeliest scales."""

    reference: Reference
    seeds: Grids
    several_modes: Array


@dataclass(frozen=True)
class _Located(Gaussians):
    """Of the effect alone. `starts` take the datasets a few at a time."""

    starts: list[tuple[slice, _Start]]


@dataclass(frozen=True)
class Correction:
    """A polynomial in the scales, for what one set of stand-ins lacks."""

    degree: int  # 0 has no estimate of its error, so only helps to tune rules
    whole_degree: int = 0  # up to which terms are found at every effect, and not just at three

    def points(self, scales: int, effects: int) -> int:
        """At how many the stand-ins are fitted afresh."""
        terms, whole = (
            comb(scales + degree, degree) for degree in (self.degree, self.whole_degree)
        )
        return whole * effects + (terms - whole) * 3


@dataclass(frozen=True)
class OverScales:
    """The `Integrator` of a model that has a normal block."""

    model: PyMCModel
    fineness: Fineness
    propagation: Propagation
    correction: Correction | None  # None fits the stand-ins afresh at every node

    @property
    def limit(self) -> float:
        return _ROUGH_LIMIT if self.correction == Correction(0) else _LIMIT

    @property
    def block(self) -> Block:
        block = block_of(self.model)
        assert block is not None
        return block

    @property
    def name(self) -> str:
        how = f" by expectation propagation on {self.propagation.final_nodes} nodes"
        scales = f", then a grid of scales to a depth of {self.fineness.depth:g}"
        block = self.block
        return (
            "latent values integrated out"
            + how * (not block.normal_outcomes)
            + scales * bool(len(block.scale_sd))
        )

    def for_tails(self) -> Self:
        if not self.correction:
            return self
        return replace(self, correction=Correction(self.correction.degree, self.correction.degree))

    @property
    def _nodes(self) -> float:
        """About how many a grid has: those in a ball, at steps that leave half of the aliasing."""
        axes = len(self.block.scale_sd)
        step = 0.75 * pi * (2 / np.log(2 / self.fineness.aliasing)) ** 0.5
        radius = (2 * self.fineness.depth) ** 0.5 / step + 1
        return pi ** (axes / 2) / gamma(axes / 2 + 1) * radius**axes

    def cost(self, effects: int) -> float:
        block, fitting = self.block, self.propagation
        prior = block.prior
        a_product = 1 / self.model.terms_in(_PRODUCTS_A_TERM)
        solving = 1 + a_product * 4 * (prior.envelope.starts[-1] + 3 * len(prior.design.values))
        factorising = a_product * prior.work / _VECTORISED
        shared = block.normal_outcomes and block.linear_effect and not len(block.direct)
        a_pass = 2 * fitting.nodes + solving + 4 * factorising * (not shared)
        a_node = (
            1.5 * (solving + factorising * (not shared)) + effects * a_product * _PRODUCTS_AN_EFFECT
        )
        a_node *= 1 if block.linear_effect else effects
        total = (
            _LOCATING_PASSES * (1 + _SEARCHES * (not block.log_concave)) * a_pass
            + self._nodes * a_node
        )
        if block.normal_outcomes:
            return total
        points = self._nodes * effects
        if self.correction:
            points = self.correction.points(len(block.scale_sd), effects)
        checking = 2 * fitting.final_nodes + fitting.paired_sites * solving / 2
        return total + points * (3 * a_pass + checking)

    def locate(self, data: Array, vague: VaguePrior, rng: np.random.Generator) -> _Located:
        sites = len(self.block.prior.sites)
        numbers = 40 * self._nodes + sites * (20 + 60 * len(self.block.direct))
        step = int(np.clip(_MOST_NUMBERS / numbers, 1, MOST_INTEGRANDS))
        chunks = [slice(start, start + step) for start in range(0, len(data), step)]
        starts = [(chunk, self._start(data[chunk], vague)) for chunk in chunks]
        effect = np.concatenate([start.reference.solved.effect for _, start in starts])
        curvature = np.concatenate([start.reference.solved.curvature for _, start in starts])
        sd = _WIDENING / np.sqrt(np.nan_to_num(curvature) + vague.sd**-2)
        return _Located(np.nan_to_num(effect)[:, None], sd[:, None, None], starts)

    def _start(self, data: Array, vague: VaguePrior) -> _Start:
        """Stand-ins at the prior's scales show where the scales are, and are then fitted there."""
        block = self.block
        seeds = Grids.at_origin(len(data), len(block.scale_sd))
        rows = Rows(data, _scales(block, seeds.points), np.full(len(data), vague.mean))
        first = self.propagation.reference(block, rows, independent_sites(block, rows), vague)

        asked = Asked(vague if block.linear_effect else None)

        def log_marginal(datasets: Array, points: Array) -> Array:
            scales = _scales(block, points)
            solved = first.solved_at(datasets, scales, first.solved.effect[datasets], asked)
            log_width = -np.log(solved.curvature + vague.sd**-2) / 2
            logs = solved.log + vague.log_density(solved.effect) + log_width
            return (logs + _log_prior(first, scales))[None, :, None]

        filled = explore(log_marginal, seeds, replace(self.fineness, depth=_LOCATING_DEPTH))
        best = filled.grids.points[filled.grids.largest(filled.values[0, :, 0])]
        rows = Rows(data, _scales(block, best), first.solved.effect)
        start, which, _ = first.near(np.arange(len(data)), rows.scales, rows.effect)
        reference = self.propagation.reference(block, rows, start.take(which), vague)
        return _Start(reference, filled.seeds, self._several_modes(reference, vague))

    def _several_modes(self, reference: Reference, vague: VaguePrior) -> Array:
        """Whether stand-ins settle elsewhere too, if they start from only some of the sites."""
        block, rows, usual = reference.block, reference.rows, reference.solved
        found = np.zeros(len(rows.data), dtype=bool)
        if block.log_concave:
            return found
        alone = independent_sites(block, rows)
        for kept in np.random.default_rng(0).random((_SEARCHES, usual.sd.shape[1])) < _KEPT_SITES:
            start = Sites(alone.anchor, alone.slope * kept, alone.precision * kept)
            other = self.propagation.reference(block, rows, start, vague)
            apart = np.abs(other.solved.mean - usual.mean) > _SAME_MODE * np.maximum(
                usual.sd, other.solved.sd
            )
            heavy = other.log_height(vague) > reference.log_height(vague) + _FAINT
            found |= apart.any(axis=1) & heavy
        return found

    def integrate(
        self, data: Array, effects: Array, fit: _Located, rng: np.random.Generator
    ) -> Integrals:
        found = [self._integrated(effects[chunk], start) for chunk, start in fit.starts]
        log, doubt, *changes = np.concatenate(found, axis=1)
        doubt += np.concatenate([start.several_modes for _, start in fit.starts])[:, None]
        return Integrals.of_changes(np.fmax(log, IMPOSSIBLE), changes, doubt)

    def _integrated(self, effects: Array, start: _Start) -> Array:
        """Stacked by dataset and effect: log L, errors that never cancel, and signed ones."""
        block, reference = self.block, start.reference

        def by_stand_ins(datasets: Array, points: Array) -> Array:
            scales = _scales(block, points)
            logs = reference.log_integrals(datasets, scales, effects[datasets])
            return (logs + _log_prior(reference, scales)[:, None])[None]

        def refitted(datasets: Array, points: Array, columns: Array | slice = slice(None)) -> Array:
            scales = _scales(block, points)
            own = effects[datasets][:, columns]
            found = self.propagation.log_integrals(reference, datasets, scales, own)
            found[0] += _log_prior(reference, scales)[:, None]
            return found

        everywhere = not self.correction and not block.normal_outcomes
        filled = explore(refitted if everywhere else by_stand_ins, start.seeds, self.fineness)
        logs, *errors = filled.values
        if self.correction and not block.normal_outcomes:
            lacking, *errors = _interpolated(filled, refitted, effects, self.correction)
            logs = logs + lacking
        return _summed(filled, logs, errors)


def _scales(block: Block, points: Array) -> Array:
    return block.scale_centre + _WIDEST_STEP * block.scale_sd * points


def _log_prior(reference: Reference, scales: Array) -> Array:
    """Of the scales, as a density of the grid's points."""
    block = reference.block
    first, which = distinct_rows(scales)
    rows = Rows(reference.rows.data[:1], scales[first], np.zeros(len(first)))
    log_prior = block.terms.shared_terms(rows.points, rows.data)[1, 0]
    return log_prior[which] + np.log(_WIDEST_STEP * block.scale_sd).sum()


def _interpolated(
    filled: Filled,
    refitted: Callable[[Array, Array, Array | slice], Array],
    effects: Array,
    correction: Correction,
) -> Array:
    """What the stand-ins lack at each node and effect, and then its signed errors, stacked.

    The polynomial is built in Newton's form, a term at a time. Each is fitted at the node where it
    matters most, given those before it: weighted Leja points (Narayan and Jakeman, 2014). The terms
    of the top degree are taken as its error.
    """
    grids, logs = filled.grids, filled.values[0]
    datasets, owner = np.arange(len(effects)), grids.owner
    middle = effects.shape[1] // 2
    outer = middle + _OUTER_EFFECTS * np.arange(-1, 2)
    emphasis = np.sqrt(filled.sums(logs[:, [middle]])[1][:, 0])
    bounded = expit(grids.points)  # since nothing changes further as a scale nears zero
    bounded -= bounded[grids.largest(emphasis)][owner]
    found = np.zeros((4, *logs.shape))
    terms: list[tuple[Array, Array]] = []
    for order in range(correction.degree + 1):
        for axes in combinations_with_replacement(range(bounded.shape[1]), order):
            term = bounded[:, axes].prod(axis=1)
            for earlier, its_node in terms:
                term = term - term[its_node][owner] * earlier
            node = grids.largest(emphasis * np.abs(term))
            term = term / np.where(term[node] == 0, np.inf, term[node])[owner]
            terms.append((term, node))

            columns = slice(None) if order <= correction.whole_degree else outer
            surplus = (
                refitted(datasets, grids.points[node], columns) - found[:3, node][..., columns]
            )
            surplus[0] -= logs[node][:, columns]
            missed = np.zeros(effects.shape)
            if columns is outer:
                surplus, missed = _along(effects[:, outer], effects, surplus)
            missed = surplus[0] if 0 < order == correction.degree else missed
            found += (
                np.concatenate([surplus, _BEYOND_DEGREE * missed[None]])[:, owner] * term[:, None]
            )
    return found


def _along(known: Array, effects: Array, values: Array) -> tuple[Array, Array]:
    """Parabolas through values at three evenly spaced effects; and the first layer's bend."""
    below, middle, above = np.split(known, 3, axis=1)
    x = 2 * (effects - middle) / (above - below)
    low, centre, high = (values[..., [k]] for k in range(3))
    bend = (low + high - 2 * centre) / 2 * x**2
    return centre + (high - low) / 2 * x + bend, bend[0]


def _summed(filled: Filled, logs: Array, errors: list[Array]) -> Array:
    """`errors` are signed estimates of those in `logs`."""
    grids = filled.grids
    log, shares = filled.sums(logs)
    with np.errstate(invalid="ignore"):
        changes = [log - filled.sums(logs - error)[0] for error in errors]
        at_rim = grids.reduce(np.add, shares * ~filled.inner[:, None])
        aliasing = filled.aliasing(logs)
        # Aliasing turns with the density's place among the nodes, and cancels so far as that stays.
        place = grids.reduce(np.add, shares[..., None] * grids.index[:, None])
        turn = 2 * pi * np.abs(place - place[:, [log.shape[1] // 2]])
        doubt = (aliasing * np.minimum(turn, 2) + aliasing**2).sum(axis=2) + at_rim**2
    found = np.array([doubt, aliasing.sum(axis=2), _PAST_THE_RIM * at_rim, *changes])
    found[0, ~np.isfinite(found).all(axis=0)] = 1
    return np.concatenate([log[None], np.nan_to_num(found, posinf=0, neginf=0)])
