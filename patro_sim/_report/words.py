"""A comparison in plain words, for the terminal and the pages alike."""

import json

import numpy as np
import xarray as xr

from patro_sim._report.digits import NO_GAP_PCT, estimate, number, value_of
from patro_sim._results.store import label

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


def settings(cell: xr.Dataset) -> str:
    return ", ".join(f"{k} = {label(v)}" for k, v in json.loads(cell["settings"].item()).items())


def scored_rules(cell: xr.Dataset) -> list[str]:
    return [str(rule) for rule in cell["rule"].values[np.isfinite(cell["regret"].values)]]


def featured_cell(results: xr.Dataset) -> int:
    """The cell to show in detail: where PATRO is farthest from Bayes."""
    gap = results["gap_to_bayes_pct"].sel(rule="patro").values
    gap = np.where(gap > NO_GAP_PCT, gap, 0)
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
        text
        if len(at) == count
        else f"[{at[0]}{f', and {len(at) - 1} more' * (len(at) > 1)}] {text}"
        for text, at in sorted(found.items(), key=lambda item: not item[0].startswith("Failed"))
    ]


def verdict(results: xr.Dataset) -> str:
    """One sentence: what PATRO costs against Bayes, and gains over PTO."""
    cell = results.isel(cell=featured_cell(results))
    gap, saving = (
        estimate(cell, f"{n}_pct", "patro", "%") for n in ("gap_to_bayes", "improvement_over_pto")
    )
    bayes = "the Bayes rule" + (
        " under the true prior" if "bayes_true" in scored_rules(cell) else ""
    )
    if not gap:
        regret = estimate(cell, "regret", "patro")
        return f"The Bayes rule has next to no regret here, and PATRO's is {regret}."
    against_bayes = f"matches {bayes}" if gap == "0%" else f"has {gap} more regret than {bayes}"
    if results.sizes["cell"] > 1:
        savings = results["improvement_over_pto_pct"].sel(rule="patro")
        low, high = (number(round(float(end), 4), 3) for end in (savings.min(), savings.max()))
        where = "in every cell" if gap == "0%" else "at its worst"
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
    q_r, q_o = (value_of(cell, name, "patro") for name in ("q_r", "q_o"))
    action = cell["action_name"].item()
    tuned = f", and set the {action} from the {q_o:.4g} quantile" if action else ""
    return (
        f"Roll out when the {q_r:.4g} posterior quantile of the effect is above break-even{tuned}."
    )


def theory(cell: xr.Dataset) -> list[str]:
    """The paper's theory on this payoff, a line a finding; none unless the prior is normal."""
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
    saved = value_of(cell, "gap_to_bayes", "pto") - value_of(
        cell, "gap_to_bayes", "operations_only"
    )
    return [
        *(
            f"Assumption ({name}) {'holds' if item['holds'] else 'fails'}: {item['statement']}."
            for name, item in found["assumptions"].items()
        ),
        f"Rollout shift: {shift(first['delta_r'])} to first order; exactly "
        f"{shift(exact['delta_r_alone'])} alone and {shift(exact['delta_r'])} with both.",
        f"Operations shift: {shift(first['delta_o'])} to first order; "
        f"exactly {shift(exact['delta_o'])}.",
        "Regret saved by the operations shift alone: "
        f"{number(first['operations_saving'])} to first "
        "order; measured "
        f"{number(saved if abs(saved) > 1e-9 * value_of(cell, 'regret', 'pto') else 0)}.",
        f"The shifts are {relation}.",
        "The alternating algorithm "
        f"{'converged' if found['algorithm']['converged'] else 'stopped'} "
        f"in {len(path) - 1} rounds, with steps of {steps}. Derivatives "
        f"are by {found['derivatives']}.",
    ]
