"""Every rule's score as a function of the data, solved on an adaptive tiling.

Under an exact model a decision depends on one or two statistics. So a few hundred or
thousand direct solves serve both exact integration and any number of simulated datasets.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from patro_sim._datasets.coordinates import WIDEST_STEP, Coordinates
from patro_sim._datasets.grid import Grid
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.tiling import WILD, Measure, Tiling, X, Y
from patro_sim._regret.scores import LOG_DENSITY, PARTS, Scores, score_directly
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._study.study import Study
from patro_sim._table.remainder import Remainder, past_edge

_MOST_ROUNDS = 40
_GROSS = 3  # times the tolerance; tiles with such errors may take twice the budget
_COMMON_MASS = 0.02  # a tile with this much gets no emphasis for being rare
_ROUNDING = 1e-11  # of the stake; a regret below it is not resolved
_FOR_RATES = 0.1  # an error in mass counts this much, so that rollout and error rates are right too
# An interpolant's error changes sign across a tile, so most of it cancels in the integral. Against
# tables with five times the tiles, no more than 0.15 of it was left.
_SURVIVING = 0.25
_POINTS_A_TILE = 17  # of a grid along a line
_OVERFLOW = 1e280
_NO_DENSITY = -60  # in logs; where datasets are this rare, a score that overflows does no harm


@dataclass(frozen=True)
class Tolerances:
    orders: tuple[int, int]  # nodes of a tile in x and in y
    tolerance: float  # a tile's interpolation error times its mass, over the rule's regret
    negligible: float  # the share of regret or mass that may lie outside the tiling
    most_tiles: int
    # Rare tiles count as up to this many times their mass, so that single datasets are right too.
    rare_emphasis: float = 1.0
    totals_only: bool = False  # nothing will be looked up in the table, or tuned on it


def tolerances_for(study: Study, tuning: bool = False, lookup: bool = False) -> Tolerances:
    """Regret is flat in a rule's keys at their best, so tuning can do with less."""
    if study.on_a_line:
        # A numerical maximiser leaves noise of about 1e-8, which is not worth resolving.
        floor = 1e-4 if study.rough else 1e-8 if study.problem.has_closed_forms else 1e-6
        return Tolerances(
            (12, 1), max(floor, 3 * study.roughness), negligible=1e-10, most_tiles=400
        )
    if tuning or study.rough:
        return Tolerances((8, 6), 1e-2, negligible=1e-4, most_tiles=70)
    # Boundaries that have corners converge slowly, so their error is nearer its bound.
    # A `lookup` of single datasets needs more still, since their errors do not average out.
    with_corners = 2e-5 if lookup else 1e-4
    tolerance = with_corners if study.crosses_spike else 2e-4
    return Tolerances((8, 6), tolerance, negligible=1e-6, most_tiles=220)


class _Errors(NamedTuple):
    """What interpolating along one axis gets wrong, by tile and rule.

    A tile adds ∫ density·cost over where a rule rolls out, and ∫ density·gain elsewhere. To first
    order that has three errors, each found from the size of the last two Chebyshev terms.
    """

    mass: Array  # of the tile, by its interpolant
    in_value: Array  # of the cost or the gain, over the rule's regret
    misplaced: Array  # mass on the wrong side of the boundary: the margin's error over its range
    in_mass: Array


@dataclass(frozen=True)
class ScoreTable:
    """A cache of regret: `Scores` at the nodes of a tiling, with how well they interpolate.

    Each tile holds a Gauss grid of datasets that were solved directly. The density of the data, the
    costs and the margins are all smooth, so Chebyshev series interpolate them. A rule's boundary is
    the root of its interpolated margin, and no jump is ever interpolated.
    """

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
        return np.maximum(self.tile_regret.sum(axis=0), _ROUNDING * self.stake)

    @cached_property
    def _hidden(self) -> Array:
        """By what factor the density may top that at the nodes, as near a tile's edge."""
        logs = self.scores.log_density
        even = np.linspace(-1, 1, 9)
        rise = self.tiling.resampled(logs, even, even).max(axis=(1, 2)) - logs.max(axis=(1, 2))
        return np.exp(np.clip(rise, 0, np.log(_OVERFLOW)))

    @cached_property
    def negligible(self) -> Array:
        """Tiles that hold next to no mass and next to no regret."""
        share = (self.tile_regret / self.regret_scale).max(axis=1) + self.node_mass.sum(axis=(1, 2))
        return share * self._hidden < self.negligible_share

    def without_negligible_costs(self) -> "ScoreTable":
        """With no costs in negligible tiles.

        There a cost may span a hundred orders of magnitude against a density that falls faster
        still. The product is nil, but that of their interpolants would be anything at all.
        """
        return replace(self, scores=self.scores.without_costs(self.negligible))

    def errors(self, axis: int, rare_emphasis: float = 1.0) -> Array:
        """Each tile's error along an axis in any measure of any rule, with regret as the unit."""
        errors = self._interpolation_errors(axis, rare_emphasis)
        if self.totals_only:
            errors = np.where(self.summed, self._product_errors(axis), errors)
        return errors[:, self.smooth].max(axis=1)

    @property
    def regret_error(self) -> Array:
        """By rule, relative to its regret. The tiles' errors add like random ones.

        Misplaced mass costs only what rolling out gains or loses there.
        """
        at_issue = np.einsum("pji,pjik->pk", self.node_mass, np.abs(self.scores.gain))
        at_issue = self._per_mass(at_issue)
        usual = self._per_mass(self.tile_regret)
        squares = 0.0
        for axis, each in zip(self.tiling.axes, self._errors, strict=True):
            error = each.misplaced * at_issue
            error += _SURVIVING * (each.mass * each.in_value + each.in_mass * usual)
            error = np.where(self.summed, _SURVIVING * self._product_errors(axis), error)
            squares += (error**2).sum(axis=0)
        return np.sqrt(squares)

    def _per_mass(self, by_tile: Array) -> Array:
        """A mean over each tile's datasets, in units of each rule's regret."""
        return by_tile / (self.node_mass.sum(axis=(1, 2))[:, None] + 1e-300) / self.regret_scale

    @cached_property
    def summed(self) -> Array:
        """By tile and rule: whether the plain Gauss rule is surer than integrating interpolants.

        It can be only where no boundary crosses. It is where a cost rises as fast as the density
        falls, so that their product is smoother than the cost.
        """
        if not self.totals_only:
            return np.zeros(self.tile_regret.shape, dtype=bool)
        axes = self.tiling.axes
        rough = sum(self.tiling.roughness(self.scores.margin, axis) for axis in axes)
        least, most = self._margin_range
        by_product = sum(map(self._product_errors, axes))
        by_parts = sum(map(self._interpolation_errors, axes))
        return ((least > rough) | (most < -rough)) & (by_product < by_parts)

    @cached_property
    def _margin_range(self) -> tuple[Array, Array]:
        even = np.linspace(-1, 1, 17)
        margin = self.tiling.resampled(self.scores.margin, even, even[::4])
        return margin.min(axis=(1, 2)), margin.max(axis=(1, 2))

    def _product_errors(self, axis: int) -> Array:
        density = np.exp(self.scores.log_density)[..., None]
        product = density * (self.scores.regret / self.regret_scale + _FOR_RATES)
        area = 4 * self.tiling.halves.prod(axis=1)
        return (area * self._hidden)[:, None] * self.tiling.roughness(product, axis)

    def _interpolation_errors(self, axis: int, rare_emphasis: float = 1.0) -> Array:
        each = self._errors[axis]
        usual = self._per_mass(self.tile_regret)
        counted = np.maximum(each.mass, np.minimum(each.mass * rare_emphasis, _COMMON_MASS))
        in_boundary = each.misplaced * (usual + 1)
        return counted * each.in_value + in_boundary + each.in_mass * (usual + _FOR_RATES)

    @cached_property
    def _errors(self) -> list[_Errors]:
        """What interpolation gets wrong, for each axis."""
        tiling, logs = self.tiling, self.scores.log_density
        # The density is the exponential of its interpolant, and needs a finer rule than that.
        fine = replace(tiling, rules=(gauss_rule(24), gauss_rule(2 * tiling.shape[1] - 1)))
        finer_logs = tiling.resampled(logs, fine.rules[X].nodes, fine.rules[Y].nodes)
        density = np.exp(np.minimum(finer_logs, logs.max(axis=(1, 2), keepdims=True) + WILD))
        mass = (fine.weights() * density).sum(axis=(1, 2))[:, None]
        area = 4 * tiling.halves.prod(axis=1)
        least, most = self._margin_range
        found = []
        for axis in tiling.axes:
            rough = self._roughness(axis)
            acts = most > -rough.margin
            holds = least <= rough.margin
            in_value = acts * (rough.type_1 + rough.operational) + holds * rough.oracle_gain
            misplaced = mass * acts * holds * np.minimum(rough.margin / (most - least + 1e-300), 1)
            in_mass = (area * fine.roughness(density, axis))[:, None]
            in_mass = in_mass + mass * np.minimum(rough.log_density[:, None], 1)
            found.append(_Errors(mass, in_value / self.regret_scale, misplaced, in_mass))
        return found

    def _roughness(self, axis: int) -> Scores:
        """The size of each score's last Chebyshev terms on each tile, apart from the actions."""
        tiling, values = self.tiling, self.scores.without_actions
        rough = tiling.roughness(values, axis)
        if len(tiling.axes) == 1:
            # An action may jump, as a quantile does between modes. Past the last node, that shows
            # only as a step to the next tile, and touches only the mass out there.
            logs = self.scores.log_density[:, 0]
            unseen = np.exp(logs[:, [0, -1]] - logs.max(axis=1, keepdims=True))
            unseen *= 1 - tiling.rules[X].nodes[-1]
            rough += np.einsum("pe,pem->pm", unseen, tiling.steps(values))
        return Scores(rough, self.scores.rules)

    def grid(self, extra_panels: int = 0) -> Grid:
        """Over the tiles that matter. Along a line, any extra panels go where the data are."""
        bounds = self.tiling.bounds[~self.negligible]
        size = np.sqrt(self.node_mass.sum(axis=(1, 2)) * self.tiling.halves[:, X])[~self.negligible]
        counts = (_POINTS_A_TILE + extra_panels * size / size.sum()).astype(int)

        def x_edges(y: float) -> Array:
            if self.coordinates.statistics == 1:
                return np.unique(np.concatenate([*map(np.linspace, *bounds[:, X].T, counts)]))
            crossed = (bounds[:, Y, 0] <= y) & (y <= bounds[:, Y, 1])
            return np.unique(bounds[crossed if crossed.any() else slice(None), X])

        return Grid(self.coordinates, np.unique(bounds[:, Y]), x_edges, whole=False)

    def steepness(self, axis: int) -> Array:
        """How many factors of e each tile's largest cost spans along an axis."""
        scores = self.scores
        largest = np.abs(scores.oracle_gain + scores.type_1 + scores.operational).max(axis=-1)
        return np.ptp(np.log(self.stake + largest), axis=2 - axis).max(axis=1)

    @cached_property
    def outside(self) -> Remainder:
        """What lies beyond all the edges."""
        edges = [(axis, side) for axis in self.tiling.axes for side in (-1, 1)]
        return reduce(add, (past_edge(self.tiling, self.scores, *edge) for edge in edges))


def tabulate(study: Study, rules: dict[str, Entry], tolerances: Tolerances) -> ScoreTable:
    """Solve on a first tiling, and refine it."""
    coordinates = Coordinates.of(study)
    edges = coordinates.first_edges(study.world)
    tiling = Tiling.grid(edges[X], edges[Y], tolerances.orders)
    table = ScoreTable(
        coordinates,
        tiling,
        *_solve(study, rules, coordinates, tiling),
        stake=study.problem.stake,
        negligible_share=tolerances.negligible / 100,  # there may be a hundred such tiles
        smooth=np.array([isinstance(entry.rule, SmoothRule) for entry in rules.values()]),
        totals_only=tolerances.totals_only,
    )
    return refine(table.without_negligible_costs(), study, rules, tolerances, edges)


def refine(
    table: ScoreTable,
    study: Study,
    rules: dict[str, Entry],
    tolerances: Tolerances,
    edges: list[Array] | None = None,
) -> ScoreTable:
    """Halve tiles until the scores are resolved. Given its first `edges`, extend the tiling too."""
    for _ in range(_MOST_ROUNDS):
        fresh = _extension(table, edges, tolerances) if edges else table.tiling[np.arange(0)]
        split, across = _to_halve(table, tolerances)
        fresh += table.tiling[split].halved(across)
        if not len(fresh):
            break
        kept = np.setdiff1d(np.arange(len(table.tiling)), split)
        scores, error = _solve(study, rules, table.coordinates, fresh)
        table = replace(
            table,
            tiling=table.tiling[kept] + fresh,
            scores=Scores(np.concatenate([table.scores.values[kept], scores.values]), len(rules)),
            engine_error=np.concatenate([table.engine_error[kept], error]),
        ).without_negligible_costs()
    return table


def _to_halve(table: ScoreTable, tolerances: Tolerances) -> tuple[Array, Array]:
    """Which tiles, and across which axis. The worst go first, and leave room for later rounds."""
    axes = table.tiling.axes
    errors = np.stack([table.errors(axis, tolerances.rare_emphasis) for axis in axes])
    worst = errors.max(axis=0)
    room = tolerances.most_tiles - len(table.tiling)
    gross = min((worst > _GROSS * tolerances.tolerance).sum(), room + tolerances.most_tiles)
    count = min((worst > tolerances.tolerance).sum(), max((room + 1) // 2, gross, 0))
    split = np.argsort(-worst, kind="stable")[:count]
    # A cost that is huge in one corner is as rough along either axis, so weigh in its rise.
    urgency = errors * (1 + np.stack([table.steepness(axis) for axis in axes]))
    return split, urgency[:, split].argmax(axis=0)


def _extension(table: ScoreTable, edges: list[Array], tolerances: Tolerances) -> Tiling:
    """New tiles past each edge where too much lies outside. Grows `edges` to match."""
    fresh = table.tiling[np.arange(0)]
    for axis in table.tiling.axes:
        for side, end in (-1, 0), (1, -1):
            past = past_edge(table.tiling, table.scores, axis, side)
            regret = (past.amount[:, PARTS].sum(axis=1) + past.undecayed) / table.regret_scale
            edge = edges[axis][end]
            last_step = abs(edge - edges[axis][end - side])
            step = min(2 * last_step, WIDEST_STEP if axis == X else 2 * WIDEST_STEP)
            further = np.clip(edge + side * step, *table.coordinates.limits[axis])
            if max(regret.max(), past.mass) > tolerances.negligible and further != edge:
                strip = [np.sort([edge, further]) if a == axis else edges[a] for a in (X, Y)]
                fresh += Tiling.grid(strip[X], strip[Y], tolerances.orders)
                edges[axis] = np.union1d(edges[axis], [further])
    return fresh


def _solve(
    study: Study, rules: dict[str, Entry], coordinates: Coordinates, tiling: Tiling
) -> tuple[Scores, Array]:
    """The scores at every node, with the density of (x, y), and the engine's own error."""
    data, log_volume = coordinates.datasets_at(*tiling.points())
    scores, error = score_directly(study, rules, data)
    scores.values[:, LOG_DENSITY] += log_volume
    broken = ~(np.abs(scores.values) <= _OVERFLOW)
    harmful = broken.any(axis=1) & ~(scores.log_density < _NO_DENSITY)
    if harmful.any():
        raise InputError(
            "The payoff or its best action is not a finite number for datasets with a difference "
            f"in means near {data[harmful][0, 0]:.4g}. Bound the prior with lower and "
            "upper, the variance with heterogeneity.upper, or the action with action_bounds."
        )
    scores.values[broken] = 0
    scores.values[broken[:, LOG_DENSITY], LOG_DENSITY] = -1e4  # finite, so that it interpolates
    return Scores(scores.values.reshape(*tiling.shape, -1), len(rules)), error.reshape(tiling.shape)
