"""The quantile rules' shifts, in words and in tables."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from patro_sim._evaluation.tuning.shifts import ERRORS_APART
from patro_sim._report.common import digits, rules
from patro_sim._report.common.tables import TextTable, swept_settings

_DIGITS = 4
_EXACT_ENOUGH = 2e-3  # a relative error; with more, a shift is shown with its interval
_NIL = 1e-3  # of the experiment's standard error: a shift known to be under this is shown as 0
_RELATIONS = {
    "substitutes": "The shifts are substitutes: adjusting the action shrinks the rollout shift",
    "complements": "The shifts are complements: adjusting the action enlarges the rollout shift",
}
_NEITHER = (
    "The shifts are neither substitutes nor complements: adjusting the action leaves the rollout "
    "shift the same, within its error."
)
# By name in JSON: the variable, the rule, and the title in a table.
OF_PATRO = {
    "delta_r_alone": ("delta_r", "rollout_only", "Rollout shift, alone"),
    "delta_r": ("delta_r", "patro", "Rollout shift"),
    "delta_o": ("delta_o", "patro", "Action shift"),
}


def estimate(results: xr.Dataset, name: str, rule: str) -> tuple[float, float]:
    """A shift and its error. Formats 1 and 2 have no errors, and only shifts that are exact."""
    error = np.nan_to_num(rules.column(results, f"{name}_error")[rule])
    return rules.column(results, name)[rule], error


def sign(value: float, error: float) -> int:
    """0 unless the shift can be told from zero."""
    return int(np.sign(value)) if abs(value) > ERRORS_APART * error else 0


def text(cell: xr.Dataset, name: str, rule: str) -> str:
    value, error = estimate(cell, name, rule)
    if np.isnan(value):
        return "not determined"
    if not sign(value, error) and (not error or error < _NIL * float(cell["standard_error"])):
        return "0"
    shown = error if error > _EXACT_ENOUGH * abs(value) else np.nan
    return digits.with_error(value, shown, places=digits.places_for(value or error, _DIGITS))


def known(results: xr.Dataset) -> bool:
    """False for a failed cell, and for older results outside the normal model."""
    return "relation" in results and bool((results["relation"] != "").any())


def lines(cell: xr.Dataset) -> list[str]:
    """What PATRO's shifts are, and how they interact."""
    if not known(cell):
        return []
    flat = str(rules.column(cell, "flat_keys")["patro"]).split()
    said = [_of_rollout(cell, "q_r" in flat)]
    if not cell["action_name"].item():
        return said
    said.append(_of_action(cell, "q_o" in flat))
    both, alone = (text(cell, "delta_r", rule) for rule in ("patro", "rollout_only"))
    if relation := _RELATIONS.get(cell["relation"].item()):
        return [*said, f"{relation}, from {alone} to {both}." if both != alone else f"{relation}."]
    return [*said, _NEITHER] if "not determined" not in (both, alone) else said


def _of_rollout(cell: xr.Dataset, flat: bool) -> str:
    value, error = estimate(cell, "delta_r", "patro")
    if np.isnan(value):
        return "The rollout shift is not determined: regret is flat in q_r, or data never decide."
    shift = text(cell, "delta_r", "patro")
    said = {
        -1: f"PATRO is cautious, and rolls out less often than PTO: its rollout shift is {shift}.",
        0: "PATRO rolls out as often as PTO: its rollout shift cannot be told from 0.",
        1: f"PATRO is bold, and rolls out more often than PTO: its rollout shift is {shift}.",
    }[sign(value, error)]
    return said + " Regret is flat in q_r, so levels near it serve as well." * flat


def _of_action(cell: xr.Dataset, flat: bool) -> str:
    value, error = estimate(cell, "delta_o", "patro")
    action, shift = cell["action_name"].item(), text(cell, "delta_o", "patro")
    if np.isnan(value):
        return "The action's shift is not determined: regret is flat in q_o."
    if flat and not value:
        return (
            f"Regret is flat in q_o, so that level is not determined: the {action} needs no shift."
        )
    said = {
        -1: f"It sets the {action} for an effect below the posterior mean: that shift is {shift}.",
        0: f"The shift for the {action} cannot be told from 0.",
        1: f"It sets the {action} for an effect above the posterior mean: that shift is {shift}.",
    }[sign(value, error)]
    return said + " Regret is flat in q_o, so levels near it serve as well." * flat


def by_rule(cell: xr.Dataset, shown: Iterable[str]) -> TextTable:
    """A row for each rule that takes a quantile."""
    levels = rules.parameters(cell)
    at_levels = cell["q_r"].notnull() | cell["q_o"].notnull()
    chosen = [rule for rule in shown if at_levels.sel(rule=rule)]
    columns = {"Rule": chosen}
    for key, name in _decisions(cell).items():
        columns[key] = [digits.parameter(levels[rule].get(key, "mean")) for rule in chosen]
        *_, title = OF_PATRO[name]
        columns[title] = [text(cell, name, rule) for rule in chosen]
    return TextTable.of(columns)


def _decisions(results: xr.Dataset) -> dict[str, str]:
    """Each level with its shift. Without an action there is only the rollout."""
    acts = bool((results["action_name"] != "").any())
    return {"q_r": "delta_r"} | ({"q_o": "delta_o"} if acts else {})


def by_cell(results: xr.Dataset) -> TextTable:
    """PATRO's shifts in each cell of a sweep."""
    keys, settings = swept_settings(results)
    rows = []
    for k, lead in enumerate(settings):
        cell = results.isel(cell=k)
        texts = [
            text(cell, name, rule) if known(cell) else "" for name, rule, _ in OF_PATRO.values()
        ]
        rows.append([*lead, *texts, cell["relation"].item()])
    titles = [title for *_, title in OF_PATRO.values()]
    return TextTable([*keys, *titles, "Relation"], rows, len(keys), remarks=1)
