"""What the pages share: templates that escape all text, and figures held inside the file."""

import base64
from dataclasses import dataclass
from typing import Any

import arviz as az
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from patro_sim._checks.diagnostics import HOW_TO_READ, Status
from patro_sim._report import diagnostic_figures, digits
from patro_sim._report.style import render
from patro_sim._report.tables import TextTable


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
