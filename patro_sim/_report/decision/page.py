"""The page for one real experiment: the decision, what went in, and what would change it."""

import xarray as xr

from patro_sim._checks.status import Status
from patro_sim._pilot.checking import Checks
from patro_sim._pilot.curves import DecisionCurves
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import ARMS
from patro_sim._pilot.decision import Decision
from patro_sim._pilot.several.decision import SeveralDecision
from patro_sim._report.common import statuses, style
from patro_sim._report.common.digits import number
from patro_sim._report.common.tables import TextTable
from patro_sim._report.common.words import descriptions
from patro_sim._report.decision import figures as decision_figures
from patro_sim._report.decision import forest, several
from patro_sim._report.decision import words as decision_words
from patro_sim._report.decision.explaining import decisions, explain
from patro_sim._report.decision.inputs import inputs
from patro_sim._report.pages import FitSection, Picture, Plot, fill

_MOST_SITES = 5_000
_MISFIT = "The data do not fit the scenario. A warning above says how, and what follows from it."


def decision_page(
    decision: Decision | SeveralDecision, result: xr.Dataset, checks: Checks, files: dict[str, str]
) -> str:
    """`files` names the tables that were read, by what they are."""
    plots, one = plots_of(result), not several.has_several(result)
    with style.drawing():
        pictures = [Picture(p.title, p.caption, style.render(p.draw())) for p in plots.values()]
        section = FitSection.of("observed", checks.fit, checks.statuses) if checks.fit else None
    found = checks.statuses + [Status("Fit to the data", "fail", t) for t in decision.misfits]
    verdict, *reasons = explain(result)
    return fill(
        "decision.html",
        title=result.attrs["title"],
        verdict=verdict,
        reasons=reasons,
        checks=statuses.overall(found) if found else None,
        warnings=result["warnings"].item().splitlines(),
        notes=result["notes"].item().splitlines(),
        inputs=files | inputs(decision),
        arms=_arms(decision.data) if decision.data and one else None,
        effects=None if one else several.effects(result),
        tipping=decision_words.tipping_points(result) if one else [],
        sites=decision_words.sites(result, _MOST_SITES) if "site" in result.dims else None,
        decisions=decisions(result),
        rules=descriptions(result, result["rule"].values),
        pictures=pictures,
        section=section,
        meanings=[_MISFIT] * bool(decision.misfits) + checks.warnings,
    )


def plots_of(result: xr.Dataset) -> dict[str, Plot]:
    if several.has_several(result):
        return forest.plots(result)
    return decision_figures.plots(DecisionCurves.from_json(result.attrs["curves"]))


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
