"""Where PATRO holds. Every figure on the page is counted from its tables of solved cases."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from patro_sim._jobs.executors import open_pool
from patro_sim._output.folders import Folder
from patro_sim._publish import (
    conjecture,
    findings_figures,
    hedge_cases,
    learned_cases,
    listed_cases,
    outcome_cases,
    several_cases,
    shift_cases,
    worst_cases,
    wrong_cases,
)
from patro_sim._publish.listed_cases import BASELINE, HETEROGENEITY, PAYOFFS, SIZES, is_bayes_anyway
from patro_sim._publish.shared import MATERIAL_PCT, fill_markdown, percent
from patro_sim._report.common import digits
from patro_sim._report.common.style import drawing, render
from patro_sim._report.common.tables import TextTable
from patro_sim._report.stress.words import AGREEMENT
from patro_sim._results.dataset import Results
from patro_sim._scenario.writing import to_toml

_CLASSES = {"bell": "bell-shaped", "any": "any shape"}

# Each table's name, what makes it, and roughly its share of the work.
TABLES = {
    "cases": (listed_cases.solve_cases, 0.1),
    "shifts": (shift_cases.solve_cases, 0.15),
    "outcomes": (outcome_cases.score_cases, 0.05),
    "learned": (learned_cases.score_cases, 0.05),
    "wrong": (wrong_cases.score_cases, 0.05),
    "several": (several_cases.score_cases, 0.05),
    "worst": (worst_cases.search_cases, 0.35),
    "heterogeneous": (worst_cases.search_heterogeneous, 0.15),
    "hedges": (hedge_cases.hedge_cases, 0.05),
}


def write_findings(folder: Folder, workers: int, report: Callable[[float], None]) -> Results:
    folder.check(*(f"{name}.csv" for name in TABLES))
    tables, before = {}, 0.0
    with open_pool(workers) as pool:
        for name, (make, share) in TABLES.items():
            tables[name] = make(pool, partial(_report_part, report, before, share))
            before += share
    return present(folder, tables)


def _report_part(report: Callable[[float], None], before: float, share: float, done: float) -> None:
    report(before + share * done)


def present(folder: Folder, tables: dict[str, pd.DataFrame]) -> Results:
    """The page, its figures and its tables. Returns the listed cases."""
    cases, worst = tables["cases"], tables["worst"]
    for name, table in tables.items():
        folder.write({f"{name}.csv": "\ufeff" + table.to_csv(index=False, float_format="%.6g")})
    with drawing():
        for draw in findings_figures.gaps, findings_figures.as_normal:
            folder.write({f"{draw.__name__}.png": render(draw(cases))})
        folder.write({"worst.png": render(findings_figures.worst(worst))})
        folder.write({"shifts.png": render(findings_figures.shifts(tables["shifts"]))})
    judged, failures = conjecture.judge(tables["shifts"])
    folder.remove("conjecture/*.toml", "quantiles.png")
    folder.write(
        {**failures, "worst_heterogeneous.toml": _worst_heterogeneous(tables["heterogeneous"])}
    )
    content = {
        "listed": _about_listed(cases),
        "conjecture": judged,
        "worst": _about_worst(worst),
        "outcomes": _about_outcomes(tables["outcomes"]),
        "learned": learned_cases.describe(tables["learned"]),
        "wrong": wrong_cases.describe(tables["wrong"]),
        "several": several_cases.describe(tables["several"]),
        "searched": _about_searched_heterogeneity(tables["heterogeneous"], worst),
        "hedges": _about_hedges(tables["hedges"]),
        "material": MATERIAL_PCT,
    }
    for rule, case in content["worst"]["of_rule"].items():  # type: ignore[index]
        scenario = worst_cases.scenario_of(case["payoff"], case["n"], json.loads(case["prior"]))
        title = {"title": f"The worst case found for {rule}"}
        folder.write({f"worst_{rule}.toml": to_toml(title | scenario)})
    summary = fill_markdown("summary.md", **content).strip()
    page = fill_markdown("findings.md", summary=summary, sizes=SIZES, **content)
    folder.write({"README.md": page})
    variables = {name: ("case", column.to_numpy()) for name, column in cases.items()}
    return Results(variables, attrs={"summary": summary, "headline": " ".join(cases.columns)})


def _in_question(cases: pd.DataFrame, rule: str) -> pd.DataFrame:
    """The cases in which the rule is not Bayes by construction."""
    known = ~cases["family"].isin(HETEROGENEITY)
    anyway = [is_bayes_anyway(rule, *case) for case in zip(cases["payoff"], known, strict=True)]
    return cases[(cases["family"] != BASELINE) & ~np.array(anyway)]


def _extreme(cases: pd.DataFrame, sizes: pd.Series) -> dict[str, Any]:
    row = cases.loc[sizes.idxmax()]
    return {
        "pct": sizes.max(),
        "where": f"{row['family']}, {row['level']}; {row['payoff']}; n = {row['n']}",
    }


def _about_listed(cases: pd.DataFrame) -> dict[str, Any]:
    found: dict[str, Any] = {"all": len(cases), "error": cases["error_pct"].max()}
    for rule in "patro", "mean_variance":
        gaps = _in_question(cases, rule)[f"{rule}_gap_pct"]
        near = int((gaps <= MATERIAL_PCT).sum())
        found[rule] = {"count": len(gaps), "near": near, **_extreme(cases, gaps)}
    open_cases, unlike = _in_question(cases, "patro"), cases[cases["family"] != BASELINE]
    losses, as_normal = -open_cases["patro_saving_pct"], -unlike["patro_normal_saving_pct"]
    found["loses"] = {"count": int((losses > MATERIAL_PCT).sum()), **_extreme(cases, losses)}
    found["as_normal"] = {
        "count": len(unlike),
        "worse": int((as_normal > MATERIAL_PCT).sum()),
        "better": int((as_normal < -MATERIAL_PCT).sum()),
        "table": _counts(unlike, as_normal),
        **_extreme(cases, as_normal),
    }
    found["table"] = _counts(open_cases, open_cases["patro_gap_pct"])
    return found | {"warned": int((cases["warnings"] != "").sum())}


def _counts(cases: pd.DataFrame, sizes: pd.Series) -> str:
    """By family and payoff: how many sizes are material, and the largest."""
    payoffs, rows = [payoff for payoff in PAYOFFS if payoff in set(cases["payoff"])], []
    for family, part in cases.groupby("family", sort=False):
        rows.append([str(family)])
        for payoff in payoffs:
            group = sizes[part.index[part["payoff"] == payoff]]
            count = (group > MATERIAL_PCT).sum()
            most = f", up to {digits.number(group.max(), 2)}%" if count else ""
            rows[-1].append(f"{count} of {len(group)}{most}" if len(group) else "")
    return TextTable(["World", *payoffs], rows).markdown()


def _worst_heterogeneous(searched: pd.DataFrame) -> str:
    case = _largest(searched)
    world = listed_cases.WORLDS[case["family"], worst_cases.LEVEL]
    scenario = worst_cases.scenario_of(case["payoff"], case["n"], json.loads(case["prior"]))
    title = "The worst case found for patro under heterogeneity"
    return to_toml({"title": title, **scenario, "heterogeneity": world["heterogeneity"]})


def _largest(cases: pd.DataFrame) -> dict[Any, Any]:
    return cases.loc[cases["gap_pct"].idxmax()].to_dict()


def _about_worst(worst: pd.DataFrame) -> dict[str, Any]:
    def text(case: pd.DataFrame) -> str:
        if case.empty:
            return "is Bayes"
        gap, percent = case["gap"].item(), case["gap_pct"].item()
        if digits.negligible(percent):
            return "none found"
        return f"{digits.number(percent, 2)}% ({digits.number(gap, 2)})"

    tables = {}
    for among, name in _CLASSES.items():
        rows = [
            [payoff, str(size), *(text(part[part["rule"] == r]) for r in worst_cases.RULES)]
            for (payoff, size), part in worst[worst["among"] == among].groupby(
                ["payoff", "n"], sort=False
            )
        ]
        tables[name] = TextTable(["Payoff", "n", *worst_cases.RULES], rows).markdown()
    real, by_rule = worst[worst["gap_pct"] >= digits.NO_GAP_PCT], worst.groupby("rule", sort=False)
    agreed = real["worst_start"] >= (1 - AGREEMENT) * real[["gap", "best_start"]].max(axis=1)
    return {
        "tables": tables,
        "of_rule": {rule: _largest(part) for rule, part in by_rule},
        "count": len(real),
        "agreed": int(agreed.sum()),
        "not_agreed": real.loc[~agreed, "rule"].value_counts().to_dict(),
        "agreement": AGREEMENT,
        "starts": worst_cases.SHORT.starts,
        "bound": worst_cases.SERVICE_BOUND,
        "warned": int((worst["warnings"] != "").sum()),
    }


def _about_searched_heterogeneity(searched: pd.DataFrame, worst: pd.DataFrame) -> dict[str, Any]:
    """Each search beside the same one with effects alike, where PATRO can differ from Bayes."""
    keys = ["payoff", "n", "rule", "among"]
    both = searched.merge(worst[[*keys, "gap_pct"]], "left", keys, suffixes=("", "_alike"))
    columns = "gap_pct", "gap_pct_alike", "mean_variance_gap_pct"
    rows = [
        [case["family"], case["payoff"], _CLASSES[case["among"]]]
        + [percent(case[c]) if pd.notna(case[c]) else "is Bayes" for c in columns]
        for case in both.to_dict("records")
    ]
    header = ["World", "Payoff", "Priors", "PATRO", "With effects alike", "mean_variance"]
    return {
        "table": TextTable(header, rows, 3).markdown(),
        "largest": _largest(searched),
        "level": worst_cases.LEVEL,
    }


def _about_hedges(hedges: pd.DataFrame) -> dict[str, Any]:
    hedges = hedges.assign(
        cut=100 * (1 - hedges["gap_to_bayes"] / hedges["unhedged_gap_to_bayes"]),
        premium_pct=100 * hedges["premium"] / hedges["bayes_regret"],
    )
    columns = {
        "Unhedged": "unhedged_gap_to_bayes",
        "Hedged": "gap_to_bayes",
        "Lower bound": "lower_bound",
        **{f"Hedged {rule}": f"{rule}_gap" for rule in hedge_cases.RULES},
        "Premium": "premium",
        "Point masses": "point_masses",
    }
    rows = [
        [case["payoff"], str(case["n"]), *(digits.number(case[c], 3) for c in columns.values())]
        for case in hedges.to_dict("records")
    ]
    with_action = hedges[hedges["payoff"].isin(["newsvendor", "service", "linear"])]
    return {
        "table": TextTable(["Payoff", "n", *columns], rows).markdown(),
        "first": hedges.iloc[0].to_dict(),
        "cut": with_action["cut"].agg(["min", "max"]).tolist(),
        "premium": with_action["premium_pct"].agg(["min", "max"]).tolist(),
        "fixed_action_cut": hedges.drop(with_action.index)["cut"].max(),
        "apart": 100 * (1 - hedges["lower_bound"] / hedges["gap_to_bayes"]).max(),
        "share": hedge_cases.SHARE,
        "bound": hedge_cases.BOUND,
    }


def _about_outcomes(outcomes: pd.DataFrame) -> dict[str, Any]:
    rows = [
        [
            *(str(case[key]) for key in ("outcome", "payoff", "n")),
            *(
                digits.percentage(case[f"{rule}_gap_pct"], case[f"{rule}_gap_pct_mcse"])
                for rule in outcome_cases.RULES
            ),
        ]
        for case in outcomes.to_dict("records")
    ]
    gaps = {rule: outcomes[f"{rule}_gap_pct"] for rule in outcome_cases.RULES}
    return {
        "table": TextTable(["Data", "Payoff", "n", *outcome_cases.RULES], rows, 2).markdown(),
        "count": len(outcomes),
        "range": {rule: (gap.min(), gap.max()) for rule, gap in gaps.items()},
        "worse": int((gaps["patro_normal"] > gaps["pto"] + MATERIAL_PCT).sum()),
        "datasets": outcome_cases.DATASETS,
        "prior_sd": outcome_cases.PRIOR_SD,
        "error": outcomes["error_pct"].max(),
    }
