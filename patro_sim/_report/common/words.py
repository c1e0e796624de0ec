"""A comparison in plain words, for the terminal and the pages alike."""

import json
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from patro_sim._report.common import digits, rules
from patro_sim._results.dataset import label
from patro_sim._results.featured import featured_cell

_GAP, _SAVING = "gap_to_bayes_pct", "improvement_over_pto_pct"


def joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def settings(cell: xr.Dataset) -> str:
    return _settings(cell["settings"].item())


def _settings(text: str) -> str:
    return ", ".join(f"{key} = {label(value)}" for key, value in json.loads(text).items())


def notes(results: xr.Dataset) -> list[str]:
    """Failures and warnings, each once, with the cells that it concerns."""
    found: dict[str, list[str]] = {}
    columns = (results[name].values for name in ("error", "warnings", "settings"))
    for error, warnings, at in zip(*columns, strict=True):
        for text in [f"Failed: {error}"] if error else warnings.splitlines():
            found.setdefault(text, []).append(at)
    return [
        text
        if len(at) == results.sizes["cell"]
        else f"[{_settings(at[0])}{f', and {len(at) - 1} more' * (len(at) > 1)}] {text}"
        for text, at in sorted(found.items(), key=lambda item: not item[0].startswith("Failed"))
    ]


def _of_patro(cell: xr.Dataset, name: str) -> tuple[float, float]:
    return rules.column(cell, name)["patro"], rules.column(cell, f"{name}_mcse")["patro"]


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
    bayes = "Bayes under the true prior" if rules.wrong_belief(cell) else "Bayes"
    gap, (saving, error) = _of_patro(cell, _GAP), _of_patro(cell, _SAVING)
    if np.isnan(gap[0]):
        places = digits.places_for(rules.regret_scale(cell), 4)
        regret = digits.with_error(*_of_patro(cell, "regret"), places=places)
        patro = "nor has PATRO" if regret == "0" else f"and PATRO's is {regret}"
        return f"The Bayes rule has no regret to speak of here, {patro}."
    if results.sizes["cell"] == 1:
        return (
            f"PATRO {_against(bayes, *gap)}, and {_against('PTO', -np.nan_to_num(saving), error)}."
        )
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
    size = f"up to {far}" if 0 in (low, high) else far if near == far else f"{near} to {far}"
    return f"has {size} {'less' if high > 0 else 'more'} regret than PTO"


def remarks(results: xr.Dataset) -> list[str]:
    """What a reader of a sweep could misread."""
    series: dict[str, list[tuple[float, float]]] = {}
    regrets = results["regret"].sel(rule="patro").values
    for text, regret in zip(results["scenario"].values, regrets, strict=True):
        scenario = json.loads(text)
        n = scenario.get("experiment", {}).pop("n", None)
        if n and np.isfinite(regret) and scenario["payoff"].get("rollout_units") is None:
            series.setdefault(json.dumps(scenario), []).append((n, regret))
    steps = (step for points in series.values() for step in pairwise(sorted(points)))
    if not any(1 < after / (before or np.inf) < n / m for (m, before), (n, after) in steps):
        return []
    return [
        "Regret grows with n here only because payoff.rollout_units follows n: for each unit "
        "rolled out, it falls. Set payoff.rollout_units to compare sizes on one rollout."
    ]
