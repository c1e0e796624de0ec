"""The global maximum of a family's marginal likelihood.

The likelihood can have many peaks: at a precise row, at a few large effects, at zero spread. So a
grid of locations, scales and shapes is scanned, and its best points are climbed. The scan uses a
normal curve for each row, pooled if there are many; the last climbs use the rows' own curves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from patro_sim._archive.candidates import CANDIDATES, CandidatePrior
from patro_sim._archive.curves import NormalCurves, RowCurves
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.categories import Categories

_LEAST_SCALE = 1e-7  # of the median standard error
_CELLS = 400  # into which a long archive is pooled for the scan
_SCAN_STEP = 0.9  # in log scale
_LEADERS = 8  # values of each parameter whose best point on the grid is climbed
_LAST_CLIMBS = 4
# Differences in log likelihood:
_NEARLY_BEST = 2.0  # the scan may rank peaks this close wrongly
_SAME_PEAK = 1e-3
_TIE = 1e-7

STRONG_EVIDENCE = 6.0  # a difference in BIC, which stands for a Bayes factor of about 20


@dataclass(frozen=True)
class _Rows:
    curves: RowCurves
    count: Array  # how many rows of the archive each curve stands for
    unit: float  # the archive's median standard error


@dataclass(frozen=True, order=True)
class Peak:
    log_likelihood: float
    point: tuple[float, ...]  # location, log scale and any shape


@dataclass(frozen=True)
class FittedPrior:
    family: str
    parameters: tuple[float, ...]  # location, scale and any shape
    log_likelihood: float
    bic: float
    no_spread: bool  # the maximum is at a scale of 0, which `parameters` only come near

    @property
    def table(self) -> dict[str, Any]:
        return CANDIDATES[self.family].table(*self.parameters)

    @property
    def summary(self) -> str:
        """The parameters, for a reader."""
        table = self.table
        continuous = table.get("components", [table])[-1]
        _, *keys, (name, scale) = continuous.items()
        keys.append((name, 0 if self.no_spread else scale))
        text = ", ".join(f"{key} = {rounded(value)}" for key, value in keys)
        return f"{rounded(100 * table['w'][0])}% at 0; {text}" if "w" in table else text

    def __str__(self) -> str:
        return f"{self.family}({self.summary})"


def rounded(value: float, digits: int = 4) -> str:
    """To so many significant digits, without an exponent."""
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def fit_families(curves: RowCurves) -> list[FittedPrior]:
    """Every family's fit, best first. The rows are sorted, so their order cannot matter."""
    curves = curves.take(np.lexsort((curves.se, curves.effect)))
    rows = _Rows(curves, np.ones(len(curves.se)), float(np.median(curves.se)))
    pooled = _pooled(rows)
    fits = []
    for family, candidate in CANDIDATES.items():
        peak = _maximise(candidate, rows, pooled)
        location, log_scale, *shape = peak.point
        scale = float(np.exp(log_scale))
        bic = len(peak.point) * np.log(len(curves.se)) - 2 * peak.log_likelihood
        no_spread = scale < 1.01 * _LEAST_SCALE * rows.unit
        fits.append(
            FittedPrior(family, (location, scale, *shape), peak.log_likelihood, bic, no_spread)
        )
    least = min(fit.bic for fit in fits)
    return sorted(fits, key=lambda fit: round(fit.bic - least, 4))  # in a tie, Normal leads


def not_ruled_out(fits: list[FittedPrior]) -> list[FittedPrior]:
    """Of ranked fits, the best and those against which the evidence is less than strong."""
    return [fit for fit in fits if fit.bic - fits[0].bic < STRONG_EVIDENCE]


def _pooled(rows: _Rows) -> _Rows:
    """Normal curves, with like rows pooled: a cell is two points with its mean and variance."""
    effect, se = rows.curves.effect, rows.curves.se
    if len(se) <= 2 * _CELLS:
        return _Rows(NormalCurves(effect, se), rows.count, rows.unit)
    distance = np.arcsinh((effect - np.median(effect)) / se)
    width = 0.02  # of a cell, in `distance` and in log se; it grows until the cells are few enough
    while True:
        keys = np.floor(np.log(se / rows.unit) / width) + 1j * np.floor(distance / width)
        cells = Categories.of_numbers(keys)
        if cells.count <= _CELLS:
            break
        width *= max(1.15, np.sqrt(cells.count / _CELLS))
    weight = se**-2.0
    mean = cells.means(effect, weight)
    sd = np.sqrt(cells.means((effect - mean[cells.codes]) ** 2, weight))
    typical_se = cells.means(weight) ** -0.5
    pairs = NormalCurves(np.concatenate([mean - sd, mean + sd]), np.tile(typical_se, 2))
    return _Rows(pairs, np.tile(cells.sizes / 2, 2), rows.unit)


def _maximise(candidate: CandidatePrior, rows: _Rows, pooled: _Rows) -> Peak:
    starts = _starts(candidate, rows, pooled)
    peaks = sorted((_climb(candidate, pooled, start) for start in starts), reverse=True)
    rivals = peaks[:1]
    for peak in peaks:
        distinct = rivals[-1].log_likelihood - peak.log_likelihood > _SAME_PEAK
        if distinct and peaks[0].log_likelihood - peak.log_likelihood < _NEARLY_BEST:
            rivals.append(peak)
    # The likelihood is flat near zero spread: a climb cannot leave it, and one towards it stops
    # short. So one last climb starts away from it, and zero itself is tried after them all.
    starts = [peak.point for peak in rivals[:_LAST_CLIMBS]]
    location, log_scale, *shape = starts[0]
    if log_scale < (modest := np.log(rows.unit / 10)):
        starts.append((location, modest, *shape))
    best = max(_climb(candidate, rows, start) for start in starts)
    location, _, *shape = best.point
    least = _LEAST_SCALE * rows.unit
    at_zero = float(candidate.log_marginal(rows.curves, location, least, *shape)[0].sum())
    if at_zero > best.log_likelihood - _TIE:
        return Peak(at_zero, (location, float(np.log(least)), *shape))
    return best


def _starts(candidate: CandidatePrior, rows: _Rows, pooled: _Rows) -> list[tuple[float, ...]]:
    """The grid's best point, and the best at each of its other leading scales, shapes, places."""
    effect, se = rows.curves.effect, rows.curves.se
    means = [np.average(effect, weights=se**-2.0), np.mean(effect)]
    deciles = np.quantile(effect, np.linspace(0, 1, 11))
    most_precise = effect[np.argsort(se, kind="stable")[:6]]
    most_significant = effect[np.argsort(-np.abs(effect) / se, kind="stable")[:6]]
    places = np.concatenate([means, deciles, most_precise, most_significant])
    narrowest = np.clip(se.min() / 3, _LEAST_SCALE * rows.unit, 0.03 * rows.unit)
    widest = max(np.ptp(effect) / 2, rows.unit)
    size = len(pooled.count)
    points, heights = [], []
    for scale in np.geomspace(narrowest, widest, int(np.log(widest / narrowest) / _SCAN_STEP) + 2):
        resolution = max(scale, se.min() / 2)
        apart = places[np.unique(np.round(places / resolution), return_index=True)[1]]
        repeated = pooled.curves.take(np.tile(np.arange(size), len(apart)))
        for shape in [[shape] for shape in candidate.shapes] or [[]]:
            logs = candidate.log_marginal(repeated, np.repeat(apart, size), scale, *shape)[0]
            heights += list(logs.reshape(len(apart), size) @ pooled.count)
            points += [(place, np.log(scale), *shape) for place in apart]
    ranked = np.array(points)[np.argsort(-np.array(heights), kind="stable")]
    leaders = [np.sort(np.unique(axis, return_index=True)[1])[:_LEADERS] for axis in ranked.T]
    return [tuple(point) for point in ranked[np.unique(np.concatenate(leaders))]]


def _climb(candidate: CandidatePrior, rows: _Rows, start: tuple[float, ...]) -> Peak:
    curves = rows.curves
    total = rows.count.sum()
    origin = np.array(start)
    # Steps in location are in units of the error that it has at the start.
    steps = np.ones(len(start))
    steps[0] = np.average(1 / (curves.se**2 + np.exp(2 * start[1])), weights=rows.count) ** -0.5
    offset = rows.count @ curves.log_height  # taken out, so that the units do not affect `ftol`

    def loss(move: Array) -> tuple[float, Array]:
        location, log_scale, *shape = origin + steps * move
        terms = candidate.log_marginal(curves, location, np.exp(log_scale), *shape)
        log, *slopes = (rows.count @ term for term in terms)
        return (offset - log) / total, -steps * slopes / total

    lowest = curves.mode.min() - rows.unit
    highest = curves.mode.max() + rows.unit
    limits = [(lowest, highest), np.log([_LEAST_SCALE * rows.unit, 10 * (highest - lowest)])]
    if candidate.shapes:
        limits.append(candidate.shape_bounds)
    found = minimize(
        loss,
        np.zeros(len(start)),
        method="L-BFGS-B",
        jac=True,
        bounds=(np.array(limits) - origin[:, None]) / steps[:, None],
        options={"ftol": 1e-13, "gtol": max(1e-6 / total, 1e-8), "maxiter": 200},
    )
    return Peak(float(offset - found.fun * total), tuple((origin + steps * found.x).tolist()))
