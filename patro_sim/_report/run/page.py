"""The report of a run, made from stored results alone."""

import json
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._checks.calibration import LEAST_VALUES
from patro_sim._jobs.folder import REPORT_PAGE, remove_report
from patro_sim._output.folders import Folder
from patro_sim._report.common import arviz_figures, digits, rules, statuses, tables, words
from patro_sim._report.common.style import drawing, render_for_page_and_print
from patro_sim._report.pages import FitSection, Picture, fill
from patro_sim._report.run import engine_figures, figures, sweep_figures, theory_words
from patro_sim._results.dataset import label
from patro_sim._results.featured import featured_cell

type _Plot = tuple[str, str, Callable[[], Figure]]
"""A heading, how to read the figure, and how to draw it."""


def write_report(folder: Folder, results: xr.Dataset, fits: dict[str, xr.DataTree]) -> Path:
    files = report_files(results, fits)
    folder.check(*files)
    remove_report(folder)
    folder.write(files)
    return folder.path / REPORT_PAGE


def report_files(results: xr.Dataset, fits: dict[str, xr.DataTree]) -> dict[str, str | bytes]:
    """The page, the tables and the figures, by their paths in the run's folder."""
    fitted_cell, checks_of_fits = statuses.of_examples(results)
    cell = results.isel(cell=featured_cell(results) if fitted_cell is None else fitted_cell)
    title = results.attrs["title"]

    files: dict[str, str | bytes] = {}
    for name, table in _tables(results, cell, rules.listed(cell)).items():
        files[f"tables/{name}.tex"] = table.latex(title)
    files["tables/results.csv"] = tables.as_csv(results)

    pictures = {}
    with drawing():
        for name, (heading, caption, draw) in _plots(results, cell).items():
            png, titled = render_for_page_and_print(draw(), title)
            pictures[name] = Picture(heading, caption, png)
            files |= {f"figures/{name}.{kind}": content for kind, content in titled.items()}
        sections = [FitSection.of(n, fits[n], found) for n, found in checks_of_fits.items()]
    for section in sections:
        for picture in section.pictures:
            if picture.png:
                files[f"figures/{section.name}_{_file_name(picture.title)}.png"] = picture.png

    files[REPORT_PAGE] = _page(results, cell, pictures, sections)
    return files


def _tables(
    results: xr.Dataset, cell: xr.Dataset, shown: Collection[str]
) -> dict[str, tables.TextTable]:
    """By file name. `shown` are the rules that get a row."""
    found = {
        "rules": tables.by_rule(cell, shown),
        "parts": tables.parts(cell, shown),
        "checks": tables.cross_checks(cell, shown),
    }
    if results.sizes["cell"] > 1:
        found |= {"cells": tables.by_cell(results), "gaps": tables.gaps(results)}
    return found


def _page(
    results: xr.Dataset, cell: xr.Dataset, pictures: dict[str, Picture], sections: list[FitSection]
) -> str:
    groups = rules.distinct(cell)
    scenario = json.loads(cell["scenario"].item())
    return fill(
        "run.html",
        title=results.attrs["title"],
        verdict=words.verdict(results),
        recipes=rules.recipes(cell),
        checks=statuses.of_run(results),
        warnings=words.notes(results),
        remarks=words.remarks(results),
        featured=words.settings(cell) if results.sizes["cell"] > 1 else "",
        no_gap=digits.negligible(np.nan_to_num(rules.column(cell, "gap_to_bayes_pct")["patro"])),
        datasets=f"{int(cell['datasets']):,}",
        engine=cell["engine"].item(),
        tables=_tables(results, cell, groups),
        sameness=rules.sameness(groups, rules.parameter_texts(cell)),
        pictures=pictures,
        rules=words.descriptions(cell, rules.listed(cell), rules.parameter_texts(cell)),
        theory=theory_words.lines(cell, in_full=True),
        checked=[
            (status, pictures.get(_file_name(status.check)), _evidence(status.check, cell))
            for status in statuses.of_cell(cell)
        ],
        tried_fits=statuses.of_examples(results)[0] is not None,
        sections=sections,
        scenario={name: label(table) for name, table in scenario.items()},
        versions=json.loads(results.attrs["versions"]),
    )


def _file_name(check: str) -> str:
    return check.lower().replace(" ", "_")


def _evidence(check: str, cell: xr.Dataset) -> tables.TextTable | None:
    make = {"Batched engine": tables.methods, "NUTS audit": tables.audit}.get(check)
    return make(cell) if make else None


def _has(cell: xr.Dataset, name: str, least: int = 1) -> bool:
    return name in cell and np.isfinite(cell[name].values).sum() >= least


def _plots(results: xr.Dataset, cell: xr.Dataset) -> dict[str, _Plot]:
    """By file name. A figure named after a check is shown with it."""
    found: dict[str, _Plot] = {
        "regret": (
            "Regret and its parts",
            "Shorter is better. Whiskers are 95% intervals; paired gaps are known far better.",
            partial(figures.regret, cell),
        ),
        "settling": (
            "The estimate as datasets grow",
            "The intervals should narrow around one value, without late jumps.",
            partial(figures.settling, cell),
        ),
    }
    if _has(cell, "prior_effect"):
        caption = "How true effects are distributed."
        found["prior"] = "The prior", caption, partial(figures.prior, cell)
    if _has(cell, "curve_difference"):
        held = ""
        if _has(cell, "row_sample_variance"):
            held = " The treated sample variance is held at its usual value."
        caption = "Each rule rolls out along its line." + held
        found["thresholds"] = "Rollout thresholds", caption, partial(figures.thresholds, cell)
        if cell["action_name"].item():
            caption = "The lower panel magnifies the differences, so distant rules run off it."
            found["actions"] = "Actions", caption + held, partial(figures.actions, cell)
    elif cell["action_name"].item() and _has(cell, "row_action"):
        caption = "Each point is a dataset. Rules far from the Bayes rule run off the plot."
        found["actions"] = "Actions", caption, partial(figures.sampled_actions, cell)
    if _has(cell, "pit", LEAST_VALUES):
        found["calibration"] = (
            "Simulation-based calibration",
            "If the posteriors are right, true effects fall uniformly in them and the line stays "
            "near zero. The plot shows ArviZ's pointwise test. The verdict is by a test of their "
            "mean, spread and shape, which raises far fewer false alarms.",
            partial(arviz_figures.calibration, cell["pit"].values),
        )
    if _has(cell, "diagnostic"):
        found["batched_engine"] = (
            "The first method's diagnostic",
            "A dataset on which it shows that method to be unreliable goes on to the next.",
            partial(engine_figures.diagnostic, cell),
        )
    if _has(cell, "fit_distance"):
        audited = cell["engine"].item() != "nuts"
        found["nuts_audit" if audited else "sampler"] = (
            "NUTS against the " + ("batched" if audited else "fastest") + " engine",
            "The largest difference between their distribution functions, at five quantiles.",
            partial(engine_figures.distances, cell),
        )
    if results.sizes["cell"] > 1:
        for name, heading, caption in (
            ("gap_to_bayes", "Distance from Bayes", "Zero is the best possible."),
            ("improvement_over_pto", "Gain over PTO", "Below zero, PTO does better."),
        ):
            draw = partial(sweep_figures.sweep, results, f"{name}_pct")
            found[f"sweep_{name}"] = heading, caption, draw
    return found
