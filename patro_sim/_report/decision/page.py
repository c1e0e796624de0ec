"""The page for one real experiment: the decision, what went in, and what would change it."""

from typing import Any

import xarray as xr

from patro_sim._checks.status import Status
from patro_sim._pilot.cautions.checking import Checks
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import ARMS
from patro_sim._pilot.decision import Decision
from patro_sim._report.common import rules, statuses, style
from patro_sim._report.common.digits import number
from patro_sim._report.common.tables import TextTable
from patro_sim._report.decision import figures as decision_figures
from patro_sim._report.decision import words as decision_words
from patro_sim._report.pages import FitSection, Picture, fill

_MOST_SITES = 5_000
_MOST_COMPONENTS = 6
_MISFIT = "The data do not fit the scenario. A warning above says how, and what follows from it."


def decision_page(
    decision: Decision, result: xr.Dataset, checks: Checks, files: dict[str, str]
) -> str:
    """`files` names the tables that were read, by what they are."""
    curves = decision_figures.Curves.of(decision)
    with style.drawing():
        pictures = [
            Picture(
                "Posterior",
                "What is believed of the effect before the test and after it. The decision rests "
                "on the whole posterior.",
                style.render(decision_figures.posterior(curves)),
            ),
            Picture(
                "Chance of a larger effect",
                "For each value, the probability that the true effect exceeds it.",
                style.render(decision_figures.exceedance(curves)),
            ),
        ]
        section = FitSection.of("observed", checks.fit, checks.statuses) if checks.fit else None
    found = checks.statuses + [Status("Fit to the data", "fail", t) for t in decision.misfits]
    verdict, *reasons = decision_words.explain(result)
    what, how = rules.column(result, "description"), rules.column(result, "recipe")
    return fill(
        "decision.html",
        title=result.attrs["title"],
        verdict=verdict,
        reasons=reasons,
        checks=statuses.overall(found) if found else None,
        warnings=result["warnings"].item().splitlines(),
        notes=result["notes"].item().splitlines(),
        inputs=files | _inputs(decision),
        arms=_arms(decision.data) if decision.data else None,
        tipping=decision_words.tipping_points(result),
        sites=decision_words.sites(result, _MOST_SITES) if "site" in result.dims else None,
        decisions=decision_words.decisions(result),
        rules={
            r: f"{text[:1].upper()}{text[1:].rstrip('.')}. {how[r]}" for r, text in what.items()
        },
        pictures=pictures,
        section=section,
        meanings=[_MISFIT] * bool(decision.misfits) + checks.warnings,
    )


def _inputs(decision: Decision) -> dict[str, str]:
    seen, document, found = decision.observation, decision.cell.describe(), {}
    if data := decision.data:
        layout = data.layout
        found["Columns"] = "; ".join(f"{flag[2:]}: {name}" for flag, name in layout.columns)
        if layout.where:
            found["Rows"] = "; ".join(f"{name} = {value}" for name, value in layout.where.items())
        if layout.transform:
            found["Transform"] = f"{layout.transform}, which the means below include"
    found["Effect"] = (
        f"{seen.method[0].upper()}{seen.method[1:]}."
        + " Lower is better, so the effect is control less treated." * (seen.sign < 0)
    )
    if prior := document.get("belief", document.get("prior")):
        found["Prior"] = _distribution(prior)
    found["Payoff"] = _keys(document["payoff"] | {"rollout_units": seen.study.problem.units})
    stated = decision.cell.experiment.model_dump(exclude_unset=True, exclude_none=True)
    for name, table in ("Experiment", stated), ("Heterogeneity", document.get("heterogeneity")):
        if table:
            found[name] = _keys(table)
    return found


def _keys(table: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {_value(value)}" for key, value in table.items())


def _value(value: Any) -> str:
    if isinstance(value, dict) and "dist" in value:
        return _distribution(value)
    if isinstance(value, list) and len(value) > _MOST_COMPONENTS:
        return f"{len(value):,} values"
    return number(value, 6) if type(value) in (int, float) else str(value)


def _distribution(table: dict[str, Any]) -> str:
    keys = {key: value for key, value in table.items() if key not in ("dist", "w", "components")}
    if table["dist"] == "DiracDelta":
        return f"exactly {_value(table['c'])}"
    if table["dist"] != "Mixture":
        return f"{table['dist']}({_keys(keys)})"
    pairs = list(zip(table["w"], table["components"], strict=True))
    parts = [f"{number(100 * w / sum(table['w']), 3)}% {_distribution(c)}" for w, c in pairs]
    text = ", ".join(parts) if len(parts) <= _MOST_COMPONENTS else f"{len(parts):,} components"
    return f"a mixture of {text}" + f" ({_keys(keys)})" * bool(keys)


def _arms(data: Data) -> TextTable:
    repeated = data.records.unit is not None
    spread = data.records.binary or not data.layout.successes
    rows = [
        [name.capitalize(), label, f"{arm.units:,}"]
        + [f"{arm.size:,}"] * repeated
        + [number(arm.mean, 5)]
        + [number(arm.variance**0.5)] * spread
        for name, label, arm in zip(ARMS, data.labels, data.records.arms, strict=True)
    ]
    header = ["Arm", "Label", "Units", *["Outcomes"] * repeated, "Mean", *["SD"] * spread]
    return TextTable(header, rows, 2)
