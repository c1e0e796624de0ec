"""The choice among variants, or in each segment, in plain words."""

import numpy as np
import xarray as xr

from patro_sim._pilot.remarks import counted
from patro_sim._report.common import rules
from patro_sim._report.common.digits import number, percent
from patro_sim._report.common.money import heading
from patro_sim._report.common.tables import TextTable
from patro_sim._report.common.words import joined
from patro_sim._report.decision.words import amount, amounts, at_sites, effects_in, risk, yes_or_no

_MOST_NAMED = 6  # segments, in a sentence
_SAME = 1e-9  # relative, between two gains


def has_several(result: xr.Dataset) -> bool:
    return "variant" in result.dims or "segment" in result.dims


def explain(result: xr.Dataset) -> list[str]:
    lines = _of_segments(result) if "segment" in result.dims else _of_variants(result)
    if "site" in result.dims:
        lines = [at_sites(result), f"By the scenario's own payoff: {lines[0]}", *lines[1:]]
    choice = result["rule_variant" if "variant" in result.dims else "rule_rollout"]
    differs = (choice != choice.sel(rule="bayes")).values.reshape(result.sizes["rule"], -1)
    others = [str(rule) for rule in result["rule"].values[differs.any(axis=1)]]
    others = [rule for rule in others if rule != "bayes_uniform"]
    agreement = f"The rules disagree: {joined(others)} would choose otherwise."
    return [*lines, agreement if others else "All the rules make the same choice."]


def _of_variants(result: xr.Dataset) -> list[str]:
    best = result.isel(variant=int(np.argmax(result["variant_expected_gain"].values)))
    name, action = best["variant"].item(), result["action_name"].item()
    gain, units = float(best["variant_expected_gain"]), float(result["rollout_units"])
    over = f" over {number(units)} units" * (units != 1)
    if best["variant_rollout"]:
        change = f", with the {action} at {number(best['variant_action'], 5)}" * bool(action)
        change += f" (it is {number(result['status_quo_action'], 5)} now)" * bool(action)
        verdict = f"Roll out “{name}”{change}. The expected gain is {amount(gain, result)}{over}."
    else:
        outcome = f"lose {amount(-gain, result)}" if gain else "gain nothing"
        verdict = (
            f"Roll out none of the {result.sizes['variant']:,} variants. Even the best, “{name}”, "
            f"is expected to {outcome}{over}."
        )
    effect, se = effects_in(result, "se", "effect", "se")
    summaries = (f"posterior_{name}" for name in ("mean", "lower", "upper"))
    mean, lower, upper = effects_in(result, "posterior_sd", *summaries)
    observed = (
        f"Its observed effect is {effect} (standard error {se}). With the prior and the other"
    )
    observed = observed + " arms it is" if np.isfinite(result["effect"]) else "Its effect is"
    return [
        verdict,
        f"The chance that it has the largest effect of the {result.sizes['variant']:,} is "
        f"{percent(best['variant_prob_best'])}. {risk(result)}",
        f"{observed} {mean}, with a 95% interval from {lower} to {upper}. That needs no further "
        "correction for having been chosen, as the largest estimate would.",
    ]


def _of_segments(result: xr.Dataset) -> list[str]:
    rollout, count = result["segment_rollout"].values, result.sizes["segment"]
    gains = rules.column(result, "expected_gain")
    if not rollout.any():
        return [
            f"Do not roll out in any of the {counted(count, 'segment')}. None is expected to gain."
        ]
    names = [f"“{name}”" for name in result["segment"].values[rollout]]
    where = f"{len(names):,} of the {count:,} segments"
    where += f": {joined(names)}" * (len(names) <= _MOST_NAMED)
    where = "every segment" if rollout.all() else where
    verdict = f"Roll out in {where}."
    if "variant" in result.dims:
        chosen = result["rule_variant"].sel(rule="bayes").to_series()[rollout].value_counts()
        parts = [f"“{name}” in {times:,}" for name, times in chosen.items()]
        parts = [joined(parts)] if len(parts) <= _MOST_NAMED else ["one variant in each"]
        verdict = f"Roll out {parts[0]} of the {counted(count, 'segment')}."
    lines = [f"{verdict} The expected gain is {amount(gains['bayes'], result)}."]
    if "bayes_uniform" in gains:
        worth = gains.get("bayes_true", gains["bayes"]) - gains["bayes_uniform"]
        worth *= worth > _SAME * gains["bayes"]
        lines.append(
            f"The best that one choice for all the segments could gain is "
            f"{amount(gains['bayes_uniform'], result)}, so deciding for each is worth "
            f"{amount(worth, result)}."
        )
    return lines


def effects(result: xr.Dataset) -> TextTable:
    """A row for each segment, with its best variant; or else for each variant."""
    kind = "segment" if "segment" in result.dims else "variant"

    def own(name: str) -> np.ndarray:
        return result[f"{kind}_{name}"].values

    columns = {
        kind.capitalize(): result[kind].values.tolist(),
        "Roll out": yes_or_no(own("rollout")),
    }
    if kind == "segment" and "variant" in result.dims:
        columns["Best variant"] = result["variant_expected_gain"].idxmax("variant").values.tolist()
    labels = len(columns)
    columns["Units"] = [f"{n:,}" for n in own("n")]
    names = "effect", "se", "posterior_mean", "posterior_lower", "posterior_upper"
    spread = {"spread": np.median(own("posterior_sd")), "scale": result["scale"].item()}
    for k in range(result.sizes[kind]):
        row = xr.Dataset(spread | {name: own(name)[k] for name in names})
        effect, se, mean, lower, upper = effects_in(row, "spread", *names)
        texts = {"Observed": effect, "Its error": se} if np.isfinite(own("effect")).all() else {}
        for title, text in (
            texts | {"Posterior": mean, "95% interval": f"{lower} to {upper}"}
        ).items():
            columns.setdefault(title, []).append(text)
    if "variant" in result.dims:
        columns["Chance best"] = list(map(percent, own("prob_best")))
    if action := result["action_name"].item():
        columns[action.capitalize()] = amounts(own("action"), 5)
    columns[heading("Expected gain", result)] = amounts(own("expected_gain"), 4)
    return TextTable.of(columns, labels=labels)


def decisions(result: xr.Dataset) -> TextTable:
    columns = {"Rule": result["rule"].values.tolist()}
    if "segment" in result.dims:
        counts = result["rule_rollout"].sum("segment").values
        columns["Rolls out in"] = [f"{k:,} of {result.sizes['segment']:,}" for k in counts]
    else:
        columns["Rolls out"] = [name or "none" for name in result["rule_variant"].values]
        if action := result["action_name"].item():
            pairs = zip(amounts(result["action"].values, 5), result["rollout"].values, strict=True)
            columns[action.capitalize()] = [text if rolls else "" for text, rolls in pairs]
    gain = result["expected_gain"].values * result["rollout"].values
    columns[heading("Expected gain", result)] = amounts(gain, 5)
    columns["Constants"] = list(rules.parameter_texts(result).values())
    return TextTable.of(columns, labels=2, remarks=1)
