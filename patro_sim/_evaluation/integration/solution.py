"""Every rule's regret by deterministic integration over all datasets."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import check_regret, infinite_regrets
from patro_sim._evaluation.integration.grids import Grid
from patro_sim._evaluation.integration.summation import sum_scores
from patro_sim._evaluation.integration.table import (
    ScoreTable,
    Tolerances,
    refine,
    tabulate,
    tolerances_for,
)
from patro_sim._evaluation.scores import Scores
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure, X, Y

_SLIGHT = 1e-5  # of the stake: a smaller regret need not be known to many digits
_PANELS = 5000  # to begin with, for a rule that may jump anywhere along one statistic
_TAIL_FIX = "Set or narrow the prior's lower and upper, or heterogeneity.upper"
_BELIEF_FIX = "A belief with lighter tails than the prior has this effect too."
_DIVERGES = (
    "is infinite, or too heavy-tailed to compute: extreme datasets add to it faster than they "
    f"grow rare. {_TAIL_FIX}"
)
_UNRESOLVED = (
    f"cannot be integrated to within 10%: it rests on datasets too extreme to resolve. {_TAIL_FIX}"
)


@dataclass(frozen=True)
class Solution:
    study: Study
    lineup: Lineup  # of the rules that could be scored
    measures: Array  # (rule, measure)
    error: Array  # of each rule's regret
    unscored: dict[str, str]  # rules left out, each with what is wrong with its regret
    table: ScoreTable | None = None

    @property
    def regret(self) -> Array:
        return self.measures[:, :3].sum(axis=1)

    def rougher_than(self, share: float) -> dict[str, float]:
        """The rules whose regret has a larger relative error than this, each with that error."""
        errors = self.error / np.maximum(self.regret, _SLIGHT * self.study.problem.stake)
        return {n: e for n, e in zip(self.lineup.names, errors, strict=True) if not e <= share}

    def refined(self) -> "Solution":
        """With a table that is some ten times as accurate."""
        assert self.table is not None
        usual = _tolerances(self.study, for_lookup=True)
        finer = replace(usual, tolerance=usual.tolerance / 10, most_tiles=2 * usual.most_tiles)
        table = refine(self.table, self.study, self.lineup.entries, finer)
        return _from_table(self.study, self.lineup, table, self.unscored)

    def cautions(self) -> list[str]:
        found = [*self.study.cautions(), *about_unscored(self.unscored)]
        if rough := self.rougher_than(1e-3):
            found.append(
                f"The integrals are hard: the regret of {', '.join(rough)} may be off by up to "
                f"{max(rough.values()):.1%}."
            )
        return found


def about_unscored(unscored: dict[str, str]) -> list[str]:
    return [f"The regret of {name} {why}." for name, why in unscored.items()]


def solve_study(study: Study, for_lookup: bool = False, interpolate: bool = True) -> Solution:
    """`for_lookup` asks for a table that is accurate at each dataset, not only on average."""
    check_regret(study)
    grid = None if study.world.closed_form else Grid.of(study)
    study = study.sharpened()
    lineup = Lineup.of(study)
    unscored = infinite_regrets(study, lineup.entries)
    while True:
        lineup = lineup.without(unscored)
        if grid:
            measures, error = sum_scores(study, lineup.entries, grid, 1e-3 if study.rough else 1e-4)
            solution, lost = Solution(study, lineup, measures, error, unscored), {}
        else:
            table = tabulate(study, lineup.entries, _tolerances(study, for_lookup))
            lost = dict.fromkeys(_diverging(table, lineup.names), _DIVERGES)
            solution = _from_table(study, lineup, table, unscored)
            if not lost and (direct := ~table.smooth | (not interpolate)).any():
                solution = _decided_directly(solution, table, direct)
        if not (lost := lost or dict.fromkeys(solution.rougher_than(0.1), _UNRESOLVED)):
            return solution
        # These go first, since they may have used up the tiles that the others need.
        optional = {name: why for name, why in lost.items() if not lineup.entries[name].required}
        if not optional:
            name, why = next(iter(lost.items()))
            belief = "" if study.believes_truth else f" {_BELIEF_FIX}"
            raise InputError(f"The regret of {name} {why}.{belief}")
        unscored |= optional


def _tolerances(study: Study, for_lookup: bool) -> Tolerances:
    if for_lookup:
        return replace(tolerances_for(study), rare_emphasis=1000)
    return replace(
        tolerances_for(study), totals_only=bool(study.world.variance and study.integrand.rates)
    )


def _from_table(
    study: Study, lineup: Lineup, table: ScoreTable, unscored: dict[str, str]
) -> Solution:
    measures = _integrate(table, table.scores)
    coarse = _integrate(table, _coarsened(table))
    regret = measures[:, :3].sum(axis=1)
    engine = np.einsum("pji,pjik->k", table.node_mass * table.engine_error, table.scores.regret)
    lost_mass = abs(
        table.measure.weights(np.ones(table.tiling.shape)).sum() + table.outside.mass - 1
    )
    error = np.abs(regret - coarse[:, :3].sum(axis=1)) + table.outside.error + np.abs(engine)
    error += (study.roughness + lost_mass) * regret
    # A coarser interpolant misses a boundary's corner, or an action's jump, in much the same way.
    if study.crosses_spike or (len(table.tiling.axes) == 1 and len(study.firm.prior.parts) > 1):
        error += np.linalg.norm([table.errors(axis) for axis in table.tiling.axes]) * regret
    return Solution(study, lineup, _with_remainder(measures, table), error, unscored, table)


def _with_remainder(
    measures: Array, table: ScoreTable, rules: Array | slice = slice(None)
) -> Array:
    measures = np.maximum(measures + table.outside.amount[rules], 0)
    measures[:, 3:] = np.minimum(measures[:, 3:], 1)
    return measures


def _decided_directly(solution: Solution, table: ScoreTable, chosen: Array) -> Solution:
    """With the chosen rules summed over the table's region, and no decision interpolated."""
    study, flat = solution.study, len(table.tiling.axes) == 1
    bounds, coordinates = table.tiling.bounds[~table.negligible], table.coordinates

    def x_edges(y: float) -> Array:
        crossed = (bounds[:, Y, 0] <= y) & (y <= bounds[:, Y, 1])
        edges = np.unique(bounds[crossed if crossed.any() else slice(None), X])
        if not flat:
            return edges
        # A window in a rule is found only if a node falls in it, so nodes are dense where data are.
        size = np.sqrt(table.node_mass.sum(axis=(1, 2)) * table.tiling.halves[:, X])[
            ~table.negligible
        ]
        counts = 17 + (0 if table.smooth.all() else _PANELS) * size / size.sum()
        return np.unique(np.concatenate([*map(np.linspace, *bounds[:, X].T, counts.astype(int))]))

    def datasets_at(x: Array, y: Array) -> tuple[Summaries, Array]:
        return coordinates.summaries(x, y), coordinates.log_jacobian(x, y)

    grid = Grid(None if flat else np.unique(bounds[:, Y]), x_edges, datasets_at, whole=False)
    entries = dict(compress(solution.lineup.entries.items(), chosen))
    direct, direct_error = sum_scores(
        study, entries, grid, 1e-8 if flat else 1e-3 if study.rough else 1e-4
    )
    measures, error = solution.measures.copy(), solution.error.copy()
    measures[chosen] = _with_remainder(direct, table, chosen)
    error[chosen] = direct_error + table.outside.error[chosen]
    return replace(solution, measures=measures, error=error)


def _diverging(table: ScoreTable, names: list[str]) -> list[str]:
    """Rules whose regret has not died away at the farthest datasets that can be computed."""
    outside, scale = table.outside, table.regret_scale
    hopeless = (outside.undecayed > 1e-4 * scale) | (outside.error > 0.05 * scale)
    return [name for name, bad in zip(names, hopeless, strict=True) if bad]


def _coarsened(table: ScoreTable) -> Scores:
    """The scores by interpolants of lower degree. How far the integrals move shows their error."""
    scores = replace(table.scores, values=table.tiling.coarsened(table.scores.values))
    # A log density that falls by thousands across a tile would swing a nil mass into a huge one.
    exact = table.scores.log_density
    scores.log_density[...] = np.clip(scores.log_density, exact - 1, exact + 1)
    return scores


def _integrate(table: ScoreTable, scores: Scores) -> Array:
    measure = table.measure if scores is table.scores else Measure(table.tiling, scores.log_density)
    flat = Scores(scores.values.reshape(-1, scores.values.shape[-1]), scores.rules)
    acts, holds = (
        np.column_stack([measure.weights(margin) for margin in margins.T])
        for margins in (flat.margin, 1e-300 - flat.margin)
    )
    by_parts = np.repeat(~table.summed, len(acts) // len(table.tiling), axis=0)
    totals = flat.measures((acts * by_parts, holds * by_parts)).sum(axis=0)
    if not table.summed.any():
        return totals
    products = np.exp(table.scores.log_density)[..., None, None] * table.scores.measures()
    products = products if scores is table.scores else table.tiling.coarsened(products)
    return totals + np.einsum("pji,pk,pjikm->km", table.tiling.weights(), table.summed, products)
