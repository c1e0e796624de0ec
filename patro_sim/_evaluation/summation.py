"""Summing scores over all datasets, each decided directly, so that rules may jump anywhere.

Every figure is Σ p(dataset)·score(dataset), or the like integral, over a `Grid`.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from patro_sim._datasets.grid import Grid
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lattice import adaptive_sums
from patro_sim._numerics.stratified import sum_cells
from patro_sim._regret.scores import MEASURES, PARTS, score_directly
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._study.study import Study

_NEGLIGIBLE_MASS = 1e-290  # of a dataset, on which the payoff may overflow without harm
_SAMPLING_TOLERANCE = 1e-3  # of regret: the least that stratified draws can be asked for
_RATE_LATITUDE = 30  # times the tolerance: the error allowed in a rate, which is shown to 3 digits
# The most datasets to solve: along the only row of a grid, along one of many, and the most rows.
_MOST_ALONE, _MOST_IN_A_ROW, _MOST_ROWS = 100_000, 1200, 160
# The rows' errors are unrelated, so those of some dozens largely cancel. Across rows the bound is
# for a jump, where the sums have at most small steps. The true error is under this share of both.
_SHARE_OF_BOUND = 0.25


def sum_scores(
    study: Study, entries: dict[str, Entry], grid: Grid, tolerance: float
) -> tuple[Array, Array]:
    """Measures by rule, and the error of each rule's regret.

    `tolerance` is the error that one panel may have, as a share of a rule's regret. Over a plane,
    panels are too few to find whatever a user's rule may do, so its datasets are drawn instead.
    """
    may_jump = np.array([not isinstance(entry.rule, SmoothRule) for entry in entries.values()])
    drawn = may_jump & (not study.on_a_line)
    measures = np.zeros((len(entries), len(MEASURES)))
    error = np.zeros(len(entries))
    for method, chosen in (_Sum.by_panels, ~drawn), (_Sum.by_drawing, drawn):
        if not chosen.any():
            continue
        summing = _Sum(study, dict(compress(entries.items(), chosen)), grid, tolerance)
        total, own_error = method(summing)
        measures[chosen] = total[: summing.mass].reshape(-1, len(MEASURES))
        lost_mass = abs(total[summing.mass] - 1) if grid.whole else 0
        engine_error = total[summing.mass + 1 :]
        relative_error = study.roughness + lost_mass
        error[chosen] = own_error + engine_error + relative_error * summing.regret(total)
    return measures, error


@dataclass(frozen=True)
class _Sum:
    """Its columns are every measure of every rule, the mass, and the engine's error by rule."""

    study: Study
    entries: dict[str, Entry]
    grid: Grid
    tolerance: float

    @property
    def mass(self) -> int:
        """The place of that column."""
        return len(self.entries) * len(MEASURES)

    @property
    def columns(self) -> int:
        return self.mass + 1 + len(self.entries)

    def regret(self, columns: Array) -> Array:
        by_rule = columns[..., : self.mass].reshape(*columns.shape[:-1], -1, len(MEASURES))
        return by_rule[..., PARTS].sum(axis=-1)

    def terms(self, data: Array, log_volume: Array) -> Array:
        """Each dataset's columns, times its probability."""
        result = np.zeros((len(log_volume), self.columns))
        if len(possible := np.flatnonzero(log_volume > -np.inf)):
            scores, error = score_directly(self.study, self.entries, data[possible])
            mass = np.exp(scores.log_density + log_volume[possible])[:, None]
            with np.errstate(invalid="ignore"):
                measures = scores.measures().reshape(len(mass), -1)
                values = np.hstack([measures, np.ones_like(mass), error[:, None] * scores.regret])
                result[possible] = np.where(mass > _NEGLIGIBLE_MASS, mass * values, 0)
        if not np.isfinite(result).all():
            raise InputError("The payoff or a rule's action is not finite for some datasets.")
        return result

    def by_drawing(self) -> tuple[Array, Array]:
        """The sums and each regret's error, by stratified draws from the grid's cells."""
        cells = self.grid.cells(2)

        def integrand(cell: Array, across: Array, up: Array) -> Array:
            data, log_volume = self.grid.datasets_at(*cells.at(cell, across, up))
            return self.terms(data, log_volume + np.log(cells.area[cell]))

        integers = cells.sides if self.grid.plane.discrete else None
        tolerance = max(_SAMPLING_TOLERANCE, 5 * self.tolerance)
        return sum_cells(integrand, len(cells.area), self.regret, tolerance, integers)

    def by_panels(self) -> tuple[Array, Array]:
        """The sums and each regret's error, by adaptive panels in x within adaptive panels in y."""
        grid, rules = self.grid, len(self.entries)
        heaviest_row = np.zeros(self.columns)  # so far, against which every row's error is judged

        def allowed_in_rows(totals: Array) -> Array:
            np.maximum(heaviest_row, np.abs(totals).max(axis=0), out=heaviest_row)
            return np.broadcast_to(self.tolerance * self._scales(heaviest_row), totals.shape)

        def rows_at(_: object, y: Array) -> Array:
            """Each row's sums, and then the error of its regrets."""
            sums = adaptive_sums(
                lambda row, x: self.terms(*grid.datasets_at(x, y[row])),
                [grid.x_edges(each) for each in y],
                allowed_in_rows,
                grid.plane.discrete,
                _MOST_ALONE if len(y) == 1 else _MOST_IN_A_ROW * len(y),
            )
            return np.hstack([sums.total, self.regret(sums.error)])

        def allowed_across_rows(totals: Array) -> Array:
            scales = self._scales(np.abs(totals[0]))
            return np.append(3 * self.tolerance * scales, np.full(rules, np.inf))[None]

        if self.study.on_a_line:
            (total,) = rows_at(None, np.array([0.5]))
            return total[:-rules], total[-rules:]
        sums = adaptive_sums(
            rows_at, [grid.y_edges], allowed_across_rows, grid.plane.discrete, _MOST_ROWS
        )
        bound = self.regret(sums.error[0]) + sums.total[0, -rules:]
        return sums.total[0, :-rules], _SHARE_OF_BOUND * bound

    def _scales(self, sums: Array) -> Array:
        """What each column's error is a share of. The engine's error needs no refining."""
        rules = len(self.entries)
        measures = np.full((rules, len(MEASURES)), _RATE_LATITUDE * sums[self.mass])
        measures[:, PARTS] = self.regret(sums)[:, None]
        return np.r_[measures.ravel(), sums[self.mass], np.full(rules, np.inf)] + 1e-290
