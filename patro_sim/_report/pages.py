"""What the pages share: templates that escape all text, and figures held inside the file."""

import base64
from dataclasses import dataclass
from typing import Any

import arviz as az
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from patro_sim._checks.diagnostics import Status
from patro_sim._report import diagnostic_figures, digits
from patro_sim._report.style import render
from patro_sim._report.tables import TextTable

HOW_TO_READ = {
    "Convergence": "R-hat should be at most 1.01 and ESS at least 400, with no divergences.",
    "Trace": "The four chains should overlap as one fuzzy band, with no drift or flat stretches.",
    "Rank": "Each chain's ranks should be uniform, so the lines should stay near zero.",
    "Energy": "The two energy distributions should look alike, and each chain's BFMI exceed 0.3.",
    "Fast engine": "The line from the exact engine should follow the histogram of NUTS draws.",
    "Posterior predictive": (
        "The observed outcomes, in black, should lie among the replicated ones."
    ),
    "LOO-PIT": (
        "Each outcome is predicted from the others; if that is "
        "calibrated, the line stays near zero."
    ),
    "Prior sensitivity": (
        "If the curves part as the prior is weakened or strengthened, the prior matters."
    ),
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes
    status: Status | None = None

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class FitSection:
    name: str
    about: str
    summary: TextTable
    convergence: Status
    pictures: list[Picture]

    @classmethod
    def of(cls, name: str, fit: xr.DataTree, statuses: list[Status]) -> "FitSection":
        about = []
        if "difference" in fit.attrs:
            about.append(f"Its difference in means is {digits.number(fit.attrs['difference'])}.")
        if fit.attrs.get("share", 1) < 1:
            about.append(
                "NUTS cannot sample a point mass or cross between modes, so this fit is of the "
                "prior's likeliest continuous part, whose posterior probability is "
                f"{digits.percent(fit.attrs['share'])}."
            )
        if "posterior_predictive" not in fit.children:
            about.append("Checks on single units are left out, since this fit does not hold them.")
        table = az.summary(fit, round_to="none")
        columns = ["mean", "sd", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]
        rows = [[str(v), *(digits.number(row[c]) for c in columns)] for v, row in table.iterrows()]
        pictures = [
            Picture(
                s.check,
                HOW_TO_READ[s.check],
                render(diagnostic_figures.of_check(s.check, fit), dpi=100),
                s,
            )
            for s in statuses[1:]
        ]
        return cls(
            name, " ".join(about), TextTable(["Variable", *columns], rows), statuses[0], pictures
        )


def fill(template: str, **content: Any) -> str:
    loader = PackageLoader("patro_sim._report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(how_to_read=HOW_TO_READ, **content)
