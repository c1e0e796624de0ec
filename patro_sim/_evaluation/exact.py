"""Every rule's regret by deterministic integration over all datasets."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import check_regret
from patro_sim._evaluation.lineup import Lineup, tolerances_for
from patro_sim._evaluation.scores import Scores
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.table import Table, Tolerances, refine, tabulate
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure

MEASURES = ("type_1", "type_2", "operational", "rollout_rate", "error_rate")
_DISPENSABLE = ("naive", "significance", "patro_normal")
_SLIGHT = 1e-5  # of the stake: a smaller regret need not be known to many digits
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
    lineup: Lineup
    table: Table
    tolerances: Tolerances
    measures: Array  # (rule, measure)
    error: Array  # of each rule's regret
    unscored: dict[str, str]  # rules left out, each with what is wrong with its regret

    @property
    def regret(self) -> Array:
        return self.measures[:, :3].sum(axis=1)

    @property
    def floor(self) -> float:
        """A regret under this is too small to take percentages of."""
        return 1e-8 * self.table.stake

    def rougher_than(self, share: float) -> dict[str, float]:
        """The rules whose regret has a larger relative error than this, each with that error."""
        errors = self.error / np.maximum(self.regret, _SLIGHT * self.table.stake)
        return {
            name: e for name, e in zip(self.lineup.rules, errors, strict=True) if not e <= share
        }

    def refined(self) -> "Solution":
        """With a table that is some ten times as accurate."""
        tolerances = self.tolerances
        tolerances = replace(
            tolerances, tolerance=tolerances.tolerance / 10, most_tiles=2 * tolerances.most_tiles
        )
        table = refine(self.table, self.study, self.lineup.rules, tolerances)
        measures, error = _measure(table, self.study)
        return replace(self, table=table, tolerances=tolerances, measures=measures, error=error)

    def cautions(self) -> list[str]:
        found = [*self.study.cautions(), *self.lineup.cautions()]
        found += [f"The regret of {name} {why}." for name, why in self.unscored.items()]
        if rough := self.rougher_than(1e-3):
            found.append(
                f"The integrals are hard: the regret of {', '.join(rough)} may be off by up to "
                f"{max(rough.values()):.1%}."
            )
        if self.regret.min() < self.floor:
            found.append(
                "The prior all but settles the decision: the Bayes rule's regret is too small "
                "to resolve, so percentages of it are left out and the quantiles mean little."
            )
        return found


def solve_study(study: Study, for_lookup: bool = False) -> Solution:
    """`for_lookup` asks for a table that is accurate at each dataset, not only on average."""
    unscored = check_regret(study)
    study = study.sharpened()
    lineup = Lineup.of(study)
    unscored = {name: why for name, why in unscored.items() if name in lineup.rules}
    tolerances = replace(tolerances_for(study), rare_emphasis=1000 if for_lookup else 1)
    while True:
        lineup = lineup.without(unscored)
        table = tabulate(study, lineup.rules, tolerances)
        solution = Solution(study, lineup, table, tolerances, *_measure(table, study), unscored)
        lost = dict.fromkeys(_diverging(table, list(lineup.rules)), _DIVERGES)
        lost = lost or dict.fromkeys(solution.rougher_than(0.1), _UNRESOLVED)
        if not lost:
            return solution
        # These go first, since they may have used up the tiles that the others need.
        dispensable = {name: why for name, why in lost.items() if name in _DISPENSABLE}
        if not dispensable:
            name, why = next(iter(lost.items()))
            belief = "" if study.believes_truth else f" {_BELIEF_FIX}"
            raise InputError(f"The regret of {name} {why}.{belief}")
        unscored |= dispensable


def _measure(table: Table, study: Study) -> tuple[Array, Array]:
    """Every rule's measures, and the error in its regret."""
    measures = _integrate(table, table.scores)
    coarse = _integrate(table, _coarsened(table))
    regret = measures[:, :3].sum(axis=1)
    engine = np.einsum("pji,pjik->k", table.node_mass * table.engine_error, table.scores.regret)
    lost_mass = abs(
        table.measure.weights(np.ones(table.tiling.shape)).sum() + table.outside.mass - 1
    )
    error = np.abs(regret - coarse[:, :3].sum(axis=1)) + table.outside.doubt + np.abs(engine)
    error += (study.roughness + lost_mass) * regret
    if study.doubt_jumps:  # a coarser interpolant misses a boundary's corner in much the same way
        error += np.linalg.norm([table.errors(axis, 1) for axis in table.tiling.axes]) * regret
    measures = np.maximum(measures + table.outside.amount, 0)
    measures[:, 3:] = np.minimum(measures[:, 3:], 1)
    return measures, error


def _diverging(table: Table, names: list[str]) -> list[str]:
    """Rules whose regret has not died away at the farthest datasets that can be computed."""
    outside, scale = table.outside, table.regret_scale
    hopeless = (outside.undecayed > 1e-4 * scale) | (outside.doubt > 0.05 * scale)
    return [name for name, bad in zip(names, hopeless, strict=True) if bad]


def _coarsened(table: Table) -> Scores:
    """The scores by interpolants of lower degree. How far the integrals move shows their error."""
    scores = replace(table.scores, values=table.tiling.coarsened(table.scores.values))
    # A log density that falls by thousands across a tile would swing a nil mass into a huge one.
    exact = table.scores.log_density
    scores.log_density[...] = np.clip(scores.log_density, exact - 1, exact + 1)
    return scores


def _integrate(table: Table, scores: Scores) -> Array:
    measure = table.measure if scores is table.scores else Measure(table.tiling, scores.log_density)
    flat = Scores(scores.values.reshape(-1, scores.values.shape[-1]), scores.rules)
    gain, pays = flat.oracle_gain[:, 0], flat.oracle_rollout[:, 0]
    rows = []
    for margin, type_1, operational in zip(
        flat.margin.T, flat.type_1.T, flat.operational.T, strict=True
    ):
        acts, holds = measure.weights(margin), measure.weights(1e-300 - margin)
        wrong = acts @ (1 - pays) + holds @ pays
        rows.append([acts @ type_1, holds @ gain, acts @ operational, acts.sum(), wrong])
    return np.array(rows)
