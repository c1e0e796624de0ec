"""The paper reproduced: its table, figures and rates, and the evidence on its errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._evaluation.theory.derivatives import differentiate
from patro_sim._output.folders import Folder
from patro_sim._publish import paper_figures
from patro_sim._publish.paper_cases import FIGURE_SIZES, FIGURES, TABLE, TABLE_SIZES, newsvendor
from patro_sim._publish.shared import fill_markdown, run_whole, solve_whole
from patro_sim._report.common import digits
from patro_sim._report.common.style import drawing, render
from patro_sim._report.common.tables import TextTable
from patro_sim._report.run import theory_words
from patro_sim._results.dataset import Results
from patro_sim._study.study import Study

_DATASETS = 1_000_000
_LEAST_FITTED_SIZE = 200
_RATIOS = [k / 20 for k in range(1, 20)]
_SAVING = "improvement_over_pto_pct"


def write_paper(folder: Folder, report: Callable[[float], None]) -> Results:
    table = _table_one(report)
    examples = {case.kind: solve_whole(case.scenario(FIGURE_SIZES)) for case in FIGURES}
    costs = {"payoff": [newsvendor(10 * ratio, 10 * (1 - ratio)) for ratio in _RATIOS]}
    by_ratio = solve_whole(FIGURES[0].scenario((10, 50), costs))
    report(0.9)
    problems = {case.kind: Study.of(case.scenario((50,)).cells[0]).problem for case in FIGURES}
    files: dict[str, str | bytes] = {}
    with drawing():
        for kind, results in examples.items():
            files[f"{kind}.png"] = render(paper_figures.example(results, problems[kind]))
        files["critical_ratio.png"] = render(paper_figures.critical_ratio(by_ratio, _RATIOS))

    miss = abs(table["printed_pct"] - table["exact_pct"])
    scores = abs(table["monte_carlo_pct"] - table["exact_pct"]) / table["monte_carlo_mcse"]
    table.attrs["summary"] = (
        f"{int((miss < 1e-4).sum())} of the {miss.size} values in the paper's Table 1 are right to "
        f"their last digit, and the rest are off by up to {float(miss.max()):.2g} points. The 95% "
        f"Monte Carlo interval holds the exact value for {int((scores < digits.Z95).sum())} of "
        "them. With a normal prior and these payoffs PATRO is the Bayes rule in theory; computed "
        f"apart, their regrets differ by {_at_most(table['gap_to_bayes_pct'])}."
    )
    curvature = differentiate(problems["service"], np.zeros(1), 1e-3, 0.05).d12[0]
    files["README.md"] = fill_markdown(
        "paper.md",
        summary=table.attrs["summary"],
        datasets=f"{_DATASETS:,}",
        table=_as_text(table).markdown(),
        least_size=_LEAST_FITTED_SIZE,
        most_size=FIGURE_SIZES[-1],
        rates=_rates(examples).markdown(),
        miss=miss.groupby(table["row"]).max().values,
        mislabelled=_mislabelled(),
        curvature=curvature / problems["service"].status_quo,
        service_gap=_at_most(table["gap_to_bayes_pct"][table["kind"] == "service"]),
        at_50={kind: _theory(results, 50) for kind, results in examples.items()},
        at_1000={kind: _theory(results, 1000) for kind, results in examples.items()},
    )
    files["table_1.csv"] = table.to_dataframe().to_csv(index=False, float_format="%.8g")
    folder.write(files)
    return table


def _at_most(percentages: xr.DataArray) -> str:
    """A power of ten above them all, and none below the integrals' own accuracy."""
    power = np.ceil(np.log10(max(float(abs(percentages).max()), 1e-6)))
    return f"under {digits.number(10**power)}%"


def _table_one(report: Callable[[float], None]) -> Results:
    rows = []
    for number, case in enumerate(TABLE, 1):
        scenario = case.scenario(TABLE_SIZES, simulation={"datasets": _DATASETS, "seed": number})
        exact, simulated = solve_whole(scenario), run_whole(scenario)
        patro, sampled = exact.sel(rule="patro"), simulated.sel(rule="patro")
        columns: dict[str, Any] = {
            "row": number,
            "kind": case.kind,
            "prior_variance": case.prior_variance,
            "sigma": case.sigma,
            "n": TABLE_SIZES,
            "printed_pct": case.printed,
            "exact_pct": patro[_SAVING],
            "monte_carlo_pct": sampled[_SAVING],
            "monte_carlo_mcse": sampled[f"{_SAVING}_mcse"],
            "bayes_pct": exact[_SAVING].sel(rule="bayes"),
            "gap_to_bayes_pct": patro["gap_to_bayes_pct"],
            "delta_r": patro["delta_r"],
            "delta_o": patro["delta_o"],
        }
        rows.append({name: np.broadcast_to(v, len(TABLE_SIZES)) for name, v in columns.items()})
        report(0.8 * number / len(TABLE))
    variables = {name: ("case", np.concatenate([row[name] for row in rows])) for name in rows[0]}
    return Results(variables, attrs={"headline": " ".join(variables)})


def _as_text(table: xr.Dataset) -> TextTable:
    rows = []
    for one in table.to_dataframe().to_dict("records"):
        payoff = TABLE[one["row"] - 1].payoff
        own = {"underage_cost": "cu", "overage_cost": "co"}
        own |= {"log_service_time": "a", "market_potential": "a"}
        keys = [f"{symbol} = {payoff[key]:g}" for key, symbol in own.items() if key in payoff]
        setting = ", ".join([*keys, f"v0 = {one['prior_variance']:g}", f"σ = {one['sigma']:g}"])
        lead = [str(one["row"]), one["kind"], setting] if one["n"] == TABLE_SIZES[0] else [""] * 3
        exact = [f"{one[name]:.4f}" for name in ("printed_pct", "exact_pct", "bayes_pct")]
        sampled = digits.with_error(one["monte_carlo_pct"], one["monte_carlo_mcse"])
        rows.append([*lead, str(one["n"]), *exact[:2], sampled, exact[2]])
    header = ["Row", "Payoff", "Setting", "n", "Printed", "Exact", "Monte Carlo", "Bayes, exact"]
    return TextTable(header, rows, 3)


def _rates(examples: dict[str, xr.Dataset]) -> TextTable:
    """Slopes of log size against log n."""
    rows = []
    for kind, results in examples.items():
        large = results.isel(cell=results["experiment.n"].values >= _LEAST_FITTED_SIZE)
        patro, logs = large.sel(rule="patro"), np.log(large["experiment.n"].values)
        saved = large["gap_to_bayes"].sel(rule="pto") - patro["gap_to_bayes"]
        slopes = [
            f"{np.polyfit(logs, np.log(np.abs(size)), 1)[0]:.3f}" if size.all() else "is zero"
            for size in (patro["delta_r"].values, patro["delta_o"].values, saved.values)
        ]
        rows.append([kind, *slopes])
    return TextTable(["Payoff", "δr", "δo", "Regret saved against PTO"], rows)


def _mislabelled() -> tuple[float, float]:
    """The least and greatest miss of rows 1 and 2 under the costs that their label gives."""
    misses = [
        solve_whole(case.with_payoff(underage_cost=3).scenario(TABLE_SIZES))[_SAVING]
        .sel(rule="patro")
        .values
        - case.printed
        for case in TABLE[:2]
    ]
    return float(np.abs(misses).min()), float(np.abs(misses).max())


def _theory(results: xr.Dataset, size: int) -> dict[str, Any]:
    return theory_words.document(results.isel(cell=FIGURE_SIZES.index(size)))
