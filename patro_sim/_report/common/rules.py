"""The rules of one cell of results, whichever they are and whatever their names."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._numerics.arrays import Array
from patro_sim._report.common import digits

_ACTION_KEYS = "q_o", "k_o"
_NO_TEST = "naive", "level"  # a test at level 1 is only how that rule is built
_SAME_RATE = 1e-4  # of rolling out: under the three decimals that are shown
_REAL_OVER_ROUNDING = 1e4  # how many times rounding a regret must be, to set the digits shown
_LEAST_REAL_REGRET = 1e-9


def column(result: xr.Dataset, name: str) -> dict[str, Any]:
    """A variable by rule; NaN throughout if the results lack it.

    Each rule gets one value, or a curve if the variable has another axis before `rule`.
    """
    names = result.variables["rule"].values.tolist()
    shape = [result.sizes[dim] for dim in ("cell", "rule") if dim in result.dims]
    values = result.variables[name].values if name in result else np.full(shape, np.nan)
    return dict(zip(names, values.T if values.ndim > 1 else values.tolist(), strict=True))


def estimate(cell: xr.Dataset, name: str, rule: str) -> tuple[Any, Any]:
    """A rule's figure and its standard error, which is NaN unless datasets were drawn."""
    return column(cell, name)[rule], column(cell, f"{name}_mcse")[rule]


def scored(cell: xr.Dataset, among: Iterable[str] | None = None) -> list[str]:
    """The rules whose regret is finite: all of them, or those `among` some."""
    regrets = column(cell, "regret")
    return [rule for rule in (regrets if among is None else among) if np.isfinite(regrets[rule])]


def listed(cell: xr.Dataset) -> list[str]:
    """The rules that were scored, and those whose regret is infinite."""
    infinite = column(cell, "infinite")
    return [
        r for r, regret in column(cell, "regret").items() if np.isfinite(regret) or infinite[r] == 1
    ]


def wrong_belief(cell: xr.Dataset) -> bool:
    """Whether gaps are to the Bayes rule of a true prior that the firm does not hold."""
    return "bayes_true" in scored(cell)


def wrong_model(cell: xr.Dataset) -> bool:
    """Whether the firm fits another model than the true one."""
    return "wrong_model" in cell and cell["wrong_model"].item() == 1


def compares_models(cell: xr.Dataset) -> bool:
    return wrong_model(cell) and np.isfinite(column(cell, "right_model_regret")["bayes"])


def knowledge(cell: xr.Dataset) -> str:
    """What the Bayes rule knows, from which gaps are measured, where the firm does not."""
    if wrong_model(cell):
        return " under the true model"
    return " under the true prior" * wrong_belief(cell)


def several(cell: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The scenario's tables of variants and of segments."""
    scenario = json.loads(cell["scenario"].item())
    return {name: scenario[name] for name in ("variants", "segments") if name in scenario}


def own(cell: xr.Dataset) -> list[str]:
    """The rules that the user added to the built-in ones."""
    added = json.loads(cell["scenario"].item()).get("rules") or {}
    return [rule for rule in listed(cell) if rule in added]


def followed(results: xr.Dataset) -> str:
    """The rule to follow across a sweep: one whose own keys are swept, or else PATRO."""
    keys = [f"{key}." for key in json.loads(results["settings"].values[0])]
    names = results["rule"].values.tolist()
    return next((r for key in keys for r in names if key.startswith(f"rules.{r}.")), "patro")


def spoken(rule: str) -> str:
    return "PATRO" if rule == "patro" else rule


def parameters(cell: xr.Dataset) -> dict[str, dict[str, Any]]:
    return {rule: json.loads(text or "{}") for rule, text in column(cell, "parameters").items()}


def parameter_texts(cell: xr.Dataset) -> dict[str, str]:
    unused = () if cell["action_name"].item() else _ACTION_KEYS
    return {
        rule: ", ".join(
            f"{key} {digits.parameter(value)}"
            for key, value in values.items()
            if key not in unused and (rule, key) != _NO_TEST
        )
        for rule, values in parameters(cell).items()
    }


def recipes(cell: xr.Dataset) -> dict[str, str]:
    """PATRO's, and those of rules with several constants of another kind to put together."""
    texts = column(cell, "recipe")
    used = parameters(cell)
    others = [r for r in scored(cell) if len(used[r].keys() - used["patro"].keys()) > 1]
    return {spoken(rule): texts[rule] for rule in ["patro", *others] if texts[rule]}


def alike(
    values: Mapping[str, Array], tolerance: Array | float, apart: Iterable[str] = ()
) -> dict[str, list[str]]:
    """Each rule unlike those before it, with the later ones whose values are the same as its.

    The rules in `apart` are never listed under another.
    """
    groups: dict[str, list[str]] = {}
    kept = set(apart)
    for rule, mine in values.items():
        for first in () if rule in kept else groups:
            if np.allclose(mine, values[first], rtol=0, atol=tolerance, equal_nan=True):  # type: ignore[arg-type]
                groups[first].append(rule)
                break
        else:
            groups[rule] = []
    return groups


def distinct(cell: xr.Dataset) -> dict[str, list[str]]:
    """The rules that deserve a row, each with those that score the same in every part.

    PATRO always has a row, and so has the rule of a stress test.
    """
    parts = [column(cell, name) for name in ("type_1", "type_2", "operational", "rollout_rate")]
    values = {rule: np.array([part[rule] for part in parts]) for rule in listed(cell)}
    # Each of regret's three parts may take a third of a negligible difference.
    same_part = digits.NO_GAP_PCT / 100 / 3 * regret_scale(cell)
    tolerance = np.array([same_part, same_part, same_part, _SAME_RATE])
    infinite = set(values) - set(scored(cell))
    stressed = [cell["scored_as"].item()] if "scored_as" in cell else []
    return alike(values, tolerance, ["patro", *own(cell), *infinite, *stressed])


def sameness(groups: dict[str, list[str]], constants: Mapping[str, str] = {}) -> list[str]:
    """A sentence for each group of `distinct` that has more than one rule."""
    named = {rule: f"{rule} ({text})" for rule, text in constants.items() if text}
    return [
        f"The same as {first}: {', '.join(named.get(rule, rule) for rule in rest)}."
        for first, rest in groups.items()
        if rest
    ]


def regret_scale(cell: xr.Dataset) -> float:
    """The least regret that is more than rounding.

    A percentage is undefined where the regret that it would divide by is only rounding.
    """
    regrets = np.array([column(cell, "regret")[rule] for rule in scored(cell)])
    if np.isfinite(column(cell, "gap_to_bayes_pct")["patro"]):
        return float(regrets.min())
    rounding = regrets.min()
    if np.isnan(column(cell, "improvement_over_pto_pct")["patro"]):
        rounding = max(rounding, column(cell, "regret")["pto"])
    least = max(_REAL_OVER_ROUNDING * rounding, regrets.max() / _REAL_OVER_ROUNDING)
    real = regrets[regrets > max(least, _LEAST_REAL_REGRET)]
    return float(real.min()) if len(real) else max(1.0, _REAL_OVER_ROUNDING * rounding)


def regret_places(cell: xr.Dataset) -> int:
    """The decimal places to which a cell's amounts of money are shown."""
    return digits.places_for(regret_scale(cell), 4)
