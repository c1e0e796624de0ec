"""What a finished cell's own figures say about how far to trust it."""

import json

import numpy as np

from patro_sim._checks.audit import audit_status
from patro_sim._checks.calibration import calibration_status
from patro_sim._checks.comparison import summarise_realised
from patro_sim._checks.status import OF_NUTS, Status
from patro_sim._engines.nuts.engine import MOST_DISTANCE
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k

LEAST_FOR_A_STANDARD_ERROR = 100
_HEAVIEST_TAIL = 0.6  # a Pareto k; the variance is infinite above 0.5
_MOST_UNRESOLVED = 0.01  # share of the datasets
_MOST_FLAGGED = 0.05  # share of NUTS fits: a sound sampler misses a threshold now and then


type _Record = dict[str, Array]


def statuses(record: _Record) -> list[Status]:
    """Every check that applies to the way in which this cell was scored."""
    checks = _calibration, _methods, _fits, _interpolation, _realised, tails_status
    return [status for check in checks if (status := check(record))]


def cautions(record: _Record, found: list[Status]) -> list[str]:
    """`found` is what `statuses` gave."""
    told = [s for s in found if s.state == "fail" or (s.state == "note" and s.check in OF_NUTS)]
    return _about_size(record) + [
        f"{status.check}{' failed' * (status.state == 'fail')}: {status.detail}." for status in told
    ]


def _about_size(record: _Record) -> list[str]:
    if (count := int(record["datasets"])) < LEAST_FOR_A_STANDARD_ERROR:
        return [f"With only {count} datasets the standard errors are themselves rough."]
    if "_regret" not in record or count > 1000 or "exact_regret" in record:
        return []
    regret = record["_regret"]
    gaps = regret[:, record["rule"].tolist().index("patro")] - regret[:, 0]
    if (carrying := int((np.abs(gaps) > 1e-9 * regret[:, 0].mean()).sum())) >= 10:
        return []
    some = f"only {carrying}" if carrying else "none"
    return [
        f"PATRO parted from the Bayes rule on {some} of the {count:,} datasets, so the standard "
        "error of its gap is rough, and may be too small."
    ]


def _calibration(record: _Record) -> Status:
    p_value, level = (float(record[f"calibration_{name}"]) for name in ("p_value", "level"))
    return calibration_status(record["pit"], p_value, level, "bayes_true" in record["rule"])


def _methods(record: _Record) -> Status | None:
    if "methods" not in record:
        return None
    check, total = "Batched engine", int(record["datasets"])
    first, *_, by_nuts = json.loads(str(record["methods"])).values()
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
    total, failed = len(record["fit_failed"]), int(record["fit_failed"].sum())
    flagged, said = int(record["fit_flagged"].sum()) - failed, []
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
    if "realised_regret" not in record:
        return None
    check, tested = "Regret at the true effect", record["_realised_support"] > 100
    if not tested.any():
        return Status(check, "note", "too few datasets carry it for a test")
    spread = np.hypot(record["realised_regret_mcse"], record["regret_mcse"])
    excess = record["realised_regret"] - record["regret"]
    apart = np.abs(excess) > 5 * spread + record["_floor"]
    if "_residual" in record:
        # Plain draws miss rare and costly datasets that the estimate weighs in. So a shortfall
        # counts only against the regret that was expected of those same draws.
        paired = summarise_realised(record["_residual"])
        allowed = 5 * paired["realised_regret_mcse"] + record["_floor"]
        apart = (apart & (excess > 0)) | (np.abs(paired["realised_regret"]) > allowed)
    if not (apart := apart & tested).any():
        return Status(check, "pass", "it agrees with the estimate, within 5 standard errors")
    names = ", ".join(record["rule"][apart])
    return Status(check, "fail", f"for {names} it is over 5 standard errors from the estimate")


def tails_status(record: _Record) -> Status | None:
    """Only where no table has integrated the tails."""
    regret = record.get("_regret", np.zeros((0, 0)))
    if len(regret) < LEAST_FOR_A_STANDARD_ERROR or "exact_regret" in record:
        return None
    largest = regret.max(axis=0) / (regret.sum(axis=0) + 1e-300)
    heavy = (largest > 0.2) | (
        (pareto_k(regret.T) > _HEAVIEST_TAIL) & (largest > 0.01) & (len(regret) >= 1000)
    )
    if not (heavy := heavy & (record["regret"] > record["_floor"])).any():
        return Status("Tails of regret", "pass", "no rule's regret rests on a few datasets")
    detail = (
        f"a few datasets carry much of the regret of {', '.join(record['rule'][heavy])}: it is "
        "heavy-tailed or infinite, and its standard errors are likely too small"
    )
    return Status("Tails of regret", "fail", detail)
