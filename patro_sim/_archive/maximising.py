"""The global maximum of a family's marginal likelihood.

The likelihood can have many peaks: at a precise row, at a few large effects, at zero spread. So a
grid of locations, scales and shapes is scanned, and its best points are climbed. A long archive is
scanned in summary, with every row counted; only the last climbs use the rows themselves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from patro_sim._archive.marginals import CANDIDATES, Candidate
from patro_sim._numerics.arrays import Array

_LEAST_SCALE = 1e-7  # of the median standard error
_CELLS = 400
_NEARLY_BEST = 1.0  # in log likelihood; the summary may rank such peaks wrongly


@dataclass(frozen=True)
class Rows:
    """Effects and standard errors in units of the median error, and how many rows each is."""

    effect: Array
    se: Array
    count: Array

    @cached_property
    def summary(self) -> "Rows":
        """Like rows pooled in cells, each kept as two points with the cell's mean and variance."""
        if len(self.se) <= 2 * _CELLS:
            return self
        across, width = np.arcsinh((self.effect - np.median(self.effect)) / self.se), 0.02
        while True:
            keys = np.floor(np.log(self.se) / width) + 1j * np.floor(across / width)
            cells, cell = np.unique(keys, return_inverse=True)
            if len(cells) <= _CELLS:
                break
            width *= max(1.15, np.sqrt(len(cells) / _CELLS))
        weight = self.se**-2.0
        count, total = np.bincount(cell), np.bincount(cell, weight)
        mean = np.bincount(cell, weight * self.effect) / total
        sd = np.sqrt(np.bincount(cell, weight * (self.effect - mean[cell]) ** 2) / total)
        se = np.sqrt(count / total)
        return Rows(np.concatenate([mean - sd, mean + sd]), np.tile(se, 2), np.tile(count / 2, 2))


@dataclass(frozen=True, order=True)
class Peak:
    log_likelihood: float
    point: tuple[float, ...]  # location, log scale and any shape


@dataclass(frozen=True)
class Fit:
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
        _, *keys, (name, scale) = table.get("components", [table])[-1].items()
        keys.append((name, 0 if self.no_spread else scale))
        text = ", ".join(f"{key} = {rounded(value)}" for key, value in keys)
        return f"{rounded(100 * table['w'][0])}% at 0; {text}" if "w" in table else text

    def __str__(self) -> str:
        return f"{self.family}({self.summary})"


def rounded(value: float, digits: int = 4) -> str:
    """To so many significant digits, without an exponent."""
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def fit_families(effect: Array, se: Array) -> list[Fit]:
    """Every family's fit, best first. The rows are sorted, so their order cannot matter."""
    order, unit, count = np.lexsort((se, effect)), float(np.median(se)), len(se)
    rows, fits = Rows(effect[order] / unit, se[order] / unit, np.ones(count)), []
    for family, candidate in CANDIDATES.items():
        peak = _maximise(candidate, rows)
        location, log_scale, *shape = peak.point
        value = peak.log_likelihood - count * float(np.log(unit))
        parameters = location * unit, float(np.exp(log_scale)) * unit, *shape
        bic = len(parameters) * np.log(count) - 2 * value
        fits.append(Fit(family, parameters, value, bic, log_scale < np.log(1.01 * _LEAST_SCALE)))
    least = min(fit.bic for fit in fits)
    return sorted(fits, key=lambda fit: round(fit.bic - least, 4))  # in a tie, Normal leads


def _maximise(candidate: Candidate, rows: Rows) -> Peak:
    summary = rows.summary
    peaks = sorted(_climb(candidate, summary, start) for start in _starts(candidate, rows))[::-1]
    rivals = peaks[:1]
    for peak in peaks:
        lower = rivals[-1].log_likelihood - peak.log_likelihood > 1e-3
        if lower and peaks[0].log_likelihood - peak.log_likelihood < _NEARLY_BEST:
            rivals.append(peak)
    best = max(_climb(candidate, rows, peak.point) for peak in rivals[:4])
    # The likelihood is flat near zero spread, so a climb towards it stops short.
    location, _, *shape = best.point
    logs = candidate.log_marginal(rows.effect, rows.se, location, _LEAST_SCALE, *shape)[0]
    if logs.sum() > best.log_likelihood - 1e-7:
        return Peak(float(logs.sum()), (location, float(np.log(_LEAST_SCALE)), *shape))
    return best


def _starts(candidate: Candidate, rows: Rows) -> list[tuple[float, ...]]:
    """The grid's best point, and the best at each of its other leading scales, shapes, places."""
    effect, se, summary = rows.effect, rows.se, rows.summary
    places = np.concatenate(
        [
            [np.average(effect, weights=se**-2.0), np.mean(effect)],
            np.quantile(effect, np.linspace(0, 1, 11)),
            effect[np.argsort(se, kind="stable")[:6]],
            effect[np.argsort(-np.abs(effect) / se, kind="stable")[:6]],
        ]
    )
    narrowest = max(min(se.min() / 3, 0.03), _LEAST_SCALE)
    widest = max(np.ptp(effect) / 2, 1)
    points, heights = [], []
    for scale in np.geomspace(narrowest, widest, int(np.log(widest / narrowest) / 0.9) + 2):
        apart = np.unique(np.round(places / max(scale, se.min() / 2)), return_index=True)[1]
        tiled = np.tile(summary.effect, len(apart)), np.tile(summary.se, len(apart))
        for shape in [[shape] for shape in candidate.shapes] or [[]]:
            location = np.repeat(places[apart], len(summary.se))
            logs = candidate.log_marginal(*tiled, location, scale, *shape)[0]
            heights += list(logs.reshape(len(apart), -1) @ summary.count)
            points += [(place, np.log(scale), *shape) for place in places[apart]]
    ranked = np.array(points)[np.argsort(-np.array(heights), kind="stable")]
    leaders = [np.sort(np.unique(axis, return_index=True)[1])[:8] for axis in ranked.T]
    return [tuple(point) for point in ranked[np.unique(np.concatenate(leaders))]]


def _climb(candidate: Candidate, rows: Rows, start: tuple[float, ...]) -> Peak:
    total, origin = rows.count.sum(), np.array(start)
    # Steps in location are in units of the error that it has at the start.
    steps = np.ones(len(start))
    steps[0] = np.average(1 / (rows.se**2 + np.exp(2 * start[1])), weights=rows.count) ** -0.5

    def loss(move: Array) -> tuple[float, Array]:
        location, log_scale, *shape = origin + steps * move
        terms = candidate.log_marginal(rows.effect, rows.se, location, np.exp(log_scale), *shape)
        log, *slopes = (-(rows.count @ term) / total for term in terms)
        return log, steps * slopes

    widest = 10 * (np.ptp(rows.effect) + 1)
    limits = [(rows.effect.min() - 1, rows.effect.max() + 1), np.log([_LEAST_SCALE, widest])]
    limits += [candidate.shape_bounds] * bool(candidate.shapes)
    found = minimize(
        loss,
        np.zeros(len(start)),
        method="L-BFGS-B",
        jac=True,
        bounds=(np.array(limits) - origin[:, None]) / steps[:, None],
        options={"ftol": 1e-13, "gtol": 1e-6 / total, "maxiter": 200},
    )
    return Peak(float(-found.fun * total), tuple((origin + steps * found.x).tolist()))
