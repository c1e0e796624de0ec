"""Every rule's regret as an integral over all datasets, where those can be listed.

An exact model gets an adaptive table of decisions, and any other a sum over its grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from patro_sim._datasets.grid import Grid
from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import InputError
from patro_sim._evaluation.summation import sum_scores
from patro_sim._evaluation.tuning.lineup import Lineup, line_up
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure
from patro_sim._progress.steps import step
from patro_sim._regret.scores import PARTS, Scores
from patro_sim._rules.base import Entry, parameters
from patro_sim._rules.probability import ChanceToWin
from patro_sim._rules.quantile import Quantile
from patro_sim._study.study import Study
from patro_sim._table.lookup import Simulator
from patro_sim._table.table import ScoreTable, Tolerances, refine, tabulate, tolerances_for

_SLIGHT = 1e-5  # of the stake: a smaller regret need not be known to many digits
# Shares of regret past the table's edge that show it to diverge: not falling, and uncertain.
_MOST_UNDECAYED, _MOST_UNCERTAIN = 1e-4, 0.05
_RARE_EMPHASIS = 1000  # see `Tolerances`
_PANELS = 5000  # to begin with, for a rule that may jump anywhere along one statistic
_WORTH_A_WARNING, _USELESS = 1e-3, 0.1  # relative errors of an integrated regret
# A panel's error as a share of regret: in a plane, and along one statistic.
_TOLERANCE, _ROUGH_TOLERANCE, _TOLERANCE_ON_A_LINE = 1e-4, 1e-3, 1e-8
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
    table: ScoreTable | None = None
    estimates: dict[str, Array] | None = None  # with standard errors, if datasets were drawn
    failed_checks: Sequence[str] = ()  # of those datasets and their posteriors

    @property
    def regret(self) -> Array:
        return self.measures[:, PARTS].sum(axis=1)

    @property
    def drawn(self) -> bool:
        return self.estimates is not None

    @property
    def unscored(self) -> dict[str, str]:
        return self.lineup.unscored

    def rougher_than(self, share: float) -> dict[str, float]:
        """The rules whose regret has a larger relative error than this, each with that error."""
        errors = self.error / np.maximum(self.regret, _SLIGHT * self.study.problem.stake)
        return {n: e for n, e in zip(self.lineup.names, errors, strict=True) if not e <= share}

    def refined(self, for_rare: float) -> "Solution":
        """With a table some ten times as accurate, and a further `for_rare` times in rare tiles."""
        assert self.table is not None
        usual = _tolerances(self.study, for_lookup=True)
        finer = replace(
            usual,
            tolerance=usual.tolerance / 10,
            most_tiles=2 * usual.most_tiles,
            rare_emphasis=for_rare * usual.rare_emphasis,
        )
        table = refine(self.table, self.study, self.lineup.entries, finer)
        return _from_table(self.study, self.lineup, table)

    def simulator(self, seeds: Seeds) -> Simulator:
        assert self.table is not None
        return Simulator.of(self.table, self.study, self.lineup.names, seeds)

    def cautions(self) -> list[str]:
        """About the numerical errors. The study and the lineup have their own."""
        if self.drawn or not (rough := self.rougher_than(_WORTH_A_WARNING)):
            return list(self.failed_checks)
        return [
            f"The integrals are hard: the regret of {', '.join(rough)} may be off by up to "
            f"{max(rough.values()):.1%}."
        ]


def integrate_study(
    study: Study, for_lookup: bool = False, interpolate: bool = True, final: bool = True
) -> Solution:
    """Tune the rules and score them.

    Args:
        study: One whose datasets can be listed.
        for_lookup: Make a table that is accurate at each dataset, not only on average.
        interpolate: Whether decisions may be read from the table.
        final: False for a trial, which needs no shifts.
    """
    study, lineup = line_up(study, final=final)
    while True:
        if study.exact:
            with step("integrating over the datasets", usual_seconds=10):
                table = tabulate(study, lineup.entries, _tolerances(study, for_lookup))
            solution = _from_table(study, lineup, table)
            lost = dict.fromkeys(_diverging(table, lineup.names), _DIVERGES)
            direct = ~table.smooth | (not interpolate)
            if study.quantiles_jump and not study.rough:
                direct |= [_takes_quantiles(entry) for entry in lineup.entries.values()]
            if direct.any() and not lost:
                solution = _decided_directly(solution, table, direct)
        else:
            with step("summing over the datasets", usual_seconds=10):
                sums = sum_scores(study, lineup.entries, Grid.of(study), _panel_tolerance(study))
            solution = Solution(study, lineup, *sums)
            lost = {}
        lost = lost or dict.fromkeys(solution.rougher_than(_USELESS), _UNRESOLVED)
        if not lost:
            return solution
        # Optional rules go first, since they may have used up the tiles that the others need.
        optional = {name: why for name, why in lost.items() if not lineup.entries[name].required}
        if not optional:
            name, why = next(iter(lost.items()))
            belief = "" if study.believes_truth else f" {_BELIEF_FIX}"
            raise InputError(f"The regret of {name} {why}.{belief}")
        lineup = lineup.without(optional)


def _takes_quantiles(entry: Entry) -> bool:
    """Whether the rule takes quantiles of the firm's own posterior."""
    at_levels = isinstance(entry.rule, Quantile) and bool(parameters(entry.rule))
    return entry.prior == "belief" and (at_levels or isinstance(entry.rule, ChanceToWin))


def _panel_tolerance(study: Study) -> float:
    return _ROUGH_TOLERANCE if study.rough else _TOLERANCE


def _tolerances(study: Study, for_lookup: bool) -> Tolerances:
    if for_lookup:
        return replace(tolerances_for(study, lookup=True), rare_emphasis=_RARE_EMPHASIS)
    return replace(
        tolerances_for(study), totals_only=bool(study.needs.rates) and not study.on_a_line
    )


def _from_table(study: Study, lineup: Lineup, table: ScoreTable) -> Solution:
    measures = _integrate(table, table.scores)
    coarse = _integrate(table, _coarsened(table))
    regret = measures[:, PARTS].sum(axis=1)
    engine = np.einsum("pji,pjik->k", table.node_mass * table.engine_error, table.scores.regret)
    lost_mass = abs(
        table.measure.weights(np.ones(table.tiling.shape)).sum() + table.outside.mass - 1
    )
    error = np.abs(regret - coarse[:, PARTS].sum(axis=1)) + table.outside.error + np.abs(engine)
    error += (study.roughness + lost_mass) * regret
    # A coarser interpolant misses a boundary's corner, or an action's jump, in much the same way.
    if study.crosses_spike or (study.rough and table.coordinates.spike is not None):
        error += table.regret_error * regret
    elif study.on_a_line and len(study.firm.prior.parts) > 1:
        error += np.linalg.norm([table.errors(axis) for axis in table.tiling.axes]) * regret
    return Solution(study, lineup, _with_remainder(measures, table), error, table)


def _with_remainder(
    measures: Array, table: ScoreTable, rules: Array | slice = slice(None)
) -> Array:
    measures = np.maximum(measures + table.outside.amount[rules], 0)
    measures[:, 3:] = np.minimum(measures[:, 3:], 1)
    return measures


def _decided_directly(solution: Solution, table: ScoreTable, chosen: Array) -> Solution:
    """With the chosen rules summed over the table's region, and no decision interpolated."""
    study = solution.study
    # A window in a user's rule is found only if a node falls in it.
    grid = table.grid(extra_panels=0 if table.smooth.all() else _PANELS)
    entries = dict(compress(solution.lineup.entries.items(), chosen))
    direct, direct_error = sum_scores(
        study, entries, grid, _TOLERANCE_ON_A_LINE if study.on_a_line else _panel_tolerance(study)
    )
    measures, error = solution.measures.copy(), solution.error.copy()
    measures[chosen] = _with_remainder(direct, table, chosen)
    error[chosen] = direct_error + table.outside.error[chosen]
    return replace(solution, measures=measures, error=error)


def _diverging(table: ScoreTable, names: list[str]) -> list[str]:
    """Rules whose regret has not died away at the farthest datasets that can be computed."""
    outside, scale = table.outside, table.regret_scale
    hopeless = (outside.undecayed > _MOST_UNDECAYED * scale) | (
        outside.error > _MOST_UNCERTAIN * scale
    )
    return [name for name, bad in zip(names, hopeless, strict=True) if bad]


def _coarsened(table: ScoreTable) -> Scores:
    """The scores by interpolants of lower degree. How far the integrals move shows their error."""
    scores = replace(table.scores, values=table.tiling.coarsened(table.scores.values))
    # A log density that falls by thousands across a tile would swing a nil mass into a huge one.
    exact = table.scores.log_density
    scores.log_density[...] = np.clip(scores.log_density, exact - 1, exact + 1)
    return scores


def _integrate(table: ScoreTable, scores: Scores) -> Array:
    """By rule and measure: ∫ density·cost where it rolls out, and ∫ density·gain where not."""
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
