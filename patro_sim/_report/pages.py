"""What the pages share: templates that escape all text, and figures held inside the file."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from patro_sim._checks.agreement import ALL_MASS
from patro_sim._checks.status import Status
from patro_sim._report.common import digits, statuses, style

type Files = dict[str, str | bytes]

_MOST_ROWS = 30  # of ArviZ's summary
_FIT_DPI = 100  # lower than that of other figures, since a page has over twenty of these


class Plot(NamedTuple):
    """A figure that is yet to be drawn."""

    title: str
    caption: str  # how to read it
    draw: Callable[[], Figure]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: bytes  # empty where it could not be drawn
    status: Status | None = None

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def render_plots(plots: dict[str, Plot], title: str) -> tuple[dict[str, Picture], Files]:
    """Each as a picture for a page, and as files in `figures`, which bear the `title`."""
    pictures: dict[str, Picture] = {}
    files: Files = {}
    with style.drawing():
        for name, plot in plots.items():
            png, titled = style.render_for_page_and_print(plot.draw(), title)
            pictures[name] = Picture(plot.title, plot.caption, png)
            files |= {f"figures/{name}.{kind}": content for kind, content in titled.items()}
    return pictures, files


@dataclass(frozen=True)
class FitSection:
    """One NUTS fit on a page: ArviZ's summary, and a plot for each check, failures first."""

    name: str
    about: str
    summary: Markup
    convergence: Status
    pictures: list[Picture]
    overall: Status

    @classmethod
    def of(cls, name: str, fit: xr.DataTree, found: list[Status]) -> "FitSection":
        """`found` is what `diagnose` gave for the fit. Call this inside `style.drawing()`."""
        convergence, *plotted = found
        plotted.sort(key=lambda status: status.state != "fail")
        pictures = [_picture(fit, status) for status in plotted]
        return cls(name, _about(fit), _summary(fit), convergence, pictures, statuses.overall(found))


def _about(fit: xr.DataTree) -> str:
    about = [fit.attrs["about"]] if "about" in fit.attrs else []
    if "difference" in fit.attrs:
        about.append(f"Its observed effect is {digits.number(fit.attrs['difference'], 3)}.")
    if fit.attrs.get("share", 1) < 1:
        about.append(
            "NUTS cannot sample a point mass or cross between modes, so this fit is of the "
            "prior's likeliest continuous part, whose posterior probability is "
            f"{digits.percent(fit.attrs['share'])}."
        )
    covered = np.ptp(np.asarray(fit["exact/cdf"])) if "exact" in fit.children else 1
    if covered < ALL_MASS:
        about.append(
            f"The chains cover only {digits.percent(covered)} of the engine's posterior, so the "
            "table and plots below are of that part alone."
        )
    if "posterior_predictive" not in fit.children:
        about.append("Checks on single units are left out, since this fit does not hold them.")
    return " ".join(about)


def _summary(fit: xr.DataTree) -> Markup:
    """The effect comes first, and vectors last, so that a long one crowds out no scalar."""
    import arviz as az  # slow to import, and a page of `stress` has no fit

    posterior = fit["posterior"].data_vars
    names = sorted(posterior, key=lambda name: (name != "effect", posterior[name].ndim))
    table = az.summary(fit, var_names=names)
    return Markup(table.to_html(border=0, max_rows=_MOST_ROWS, escape=True))


def _picture(fit: xr.DataTree, status: Status) -> Picture:
    from patro_sim._report.common.arviz_figures import OF_CHECK

    draw, how_to_read = OF_CHECK[status.check]
    try:
        png = style.render(draw(fit), dpi=_FIT_DPI)
    except Exception as error:  # as on chains that never moved, when the page is needed most
        return Picture(status.check, f"ArviZ could not draw this: {error}.", b"", status)
    return Picture(status.check, how_to_read, png, status)


def fill(template: str, **content: Any) -> str:
    """A page. `checks`, if given, is a status for the top of it: see `statuses.overall`."""
    loader = PackageLoader("patro_sim._report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render({"checks": None} | content)
