"""Where PATRO holds. Every statement on the page is counted from the solved cases."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patro_sim._files import write
from patro_sim._publish import findings_figures
from patro_sim._publish.findings_cases import BASELINE, HETEROGENEITY, PAYOFFS, SIZES, solve_cases
from patro_sim._publish.shared import fill_markdown
from patro_sim._report.style import drawing, render
from patro_sim._report.tables import TextTable
from patro_sim._results.store import Tabular

_TIE_PCT = 0.01
_NO_SHIFT = 0.005  # of a quantile from the median


def write_findings(folder: Path, workers: int, report: Callable[[float], None]) -> Tabular:
    return present(folder, solve_cases(workers, report))


def present(folder: Path, cases: pd.DataFrame) -> Tabular:
    far, worse = cases["patro_gap_pct"] > 1, cases["patro_normal_saving_pct"] < -_TIE_PCT
    uneven = cases[cases["family"].isin(HETEROGENEITY)]
    flipped = _flipped(uneven, cases[cases["family"] == BASELINE])
    summary = (
        f"PATRO is within 1% of the Bayes rule's regret in {(~far).sum()} of {len(cases)} cases, "
        f"and at most {cases['patro_gap_pct'].max():.1f}% above it. Run as if the prior were "
        f"normal, it does worse than PTO in {worse.sum()}. With uneven effects its shifts keep "
        f"their signs in {(~flipped).sum()} of {len(uneven)} cases, and its gap is at most "
        f"{uneven['patro_gap_pct'].max():.2g}%."
    )
    page = fill_markdown(
        "findings.md",
        summary=summary,
        sizes=", ".join(map(str, SIZES)),
        far=_counts(cases, far, cases["patro_gap_pct"]).markdown(),
        worst_gap=_extreme(cases, "patro_gap_pct", 1),
        loses=int((cases["patro_saving_pct"] < -_TIE_PCT).sum()),
        worst_loss=_extreme(cases, "patro_saving_pct", -1),
        worse=_counts(cases, worse, -cases["patro_normal_saving_pct"]).markdown(),
        worst_normal=_extreme(cases, "patro_normal_saving_pct", -1),
        tie=_TIE_PCT,
        no_shift=_NO_SHIFT,
        uneven=len(uneven),
        flipped=int(flipped.sum()),
        near=int((uneven["patro_gap_pct"] <= 0.1).sum()),
        worst_uneven=_extreme(uneven, "patro_gap_pct", 1),
        error=cases["error_pct"].max(),
        warned=int((cases["warnings"] != "").sum()),
    )
    with drawing():
        for draw in findings_figures.gaps, findings_figures.as_normal, findings_figures.quantiles:
            write(folder / f"{draw.__name__}.png", render(draw(cases)))
    write(folder / "README.md", page)
    write(folder / "cases.csv", "\ufeff" + cases.to_csv(index=False, float_format="%.6g"))
    variables = {name: ("case", column.to_numpy()) for name, column in cases.items()}
    return Tabular(variables, attrs={"summary": summary, "headline": " ".join(cases.columns)})


def _flipped(uneven: pd.DataFrame, baseline: pd.DataFrame) -> pd.Series:
    """Whether either quantile is on another side of the median than without heterogeneity."""
    both = uneven.merge(baseline, on=["payoff", "n"], suffixes=("", "_even"))

    def side(name: str) -> pd.Series:
        return np.sign(both[name] - 0.5) * ((both[name] - 0.5).abs() > _NO_SHIFT)

    return (side("q_r") != side("q_r_even")) | (side("q_o") != side("q_o_even"))


def _counts(cases: pd.DataFrame, chosen: pd.Series, size: pd.Series) -> TextTable:
    """By family and payoff: how many cases are chosen, and the largest size among them."""
    rows = []
    for family, part in cases.groupby("family", sort=False):
        row = [str(family)]
        for _, group in part.groupby("payoff", sort=False):
            count, most = chosen[group.index].sum(), size[group.index].max()
            most = f"{most:,.0f}" if most >= 10 else f"{most:.2g}"
            row.append(f"{count} of {len(group)}, up to {most}%" if count else "none")
        rows.append(row)
    return TextTable(["World", *PAYOFFS], rows)


def _extreme(cases: pd.DataFrame, name: str, sign: int) -> dict[str, Any]:
    row = cases.loc[(sign * cases[name]).idxmax()]
    where = f"{row['family']}, {row['level']}; {row['payoff']}; n = {row['n']}"
    return {"size": sign * row[name], "where": where}
