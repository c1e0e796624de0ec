"""Summing scores over all datasets, each decided directly, so that rules may jump anywhere."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.integration.grids import DatasetGrid
from patro_sim._evaluation.scores import MEASURES, score_directly
from patro_sim._evaluation.study import Study
from patro_sim._experiments.joint import Datasets
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lattice import adaptive_sums
from patro_sim._numerics.stratified import sum_cells
from patro_sim._rules.base import Entry, SmoothRule

_SAMPLING_TOLERANCE = 1e-3


def sum_scores(
    study: Study, entries: dict[str, Entry], grid: DatasetGrid, tolerance: float
) -> tuple[Array, Array]:
    """Measures by rule, and the error of each rule's regret.

    `tolerance` is the error that one panel may have, as a share of a rule's regret. Over a plane,
    panels are too few to find whatever a user's rule may do, so its datasets are drawn instead.
    """
    plane = grid.y_edges is not None
    drawn = np.array([plane and not isinstance(e.rule, SmoothRule) for e in entries.values()])
    measures, error = np.zeros((len(entries), len(MEASURES))), np.zeros(len(entries))
    for method, chosen in (_Sum.by_panels, ~drawn), (_Sum.by_drawing, drawn):
        if chosen.any():
            each = _Sum(study, dict(compress(entries.items(), chosen)), grid, tolerance)
            total, error[chosen] = method(each)
            measures[chosen] = total[: each.mass].reshape(-1, len(MEASURES))
            lost = abs(total[each.mass] - 1) if grid.whole else 0
            error[chosen] += total[each.mass + 1 :] + (study.roughness + lost) * each.regret(total)
    return measures, error


@dataclass(frozen=True)
class _Sum:
    """Its columns are every measure of every rule, the mass, and the engine's error by rule."""

    study: Study
    entries: dict[str, Entry]
    grid: DatasetGrid
    tolerance: float

    @property
    def mass(self) -> int:
        return len(self.entries) * len(MEASURES)

    def regret(self, columns: Array) -> Array:
        by_rule = columns[..., : self.mass].reshape(*columns.shape[:-1], -1, len(MEASURES))
        return by_rule[..., :3].sum(axis=-1)

    def terms(self, data: Datasets, log_volume: Array) -> Array:
        result = np.zeros((len(log_volume), self.mass + 1 + len(self.entries)))
        if len(possible := np.flatnonzero(log_volume > -np.inf)):
            scores, error = score_directly(self.study, self.entries, data[possible])
            mass = np.exp(scores.log_density + log_volume[possible])[:, None]
            with np.errstate(invalid="ignore"):
                measures, by_engine = scores.measures(), error[:, None] * scores.regret
                parts = np.hstack([measures.reshape(len(mass), -1), 1 + 0 * mass, by_engine])
                result[possible] = np.where(mass > 1e-290, mass * parts, 0)
        if not np.isfinite(result).all():
            raise InputError("The payoff or a rule's action is not finite for some datasets.")
        return result

    def by_drawing(self) -> tuple[Array, Array]:
        cells = self.grid.cells(2)

        def integrand(cell: Array, across: Array, up: Array) -> Array:
            data, log_volume = cells.datasets(cell, across, up)
            return self.terms(data, log_volume + cells.log_area[cell])

        integers = cells.sides if self.grid.discrete else None
        tolerance = max(_SAMPLING_TOLERANCE, 5 * self.tolerance)
        return sum_cells(integrand, len(cells.log_area), self.regret, tolerance, integers)

    def by_panels(self) -> tuple[Array, Array]:
        grid, rules, tolerance = self.grid, len(self.entries), self.tolerance
        heaviest = np.zeros(self.mass + 1 + rules)

        def allowed(scale: Array, share: float) -> Array:
            limits = np.full((rules, len(MEASURES)), 30 * scale[self.mass])
            limits[:, :3] = self.regret(scale)[:, None]
            return share * np.r_[limits.ravel(), scale[self.mass], np.full(rules, np.inf)] + 1e-300

        def across_lines(totals: Array) -> Array:
            np.maximum(heaviest, np.abs(totals).max(axis=0), out=heaviest)
            return np.broadcast_to(allowed(heaviest, tolerance), totals.shape)

        def lines(_: object, y: Array) -> Array:
            """Each line's sums, and then the error of its regrets."""

            def along(line: Array, x: Array) -> Array:
                return self.terms(*grid.datasets_at(x, y[line]))

            edges, most = [*map(grid.x_edges, y)], 100_000 if len(y) == 1 else 1200 * len(y)
            sums = adaptive_sums(along, edges, across_lines, grid.discrete, most)
            return np.hstack([sums.total, self.regret(sums.error)])

        def overall(totals: Array) -> Array:
            return np.r_[allowed(np.abs(totals[0]), 3 * tolerance), np.full(rules, np.inf)][None]

        if grid.y_edges is None:
            total = lines(None, np.array([0.5]))[0]
            return total[:-rules], total[-rules:]
        sums = adaptive_sums(lines, [grid.y_edges], overall, grid.discrete, 160)
        # The lines' errors are unrelated, so those of some dozens largely cancel. Across lines
        # the bound is for a jump, and the sums have at most small steps.
        errors = self.regret(sums.error[0]) + sums.total[0, -rules:]
        return sums.total[0, :-rules], errors / 4
