"""Tables of results: as text for the terminal and pages, and as CSV."""

import csv
import io
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from patro_sim._numerics.arrays import Array
from patro_sim._report.common import digits, rules
from patro_sim._report.common.money import heading
from patro_sim._results.dataset import is_drawn, label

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
_ERRORS = "delta_r_error", "delta_o_error", "delta_r_mcse", "delta_o_mcse", "integration_error"
_RATE_PLACES = 3


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # leading columns that hold names, not numbers
    remarks: int = 0  # trailing columns that hold text

    @classmethod
    def of(
        cls, columns: Mapping[str, Iterable[str]], labels: int = 1, remarks: int = 0
    ) -> "TextTable":
        """A table of these columns, which are keyed by their titles."""
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return cls(list(columns), rows, labels, remarks)

    def is_text(self, column: int) -> bool:
        return not self.labels <= column < len(self.header) - self.remarks

    def markdown(self) -> str:
        rule = [":--" if self.is_text(k) else "--:" for k in range(len(self.header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.header, rule, *self.rows))


_COMPARISON = {
    "regret": "Regret",
    "gap_to_bayes_pct": "Over Bayes %",
    "improvement_over_pto_pct": "Under PTO %",
}


def _text(cell: xr.Dataset, name: str, rule: str, places: int) -> str:
    """One estimate with its interval. An amount of money gets at most `places` decimals."""
    value, error = rules.estimate(cell, name, rule)
    if name.endswith("_pct"):
        return digits.percentage(value, error)
    if name == "regret" and rules.column(cell, "infinite")[rule] == 1:
        return "infinite"
    if name == "integration_error":
        return "" if np.isnan(value) else f"{value:.0e}"
    if name.endswith("_rate"):
        places = _RATE_PLACES
    # A rule with a huge regret gets six digits, not the decimals that the best one needs.
    most = digits.places_for(value, 6) if value else places
    return digits.with_error(value, error, places=min(places, most))


def _estimates(
    cell: xr.Dataset, titles: dict[str, str], shown: Collection[str]
) -> dict[str, list[str]]:
    """Columns by their titles. Those that would be blank are left out."""
    places = rules.regret_places(cell)
    columns = {"Rule": list(shown)}
    for name, title in titles.items():
        texts = [_text(cell, name, rule, places) for rule in shown]
        if any(texts):
            columns[title if name.endswith(("_pct", "_rate")) else heading(title, cell)] = texts
    return columns


def by_rule(cell: xr.Dataset, shown: Collection[str]) -> TextTable:
    columns = _estimates(cell, _COMPARISON, shown)
    constants = rules.parameter_texts(cell)
    return TextTable.of(columns | {"Parameters": [constants[rule] for rule in shown]}, remarks=1)


def parts(cell: xr.Dataset, shown: Iterable[str]) -> TextTable:
    titles = {
        "type_1": "Wrong rollout",
        "type_2": "Missed rollout",
        "operational": "Wrong action",
        "rollout_rate": "Rollout rate",
        "best_variant_rate": "Best variant rolled out",
    }
    if "variants" in rules.several(cell):
        titles["operational"] = "Wrong variant" + " or action" * bool(cell["action_name"].item())
    elif not cell["action_name"].item():
        del titles["operational"]
    return TextTable.of(_estimates(cell, titles, rules.scored(cell, shown)))


def wrong_model(cell: xr.Dataset, shown: Iterable[str]) -> TextTable:
    """What it costs each rule. The two regrets' errors are taken as independent."""
    right, right_errors = (rules.column(cell, f"right_model_{end}") for end in ("regret", "error"))
    shown = [rule for rule in rules.scored(cell, shown) if np.isfinite(right[rule])]
    places, drawn = rules.regret_places(cell), is_drawn(cell)
    columns = _estimates(cell, {"regret": "Regret"}, shown)
    with_right, costs, shares = [], [], []
    for rule in shown:
        regret, error = rules.estimate(cell, "regret", rule)
        other, other_error = right[rule], right_errors[rule] if drawn else np.nan
        with_right.append(digits.with_error(other, other_error, places=places))
        costs.append(digits.with_error(regret - other, np.hypot(error, other_error), places=places))
        with np.errstate(all="ignore"):
            ratio = np.divide(regret, other)
            share_error = 100 * np.hypot(error, ratio * other_error) / other
        shares.append(digits.percentage(100 * (ratio - 1), share_error, "%"))
    titles = heading("With the right model", cell), heading("Cost of the wrong one", cell), "Added"
    return TextTable.of(columns | dict(zip(titles, (with_right, costs, shares), strict=True)))


def cross_checks(cell: xr.Dataset, shown: Iterable[str]) -> TextTable:
    titles = {
        "regret": "Monte Carlo" if is_drawn(cell) else "Integrated",
        **({} if is_drawn(cell) else {"integration_error": "Its estimated error"}),
        "exact_regret": "Integrated",
        "realised_regret": "At the true effect",
        "gap_to_bayes": "Gap to Bayes",
        "interpolation_error": "Largest interpolation error in the gap",
    }
    return TextTable.of(_estimates(cell, titles, rules.scored(cell, shown)))


def methods(cell: xr.Dataset) -> TextTable:
    """How many datasets each method of the batched engine answered, in the order tried."""
    counts = json.loads(cell["methods"].item())
    total = sum(counts.values())
    rows = []
    for name, count in counts.items():
        share = digits.percent(count / total) if 0 < count < total else f"{count / total:.0%}"
        rows.append([name, f"{count:,}", share])
    return TextTable(["Method", "Datasets", "Share"], rows)


def audit(cell: xr.Dataset) -> TextTable:
    """A row for each dataset that NUTS fitted."""
    places = {"distance": 1, "r_hat": 3, "ess": 0, "divergences": 0}
    columns = [
        [digits.fixed(v, k) for v in cell[f"fit_{name}"].values] for name, k in places.items()
    ]
    rows = zip(*columns, cell["fit_finding"].values, strict=True)
    header = ["Dataset", "Standard errors apart", "R-hat", "Bulk ESS", "Divergences", "Finding"]
    return TextTable(header, [[str(k + 1), *r] for k, r in enumerate(rows) if r[-1]], remarks=1)


def swept_settings(results: xr.Dataset) -> tuple[list[str], list[list[str]]]:
    each = [json.loads(text) for text in results["settings"].values]
    return list(each[0]), [[label(value) for value in cell.values()] for cell in each]


def by_cell(results: xr.Dataset) -> TextTable:
    """PATRO in each cell of a sweep, or the rule whose keys are swept."""
    keys, settings = swept_settings(results)
    rule = rules.followed(results)
    rows = []
    for k, lead in enumerate(settings):
        cell = results.isel(cell=k)
        if cell["error"].item():
            rows.append([*lead, "failed", "", "", ""])
        else:
            places = rules.regret_places(cell)
            numbers = [_text(cell, name, rule, places) for name in _COMPARISON]
            rows.append([*lead, *numbers, rules.parameter_texts(cell)[rule]])
    _, *titles = _COMPARISON.values()
    header = [*keys, heading(f"Regret of {rules.spoken(rule)}", results), *titles, "Parameters"]
    return TextTable(header, rows, len(keys), remarks=1)


def gaps(results: xr.Dataset) -> TextTable:
    """Every rule's percentage over Bayes, in each cell of a sweep."""
    keys, settings = swept_settings(results)
    values = results["gap_to_bayes_pct"].values
    errors = results.get("gap_to_bayes_pct_mcse", 0 * results["gap_to_bayes_pct"]).values
    rows = [
        [*lead, *map(digits.percentage, *row)]
        for lead, *row in zip(settings, values, errors, strict=True)
    ]
    return TextTable([*keys, *results["rule"].values.tolist()], rows, len(keys))


def as_csv(results: xr.Dataset) -> str:
    """A row for each cell and rule, at full precision. An infinite regret is `inf`."""
    names = [n for name in ESTIMATES for n in (name, f"{name}_mcse") if n in results]
    names += [name for name in QUANTILES if name in results]
    # After the columns of earlier releases, which a reader may take by their places.
    later = [name for name in _ERRORS if name in results]
    errors = (
        results[later].to_dataarray().values if later else np.zeros((0, *results["regret"].shape))
    )
    relations = results["relation"].values
    values = np.stack([results[name].values for name in names], axis=-1)
    values[results["infinite"].values == 1, 0] = np.inf
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    keys = map(_as_text, json.loads(results["settings"].values[0]))
    writer.writerow(
        ["title", "cell", *keys, "datasets", "rule", *names, "parameters", *later, "relation"]
    )
    counts = results["datasets"].values if "datasets" in results else [0] * len(relations)
    constants = results["parameters"].values
    for k, text in enumerate(results["settings"].values):
        settings = [
            v if type(v) in (int, float) else _as_text(label(v)) for v in json.loads(text).values()
        ]
        lead = [_as_text(results.attrs["title"]), k, *settings, int(counts[k])]
        for j, rule in enumerate(results["rule"].values):
            if not np.isnan(values[k, j, 0]):
                first = [_as_text(rule), *_numbers(values[k, j]), constants[k, j]]
                writer.writerow([*lead, *first, *_numbers(errors[:, k, j]), relations[k]])
    text = output.getvalue()
    return text if text.isascii() else "\ufeff" + text  # or Excel would not read it as UTF-8


def _numbers(values: Array) -> list[float | str]:
    return ["" if np.isnan(value) else float(value) for value in values]


def _as_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") else text
