"""The paper's theory, as checked on one payoff, in words."""

import json
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._pilot.remarks import counted
from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import money
from patro_sim._report.common.words import joined

_FAILURES = {
    "i": "Π has no smooth, strict maximum in e at e = τ",
    "ii": "Π is not concave in e on average over the rollout region",
    "iii": "Π(τ|τ) does not rise with τ everywhere",
    "iv": "Π grows faster than any polynomial",
    "v": "The expected reward does not rise steadily through zero with the posterior mean",
}


def document(cell: xr.Dataset) -> dict[str, Any]:
    """The stored theory, with each assumption's `finding`: what is true of this payoff."""
    if "theory" not in cell or not cell["theory"].item():
        return {}
    found = json.loads(cell["theory"].item())
    for name, item in found["assumptions"].items():
        item["finding"] = item["statement"] if item["holds"] else _FAILURES[name]
    return found


def lines(cell: xr.Dataset, in_full: bool = False) -> list[str]:
    """A line a finding; none unless the prior is normal. `in_full` states what holds too."""
    if not (found := document(cell)):
        return []
    said = [
        f"Assumption ({name}) {'holds' if item['holds'] else 'fails'}: {item['finding']}."
        for name, item in found["assumptions"].items()
        if in_full or not item["holds"]
    ]
    if (held := [f"({k})" for k, v in found["assumptions"].items() if v["holds"]]) and not in_full:
        verb = "assumption {} holds" if len(held) == 1 else "assumptions {} hold"
        said.insert(0, f"The paper's {verb.format(joined(held))}.")
    return said + _shifts(cell, found)


def _shifts(cell: xr.Dataset, found: dict[str, Any]) -> list[str]:
    places = digits.places_for(np.sqrt(found["posterior_variance"]), 4)

    def shift(value: float) -> str:
        return digits.fixed(value, places) if np.isfinite(value) else "undefined"

    first, exact = (
        {name: shift(value) for name, value in found[part].items()}
        for part in ("first_order", "exact")
    )
    if set(exact.values()) == {"0"}:
        return ["Neither decision needs a shift: the posterior mean is best for both."]
    if "undefined" in first.values():
        return [
            "The first-order formulas do not apply, since they need a smooth payoff.",
            f"Rollout shift: {exact['delta_r_alone']} alone and {exact['delta_r']} with both. "
            f"Operations shift: {exact['delta_o']}.",
        ]
    rollout = f"Rollout shift: {first['delta_r']} to first order; exactly {exact['delta_r_alone']}"
    if exact["delta_o"] == first["delta_o"] == "0":
        return [f"{rollout}.", "The action needs no shift."]

    def amount(value: float) -> str:
        return money(digits.fixed(value, rules.regret_places(cell)), cell)

    saved = f"{amount(found['first_order']['operations_saving'])} to first order"
    # The rule that adjusts the action alone is known by its one constant.
    gaps = rules.column(cell, "gap_to_bayes")
    used = rules.parameters(cell)
    if alone := [r for r in rules.scored(cell) if set(used[r]) == {"q_o"}]:
        saved += f"; measured {amount(gaps['pto'] - gaps[alone[0]])}"
    path = found["algorithm"]["path"]
    steps = ", ".join(map(shift, np.abs(np.diff(path, axis=0)).sum(axis=1)))
    algorithm = f"Algorithm 1 converged in {counted(len(path) - 1, 'round')}, with steps of {steps}"
    if not found["algorithm"]["converged"]:
        algorithm = "The shifts are from a direct search, not from Algorithm 1"
    return [
        f"{rollout} alone and {exact['delta_r']} with both.",
        f"Operations shift: {first['delta_o']} to first order; exactly {exact['delta_o']}.",
        f"Regret saved by the operations shift alone: {saved}.",
        f"{algorithm}. Derivatives are by {found['derivatives']}.",
    ]
