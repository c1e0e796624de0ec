"""The paper's four insights, each judged in every listed world against its own normal model."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from patro_sim._evaluation.tuning.shifts import ERRORS_APART
from patro_sim._publish import shift_cases
from patro_sim._publish.listed_cases import BASELINE, HETEROGENEITY
from patro_sim._publish.shared import MATERIAL_PCT, percent
from patro_sim._report.common import digits
from patro_sim._report.common.tables import TextTable
from patro_sim._report.common.words import joined
from patro_sim._scenario.writing import to_toml

INSIGHTS = {"signs": "Signs", "relation": "Relation", "rates": "Rates", "gap": "Near Bayes"}
SLOPE_WITHIN = 0.2  # of −1
_SHIFTS = "delta_r", "delta_o"
_FITTED_SIZES = shift_cases.SIZES[-2:]


@dataclass(frozen=True)
class Count:
    """Of the cases in which an insight could have failed."""

    held: int
    failed: int
    unresolved: int = 0

    @classmethod
    def of(cls, outcomes: Any) -> "Count":
        """From 1 where it held, −1 where it failed and 0 where the errors leave that open."""
        return cls(*(int((np.asarray(outcomes) == k).sum()) for k in (1, -1, 0)))

    @property
    def text(self) -> str:
        if not self.held + self.failed + self.unresolved:
            return ""
        open_cases = f" ({self.unresolved} unresolved)" * bool(self.unresolved)
        resolved = self.held + self.failed
        said = f"**fails in {self.failed}" if self.failed else f"holds in {self.held}"
        return f"{said} of {resolved}{'**' * bool(self.failed)}{open_cases}"


@dataclass(frozen=True)
class Group:
    """Some cases, and the paper's own model at its smallest size, by payoff."""

    cases: pd.DataFrame
    paper: pd.DataFrame

    def _is_open(self) -> pd.Series:
        """With one statistic and a fixed action PATRO is Bayes, and Jensen gives δr its sign."""
        return (self.cases["payoff"] != "log-linear") | self.cases["family"].isin(HETEROGENEITY)

    def _expected(self, name: str) -> Any:
        return self.paper.loc[self.cases["payoff"], name].to_numpy()

    def signs(self) -> Count:
        outcomes = []
        for name in _SHIFTS:
            expected = self._expected(f"{name}_sign")
            counted = (expected != 0) & self._is_open()
            outcomes += list((expected * self.cases[f"{name}_sign"])[counted])
        return Count.of(outcomes)

    def relation(self) -> Count:
        expected, found = self._expected("relation"), self.cases["relation"].to_numpy()
        outcomes = np.where(found == expected, 1, np.where(found == "neither", 0, -1))
        return Count.of(outcomes[expected != "neither"])

    def slopes(self) -> list[float]:
        """Of each shift that the paper has, and of the regret saved. NaN where none is saved."""
        found = []
        large = self.cases[self.cases["n"].isin(_FITTED_SIZES)]
        for (_, _, payoff), pair in large.groupby(["family", "level", "payoff"]):
            names = [name for name in _SHIFTS if self.paper.loc[payoff, f"{name}_sign"]]
            for name in [*names, "saved"] if names else []:
                first, last = pair[name]
                usable = min(first, last) > 0 if name == "saved" else first * last > 0
                span = np.log(_FITTED_SIZES[1] / _FITTED_SIZES[0])
                found.append(np.log(last / first) / span if usable else np.nan)
        return found

    def rates(self) -> Count:
        return Count.of([1 if abs(slope + 1) <= SLOPE_WITHIN else -1 for slope in self.slopes()])

    def gap(self) -> Count:
        within = np.sign(MATERIAL_PCT - self.cases["gap_pct"]).fillna(0)
        return Count.of(within[self._is_open()])

    def counts(self) -> dict[str, Count]:
        return {name: getattr(self, name)() for name in INSIGHTS}

    def failures(self) -> list[str]:
        return [name for name, count in self.counts().items() if count.failed]

    def by(self, *keys: str) -> dict[Any, "Group"]:
        parts = self.cases.groupby(list(keys), sort=False)
        return {key: Group(part, self.paper) for key, part in parts}

    def slope_range(self) -> str:
        slopes = [slope for slope in self.slopes() if np.isfinite(slope)]
        ends = dict.fromkeys(digits.fixed(end(slopes), 2) for end in (min, max) if slopes)
        return " to ".join(ends).replace("-", "−")


def _in_question(shifts: pd.DataFrame) -> Group:
    shifts = shifts.fillna({"level": ""})
    for name in _SHIFTS:
        clear = shifts[name].abs() > ERRORS_APART * shifts[f"{name}_error"]
        shifts[f"{name}_sign"] = np.sign(shifts[name]).where(clear, 0)
    paper = shifts[(shifts["family"] == BASELINE) & (shifts["n"] == shift_cases.SIZES[0])]
    # No variance enters linear pricing, so its two heterogeneous worlds are one.
    repeated = (shifts["payoff"] == "linear") & (shifts["family"] == HETEROGENEITY[1])
    return Group(shifts[(shifts["family"] != BASELINE) & ~repeated], paper.set_index("payoff"))


def _example(group: Group) -> tuple[str, str, str]:
    """The world in which the most insights fail, and then the gap is largest."""
    worlds = group.by("family", "level", "payoff")
    return max(worlds, key=lambda k: (len(worlds[k].failures()), worlds[k].cases["gap_pct"].max()))


def _table(part: Group, files: dict[str, str]) -> str:
    """A row for each family and payoff. Each row with a failure adds a scenario to `files`."""
    rows = []
    for (family, payoff), group in part.by("family", "payoff").items():
        counts = group.counts()
        texts = {name: count.text for name, count in counts.items()}
        texts["rates"] += f"; {group.slope_range()}" * bool(group.slope_range())
        texts["gap"] += f"; {percent(group.cases['gap_pct'].max())}" * bool(texts["gap"])
        link = ""
        if group.failures():
            _, level, _ = _example(group)
            name = "conjecture/" + re.sub(r"\W+", "_", f"{family} {payoff}") + ".toml"
            title = {"title": f"Where the paper's insights fail: {family}, {level}; {payoff}"}
            files[name] = to_toml(title | shift_cases.scenario_of(family, level, payoff))
            link = f"[{level}]({name})"
        rows.append([family, payoff, *texts.values(), link])
    header = ["World", "Payoff", "Signs", "Relation", "Rates; slopes", "Near Bayes; largest gap"]
    header += ["Scenario"] * any(row[-1] for row in rows)
    return TextTable(header, [row[: len(header)] for row in rows], len(header)).markdown()


def _about(part: Group, files: dict[str, str]) -> dict[str, Any]:
    failing = {family: group.failures() for (family,), group in part.by("family").items()}
    return {
        "table": _table(part, files),
        "failed": part.failures(),
        "failing": {family: names for family, names in failing.items() if names},
        "sound": joined([family for family, names in failing.items() if not names]),
        "counts": part.counts(),
        "slopes": part.slope_range(),
        "largest_gap": part.cases["gap_pct"].max(),
    }


def judge(shifts: pd.DataFrame) -> tuple[dict[str, Any], dict[str, str]]:
    """What the page says, and the scenarios in which an insight fails, by their files."""
    whole = _in_question(shifts)
    uneven = whole.cases["family"].isin(HETEROGENEITY)
    files: dict[str, str] = {}
    content = {
        "uneven": _about(Group(whole.cases[uneven], whole.paper), files),
        "familiar": _about(Group(whole.cases[~uneven], whole.paper), files),
        "largest_gap": whole.cases["gap_pct"].max(),
        "sizes": shift_cases.SIZES,
        "within": SLOPE_WITHIN,
        "insights": INSIGHTS,
        "warned": int((shifts["warnings"] != "").sum()),
    }
    return content, files
