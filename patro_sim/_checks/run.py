"""What a finished cell's own figures say about how far to trust it."""

import json
from dataclasses import replace

import numpy as np

from patro_sim._checks.audit import audit_status
from patro_sim._checks.calibration import (
    OF_TRUE_MODEL,
    calibration_finding,
    calibration_status,
    uniformity_p_value,
)
from patro_sim._checks.comparison import summarise_realised
from patro_sim._checks.status import OF_NUTS, Status
from patro_sim._engines.nuts.engine import MOST_DISTANCE
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k

LEAST_FOR_A_STANDARD_ERROR = 100  # datasets
_MANY_DATASETS = 1000  # enough to fit a Pareto tail, and to meet the datasets that carry a gap
_FEWEST_PARTINGS = 10  # datasets on which PATRO and Bayes differ, for their gap to have an error
_ROUNDING = 1e-9  # relative to the Bayes regret

_MOST_UNRESOLVED = 0.01  # share of the datasets
_MOST_FLAGGED = 0.05  # share of NUTS fits: a sound sampler misses a threshold now and then

_MOST_APART = 5  # standard errors, between the realised regret and the estimate
# Weighted draws end somewhere, so a heavy-tailed posterior leaves the odd true effect far beyond.
_FEWEST_STRAYS = 3

_HEAVIEST_TAIL = 0.6  # a Pareto k; the variance is infinite above 0.5
_DOMINANT_SHARE = 0.2  # of a rule's regret, in one dataset
_NOTABLE_SHARE = 0.01  # likewise, below which a fitted tail cannot matter

type _Record = dict[str, Array]


def statuses(record: _Record) -> list[Status]:
    """Every check that applies to the way in which this cell was scored."""
    checks = _methods, _fits, _best_action, _interpolation, _realised, tails_status
    return of_calibration(record) + [status for check in checks if (status := check(record))]


def cautions(record: _Record, found: list[Status]) -> list[str]:
    """`found` is what `statuses` gave."""
    return _about_size(record) + failures(found)


def failures(found: list[Status]) -> list[str]:
    told = [s for s in found if s.state == "fail" or (s.state == "note" and s.check in OF_NUTS)]
    return [
        f"{status.check}{' failed' * (status.state == 'fail')}: {status.detail}." for status in told
    ]


def _about_size(record: _Record) -> list[str]:
    count = int(record["datasets"])
    if count < LEAST_FOR_A_STANDARD_ERROR:
        return [f"With only {count} datasets the standard errors are themselves rough."]
    if "_regret" not in record or count > _MANY_DATASETS or "exact_regret" in record:
        return []
    bayes = record["_regret"][:, 0]
    patro = record["_regret"][:, record["rule"].tolist().index("patro")]
    partings = int((np.abs(patro - bayes) > _ROUNDING * bayes.mean()).sum())
    if partings >= _FEWEST_PARTINGS:
        return []
    some = f"only {partings}" if partings else "none"
    return [
        f"PATRO parted from the Bayes rule on {some} of the {count:,} datasets, so the standard "
        "error of its gap is rough, and may be too small."
    ]


def of_calibration(record: _Record) -> list[Status]:
    """Under a wrong model the firm's is a finding, and it is the true model's that is checked."""
    pit = record["pit"]
    p_value, level = (float(record[f"calibration_{name}"]) for name in ("p_value", "level"))
    if "_true_pit" not in record:
        return [calibration_status(pit, p_value, level, "bayes_true" in record["rule"])]
    true = record["_true_pit"]
    of_truth = calibration_status(true, uniformity_p_value(true), level, wrong_belief=False)
    return [calibration_finding(pit, p_value, level), replace(of_truth, check=OF_TRUE_MODEL)]


def _methods(record: _Record) -> Status | None:
    if "methods" not in record:
        return None
    check = "Batched engine"
    first, *_, by_nuts = counts = list(json.loads(str(record["methods"])).values())
    total = sum(counts)
    if unresolved := int(record["unresolved"]):
        detail = (
            f"{by_nuts:,} of {total:,} datasets were escalated to NUTS, and {unresolved:,} of "
            "those fits had divergences, did not converge or failed. They were kept, and the "
            "standard errors do not allow for their bias. A non-centred model often helps"
        )
        return Status(check, "fail" if unresolved > _MOST_UNRESOLVED * total else "note", detail)
    rest = f", and later methods the other {total - first:,}" * (first < total)
    return Status(check, "pass", f"its first method answered {first:,} of {total:,} datasets{rest}")


def _fits(record: _Record) -> Status | None:
    if "fit_flagged" not in record:
        return None
    if "fit_finding" in record:
        return audit_status(record)
    total = len(record["fit_failed"])
    failed = int(record["fit_failed"].sum())
    flagged = int(record["fit_flagged"].sum()) - failed
    said = []
    if flagged:
        said.append(
            f"{flagged} of {total} NUTS fits were flagged and kept: R-hat up to "
            f"{np.nanmax(record['fit_r_hat']):.3f}, bulk ESS down to "
            f"{np.nanmin(record['fit_ess']):.0f}, {record['fit_divergences'].sum():.0f} "
            "divergences in all"
        )
    if astray := int((record["fit_distance"] > MOST_DISTANCE).sum()):
        said.append(f"{astray} lay far from the fastest engine's posterior, as if a mode were lost")
    if failed:
        said.append(f"{failed} of {total} NUTS fits failed to run; the fastest engine stood in")
    if not said:
        return Status("Sampler", "pass", f"all {total} NUTS fits converged")
    few = flagged + failed <= _MOST_FLAGGED * total
    return Status("Sampler", "note" if few else "fail", ". ".join(said))


def _best_action(record: _Record) -> Status | None:
    detail = str(record.get("_too_rough", ""))
    return Status("Best action", "fail", detail) if detail else None


def _interpolation(record: _Record) -> Status | None:
    if "interpolation_error" not in record:
        return None
    if not (rough := record["_rough"]).any():
        return Status("Interpolation", "pass", "the table agrees with datasets decided directly")
    detail = (
        f"for {', '.join(record['rule'][rough])} its error on some datasets nears the gap being "
        "measured. The standard errors include its mean"
    )
    return Status("Interpolation", "fail", detail)


def _realised(record: _Record) -> Status | None:
    """The regret at each dataset's true effect takes no posterior, so it can test the estimate."""
    if "realised_regret" not in record:
        return None
    check = "Regret at the true effect"
    if lost := _lost_mass(record):
        return Status(check, "fail", lost)
    excess = record["realised_regret"] - record["regret"]
    spread = np.hypot(record["realised_regret_mcse"], record["regret_mcse"])
    apart = np.abs(excess) > _MOST_APART * spread + record["_floor"]
    # A sum of k positive terms lies at most √k of its own standard errors above zero. So a few
    # costly datasets cannot fake an excess, though their absence can fake a shortfall.
    too_high = apart & (excess > 0)
    if "_residual" in record:
        # Plain draws miss rare and costly datasets that the estimate weighs in. So a shortfall
        # counts only against the regret that was expected of those same draws.
        paired = summarise_realised(record["_residual"])
        allowed = _MOST_APART * paired["realised_regret_mcse"] + record["_floor"]
        apart = np.abs(paired["realised_regret"]) > allowed
    supported = record["_realised_support"] > LEAST_FOR_A_STANDARD_ERROR
    failing = too_high | (apart & supported)
    if failing.any():
        names = ", ".join(record["rule"][failing])
        detail = f"for {names} it is over {_MOST_APART} standard errors from the estimate"
        return Status(check, "fail", detail)
    if not supported.any():
        return Status(check, "note", "too few datasets carry it for a full test")
    detail = f"it agrees with the estimate, within {_MOST_APART} standard errors"
    return Status(check, "pass", detail)


def _lost_mass(record: _Record) -> str | None:
    """Whether true effects that lie where their posteriors have no mass cost more than an error."""
    if "_stray" not in record:
        return None
    counts, regret = record["_stray"]
    failing = (counts >= _FEWEST_STRAYS) & (regret > record["regret_mcse"] + record["_floor"])
    if not failing.any():
        return None
    first = failing.argmax()
    return (
        f"in {counts[first]:,.0f} datasets the true effect lies where the posterior has no mass, "
        f"as if a mode were lost. They add {regret[first]:.2g} to the regret of "
        f"{record['rule'][first]}, which its estimate leaves out. Do not trust these results"
    )


def tails_status(record: _Record) -> Status | None:
    """Only where no table has integrated the tails."""
    regret = record.get("_regret", np.zeros((0, 0)))
    if len(regret) < LEAST_FOR_A_STANDARD_ERROR or "exact_regret" in record:
        return None
    largest = regret.max(axis=0) / (regret.sum(axis=0) + np.finfo(float).tiny)
    heavy = largest > _DOMINANT_SHARE
    if len(regret) >= _MANY_DATASETS:
        heavy |= (pareto_k(regret.T) > _HEAVIEST_TAIL) & (largest > _NOTABLE_SHARE)
    heavy &= record["regret"] > record["_floor"]
    if not heavy.any():
        return Status("Tails of regret", "pass", "no rule's regret rests on a few datasets")
    detail = (
        f"a few datasets carry much of the regret of {', '.join(record['rule'][heavy])}: it is "
        "heavy-tailed or infinite, and its standard errors are likely too small"
    )
    return Status("Tails of regret", "fail", detail)
