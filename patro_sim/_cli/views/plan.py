"""The best size of an experiment."""

from typing import Any

import numpy as np
import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import currency_of, heading, money
from patro_sim._report.common.tables import TextTable


def document(result: xr.Dataset) -> dict[str, Any]:
    scalars = (
        "population",
        "perfect_information_gain",
        "untested_gain",
        "value_of_perfect_information",
    )
    figures = "n", "n_control", "n_treated", "expected_gain", "expected_gain_mcse", "error_rate"
    return {
        **{name: result[name] for name in scalars},
        "currency": currency_of(result) or None,
        "warnings": warnings_of(result),
        "rules": by(result, [name for name in figures if name in result]),
    }


def screen(result: xr.Dataset) -> None:
    names = "n", "n_control", "n_treated", "expected_gain", "error_rate"
    columns = [rules.column(result, name) for name in names]
    values = {rule: np.array([column[rule] for column in columns]) for rule in columns[0]}
    gains = result["expected_gain"].values
    places = digits.places_for(
        max(np.abs(gains).max(), float(result["perfect_information_gain"])), 5
    )
    groups = rules.alike(values, np.array([0, 0, 0, 0.5 * 10.0**-places, 5e-4]), ["patro"])

    def amount(value: Any) -> str:
        return money(digits.fixed(value, places), result)

    table(_by_rule(result.sel(rule=list(groups)), places), rules.sameness(groups))
    if "expected_gain_mcse" in result:
        say("Datasets were drawn, so ± is a 95% interval, and each best size is approximate.")
    warn(warnings_of(result))
    perfect, untested = (
        amount(result[f"{name}_gain"]) for name in ("perfect_information", "untested")
    )
    say(
        f"Knowing the effect would gain {perfect}, and the prior alone gains nothing."
        if untested == amount(0)
        else f"Knowing the effect would gain {perfect} and the prior alone {untested}, so perfect "
        f"information is worth {amount(result['value_of_perfect_information'])}."
    )
    n, *_, gain, _ = values["bayes"]
    best = f"{n:,.0f} of the {int(result['population']):,} units"
    if gain <= result["untested_gain"]:
        say(f"Decide without a test. The best one, on {best}, gains {amount(gain)}.", style="bold")
    else:
        advice = f"With the Bayes rule, test {best}, for an expected gain of {amount(gain)}"
        say(f"{advice} over the status quo.", style="bold")


def _by_rule(result: xr.Dataset, places: int) -> TextTable:
    """A gain gets so many decimal `places`, unless it has a standard error to set them."""
    most = None if "expected_gain_mcse" in result else places
    names = result["rule"].values.tolist()
    gains = [rules.estimate(result, "expected_gain", rule) for rule in names]
    sizes = {"Best n": "n", "Control": "n_control", "Treated": "n_treated"}
    return TextTable.of(
        {
            "Rule": names,
            **{title: map("{:,.0f}".format, result[name].values) for title, name in sizes.items()},
            heading("Expected gain", result): [digits.with_error(*g, places=most) for g in gains],
            "Wrong rollout choice": map(digits.percent, result["error_rate"].values),
        }
    )
