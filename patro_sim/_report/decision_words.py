"""The decision on one real experiment, in plain words."""

import numpy as np
import xarray as xr

from patro_sim._report.digits import number, percent
from patro_sim._report.tables import TextTable


def explain(result: xr.Dataset) -> list[str]:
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
        lines = [
            f"Do not roll out. {at_best} out is expected to lose "
            f"{number(-gain)} over {units} units."
        ]
    lines.append(
        f"The observed effect is {number(result['effect'])} (standard "
        f"error {number(result['se'])}). "
        f"With the prior it is {number(result['posterior_mean'])}, with a 95% interval from "
        f"{number(result['posterior_lower'])} to "
        f"{number(result['posterior_upper'])}. The chance that "
        f"it is positive is {percent(result['prob_positive'])}; break-even "
        f"is at {number(result['break_even'])}."
    )
    if np.isfinite(result["expected_loss_hold"]):
        lines.append(
            "Against knowing the effect, the expected loss is "
            f"{number(result['expected_loss_rollout'])} if you roll out and "
            f"{number(result['expected_loss_hold'])} if you do not."
        )
    others = [
        str(r) for r in result["rule"].values[result["rollout"].values != bool(bayes["rollout"])]
    ]
    would = "would not roll out" if bayes["rollout"] else "would roll out"
    lines.append(
        f"The rules disagree: {', '.join(others)} {would}."
        if others
        else "All the rules agree on the rollout."
    )
    return lines


def decisions(result: xr.Dataset) -> TextTable:
    name = result["action_name"].item()
    rows = []
    for rule in result["rule"].values:
        one = result.sel(rule=rule)
        action = [number(one["action"], 6)] if name else []
        choice = "yes" if one["rollout"] else "no"
        rows.append([str(rule), choice, *action, number(one["expected_gain"], 6)])
    actions = [name.capitalize()] if name else []
    return TextTable(["Rule", "Roll out", *actions, "Expected gain of rolling out"], rows, 2)
