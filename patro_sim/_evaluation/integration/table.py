"""Every rule's score as a function of the data, solved on an adaptive tiling.

A decision depends on d alone, or on d and s² under heterogeneity. So a few hundred or
thousand direct solves serve both exact integration and any number of simulated datasets.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.integration.coordinates import WIDEST_STEP, Coordinates
from patro_sim._evaluation.scores import LOG_DENSITY, Scores, score_directly
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.tiling import Measure, Tiling, X, Y
from patro_sim._rules.base import Entry, SmoothRule

_MOST_ROUNDS = 40
_COMMON_MASS = 0.02


@dataclass(frozen=True)
class Tolerances:
    orders: tuple[int, int]
    tolerance: float  # a tile's interpolation error times its mass, over the rule's regret
    negligible: float  # the share of regret or mass that may lie outside the tiling
    most_tiles: int
    # Rare tiles count as up to this many times their mass, so that single datasets are right too.
    rare_emphasis: float = 1.0
    totals_only: bool = False  # nothing will be looked up in the table, or tuned on it


def tolerances_for(study: Study[Normal], tuning: bool = False) -> Tolerances:
    """Regret is flat in a rule's keys at their best, so tuning can do with less."""
    if study.world.variance is None:
        # A numerical maximiser leaves noise of about 1e-8, which is not worth resolving.
        floor = 1e-4 if study.rough else 1e-8 if study.problem.has_closed_forms else 1e-6
        return Tolerances((12, 1), max(floor, 3 * study.roughness), 1e-10, 400)
    if tuning or study.rough:
        return Tolerances((8, 6), 1e-2, 1e-4, 70)
    return Tolerances((8, 6), 2e-5 if study.crosses_spike else 2e-4, 1e-6, 220)


@dataclass(frozen=True)
class Remainder:
    """What lies outside one or more edges of the tiling, by rule and measure."""

    amount: Array
    error: Array  # by rule: the uncertainty of the regret in `amount`
    undecayed: Array  # by rule: regret from an integrand that is not falling at the edge
    mass: float

    def __add__(self, other: "Remainder") -> "Remainder":
        return Remainder(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class ScoreTable:
    coordinates: Coordinates
    tiling: Tiling
    scores: Scores
    engine_error: Array  # by node
    stake: float  # what the oracle gains one standard error above break-even
    negligible_share: float
    smooth: Array  # by rule: whether it can be interpolated. The others do not refine the tiling.
    totals_only: bool

    @cached_property
    def measure(self) -> Measure:
        return Measure(self.tiling, self.scores.log_density)

    @cached_property
    def node_mass(self) -> Array:
        return self.measure.mass.reshape(self.tiling.shape)

    @cached_property
    def tile_regret(self) -> Array:
        """Each tile's part of each rule's regret, roughly."""
        return np.einsum("pji,pjik->pk", self.node_mass, np.abs(self.scores.regret))

    @property
    def regret_scale(self) -> Array:
        return np.maximum(self.tile_regret.sum(axis=0), 1e-11 * self.stake)  # less is rounding

    @cached_property
    def _hidden(self) -> Array:
        """By what factor the density may top that at the nodes, as near a tile's edge."""
        logs, ends = self.scores.log_density, np.linspace(-1, 1, 9)
        rise = self.tiling.resampled(logs, ends, ends).max(axis=(1, 2)) - logs.max(axis=(1, 2))
        return np.exp(np.clip(rise, 0, 600))

    @cached_property
    def negligible(self) -> Array:
        """Tiles that hold next to no mass and next to no regret."""
        share = (self.tile_regret / self.regret_scale).max(axis=1) + self.node_mass.sum(axis=(1, 2))
        return share * self._hidden < self.negligible_share

    def tamed(self) -> "ScoreTable":
        """With no costs in void tiles.

        There a cost may span a hundred orders of magnitude against a density that falls faster
        still. The product is nil, but that of their interpolants would be anything at all.
        """
        return replace(self, scores=self.scores.without_costs(self.negligible))

    def errors(self, axis: int, rare_emphasis: float = 1.0) -> Array:
        """Each tile's error along an axis, relative to the regret at stake."""
        errors = self._interpolation_errors(axis, rare_emphasis)
        if self.totals_only:
            errors = np.where(self.summed, self._product_errors(axis), errors)
        return errors[:, self.smooth].max(axis=1)

    @cached_property
    def summed(self) -> Array:
        """By tile and rule: whether the plain Gauss rule is surer than integrating interpolants.

        It can be only where no boundary crosses. It is where a cost towers as fast as the density
        falls, so that their product is tamer than the cost.
        """
        if not self.totals_only:
            return np.zeros(self.tile_regret.shape, dtype=bool)
        axes, margin = self.tiling.axes, self.scores.margin
        rough = sum(self.tiling.roughness(margin, axis) for axis in axes)
        least, most = self._margin_range
        by_product, by_parts = (
            sum(map(errors, axes)) for errors in (self._product_errors, self._interpolation_errors)
        )
        return ((least > rough) | (most < -rough)) & (by_product < by_parts)

    @cached_property
    def _margin_range(self) -> tuple[Array, Array]:
        steps = np.linspace(-1, 1, 17)
        margin = self.tiling.resampled(self.scores.margin, steps, steps[::4])
        return margin.min(axis=(1, 2)), margin.max(axis=(1, 2))

    def _product_errors(self, axis: int) -> Array:
        density, area = np.exp(self.scores.log_density)[..., None], 4 * self.tiling.halves.prod(1)
        product = density * (self.scores.regret / self.regret_scale + 0.1)
        return area[:, None] * self.tiling.roughness(product, axis) * self._hidden[:, None]

    def _interpolation_errors(self, axis: int, rare_emphasis: float = 1.0) -> Array:
        """By tile and rule.

        A tile adds ∫ density·cost over where a rule rolls out, and ∫ density·gain elsewhere. To
        first order that has three errors: of the cost or gain, times the tile's mass; of the
        boundary, which misplaces a share of the mass equal to the margin's error over its range;
        and of the density, times the usual regret there. Each error is the size of the last two
        Chebyshev terms.
        """
        tiling, scores = self.tiling, self.scores
        rough = Scores(tiling.roughness(scores.without_actions, axis), scores.rules)
        if len(tiling.axes) == 1:  # an action may jump, as a quantile does between modes
            logs = scores.log_density[:, 0]
            unseen = np.exp(logs[:, [0, -1]] - logs.max(axis=1, keepdims=True))
            unseen *= 1 - tiling.rules[X].nodes[-1]
            rough.values[...] += np.einsum(
                "pe,pem->pm", unseen, tiling.steps(scores.without_actions)
            )
        fine = replace(tiling, rules=(gauss_rule(24), gauss_rule(2 * tiling.shape[1] - 1)))
        logs = tiling.resampled(scores.log_density, fine.rules[X].nodes, fine.rules[Y].nodes)
        ceiling = scores.log_density.max(axis=(1, 2), keepdims=True) + 8
        density = np.exp(np.minimum(logs, ceiling))
        mass = (fine.weights() * density).sum(axis=(1, 2))[:, None]
        mass_error = 4 * tiling.halves.prod(axis=1) * fine.roughness(density, axis)
        mass_error = mass_error[:, None] + mass * np.minimum(rough.log_density[:, None], 1)

        least, most = self._margin_range
        acts, holds = most > -rough.margin, least <= rough.margin
        value_error = acts * (rough.type_1 + rough.operational) + holds * rough.oracle_gain
        misplaced = acts * holds * np.minimum(rough.margin / (most - least + 1e-300), 1)

        node_mass = self.node_mass.sum(axis=(1, 2))[:, None]
        usual = self.tile_regret / (node_mass + 1e-300) / self.regret_scale
        counted = np.maximum(mass, np.minimum(mass * rare_emphasis, _COMMON_MASS))
        error = counted * value_error / self.regret_scale + mass * misplaced * (usual + 1)
        return error + mass_error * (usual + 0.1)

    def steepness(self, axis: int) -> Array:
        """How many factors of e each tile's largest cost spans along an axis."""
        scores = self.scores
        largest = np.abs(scores.oracle_gain + scores.type_1 + scores.operational).max(axis=-1)
        return np.ptp(np.log(self.stake + largest), axis=2 - axis).max(axis=1)

    def remainder(self, axis: int, side: int) -> Remainder:
        """Carry the integrands past an edge at the rate at which they fall there."""
        tiling, end = self.tiling, (side + 1) // 2
        edges = side * tiling.bounds[:, axis, end]
        outer = np.flatnonzero(edges == edges.max())
        scores = Scores(self.scores.values[outer], self.scores.rules)
        measures = scores.measures().reshape(*scores.log_density.shape, -1)
        measures = np.concatenate([np.abs(measures), np.ones_like(measures[..., :1])], axis=-1)
        across = tiling.rules[1 - axis].weights * tiling.halves[outer, 1 - axis, None]
        density = np.moveaxis(np.exp(scores.log_density)[..., None] * measures, 2 - axis, 1)
        profile = np.einsum("pabm,pb->pam", density, across)[:, ::side]
        nodes, half = tiling.rules[axis].nodes, tiling.halves[outer, axis, None]

        def carried(back: int) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                rate = np.log(profile[:, back] / profile[:, -1]) / (nodes[-1] - nodes[back]) / half
                falling = rate > 0.004
                amount = profile[:, -1] * np.exp(-rate * (1 - nodes[-1]) * half) / rate
            return np.where(falling, amount, 0).sum(0), np.where(falling, 0, profile[:, -1]).sum(0)

        def regret(flat: Array) -> Array:
            return flat[:-1].reshape(scores.rules, -1)[:, :3].sum(axis=1)

        (amount, undecayed), (other, _) = carried(-2), carried(-4)
        return Remainder(
            amount=amount[:-1].reshape(scores.rules, -1),
            error=regret(np.abs(amount - other)),
            undecayed=regret(undecayed),
            mass=float(amount[-1] + undecayed[-1]),
        )

    @cached_property
    def outside(self) -> Remainder:
        sides = [self.remainder(axis, side) for axis in self.tiling.axes for side in (-1, 1)]
        return reduce(add, sides)


def first_tiling(coordinates: Coordinates, tolerances: Tolerances) -> tuple[Tiling, list[Array]]:
    edges = [coordinates.x_edges(), coordinates.y_edges()]
    return Tiling.grid(edges[X], edges[Y], tolerances.orders), edges


def tabulate(study: Study[Normal], rules: dict[str, Entry], tolerances: Tolerances) -> ScoreTable:
    """Solve on a first tiling, and refine it."""
    coordinates = Coordinates.of(study)
    tiling, edges = first_tiling(coordinates, tolerances)
    smooth = np.array([isinstance(entry.rule, SmoothRule) for entry in rules.values()])
    scores, error = _solve(study, rules, coordinates, tiling)
    scales = study.problem.stake, tolerances.negligible / 100
    table = ScoreTable(coordinates, tiling, scores, error, *scales, smooth, tolerances.totals_only)
    return refine(table.tamed(), study, rules, tolerances, edges)


def refine(
    table: ScoreTable,
    study: Study[Normal],
    rules: dict[str, Entry],
    tolerances: Tolerances,
    edges: list[Array] | None = None,
) -> ScoreTable:
    """Halve tiles until the scores are resolved. Given its first `edges`, extend the tiling too."""
    for _ in range(_MOST_ROUNDS):
        fresh = _extension(table, edges, tolerances) if edges else table.tiling[np.arange(0)]
        errors = np.stack(
            [table.errors(axis, tolerances.rare_emphasis) for axis in table.tiling.axes]
        )
        worst = errors.max(axis=0)
        split = np.argsort(-worst, kind="stable")[: (worst > tolerances.tolerance).sum()]
        room = tolerances.most_tiles - len(table.tiling)
        # The worst go first, and may need more rounds. Gross errors get room past the budget.
        gross = min((worst > 5 * tolerances.tolerance).sum(), room + tolerances.most_tiles)
        split = split[: max((room + 1) // 2, gross, 0)]
        # A cost that towers in one corner is as rough along either axis, so weigh in its rise.
        urgency = errors * (1 + np.stack([table.steepness(axis) for axis in table.tiling.axes]))
        fresh += table.tiling[split].halved(urgency[:, split].argmax(axis=0))
        if not len(fresh):
            break
        kept = np.setdiff1d(np.arange(len(table.tiling)), split)
        scores, error = _solve(study, rules, table.coordinates, fresh)
        table = replace(
            table,
            tiling=table.tiling[kept] + fresh,
            scores=Scores(np.concatenate([table.scores.values[kept], scores.values]), len(rules)),
            engine_error=np.concatenate([table.engine_error[kept], error]),
        ).tamed()
    return table


def _extension(table: ScoreTable, edges: list[Array], tolerances: Tolerances) -> Tiling:
    """New tiles past each edge where too much lies outside. Grows `edges` to match."""
    fresh = table.tiling[np.arange(0)]
    for axis in table.tiling.axes:
        for side, end in (-1, 0), (1, -1):
            past, edge = table.remainder(axis, side), edges[axis][end]
            regret = (past.amount[:, :3].sum(axis=1) + past.undecayed) / table.regret_scale
            last_step = abs(edge - edges[axis][end - side])
            step = min(2 * last_step, WIDEST_STEP * (1 + axis))
            further = np.clip(edge + side * step, *table.coordinates.limits[axis])
            if max(regret.max(), past.mass) > tolerances.negligible and further != edge:
                strip = [np.sort([edge, further]) if a == axis else edges[a] for a in (X, Y)]
                fresh += Tiling.grid(strip[X], strip[Y], tolerances.orders)
                edges[axis] = np.union1d(edges[axis], [further])
    return fresh


def _solve(
    study: Study[Normal], rules: dict[str, Entry], coordinates: Coordinates, tiling: Tiling
) -> tuple[Scores, Array]:
    x, y = tiling.points()
    data = coordinates.summaries(x, y)
    scores, error = score_directly(study, rules, data)
    scores.values[:, LOG_DENSITY] += coordinates.log_jacobian(x, y)
    broken = ~np.isfinite(scores.values) | (np.abs(scores.values) > 1e280)
    harmful = broken.any(axis=1) & ~(scores.log_density < -60)
    if harmful.any():
        raise InputError(
            "The payoff or its best action is not a finite number for datasets with a difference "
            f"in means near {data.difference[harmful][0]:.4g}. Bound the prior with lower and "
            "upper, the variance with heterogeneity.upper, or the action with action_bounds."
        )
    scores.values[broken] = 0
    scores.values[broken[:, LOG_DENSITY], LOG_DENSITY] = -1e4
    return Scores(scores.values.reshape(*tiling.shape, -1), len(rules)), error.reshape(tiling.shape)
