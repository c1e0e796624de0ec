"""The best size of an experiment."""

from typing import Any

import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report import digits
from patro_sim._report.tables import TextTable


def document(result: xr.Dataset) -> dict[str, Any]:
    scalars = (
        "population",
        "perfect_information_gain",
        "untested_gain",
        "value_of_perfect_information",
    )
    return {
        **{name: result[name] for name in scalars},
        "warnings": warnings_of(result),
        "rules": by(result, "rule", ["n", "n_control", "n_treated", "expected_gain", "error_rate"]),
    }


def screen(result: xr.Dataset) -> None:
    rows = []
    for rule in result["rule"].values:
        one = result.sel(rule=rule)
        sizes = [f"{int(one[name]):,}" for name in ("n", "n_control", "n_treated")]
        rows.append(
            [
                str(rule),
                *sizes,
                digits.number(one["expected_gain"], 6),
                digits.percent(one["error_rate"]),
            ]
        )
    table(
        TextTable(
            ["Rule", "Best n", "Control", "Treated", "Expected gain", "Wrong rollout choice"], rows
        )
    )
    warn(result["warnings"].item().splitlines())
    say(
        "Knowing the effect would gain "
        f"{digits.number(result['perfect_information_gain'])} and the "
        f"prior alone {digits.number(result['untested_gain'])}, so perfect information is worth "
        f"{digits.number(result['value_of_perfect_information'])}."
    )
    say(
        f"With the Bayes rule, test {rows[0][1]} of the "
        f"{int(result['population']):,} units, for an "
        f"expected gain of {digits.number(result['expected_gain'][0])} over the status quo.",
        style="bold",
    )
