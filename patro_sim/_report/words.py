"""Results in plain words, for the terminal and the pages alike."""

import json
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._compare.results import label

Z95 = 1.959964
_NO_GAP_PCT = 1e-4

RULES = {
    "bayes": "maximises the posterior expected payoff of each dataset",
    "patro": "plugs one fixed posterior quantile into each decision",
    "rollout_only": "a quantile for the rollout, the posterior mean for the action",
    "operations_only": "the posterior mean for the rollout, a quantile for the action",
    "pto": "predict, then optimise: the posterior mean for both",
    "naive": "the observed effect for both",
    "significance": "rolls out if significant at 5%, and acts on the observed effect",
    "patro_normal": "PATRO as if the prior were normal and effects were alike",
    "bayes_true": "the Bayes rule under the true prior, which the firm does not hold",
}


def number(value: Any, digits: int = 4) -> str:
    value = float(value)
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def with_error(value: Any, error: Any = np.nan, unit: str = "") -> str:
    """A value and the half-width of its 95% interval, to the digits that the error supports."""
    value, half = float(value), Z95 * float(error)
    if np.isnan(value):
        return ""
    if not half > 0:
        return number(value) + unit
    places = 1 - int(np.floor(np.log10(half)))
    if not -6 < places < 8:
        return f"{value:.4g}{unit} ± {half:.1e}{unit}"
    value, half, places = round(value, places) + 0.0, round(half, places), max(places, 0)
    return f"{value:,.{places}f}{unit} ± {half:,.{places}f}{unit}"


def estimate(cell: xr.Dataset, name: str, rule: str, unit: str = "") -> str:
    """One estimate with its interval; a percentage that is only rounding is shown as 0."""
    value, error = (_get(cell, key, rule) for key in (name, f"{name}_mcse"))
    if name.endswith("_pct") and abs(value) < _NO_GAP_PCT and not error > _NO_GAP_PCT:
        return "0" + unit
    return with_error(value, error, unit)


def _get(cell: xr.Dataset, name: str, rule: str) -> float:
    return float(cell[name].sel(rule=rule)) if name in cell else np.nan


def percent(share: Any) -> str:
    """A probability, never rounded to certainty."""
    share = float(share)
    if np.isnan(share):
        return ""
    return "over 99.9%" if share > 0.999 else "under 0.1%" if share < 0.001 else f"{share:.1%}"


def settings(cell: xr.Dataset) -> str:
    return ", ".join(f"{k} = {label(v)}" for k, v in json.loads(cell["settings"].item()).items())


def scored_rules(cell: xr.Dataset) -> list[str]:
    return [str(rule) for rule in cell["rule"].values[np.isfinite(cell["regret"].values)]]


def featured_cell(results: xr.Dataset) -> int:
    """The cell to show in detail: where PATRO is farthest from Bayes."""
    gap = results["gap_to_bayes_pct"].sel(rule="patro").values
    gap = np.where(gap > _NO_GAP_PCT, gap, 0)
    return int(np.where(results["error"].values == "", gap, -1).argmax())


def notes(results: xr.Dataset) -> list[str]:
    """Failures and warnings, each once, with the cells that it concerns."""
    found: dict[str, list[str]] = {}
    count = results.sizes["cell"]
    for k in range(count):
        cell = results.isel(cell=k)
        error = cell["error"].item()
        for text in [f"Failed: {error}"] if error else cell["warnings"].item().splitlines():
            found.setdefault(text, []).append(settings(cell))
    return [
        text if len(at) == count else f"[{at[0]}{f', and {len(at) - 1} more' * (len(at) > 1)}] {text}"
        for text, at in sorted(found.items(), key=lambda item: not item[0].startswith("Failed"))
    ]


def verdict(results: xr.Dataset) -> str:
    """One sentence: what PATRO costs against Bayes, and gains over PTO."""
    cell = results.isel(cell=featured_cell(results))
    gap, saving = (estimate(cell, f"{n}_pct", "patro", "%") for n in ("gap_to_bayes", "improvement_over_pto"))
    bayes = "the Bayes rule" + (" under the true prior" if "bayes_true" in scored_rules(cell) else "")
    if not gap:
        regret = estimate(cell, "regret", "patro")
        return f"The Bayes rule has next to no regret here, and PATRO's is {regret}."
    against_bayes = f"matches {bayes}" if gap == "0%" else f"has {gap} more regret than {bayes}"
    if results.sizes["cell"] > 1:
        savings = results["improvement_over_pto_pct"].sel(rule="patro")
        low, high = (number(round(float(end), 4), 3) for end in (savings.min(), savings.max()))
        where = "in every cell" if gap == "0%" else f"at its worst ({settings(cell)})"
        solved = int((results["error"] == "").sum())
        return (
            f"Over {solved} cells, PATRO {against_bayes} {where}, and saves from {low}% to "
            f"{high}% of PTO's regret."
        )
    more_or_less = f"{saving[1:]} more" if saving.startswith("-") else f"{saving} less"
    against_pto = "matches PTO" if saving in ("0%", "") else f"has {more_or_less} regret than PTO"
    return f"PATRO {against_bayes}, and {against_pto}."


def advice(cell: xr.Dataset) -> str:
    """Which quantiles to use."""
    q_r, q_o = (_get(cell, name, "patro") for name in ("q_r", "q_o"))
    action = cell["action_name"].item()
    tuned = f", and set the {action} from the {q_o:.4g} quantile" if action else ""
    return f"Roll out when the {q_r:.4g} posterior quantile of the effect is above break-even{tuned}."


def theory(cell: xr.Dataset) -> list[str]:
    """The paper's theory on this payoff, a line for each finding; none unless the prior is normal."""
    if "theory" not in cell or not cell["theory"].item():
        return []
    found = json.loads(cell["theory"].item())
    first, exact, path = found["first_order"], found["exact"], found["algorithm"]["path"]
    floor = 1e-6 * np.sqrt(found["posterior_variance"])

    def shift(value: float) -> str:
        return number(value, 5) or "undefined" if not abs(value) < floor else "0"

    steps = ", ".join(shift(step) for step in np.abs(np.diff(path, axis=0)).sum(axis=1))
    relation = {
        "substitutes": "substitutes: adjusting the action shrinks the rollout shift",
        "complements": "complements: adjusting the action enlarges the rollout shift",
        "independent": "independent: adjusting the action leaves the rollout shift as it is",
    }[found["relation"]]
    saved = _get(cell, "gap_to_bayes", "pto") - _get(cell, "gap_to_bayes", "operations_only")
    return [
        *(
            f"Assumption ({name}) {'holds' if item['holds'] else 'fails'}: {item['statement']}."
            for name, item in found["assumptions"].items()
        ),
        f"Rollout shift: {shift(first['delta_r'])} to first order; exactly "
        f"{shift(exact['delta_r_alone'])} alone and {shift(exact['delta_r'])} with both.",
        f"Operations shift: {shift(first['delta_o'])} to first order; exactly {shift(exact['delta_o'])}.",
        f"Regret saved by the operations shift alone: {number(first['operations_saving'])} to first "
        f"order; measured {number(saved if abs(saved) > 1e-9 * _get(cell, 'regret', 'pto') else 0)}.",
        f"The shifts are {relation}.",
        f"The alternating algorithm {'converged' if found['algorithm']['converged'] else 'stopped'} "
        f"in {len(path) - 1} rounds, with steps of {steps}. Derivatives are by {found['derivatives']}.",
    ]


def decision(result: xr.Dataset) -> list[str]:
    """What to do about one real experiment, and why."""
    bayes, name = result.sel(rule="bayes"), result["action_name"].item()
    units, gain = number(result["rollout_units"]), float(bayes["expected_gain"])
    action = f"the {name} at {number(bayes['action'], 6)}" if name else ""
    now = f" (it is {number(result['status_quo_action'], 6)} now)" if name else ""
    if bayes["rollout"]:
        with_action = f", with {action}{now}" if name else ""
        lines = [f"Roll out{with_action}. The expected gain is {number(gain)} over {units} units."]
    else:
        at_best = f"Even with {action}, rolling" if name else "Rolling"
        lines = [f"Do not roll out. {at_best} out is expected to lose {number(-gain)} over {units} units."]
    lines.append(
        f"The observed effect is {number(result['effect'])} (standard error {number(result['se'])}). "
        f"With the prior it is {number(result['posterior_mean'])}, with a 95% interval from "
        f"{number(result['posterior_lower'])} to {number(result['posterior_upper'])}. The chance that "
        f"it is positive is {percent(result['prob_positive'])}; break-even is at {number(result['break_even'])}."
    )
    if np.isfinite(result["expected_loss_hold"]):
        lines.append(
            "Against knowing the effect, the expected loss is "
            f"{number(result['expected_loss_rollout'])} if you roll out and "
            f"{number(result['expected_loss_hold'])} if you do not."
        )
    others = [str(r) for r in result["rule"].values[result["rollout"].values != bool(bayes["rollout"])]]
    would = "would not roll out" if bayes["rollout"] else "would roll out"
    lines.append(f"The rules disagree: {', '.join(others)} {would}." if others else "All the rules agree on the rollout.")
    return lines


def calibration(cell: xr.Dataset) -> dict[str, Any]:
    """The status of simulation-based calibration."""
    p_value, count = float(cell["calibration_p_value"]), int(np.isfinite(cell["pit"]).sum())
    detail = f"p = {p_value:.2g} on {count:,} datasets, by the {cell['engine'].item()} engine"
    state = "pass" if p_value >= cell["calibration_level"] else "fail"
    if np.isnan(p_value):
        state, detail = "note", "too few datasets to test"
    elif "bayes_true" in scored_rules(cell):
        detail += ". The firm's belief is not the true prior, so miscalibration is the expected result"
    elif count < 1000:
        detail += ", which is too few to show a small fault"
    return {"check": "Calibration", "state": state, "detail": detail}


def statuses(results: xr.Dataset, index: int) -> list[dict[str, Any]]:
    """Every diagnostic made of one cell, with the dataset that it concerns."""
    found = [calibration(results.isel(cell=index))]
    stored = json.loads(results.attrs.get("diagnostics", "{}"))
    if stored.get("cell") == index:
        found += [s | {"dataset": name} for name, each in stored["fits"].items() for s in each]
    return found


def fit_counts(cell: xr.Dataset) -> dict[str, int]:
    """How the NUTS fits of a run went; empty for the exact engines."""
    if "fit_failed" not in cell or not (total := int(cell["fit_failed"].count())):
        return {}
    failed, divergences = int(cell["fit_failed"].sum()), int(cell["fit_divergences"].sum())
    flagged = int(cell["fit_flagged"].sum()) - failed
    return {"total": total, "flagged": flagged, "failed": failed, "divergences": divergences}
