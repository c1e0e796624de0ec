"""A prior fitted to past experiments, by marginal likelihood."""

import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from patro_sim._archive.marginals import CANDIDATES, LEAST_NU, Candidate
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._results.store import Tabular
from patro_sim._scenario import limits
from patro_sim._tables.labels import read_rows
from patro_sim._tables.numbers import to_numbers

_LEAST_ROWS = 5
_STRONG_EVIDENCE = 6.0  # a difference in BIC
_LEAST_SCALE = 1e-4  # of the typical standard error


@dataclass(frozen=True)
class Archive:
    effect: Array
    se: Array
    left_out: int


def read_archive(
    source: Any, effect: str, se: str, where: Mapping[str, object] | None, decimal: str | None
) -> Archive:
    if isinstance(source, str) and source == "asos" and not os.path.isfile(source):
        source = "asos.csv"
        if not os.path.isfile(source):
            raise InputError(
                "There is no asos.csv in the working folder, and the ASOS data are not bundled. "
                "Liu, Cardoso, Couturier and McCoy publish them at https://osf.io/64jsb/ "
                '("Datasets for Online Controlled Experiments", NeurIPS 2021). '
                "To try fit-prior on simulated data, use the name store_tests."
            )
    columns = read_rows(source, [effect, se], where)
    if len(columns[0].rows) > limits.ARCHIVE_ROWS:
        raise InputError(f"The archive has more than the limit of {limits.ARCHIVE_ROWS:,} rows.")
    effects, errors = (to_numbers(column, decimal) for column in columns)
    if (errors < 0).any():
        raise columns[1].fault(
            int((errors < 0).argmax()), "is negative, so it is no standard error."
        )
    usable = (errors > 0) & ~np.isnan(effects)
    if usable.sum() < _LEAST_ROWS:
        raise InputError(
            f"Only {usable.sum()} rows have an effect and a standard error above zero; "
            f"a fit needs at least {_LEAST_ROWS}."
        )
    typical = np.median(errors[usable])
    for column, extreme in (
        (columns[0], np.abs(effects) > 1e9 * typical),
        (columns[1], (errors < 1e-9 * typical) | (errors > 1e9 * typical)),
    ):
        if (extreme & usable).any():
            problem = "is over nine orders of magnitude from the typical standard error."
            raise column.fault(int((extreme & usable).argmax()), problem)
    return Archive(effects[usable], errors[usable], int((~usable).sum()))


def fit_archive(archive: Archive) -> Tabular:
    unit, count = float(np.median(archive.se)), len(archive.se)
    effect, se = archive.effect / unit, archive.se / unit
    grid = np.linspace(archive.effect.min() - 2 * unit, archive.effect.max() + 2 * unit, 200)
    grid = np.union1d(grid, np.quantile(archive.effect, np.linspace(0, 1, 200)))
    typical = np.quantile(se, (np.arange(50) + 0.5) / 50)
    fits = {}
    for name, candidate in CANDIDATES.items():
        (location, log_scale, *shape), value = _maximise(candidate, effect, se)
        scale = float(np.exp(log_scale))
        pairs = np.repeat(grid / unit, len(typical)), np.tile(typical, len(grid))
        density = np.exp(candidate.log_marginal(*pairs, location, scale, *shape))
        log_likelihood = value - count * np.log(unit)
        fits[name] = {
            "prior": json.dumps(candidate.table(location * unit, scale * unit, *shape)),
            "log_likelihood": log_likelihood,
            "parameters": 2 + len(shape),
            "bic": (2 + len(shape)) * np.log(count) - 2 * log_likelihood,
            "density": density.reshape(len(grid), -1).mean(axis=1) / unit,
        }
    fits = dict(sorted(fits.items(), key=lambda item: item[1]["bic"]))
    variables: dict[str, Any] = {
        key: (
            ("family", "grid")[: np.ndim(value) + 1],
            np.array([fit[key] for fit in fits.values()]),
        )
        for key, value in fits["Normal"].items()
    }
    variables |= {
        "best": next(iter(fits)),
        "rows": count,
        "rows_left_out": archive.left_out,
        "warnings": "\n".join(_warnings(archive, fits, unit)),
        "effect": ("row", archive.effect),
        "se": ("row", archive.se),
    }
    coords = {"family": list(fits), "grid": grid}
    return Tabular(variables, coords, {"headline": "log_likelihood parameters bic prior"})


def _maximise(candidate: Candidate, effect: Array, se: Array) -> tuple[list[float], float]:
    """The best of several starts. A large archive is searched on a part, then polished."""
    centre = float(np.median(effect))
    spreads = np.std(effect), np.median(np.abs(effect - centre)), 0.3
    width = max(spreads[1], 1.0)  # the optimiser moves the location in these steps
    bounds = [(effect.min() / width - 1, effect.max() / width + 1), (np.log(_LEAST_SCALE), 25)]
    bounds += [candidate.shape_bounds] * bool(candidate.shapes)

    def climb(start: Any, rows: slice) -> Any:
        def loss(p: Array) -> float:
            logs = candidate.log_marginal(
                effect[rows], se[rows], p[0] * width, np.exp(p[1]), *p[2:]
            )
            return -logs.mean()

        options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 200}
        return minimize(
            loss, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
        )

    far = effect[np.argmax(np.abs(effect / se))]  # the effects that are not null may lie there
    starts = [(centre / width, np.log(max(spread, 0.01))) for spread in spreads]
    starts += [(np.mean(effect) / width, np.log(max(spreads[0], 0.01))), (far / width, 0.0)]
    shapes = [[shape] for shape in candidate.shapes] or [[]]
    some = slice(None, None, 1 + len(effect) // 1000)
    climbs = [climb([*start, *shape], some) for start, shape in itertools.product(starts, shapes)]
    best = climb(min(climbs, key=lambda found: found.fun).x, slice(None))
    return [float(best.x[0] * width), *best.x[1:].tolist()], float(-best.fun * len(effect))


def _warnings(archive: Archive, fits: dict[str, dict[str, Any]], unit: float) -> list[str]:
    found, (best, *others) = [], list(fits)
    if archive.left_out:
        found.append(
            f"{archive.left_out:,} rows were left out, for a missing effect or a missing or zero "
            "standard error."
        )
    if close := [
        name for name in others if fits[name]["bic"] - fits[best]["bic"] < _STRONG_EVIDENCE
    ]:
        found.append(
            f"With {len(archive.se):,} rows the archive is too small to tell {best} from "
            f"{' or '.join(close)}. Check that your decision holds under each."
        )
    if json.loads(fits["Normal"]["prior"])["sigma"] < 0.02 * unit:
        found.append(
            "The effects vary no more than their standard errors explain, so the fitted spread is "
            "near zero. Such a prior ignores any new experiment: widen it."
        )
    if (nu := json.loads(fits[best]["prior"]).get("nu", np.inf)) <= 2:
        edge = " That is the least that the fit allows." if nu < 1.001 * LEAST_NU else ""
        found.append(
            f"With nu = {nu:.3g} the prior has no finite variance, and expected gains rest on "
            f"effects larger than any in the archive.{edge} Add lower and upper to bound it."
        )
    return found
