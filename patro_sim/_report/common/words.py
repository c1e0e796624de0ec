"""A comparison in plain words, for the terminal and the pages alike."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from patro_sim._pilot.remarks import counted
from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import money
from patro_sim._report.common.sizes import over_sizes
from patro_sim._results.dataset import label
from patro_sim._results.featured import featured_cell

_GAP = "gap_to_bayes_pct"
_SAVING = "improvement_over_pto_pct"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves a name such as PATRO as it is."""
    return text[:1].upper() + text[1:]


def descriptions(
    result: xr.Dataset, shown: Iterable[str], constants: Mapping[str, str] = {}
) -> dict[str, str]:
    """What each rule is, and how to follow it. `constants` stand in where it has no recipe."""
    what = rules.column(result, "description")
    how = rules.column(result, "recipe")
    found = {}
    for rule in shown:
        text = f"{capitalised(what[rule])}. {how[rule] or constants.get(rule, '')}"
        found[rule] = text.strip(". ") + "."
    return found


def settings(cell: xr.Dataset) -> str:
    values = json.loads(cell["settings"].item())
    return ", ".join(f"{key} = {label(value)}" for key, value in values.items())


def notes(results: xr.Dataset) -> list[str]:
    """Failures and warnings, each once, with the cells that it concerns."""
    cells_of: dict[str, list[int]] = {}
    for k, error in enumerate(results["error"].values):
        for text in [f"Failed: {error}"] if error else results["warnings"].values[k].splitlines():
            cells_of.setdefault(text, []).append(k)
    found = []
    for text in sorted(cells_of, key=lambda text: not text.startswith("Failed")):
        first, *others = cells_of[text]
        if 1 + len(others) == results.sizes["cell"]:
            found.append(text)
        else:
            more = f", and {len(others)} more" if others else ""
            found.append(f"[{settings(results[['settings']].isel(cell=first))}{more}] {text}")
    return found


def _against(other: str, excess: float, error: float) -> str:
    """How PATRO stands, given the percentage by which its regret is above the other rule's."""
    if digits.negligible(excess, error):
        return f"is the same as {other}"
    if abs(excess) < digits.Z95 * error:
        return f"cannot be told from {other} ({digits.percentage(excess, error, '%')} more regret)"
    size = digits.percentage(abs(excess), error, "%")
    return f"has {size} {'more' if excess > 0 else 'less'} regret than {other}"


def verdict(results: xr.Dataset) -> str:
    """One sentence: what PATRO costs against Bayes, and gains over PTO."""
    cell = results.isel(cell=featured_cell(results))
    bayes = "Bayes" + rules.knowledge(cell)
    gap = rules.estimate(cell, _GAP, "patro")
    if np.isnan(gap[0]):
        regret = digits.with_error(
            *rules.estimate(cell, "regret", "patro"), places=rules.regret_places(cell)
        )
        patro = "nor has PATRO" if regret == "0" else f"and PATRO's is {money(regret, cell)}"
        return f"The Bayes rule has no regret to speak of here, {patro}."
    if results.sizes["cell"] == 1:
        saving, error = rules.estimate(cell, _SAVING, "patro")
        against_pto = _against("PTO", -np.nan_to_num(saving), error)
        return f"PATRO {_against(bayes, *gap)}, and {against_pto}."
    cells = counted(int((results["error"] == "").sum()), "cell")
    where = "throughout" if digits.negligible(*gap) else "at its worst"
    return (
        f"Over {cells}, PATRO {_against(bayes, *gap)} {where}, and {_range_against_pto(results)}."
    )


def _range_against_pto(results: xr.Dataset) -> str:
    savings = results[_SAVING].sel(rule="patro").values
    if f"{_SAVING}_mcse" in results:  # an end that noise could explain is no gain or loss
        noise = digits.Z95 * results[f"{_SAVING}_mcse"].sel(rule="patro").values
        if not (clear := np.abs(savings) > noise).any() and (noise > digits.NO_GAP_PCT).any():
            return "cannot be told from PTO"
        savings = savings * clear
    savings = savings[np.isfinite(savings)] if np.isfinite(savings).any() else np.zeros(1)
    low, high = (0.0 if digits.negligible(end) else end for end in (savings.min(), savings.max()))
    near, far = (digits.percentage(end, unit="%") for end in sorted([abs(low), abs(high)]))
    if low == high == 0:
        return "is the same as PTO"
    if low < 0 < high:
        more, less = (digits.percentage(end, unit="%") for end in (-low, high))
        return f"has from {more} more regret than PTO to {less} less"
    both_ends = far if near == far else f"{near} to {far}"
    size = f"up to {far}" if 0 in (low, high) else both_ends
    return f"has {size} {'less' if high > 0 else 'more'} regret than PTO"


def about_several(cell: xr.Dataset) -> list[str]:
    """How often the best variant is chosen, and the value of targeting."""
    lines = []
    if np.isfinite(rules.column(cell, "best_variant_rate")["bayes"]):
        shown = {"bayes": "Bayes", "patro": "PATRO", "naive": "the largest estimate"}
        rates = []
        for rule in filter(shown.get, rules.scored(cell)):
            rate, error = rules.estimate(cell, "best_variant_rate", rule)
            rates.append(f"{shown[rule]} in {digits.percentage(100 * rate, 100 * error, '%')}")
        lines.append(
            f"Where some variant pays, the best is rolled out by {joined(rates)} of tests. A rule "
            "that rolls out too often scores well on this, and pays for it where none does."
        )
    if "value_of_targeting" in cell and np.isfinite(worth := float(cell["value_of_targeting"])):
        error, places = float(cell["value_of_targeting_mcse"]), rules.regret_places(cell)
        value = money(digits.with_error(worth, error, places=places), cell)
        lines.append(
            f"The value of targeting is {value}: deciding for each segment gains that over the "
            "best rule that treats them all alike."
        )
    return lines


def remarks(results: xr.Dataset) -> list[str]:
    """What a reader of a sweep could misread."""
    regrets = results["regret"].sel(rule="patro").values
    grows_more_slowly_than_n = (
        1 < after / (before or np.inf) < larger / smaller
        for series in over_sizes(results)
        if not json.loads(results["scenario"].values[series.cells[0]])["payoff"].get(
            "rollout_units"
        )
        for (smaller, before), (larger, after) in pairwise(
            zip(series.sizes, regrets[series.cells], strict=True)
        )
    )
    if not any(grows_more_slowly_than_n):
        return []
    return [
        "Regret grows with n here only because payoff.rollout_units follows n: for each unit "
        "rolled out, it falls. Set payoff.rollout_units to compare sizes on one rollout."
    ]
