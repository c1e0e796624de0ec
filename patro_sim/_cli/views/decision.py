"""The decision on one real experiment."""

import json
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of, without_absent_quantiles
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common.money import currency_of
from patro_sim._report.decision import several
from patro_sim._report.decision import words as decision_words
from patro_sim._report.decision.explaining import decisions, explain

_MOST_SITES = 20


def document(result: xr.Dataset) -> dict[str, Any]:
    counts = "n_control", "n_treated", "missing_control", "missing_treated", "rows_left_out"
    scalars = ["mean_control", "mean_treated", "effect", "se", "df", "se_cr1", "method"]
    scalars += ["scale", "sigma", "rollout_units", "break_even", "status_quo_action"]
    names = ["rollout", "action", "expected_gain", "q_r", "q_o", "parameters", "recipe"]
    rules = {
        rule: without_absent_quantiles(entry) | {"parameters": json.loads(entry["parameters"])}
        for rule, entry in by(result, names).items()
    }
    found = {
        **{name: int(result[name]) if np.isfinite(result[name]) else None for name in counts},
        **{name: result[name] for name in scalars},
        "warnings": warnings_of(result),
        "notes": result["notes"].item().splitlines(),
        "posterior": _group(result, "posterior_")
        | {name: result[name] for name in ("prob_positive", "prob_pays")},
        "gain": _group(result, "gain_"),
        "currency": currency_of(result) or None,
        "expected_loss": _group(result, "expected_loss_"),
        "tipping_points": _group(result, "tipping_"),
        "rules": rules,
    }
    if "segment" in result.dims:
        found["segments"] = [_segment(result.sel(segment=x)) for x in result["segment"].values]
        for rule, entry in rules.items():
            entry["segments"] = _choices(result.sel(rule=rule))
    elif "variant" in result.dims:
        found["variants"] = _variants(result)
        for rule, entry in rules.items():
            entry["variant"] = result["rule_variant"].sel(rule=rule).item() or None
    if "further_test_n" in result:
        found["further_test"] = _group(result, "further_test_")
    if "key" in result.dims:
        found["learned"] = xr.Dataset(_group(result, "learned_")).to_dataframe().to_dict("index")
    if "site" in result.dims:
        sites = xr.Dataset(_group(result, "site_")).to_dataframe()
        found["sites"] = sites.reset_index().to_dict("records")
    return found


def _effect(one: xr.Dataset, kind: str) -> dict[str, Any]:
    """A variant or a segment, with its posterior's figures together."""
    own = {name: values.item() for name, values in _group(one, f"{kind}_").items()}
    names = [name for name in own if name.startswith("posterior_")] + ["prob_positive", "prob_pays"]
    posterior = {name.removeprefix("posterior_"): own.pop(name) for name in names}
    return {"name": one[kind].item(), **own, "posterior": posterior}


def _variants(result: xr.Dataset) -> list[dict[str, Any]]:
    return [_effect(result.sel(variant=name), "variant") for name in result["variant"].values]


def _segment(one: xr.Dataset) -> dict[str, Any]:
    found = _effect(one, "segment")
    if "variant" in one.dims:
        variant = one["rule_variant"].sel(rule="bayes").item() or None
        found |= {"variant": variant, "variants": _variants(one)}
    return found


def _choices(rule: xr.Dataset) -> list[dict[str, Any]]:
    """One rule's, in each segment."""
    own = xr.Dataset(_group(rule, "rule_")).drop_vars("rule").to_dataframe()
    records = own.rename_axis("name").reset_index().to_dict("records")
    return [each | ({"variant": None} if each.get("variant") == "" else {}) for each in records]


def _group(result: xr.Dataset, prefix: str) -> dict[str, Any]:
    names = [str(name) for name in result.data_vars if str(name).startswith(prefix)]
    return {name.removeprefix(prefix): result[name] for name in names}


def screen(result: xr.Dataset) -> None:
    verdict, *reasons = explain(result)
    say(verdict, style="bold")
    say(*reasons, "")
    if several.has_several(result):
        table(several.effects(result))
    table(decisions(result))
    if "site" in result.dims:
        sites, more = decision_words.sites(result, _MOST_SITES)
        table(sites, filter(None, [more]))
    if not several.has_several(result):
        lines = decision_words.tipping_points(result)
        say("To change the decision:", *(f"  {line}" for line in lines))
    say(*(f"Note: {text}" for text in result["notes"].item().splitlines()))
    warn(warnings_of(result))
