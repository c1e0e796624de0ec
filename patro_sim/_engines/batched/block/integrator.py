"""The likelihood of the effect, with the block integrated out at each node of a grid of scales.

One fit of a dataset's sites gives the integrand at all nodes and effects, with no further call to
the model. For normal outcomes that is exact. For others it gets a `Correction`; or, more
thoroughly, the sites are fitted afresh at every node.
"""

from dataclasses import dataclass, replace
from math import gamma, pi
from typing import Self

import numpy as np

from patro_sim._engines.batched.block.correction import Correction
from patro_sim._engines.batched.block.finding import Block, block_of
from patro_sim._engines.batched.block.gaussian import Asked
from patro_sim._engines.batched.block.propagation import SEARCHES, Propagation
from patro_sim._engines.batched.block.sites import Reference, Rows, independent_sites
from patro_sim._models.user.base import PyMCModel
from patro_sim._numerics.arrays import Array, distinct_rows
from patro_sim._numerics.dyadic import MOST_INTEGRANDS, Filled, Fineness, Grids, explore
from patro_sim._numerics.laplace import Gaussians
from patro_sim._posteriors.conditional import WeightedPoints, joined
from patro_sim._posteriors.curves import IMPOSSIBLE, Integrals, VaguePrior

_LIMIT, _ROUGH_LIMIT = 5e-3, 0.05
_WIDENING = 1.1  # the effect's posterior at the likeliest scales is narrower than its marginal
_LOCATING_DEPTH = 1.5
_MOST_NUMBERS = 2**22  # at once
# Numbers kept for each node of a dataset's grid, for each site, and for each at a direct scale.
_FOR_A_NODE, _FOR_A_SITE, _FOR_A_DIRECT_SCALE = 40, 20, 60

# Costs, as they were measured.
_PRODUCTS_A_TERM = 10  # of linear algebra, which take as long as one term of the model's density
_VECTORISED = 3  # times as quick are those of a factorisation
_PRODUCTS_AN_EFFECT = 200  # to sum one node at one effect, with its errors
_VISITS = 1.5  # to each node, counting the grids that were too coarse
_LOCATING_PASSES, _REFITTING_PASSES = 6, 3  # over the sites


@dataclass(frozen=True)
class _Start:
    """For a few datasets: their sites, and nodes near their likeliest scales."""

    reference: Reference
    seeds: Grids
    several_modes: Array
    effect: Gaussians  # roughly its posterior under the vague prior


@dataclass(frozen=True)
class _Located(Gaussians):
    """Of the effect alone. `starts` take the datasets a few at a time."""

    starts: list[tuple[slice, _Start]]


@dataclass(frozen=True)
class OverScales:
    """The `Integrator` of a model that has a normal block."""

    model: PyMCModel
    fineness: Fineness
    propagation: Propagation
    correction: Correction | None  # None fits the sites afresh at every node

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
        name = "latent values integrated out"
        if not self.block.normal_outcomes:
            name += f" by expectation propagation on {self.propagation.final_nodes} nodes"
            name += f" to degree {self.correction.degree}" if self.correction else ""
        return f"{name}, on a grid of depth {self.fineness.depth:g},"

    def for_tails(self) -> Self:
        if not self.correction:
            return self
        return replace(self, correction=Correction(self.correction.degree, self.correction.degree))

    @property
    def _nodes(self) -> float:
        """About how many a grid has: those in a ball, at steps that leave half of the aliasing."""
        axes = len(self.block.scales)
        step = 0.75 * pi * (2 / np.log(2 / self.fineness.aliasing)) ** 0.5
        radius = (2 * self.fineness.depth) ** 0.5 / step + 1
        return pi ** (axes / 2) / gamma(axes / 2 + 1) * radius**axes

    def cost(self, effects: int) -> float:
        block, fitting = self.block, self.propagation
        prior = block.prior
        product = 1 / self.model.terms_in(_PRODUCTS_A_TERM)
        solving = 1 + 4 * product * (prior.envelope.starts[-1] + 3 * len(prior.design.values))
        shared = block.normal_outcomes and block.linear_effect and not len(block.direct)
        factorising = 0 if shared else product * prior.work / _VECTORISED
        a_pass = 2 * fitting.nodes + solving + 4 * factorising
        a_node = _VISITS * (solving + factorising) + effects * product * _PRODUCTS_AN_EFFECT
        starts = 1 if block.log_concave else 1 + SEARCHES
        total = starts * _LOCATING_PASSES * a_pass
        total += self._nodes * a_node * (1 if block.linear_effect else effects)
        if block.normal_outcomes:
            return total
        points = self._nodes * effects
        if self.correction:
            points = self.correction.points(len(block.scales), effects)
        checking = 2 * fitting.final_nodes + fitting.paired_sites * solving / 2
        return total + points * (_REFITTING_PASSES * a_pass + checking)

    def locate(self, data: Array, vague: VaguePrior, rng: np.random.Generator) -> _Located:
        sites = len(self.block.prior.sites)
        numbers = _FOR_A_NODE * self._nodes
        numbers += sites * (_FOR_A_SITE + _FOR_A_DIRECT_SCALE * len(self.block.direct))
        step = int(np.clip(_MOST_NUMBERS / numbers, 1, MOST_INTEGRANDS))
        chunks = [slice(start, start + step) for start in range(0, len(data), step)]
        starts = [(chunk, self._start(data[chunk], vague)) for chunk in chunks]
        centre = np.concatenate([start.effect.centre for _, start in starts])
        root = np.concatenate([start.effect.root for _, start in starts])
        return _Located(centre, root, starts)

    @np.errstate(all="ignore")  # a fit that goes astray fails its diagnostic
    def _start(self, data: Array, vague: VaguePrior) -> _Start:
        """A fit at the prior's scales shows where the scales are, and is then made there."""
        block = self.block
        seeds = Grids.at_origin(len(data), len(block.scales))
        rows = Rows(data, block.scales.at(seeds.points), np.full(len(data), vague.mean))
        first = self.propagation.reference(block, rows, independent_sites(block, rows), vague)

        asked = Asked(vague if block.linear_effect else None)

        def log_marginal(datasets: Array, points: Array) -> Array:
            scales = block.scales.at(points)
            solved = first.solved_at(datasets, scales, first.solved.effect[datasets], asked)
            variance = 1 / (solved.curvature + vague.sd**-2)
            logs = solved.log + vague.log_density(solved.effect) + np.log(variance) / 2
            return np.array([logs + _log_prior(first, points), solved.effect, variance])[..., None]

        filled = explore(log_marginal, seeds, replace(self.fineness, depth=_LOCATING_DEPTH))
        best = filled.grids.points[filled.grids.largest(filled.values[0, :, 0])]
        rows = Rows(data, block.scales.at(best), first.solved.effect)
        start, which, _ = first.near(np.arange(len(data)), rows.scales, rows.effect)
        reference = self.propagation.reference(block, rows, start.take(which), vague)
        several_modes = self.propagation.several_modes(reference, vague)
        return _Start(reference, filled.seeds, several_modes, _effect(reference, filled, vague))

    def integrate(
        self, data: Array, effects: Array, fit: _Located, rng: np.random.Generator
    ) -> Integrals:
        found = [self._integrated(effects[chunk], start) for chunk, start in fit.starts]
        sums, learned = zip(*found, strict=True)
        log, doubt, *changes = np.concatenate(sums, axis=1)
        doubt += np.concatenate([start.several_modes for _, start in fit.starts])[:, None]
        integrals = Integrals.of_changes(np.fmax(log, IMPOSSIBLE), changes, doubt)
        return replace(integrals, points=joined(learned))

    @np.errstate(all="ignore")
    def _integrated(self, effects: Array, start: _Start) -> tuple[Array, WeightedPoints | None]:
        """Stacked: log L, errors that never cancel, and signed ones. Then what is learned."""
        block, reference = self.block, start.reference

        def approximate(datasets: Array, points: Array) -> Array:
            scales = block.scales.at(points)
            logs = reference.log_integrals(datasets, scales, effects[datasets])
            return (logs + _log_prior(reference, points)[:, None])[None]

        def refitted(datasets: Array, points: Array, columns: Array | slice = slice(None)) -> Array:
            scales = block.scales.at(points)
            own = effects[datasets][:, columns]
            found = self.propagation.log_integrals(reference, datasets, scales, own)
            found[0] += _log_prior(reference, points)[:, None]
            return found

        everywhere = not self.correction and not block.normal_outcomes
        filled = explore(refitted if everywhere else approximate, start.seeds, self.fineness)
        logs, *errors = filled.values
        if self.correction and not block.normal_outcomes:
            lacking, *errors = self.correction.of(filled, refitted, effects)
            logs = logs + lacking
        learned = self._learned(filled, logs, effects) if self.model.learned else None
        return _summed(filled, logs, errors), learned

    def _learned(self, filled: Filled, logs: Array, effects: Array) -> WeightedPoints:
        """At the nodes of the scales, of which each dataset has its own number."""
        block, model, owner = self.block, self.model, filled.grids.owner
        scales = block.scales.at(filled.grids.points).T[..., None]
        points = np.stack(np.broadcast_arrays(*scales, effects[owner]))
        quantities = model.quantities_in(model.variables(points[block.learned]))
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        found = WeightedPoints.empty(list(quantities), (*effects.shape, place.max() + 1))
        found.enter((owner, slice(None), place), quantities, filled.sums(logs)[1])
        return found


def _effect(reference: Reference, filled: Filled, vague: VaguePrior) -> Gaussians:
    """As wide as at the likeliest scales, or as the mixture over the scales if that is wider."""
    centre = np.nan_to_num(reference.solved.effect)[:, None]
    sd = _WIDENING / np.sqrt(np.nan_to_num(reference.solved.curvature) + vague.sd**-2)[:, None]
    if reference.block.linear_effect:
        logs, means, variances = filled.values
        shares, grids = filled.sums(logs)[1], filled.grids
        mean = grids.reduce(np.add, shares * means)
        variance = grids.reduce(np.add, shares * (variances + (means - mean[grids.owner]) ** 2))
        sd = np.fmax(sd, np.sqrt(variance))
    return Gaussians(centre, sd[..., None])


def _log_prior(reference: Reference, points: Array) -> Array:
    """Of the scales, as a density of the grid's points."""
    block = reference.block
    first, which = distinct_rows(points)
    rows = Rows(reference.rows.data[:1], block.scales.at(points[first]), np.zeros(len(first)))
    log_prior = block.terms.shared_terms(rows.points, rows.data)[1, 0]
    return (log_prior + block.scales.log_jacobian(points[first]))[which]


def _summed(filled: Filled, logs: Array, errors: list[Array]) -> Array:
    """`errors` are signed estimates of those in `logs`."""
    grids = filled.grids
    log, shares = filled.sums(logs)
    changes = [log - filled.sums(logs - error)[0] for error in errors]
    at_rim = grids.reduce(np.add, shares * ~filled.inner[:, None])
    aliasing = filled.aliasing(logs)
    # Aliasing turns with the density's place among the nodes, and cancels so far as that stays.
    place = grids.reduce(np.add, shares[..., None] * grids.index[:, None])
    turn = 2 * pi * np.abs(place - place[:, [log.shape[1] // 2]])
    doubt = (aliasing * np.minimum(turn, 2) + aliasing**2).sum(axis=2) + at_rim**2
    found = np.array([doubt, aliasing.sum(axis=2), filled.beyond(logs), *changes])
    found[0, ~np.isfinite(found).all(axis=0)] = 1
    return np.concatenate([log[None], np.nan_to_num(found, posinf=0, neginf=0)])
