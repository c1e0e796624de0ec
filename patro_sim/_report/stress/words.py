"""What a stress test found, in sentences and tables, for the terminal and the page."""

import json

import numpy as np
import xarray as xr

from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import money
from patro_sim._report.common.tables import TextTable
from patro_sim._results.dataset import label

AGREEMENT = 0.05  # a start that ends this near the best agrees with it
_MOST_COMPONENTS = 12


def _rule(result: xr.Dataset) -> str:
    return rules.spoken(result["stressed_rule"].item())


def has_gap(result: xr.Dataset, which: str = "worst") -> bool:
    gap, percent = (float(result[f"{which}_gap{end}"]) for end in ("", "_pct"))
    scale = rules.regret_scale(result)
    return not digits.negligible(percent if np.isfinite(percent) else 100 * gap / scale)


def _gap(result: xr.Dataset, which: str) -> str:
    gap, percent = (float(result[f"{which}_gap{end}"]) for end in ("", "_pct"))
    error, of_percent = (result.get(f"{which}_gap{end}_mcse", np.nan) for end in ("", "_pct"))
    share = f" ({digits.percentage(percent, of_percent, '%')})" if np.isfinite(percent) else ""
    return money(digits.with_error(gap, error), result) + share


def effect_range(result: xr.Dataset) -> str:
    lower, upper = (digits.number(result[end]) for end in ("lower", "upper"))
    if "infinite" not in (lower, upper):
        return f"between {lower} and {upper}"
    return "" if lower == upper else f"below {upper}" if lower == "infinite" else f"above {lower}"


def verdict(result: xr.Dataset) -> str:
    rule, gap = _rule(result), _gap(result, "worst")
    if "share" in result:
        given = (
            f"If {digits.number(100 * result['share'])}% of effects stray {effect_range(result)}"
        )
        if not has_gap(result):
            return f"{given}, {rule} is still the same as Bayes."
        limit = "at most" if result["exact"] else "in the worst case at least"
        limit = "in the worst case found" if "worst_gap_mcse" in result else limit
        amount, _, percent = gap.rpartition(" (") if gap.endswith("%)") else (gap, "", "")
        there = f" (in that case, {percent}" if percent else ""
        return f"{given}, the regret of {rule} is {limit} {amount} above Bayes{there}."
    priors = "bell-shaped prior" if result["among"] == "bell" else "prior"
    if not has_gap(result):
        return f"The search found no {priors} under which {rule} differs from Bayes."
    return f"Under the worst {priors} found, the regret of {rule} is {gap} above Bayes."


def reasons(result: xr.Dataset) -> list[str]:
    """What was searched, and how far to trust it."""
    found = _about_contamination(result) if "share" in result else _about_class(result)
    if "worst_gap_mcse" in result:
        found.append(
            "Datasets were drawn, so this is not exact. The gap comes from fresh ones, which the "
            "search did not see, and ± is a 95% interval."
        )
    if np.isfinite(result["own_gap"]):
        own = f"the gap is {_gap(result, 'own')}" if has_gap(result, "own") else "there is no gap"
        found.append(f"Under the scenario's own prior {own}.")
    return found


def _about_contamination(result: xr.Dataset) -> list[str]:
    place = digits.number(result["worst_place"])
    found = "The rule stays as the firm tuned it, and is set against Bayes under the true prior."
    if has_gap(result):
        found += f" Stray effects hurt most when all are at {place}."
    if result["exact"]:
        found += " This is exact: no other distribution of them does more harm."
    return [found]


def _about_class(result: xr.Dataset) -> list[str]:
    kind = "scale mixtures of normals" if result["among"] == "bell" else "priors of any shape"
    mean, variance = (digits.number(result[name]) for name in ("mean", "variance"))
    within = f", with effects {effect_range(result)}" if effect_range(result) else ""
    searched = (
        f"The search was of {kind} with mean {mean} and variance at most {variance}{within}. "
        "The rule knows each prior, and any keys to be tuned are tuned to it."
    )
    trust = "This is a lower bound: a worse prior may exist."
    if has_gap(result):
        ends = result["start_gap"].values
        near = int((ends >= (1 - AGREEMENT) * max(ends.max(), result["worst_gap"].item())).sum())
        trust += (
            f" Of {len(ends)} independent starts, {near or 'none'} came within {AGREEMENT:.0%} of "
            f"this gap before the best was refined; they ended between "
            f"{digits.number(ends.min(), 3)} and {money(digits.number(ends.max(), 3), result)}."
        )
    return [searched, trust]


def components(result: xr.Dataset) -> TextTable:
    prior = json.loads(result["prior"].item())
    rows = component_rows(prior)
    if len(rows) > _MOST_COMPONENTS:
        rows = [["the scenario's prior", digits.number(sum(prior["w"][:-1]))], rows[-1]]
    return TextTable(["Part of the worst prior", "Weight"], rows)


def component_rows(mixture: dict) -> list[list[str]]:
    """Each component in words, and its weight."""
    pairs = zip(mixture["components"], mixture["w"], strict=True)
    return [[_component_text(part), digits.number(weight)] for part, weight in pairs]


def _component_text(part: dict) -> str:
    if part["dist"] == "DiracDelta":
        return f"point mass at {digits.number(part['c'])}"
    return label({k: digits.number(v) if isinstance(v, float) else v for k, v in part.items()})
