"""Summing scores over all datasets, each decided directly, so that rules may jump anywhere."""

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.grids import Grid
from patro_sim._evaluation.scores import MEASURES, score_directly
from patro_sim._evaluation.study import Study
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.lattice import sum_lines
from patro_sim._rules.base import Entry


def sum_scores(
    study: Study, entries: dict[str, Entry], grid: Grid, tolerance: float
) -> tuple[Array, Array, float]:
    """Measures by rule; the error of each rule's regret; and the mass of the datasets summed.

    `tolerance` is the error that one panel may have, as a share of a rule's regret.
    """
    rules, width = len(entries), len(MEASURES)
    heaviest = np.zeros(rules * width + 1 + rules)

    def terms(x: Array, y: Array) -> Array:
        """Columns: every measure of every rule, the mass, and the engine's error by rule."""
        data, log_volume = grid.datasets_at(x, y)
        result, possible = np.zeros((len(x), len(heaviest))), np.flatnonzero(log_volume > -np.inf)
        if len(possible):
            scores, error = score_directly(study, entries, data[possible])
            mass = np.exp(scores.log_density + log_volume[possible])[:, None]
            parts = (
                scores.measures().reshape(len(mass), -1),
                1 + 0 * mass,
                error[:, None] * scores.regret,
            )
            with np.errstate(invalid="ignore"):
                result[possible] = np.where(mass > 1e-290, mass * np.hstack(parts), 0)
        if not np.isfinite(result).all():
            raise InputError("The payoff or a rule's action is not finite for some datasets.")
        return result

    def regret(columns: Array) -> Array:
        return (
            columns[..., : rules * width]
            .reshape(*columns.shape[:-1], rules, width)[..., :3]
            .sum(-1)
        )

    def allowed(scale: Array, share: float) -> Array:
        limits = np.full((rules, width), 30 * scale[rules * width])
        limits[:, :3] = regret(scale)[:, None]
        return share * np.r_[limits.ravel(), scale[rules * width], np.full(rules, np.inf)] + 1e-300

    def across_lines(totals: Array) -> Array:
        np.maximum(heaviest, np.abs(totals).max(axis=0), out=heaviest)
        return np.broadcast_to(allowed(heaviest, tolerance), totals.shape)

    def lines(_: object, y: Array) -> Array:
        """Each line's sums, and then the error of its regrets."""
        edges, most = [grid.x_edges(each) for each in y], 60_000 if len(y) == 1 else 1200 * len(y)
        sums = sum_lines(lambda k, x: terms(x, y[k]), edges, across_lines, grid.discrete, most)
        return np.hstack([sums.total, regret(sums.error)])

    def overall(totals: Array) -> Array:
        return np.r_[allowed(np.abs(totals[0]), 3 * tolerance), np.full(rules, np.inf)][None]

    if grid.y_edges is None:
        total, error = lines(None, np.array([0.5]))[0], np.zeros(rules)
    else:
        sums = sum_lines(lines, [grid.y_edges], overall, grid.discrete, 160)
        total, error = sums.total[0], regret(sums.error[0])
    measures, mass, by_engine, by_line = np.split(total, np.cumsum([rules * width, 1, rules]))
    # The lines' errors are unrelated too, so those of some dozens largely cancel.
    by_line /= 1 if grid.y_edges is None else 4
    return measures.reshape(rules, width), error + by_engine + by_line, float(mass[0])
