"""The decision on one real experiment, in plain words."""

import numpy as np
import xarray as xr

from patro_sim._pilot.remarks import counted
from patro_sim._report.common import rules
from patro_sim._report.common.digits import fixed, number, percent, places_for
from patro_sim._report.common.money import heading, money
from patro_sim._report.common.tables import TextTable
from patro_sim._report.common.words import joined

_MANY_DF = 100  # with more, a Student-t likelihood is all but normal


def effects_in(result: xr.Dataset, spread: str, *names: str) -> list[str]:
    """Effects, to the digits that the variable `spread` supports."""
    values, size = [float(result[name]) for name in names], float(result[spread])
    places = (
        min(places_for(size, 3), places_for(np.fmax.reduce(np.abs(values)) or size, 7))
        if size > 0
        else 4
    )
    return [fixed(value, max(places, 0)) + _unit(result) for value in values]


def _unit(result: xr.Dataset) -> str:
    return "%" * (result["scale"].item() == "percent_lift")


def amount(value: float, result: xr.Dataset) -> str:
    return money(number(value), result)


def risk(result: xr.Dataset) -> str:
    """The risk of rolling out, whatever the verdict."""
    ends = float(result["gain_lower"]), float(result["gain_upper"])
    places = max(places_for(ends[1] - ends[0] or ends[1], 3), 0)
    lower, upper = (money(fixed(end, places), result) for end in ends)
    return (
        f"The gain of rolling out has a 95% interval from {lower} to {upper}, and the chance of a "
        f"loss is {percent(result['gain_prob_loss'])}."
    )


def explain(result: xr.Dataset) -> list[str]:
    """What to do about one real experiment, and why."""
    lines = [_verdict(result)]
    bayes = rules.column(result, "rollout")["bayes"]
    if "site" in result.dims:
        lines = [at_sites(result), f"Taken as one, by the scenario's own payoff: {lines[0]}"]
    if "further_test_n" in result:
        lines.append(_further_test(result))
    lines.append(risk(result))
    effect, se = effects_in(result, "se", "effect", "se")
    summaries = "posterior_mean", "posterior_lower", "posterior_upper"
    mean, lower, upper = effects_in(result, "posterior_sd", *summaries)
    break_even = number(result["break_even"], 3) + _unit(result)
    df = float(result["df"])
    se += f", on {number(df, 3 if df > 10 else 2)} degrees of freedom" if df < _MANY_DF else ""
    observed = f"The observed effect is {effect} (standard error {se}). With the prior it is"
    pays = f", and that it is above break-even ({break_even}) is {percent(result['prob_pays'])}"
    lines.append(
        f"{observed if np.isfinite(result['effect']) else 'The effect is'} {mean}, with a 95% "
        f"interval from {lower} to {upper}. The chance that it is positive is "
        f"{percent(result['prob_positive'])}{pays * bool(result['break_even'])}."
    )
    if "key" in result.dims:
        lines.append(_learned(result))
    if np.isfinite(result["expected_loss_hold"]):
        losses = [float(result[f"expected_loss_{name}"]) for name in ("rollout", "hold")]
        places = max(places_for(max(losses), 4), 0)
        rollout, hold = (money(fixed(loss, places), result) for loss in losses)
        lines.append(
            f"Against knowing {'the truth' if 'key' in result.dims else 'the effect'}, the "
            f"expected loss is {rollout} if you roll out and {hold} if you do not."
        )
    others = [rule for rule, rolls in rules.column(result, "rollout").items() if rolls != bayes]
    would = "would not roll out" if bayes else "would roll out"
    lines.append(
        f"The rules disagree: {joined(others)} {would}."
        if others
        else "All the rules agree on the rollout."
    )
    return lines


def _verdict(result: xr.Dataset) -> str:
    bayes, name = result.sel(rule="bayes"), result["action_name"].item()
    gain, units = float(bayes["expected_gain"]), float(result["rollout_units"])
    over = f" over {number(units)} units" * (units != 1)
    action = f"the {name} at {number(bayes['action'], 5)}"
    if bayes["rollout"]:
        change = f", with {action} (it is {number(result['status_quo_action'], 5)} now)"
        return f"Roll out{change * bool(name)}. The expected gain is {amount(gain, result)}{over}."
    at_best = f"Even with {action}, rolling" if name else "Rolling"
    outcome = f"lose {amount(-gain, result)}" if gain else "gain nothing"
    return f"Do not roll out. {at_best} out is expected to {outcome}{over}."


def _further_test(result: xr.Dataset) -> str:
    if not (n := int(result["further_test_n"])):
        return "Decide now: no further test is expected to pay for itself."
    gain, error = (float(result[f"further_test_added_gain{end}"]) for end in ("", "_mcse"))
    noise = f" (Monte Carlo standard error {number(error, 2)})" * bool(error)
    return (
        f"But if the decision can wait, test {n:,} more units first, "
        f"{int(result['further_test_n_treated']):,} of them treated. After its cost, that is "
        f"expected to add {amount(gain, result)}{noise} to deciding now."
    )


def _learned(result: xr.Dataset) -> str:
    columns = (result[name].values for name in ("key", "learned_mean", "learned_sd"))
    parts = [
        f"{key} at {number(mean)} (sd {number(sd, 2)})"
        for key, mean, sd in zip(*columns, strict=True)
    ]
    return f"The experiment puts the payoff's {joined(parts)}, and the decision allows for that."


def at_sites(result: xr.Dataset) -> str:
    rollout, gain = result["site_rollout"].values, result["site_expected_gain"].values
    sites = counted(len(gain), "site")
    if not rollout.any():
        return f"Do not roll out at any of the {sites}. None is expected to gain."
    everywhere = amount(gain.sum(), result)
    if rollout.all():
        return f"Roll out at every site. The expected gain is {everywhere} over {sites}."
    return (
        f"Roll out at {rollout.sum():,} of the {sites}. The expected gain is "
        f"{amount(gain[rollout].sum(), result)}; rolling out at all of them, it is {everywhere}."
    )


def tipping_points(result: xr.Dataset) -> list[str]:
    """A sentence for each input that could change the rollout decision alone."""
    rolls = rules.column(result, "rollout")["bayes"]
    cost = float(result["tipping_rollout_cost"])
    now = amount(float(result["rollout_cost"]), result)
    shift = float(result["tipping_prior_shift"])
    worse, better = ("below", "above") if rolls else ("above", "below")
    lines = [
        f"The rollout cost would have to be {better} {amount(cost, result)}; it is {now}."
        if np.isfinite(cost)
        else "No cut in the rollout cost would do: rolling out would not pay even if it were free."
    ]
    if not result["has_likelihood"]:
        return lines
    tipping, effect = effects_in(result, "se", "tipping_effect", "effect")
    if np.isfinite(total := float(result["tipping_treated_total"])):
        seen = float(result["n_treated"] * result["mean_treated"])
        lines.append(
            f"The treated arm's total would have to be {total:,.0f} or "
            f"{'less' if total < seen else 'more'}, an observed effect of {tipping}; it is "
            f"{seen:,.0f}."
        )
    elif np.isfinite(result["tipping_effect"]):
        side = "below" if result["tipping_effect"] < result["effect"] else "above"
        lines.append(
            f"The observed effect would have to be {side} {tipping}, with the same standard "
            f"error; it is {effect}."
            + " With so few units, one this far from the prior is put down to chance."
            * (side != worse)
        )
    elif np.isfinite(result["effect"]):
        lines.append("No result of a test of this size would do: the prior settles the decision.")
    lines.append(
        f"The whole prior would have to lie {number(abs(shift), 3)}"
        f"{' points' * bool(_unit(result))} {'lower' if rolls else 'higher'}."
        if np.isfinite(shift)
        else "No plausible shift of the prior would do: the data outweigh it."
    )
    if np.isfinite(share := float(result["tipping_null_share"])):
        lines.append(f"The prior's chance of no effect at all would have to be {percent(share)}.")
    return lines


def amounts(values: np.ndarray, digits: int) -> list[str]:
    """To the same place, which the typical one sets."""
    places = max(places_for(float(np.median(np.abs(values))), digits), 0)
    return [fixed(value, places) for value in values]


def yes_or_no(rollout: np.ndarray) -> list[str]:
    return ["yes" if rolls else "no" for rolls in rollout]


def decisions(result: xr.Dataset) -> TextTable:
    name = result["action_name"].item()
    columns = {
        "Rule": result["rule"].values.tolist(),
        "Roll out": yes_or_no(result["rollout"].values),
        **({name.capitalize(): amounts(result["action"].values, 5)} if name else {}),
        heading("Expected gain of rolling out", result): amounts(result["expected_gain"].values, 5),
        "Constants": list(rules.parameter_texts(result).values()),
    }
    return TextTable.of(columns, labels=2, remarks=1)


def sites(result: xr.Dataset, most: int) -> tuple[TextTable, str]:
    """The first sites in the file's order, and a sentence on any others."""
    name = result["action_name"].item()
    shown = result.isel(site=slice(most))
    columns = {
        "Site": shown["site"].values.tolist(),
        "Roll out": yes_or_no(shown["site_rollout"].values),
    }
    if "site_variant" in shown:
        columns["Variant"] = shown["site_variant"].values.tolist()
    if name:
        columns[f"{name.capitalize()} now"] = amounts(shown["site_status_quo_action"].values, 5)
        columns["If rolled out"] = amounts(shown["site_action"].values, 5)
    columns[heading("Expected gain", result)] = amounts(shown["site_expected_gain"].values, 3)
    rest = result.sizes["site"] - shown.sizes["site"]
    where = f"{result.attrs['sites_written']} has" if "sites_written" in result.attrs else ""
    more = f"And {rest:,} more; {where or '--sites-out FILE.csv writes'} them all." * (rest > 0)
    return TextTable.of(columns, labels=2 + ("site_variant" in shown)), more
