"""What a hedge buys and costs, in sentences and tables, for the terminal and the page."""

import json

import numpy as np
import xarray as xr

from patro_sim._pilot.remarks import counted
from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import heading, money
from patro_sim._report.common.tables import TextTable
from patro_sim._report.stress.words import component_rows, effect_range

_MOST_COMPONENTS = 24


def _amount(value: float, error: float) -> str:
    if not np.isfinite(value):
        return "infinite"
    return digits.with_error(value, error) if error > 0 else digits.number(value, 3)


def _figure(result: xr.Dataset, name: str) -> str:
    return money(_amount(float(result[name]), float(result.get(f"{name}_mcse", 0.0))), result)


def _doubt(result: xr.Dataset) -> str:
    if "share" not in result:
        return f"If the truth is your prior or {_rivals(result)}"
    if result["share"] == 1:
        return f"If effects may lie anywhere {effect_range(result)}"
    return f"If {digits.number(100 * result['share'])}% of effects may stray {effect_range(result)}"


def _rivals(result: xr.Dataset) -> str:
    count = result.sizes["world"] - 1
    return "its rival" if count == 1 else f"one of {counted(count, 'rival')}"


def helps(result: xr.Dataset) -> bool:
    return bool(result["gap_to_bayes"] < result["unhedged_gap_to_bayes"] - result["no_gap"])


def verdict(result: xr.Dataset) -> str:
    before, after = _figure(result, "unhedged_gap_to_bayes"), _figure(result, "gap_to_bayes")
    if not helps(result):
        return f"{_doubt(result)}, no hedge was found to beat your prior's worst gap of {before}."
    start = f"from {before}" if before != "infinite" else "from one too large to compute"
    return f"{_doubt(result)}, hedging cuts the worst gap to Bayes {start} to {after}."


def reasons(result: xr.Dataset) -> list[str]:
    """The premium, the certificate, and what a firm that keeps to PATRO gets."""
    premium, regret = float(result["premium"]), float(result["bayes_regret"])
    cost = f"costs {_figure(result, 'premium')} a decision" if premium else "costs nothing"
    if premium and regret > result["no_gap"]:
        cost += f", which adds {digits.number(100 * premium / regret, 2)}% to your regret"
    found = [
        f"If your prior is right after all, the hedge {cost}.",
        f"No rule at all has a worst gap below {_figure(result, 'lower_bound')}.",
    ]
    patro = result.sel(rule="patro")
    found.append(
        f"PATRO, tuned to the hedged belief, has a worst gap of {_figure(patro, 'rule_gap')}. "
        + patro["recipe"].item()
    )
    if "gap_to_bayes_mcse" in result:
        found.append(
            "Datasets were drawn, so these figures are not exact. They come from other datasets "
            "than the search used, and ± is a 95% interval."
        )
    return found


def belief(result: xr.Dataset) -> TextTable:
    header = ["Part of the hedged belief", "Weight"]
    if "share" not in result:
        pairs = zip(result["world_name"].values, result["world_weight"].values, strict=True)
        return TextTable(header, [[str(name), digits.number(weight)] for name, weight in pairs])
    table = json.loads(result["belief"].item())
    rows = component_rows(table)
    if len(rows) > _MOST_COMPONENTS:
        rest = digits.number(sum(table["w"][_MOST_COMPONENTS:]))
        rows[_MOST_COMPONENTS:] = [[f"{len(rows) - _MOST_COMPONENTS} more, in hedged.toml", rest]]
    return TextTable(header, rows)


def by_rule(result: xr.Dataset) -> TextTable:
    rows = [
        [rule, _amount(*rules.estimate(result, "rule_gap", rule)), constants]
        for rule, constants in rules.parameter_texts(result).items()
    ]
    return TextTable(
        ["Rule, tuned to the belief", heading("Worst gap", result), "Parameters"], rows, remarks=1
    )
