"""Tables of results: as text for the terminal and pages, and as CSV and LaTeX for a paper."""

import csv
import io
import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from patro_sim._report import digits, words
from patro_sim._results.store import label

ESTIMATES = (
    "regret",
    "type_1",
    "type_2",
    "operational",
    "rollout_rate",
    "gap_to_bayes",
    "gap_to_bayes_pct",
    "improvement_over_pto_pct",
    "realised_regret",
)
QUANTILES = ("q_r", "q_o", "delta_r", "delta_o")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # leading columns that hold names, not numbers

    def markdown(self) -> str:
        rule = [":--" if k < self.labels else "--:" for k in range(len(self.header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))

    def latex(self, caption: str) -> str:
        def escaped(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text)

        head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in (self.header, *self.rows))
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        opening = [r"\begin{table}", r"\centering\small", rf"\caption{{{escaped(caption)}}}"]
        tabular = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline"]
        return "\n".join([*opening, *tabular, r"\end{tabular}", r"\end{table}", ""])


def _quantiles(cell: xr.Dataset, rule: str) -> list[str]:
    levels = (float(cell[name].sel(rule=rule)) for name in ("q_r", "q_o"))
    return ["" if np.isnan(level) else f"{level:.4f}" for level in levels]


def _comparison(cell: xr.Dataset, rule: str) -> list[str]:
    names = "regret", "gap_to_bayes_pct", "improvement_over_pto_pct"
    return [*(digits.estimate(cell, name, rule) for name in names), *_quantiles(cell, rule)]


_COMPARISON = ["Regret", "Over Bayes %", "Under PTO %", "q_r", "q_o"]


def by_rule(cell: xr.Dataset) -> TextTable:
    rows = [[rule, *_comparison(cell, rule)] for rule in words.scored_rules(cell)]
    return TextTable(["Rule", *_COMPARISON], rows)


def parts(cell: xr.Dataset) -> TextTable:
    titles = {
        "type_1": "Type 1",
        "type_2": "Type 2",
        "operational": "Operational",
        "rollout_rate": "Rollout rate",
    }
    return _estimates(cell, titles)


def cross_checks(cell: xr.Dataset) -> TextTable:
    titles = {
        "regret": "Monte Carlo",
        "exact_regret": "Integrated",
        "realised_regret": "At the true effect",
        "gap_to_bayes": "Gap to Bayes",
        "interpolation_error": "Largest interpolation error in the gap",
    }
    titles = {name: title for name, title in titles.items() if name in cell}
    return _estimates(cell, titles)


def _estimates(cell: xr.Dataset, titles: dict[str, str]) -> TextTable:
    rows = [
        [r, *(digits.estimate(cell, name, r) for name in titles)] for r in words.scored_rules(cell)
    ]
    return TextTable(["Rule", *titles.values()], rows)


def by_cell(results: xr.Dataset) -> TextTable:
    """PATRO in each cell of a sweep."""
    rows, keys = [], list(json.loads(results["settings"].values[0]))
    for k in range(results.sizes["cell"]):
        cell = results.isel(cell=k)
        numbers = ["failed", "", "", "", ""] if cell["error"].item() else _comparison(cell, "patro")
        rows.append([*map(label, json.loads(cell["settings"].item()).values()), *numbers])
    return TextTable([*keys, "PATRO's regret", *_COMPARISON[1:]], rows, len(keys))


def as_csv(results: xr.Dataset) -> str:
    """A row for each cell and rule, at full precision."""
    names = [n for name in ESTIMATES for n in (name, f"{name}_mcse") if n in results] + [*QUANTILES]
    values = np.stack([results[name].values for name in names], axis=-1)
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    keys = json.loads(results["settings"].values[0])
    writer.writerow(["title", "cell", *map(_as_text, keys), "datasets", "rule", *names])
    for k, text in enumerate(results["settings"].values):
        settings = [
            v if type(v) in (int, float) else _as_text(label(v)) for v in json.loads(text).values()
        ]
        lead = [_as_text(results.attrs["title"]), k, *settings, int(results["datasets"][k])]
        for rule, row in zip(results["rule"].values, values[k], strict=True):
            if np.isfinite(row[0]):
                writer.writerow([*lead, rule, *("" if np.isnan(v) else float(v) for v in row)])
    return output.getvalue()


def _as_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") else text
