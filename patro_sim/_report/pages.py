"""What the pages share: templates that escape all text, and figures held inside the file."""

import base64
from dataclasses import dataclass
from typing import Any

import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from patro_sim._checks.status import Status
from patro_sim._report.common import digits, statuses
from patro_sim._report.common.tables import TextTable

_MOST_VARIABLES = 12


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
    overall: Status

    @classmethod
    def of(cls, name: str, fit: xr.DataTree, found: list[Status]) -> "FitSection":
        """`found` is what `diagnose` gave for the fit. Call this inside `style.drawing()`."""
        from patro_sim._report.common.diagnostic_figures import OF_CHECK
        from patro_sim._report.common.style import render

        about = []
        if "difference" in fit.attrs:
            about.append(f"Its observed effect is {digits.number(fit.attrs['difference'], 3)}.")
        if fit.attrs.get("share", 1) < 1:
            about.append(
                "NUTS cannot sample a point mass or cross between modes, so this fit is of the "
                "prior's likeliest continuous part, whose posterior probability is "
                f"{digits.percent(fit.attrs['share'])}."
            )
        if "posterior_predictive" not in fit.children:
            about.append("Checks on single units are left out, since this fit does not hold them.")
        pictures = []
        for status in sorted(found[1:], key=lambda status: status.state != "fail"):
            draw, how_to_read = OF_CHECK[status.check]
            pictures.append(Picture(status.check, how_to_read, render(draw(fit), dpi=100), status))
        return cls(
            name, " ".join(about), _summary(fit), found[0], pictures, statuses.overall(found)
        )


def _summary(fit: xr.DataTree) -> TextTable:
    from arviz_stats.base import array_stats

    rows, axes = [], {"chain_axis": 0, "draw_axis": 1}
    scalars = {k: v.values for k, v in fit["posterior"].data_vars.items() if v.ndim == 2}
    for name, draws in list(scalars.items())[:_MOST_VARIABLES]:
        places = digits.places_for(draws.std(), 3)
        moments = draws.mean(), draws.std(), array_stats.mcse(draws, **axes)
        sizes = (
            array_stats.ess(draws, **axes),
            array_stats.ess(draws, **axes, method="tail", prob=(0.05, 0.95)),
        )
        texts = [digits.fixed(value, places) for value in moments]
        texts += [digits.fixed(size, 0) for size in sizes]
        rows.append([str(name), *texts, digits.fixed(array_stats.rhat(draws, **axes), 3)])
    header = ["Variable", "Mean", "SD", "MCSE of mean", "Bulk ESS", "Tail ESS", "R-hat"]
    return TextTable(header, rows)


def fill(template: str, **content: Any) -> str:
    """A page. `checks`, if given, is a status for the top of it: see `statuses.overall`."""
    loader = PackageLoader("patro_sim._report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render({"checks": None} | content)
