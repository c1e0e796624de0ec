"""Reasons not to take a fitted prior at its word."""

import numpy as np
from scipy.special import stdtr

from patro_sim import _limits as limits
from patro_sim._archive.candidates import LEAST_NU
from patro_sim._archive.families import STUDENT
from patro_sim._archive.maximising import FittedPrior, fit_families, not_ruled_out, rounded
from patro_sim._archive.nonparametric import Nonparametric
from patro_sim._archive.reading import LEAST_ROWS, Archive
from patro_sim._numerics.arrays import Array
from patro_sim._spreadsheets.outliers import wild_values

_COLLAPSED = 0.05  # of the median error; a new estimate then gets a weight of 1 in 400
_ROUND_OFF = 100  # a jump between one standard error and the next
_TAIL_SHARE = 0.2  # of E|τ|, from effects larger than any seen


def reservations(
    archive: Archive, fits: list[FittedPrior], free: Nonparametric | None
) -> list[str]:
    """`fits` are ranked, best first."""
    best, *close = not_ruled_out(fits)
    found = _suspect_rows(archive, best)
    if close:
        *others, last = (fit.family for fit in close)
        rivals = f"{', '.join(others)} or {last}" if others else last
        rows = len(archive.curves.se)
        found.append(
            f"With {rows:,} rows the archive is too small to tell {best.family} from "
            f"{rivals}. Check that your decision holds under each."
        )
    if best.parameters[1] < _COLLAPSED * np.median(archive.curves.se):
        found.append(_collapse(best))
    for fit in (best, *close):
        if fit.family == "StudentT" and not fit.no_spread:
            found += _heavy_tail(fit, float(np.abs(archive.curves.effect).max()), fit is best)
    if free is None:
        found.append(
            "There is no nonparametric prior: the effects lie so many standard errors apart that "
            f"it needs over {limits.MIXTURE_COMPONENTS:,} point masses. Check the errors' units."
        )
    return found


def _collapse(best: FittedPrior) -> str:
    location = rounded(best.parameters[0])
    if best.family == "Mixture":
        return (
            f"The fitted spread is near zero: the prior has collapsed to two points, 0 and "
            f"{location}. It allows no other effect, whatever a new experiment shows: widen it."
        )
    if best.family == "StudentT":
        return (
            f"The fitted spread is near zero: but for its tails the prior has collapsed to the "
            f"point {location}. It ignores all but the clearest new experiment: widen it."
        )
    return (
        "The effects vary little more than their standard errors explain, so the fitted spread is "
        f"near zero: the prior has collapsed to the point {location}. Such a prior ignores any new "
        "experiment: widen it."
    )


def _heavy_tail(fit: FittedPrior, largest: float, is_best: bool) -> list[str]:
    nu = fit.table["nu"]
    share = 1.0 if nu <= 1 else _mean_size(fit, largest) / _mean_size(fit, 0)
    if share < _TAIL_SHARE and not (is_best and nu <= 2):
        return []
    edge = ", the least that the fit allows," if nu < 1.001 * LEAST_NU else ""
    larger = f"effects larger than any in the archive (±{rounded(largest, 3)})"
    if nu <= 1:
        cause = f"no mean, so {larger} would drive design and every expected gain"
    elif share >= _TAIL_SHARE:
        cause = (
            f"a tail so heavy that {larger} make up {share:.0%} of the mean size of an effect. "
            "They would drive design and every expected gain"
        )
    else:
        cause = f"no finite variance, and {larger} make up {share:.0%} of an effect's mean size"
    return [f"With nu = {nu:.3g}{edge} StudentT has {cause}. Add lower and upper to bound it."]


def _mean_size(fit: FittedPrior, least: float) -> float:
    """E[|τ|; |τ| > least] under a Student-t with ν > 1."""
    mu, sigma, nu = (fit.table[key] for key in ("mu", "sigma", "nu"))
    centres = np.array([mu, -mu])
    t = (least - centres) / sigma
    density = np.exp(STUDENT.log_density(t, np.log(nu)).value)
    return float((centres * stdtr(nu, -t) + sigma * (nu + t**2) / (nu - 1) * density).sum())


def _suspect_rows(archive: Archive, best: FittedPrior) -> list[str]:
    """Rows that may be slips, with the fit that the other rows give."""
    effect, se = archive.curves.effect, archive.curves.se
    offset = effect - np.median(effect)
    reach = 4 * np.median(se)
    # A far value that its own large error explains drives nothing.
    wild = wild_values(np.where(np.abs(offset) > 4 * se, offset, np.clip(offset, -reach, reach)))
    tiny = _round_off(se)
    found = []
    if len(wild):
        found.append(f"Some effects are far from all the others: {archive.cells[0].cite(wild)}.")
    if len(tiny):
        found.append(
            "Some standard errors are so far below all the others that they may be only "
            f"round-off: {archive.cells[1].cite(tiny)}."
        )
    rest = np.setdiff1d(np.arange(len(se)), [*wild, *tiny])
    if found and len(rest) >= LEAST_ROWS:
        them = "it" if len(se) - len(rest) == 1 else "them"
        without = fit_families(archive.curves.take(rest))[0]
        found.append(f"With {them} the best prior is {best}; without {them}, {without}.")
    return [" ".join(found)] if found else []


def _round_off(se: Array) -> Array:
    order = np.argsort(se, kind="stable")
    jumps = np.flatnonzero(se[order[1:]] > _ROUND_OFF * se[order[:-1]]) + 1
    jumps = jumps[len(se) - jumps >= max(LEAST_ROWS, len(se) / 4)]  # not below a few huge errors
    return np.sort(order[: jumps.max(initial=0)])
