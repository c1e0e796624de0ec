"""What a finished cell's own figures say about how far to trust it."""

import json

import numpy as np

from patro_sim._engines.nuts import MOST_DISTANCE
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.pareto import pareto_k

LEAST_FOR_A_STANDARD_ERROR = 100
_HEAVIEST_TAIL = 0.6  # a Pareto k; the variance is infinite above 0.5


def cautions(record: dict[str, Array]) -> list[str]:
    checks = _about_size, _about_tails, _about_agreement, _about_fits, _about_escalation
    return [text for check in checks for text in check(record)]


def _about_size(record: dict[str, Array]) -> list[str]:
    if (count := int(record["datasets"])) < LEAST_FOR_A_STANDARD_ERROR:
        return [f"With only {count} datasets the standard errors are themselves rough."]
    if "_regret" not in record or count > 1000 or "exact_regret" in record:
        return []
    regret = record["_regret"]
    gaps = regret[:, record["rule"].tolist().index("patro")] - regret[:, 0]
    if (carrying := int((np.abs(gaps) > 1e-9 * regret[:, 0].mean()).sum())) >= 10:
        return []
    return [
        f"PATRO parted from the Bayes rule on only {carrying} datasets, so the standard error of "
        "its gap is rough, and may be too small."
    ]


def _about_tails(record: dict[str, Array]) -> list[str]:
    """Only where no table has integrated the tails."""
    regret = record.get("_regret", np.zeros((0, 0)))
    if len(regret) < LEAST_FOR_A_STANDARD_ERROR or "exact_regret" in record:
        return []
    largest = regret.max(axis=0) / (regret.sum(axis=0) + 1e-300)
    heavy = (largest > 0.2) | (
        (pareto_k(regret.T) > _HEAVIEST_TAIL) & (largest > 0.01) & (len(regret) >= 1000)
    )
    if not (heavy := heavy & (record["regret"] > record["_floor"])).any():
        return []
    return [
        f"A few datasets carry much of the regret of {', '.join(record['rule'][heavy])}: it is "
        "heavy-tailed or infinite, and its standard errors are likely too small."
    ]


def _about_agreement(record: dict[str, Array]) -> list[str]:
    found, names, regret = [], record["rule"], record["regret"]
    if record["calibration_p_value"] < record["calibration_level"]:
        found.append(
            f"Calibration failed (p = {record['calibration_p_value']:.1g}). "
            + (
                "That is the expected result, since the firm's belief is not the true prior."
                if "bayes_true" in names
                else "The posteriors do not match the model, so do not trust these results."
            )
        )
    if "interpolation_error" in record and (rough := record["_rough"]).any():
        found.append(
            f"Interpolation is rough for {', '.join(names[rough])}: on some datasets its "
            "error nears the gap being measured. The standard errors include its mean."
        )
    if "realised_regret" in record:
        spread = np.hypot(record["realised_regret_mcse"], record["regret_mcse"])
        apart = np.abs(record["realised_regret"] - regret) > 5 * spread + record["_floor"]
        if (apart := apart & (record["_realised_support"] > 100)).any():
            found.append(
                f"The regret realised at the true effect disagrees with the estimate for "
                f"{', '.join(names[apart])}, by over 5 standard errors."
            )
    return found


def _about_fits(record: dict[str, Array]) -> list[str]:
    if "fit_flagged" not in record or not record["fit_flagged"].any():
        return []
    total, failed = len(record["fit_failed"]), record["fit_failed"] > 0
    astray, found = (record["fit_distance"] > MOST_DISTANCE) & (record["fit_r_hat"] < 1.05), []
    audit = record["engine"] == "batched"
    if audit and astray.any():
        found.append(
            f"The audit failed: on {astray.sum()} of {total} datasets NUTS and the batched engine "
            f"differ, by up to {record['fit_distance'][astray].max():.0f} standard errors. One of "
            "them has missed part of the posterior; if calibration passes, it is likely NUTS."
        )
    # An audit's poor fit casts no doubt on the results, unless most of the audit is lost.
    flagged = int(record["fit_flagged"].sum() - failed.sum())
    if flagged > audit * total / 2:
        found.append(
            f"{flagged} of {total} NUTS fits were flagged"
            f"{', so the audit says little' if audit else ' and kept'}: R-hat up to "
            f"{np.nanmax(record['fit_r_hat']):.3f}, bulk ESS down to "
            f"{np.nanmin(record['fit_ess']):.0f}, {record['fit_divergences'].sum():.0f} "
            "divergences in all, or a posterior far from the other engine's."
        )
    if failed.any():
        remedy = "" if audit else "; the fastest engine scored those datasets"
        found.append(f"{failed.sum()} of {total} NUTS fits failed to run{remedy}.")
    return found


def _about_escalation(record: dict[str, Array]) -> list[str]:
    if not record.get("unresolved", 0):
        return []
    by_nuts = json.loads(str(record["methods"]))["NUTS"]
    return [
        f"{by_nuts:,} of {int(record['datasets']):,} datasets were escalated to NUTS, and "
        f"{int(record['unresolved']):,} of those fits had divergences, did not converge or failed. "
        "They were kept, and the standard errors do not allow for their bias. A non-centred "
        "model often helps."
    ]
