"""The report of `run` or `solve`, made from stored results alone."""

import json
from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from patro_sim._jobs.folder import REPORT_PAGE, remove_report
from patro_sim._output.folders import Folder
from patro_sim._progress.steps import step
from patro_sim._report.common import digits, rules, shifts, sizes, statuses, tables, words
from patro_sim._report.common.style import drawing
from patro_sim._report.pages import Files, FitSection, Picture, fill, render_plots
from patro_sim._report.run import manuscript, plots, theory_words
from patro_sim._results.dataset import is_drawn, label
from patro_sim._results.featured import featured_cell


def write_report(
    folder: Folder, results: xr.Dataset, fits: dict[str, xr.DataTree], cell: int | None = None
) -> Path:
    with step("drawing the report", usual_seconds=10):
        files = report_files(results, fits, plots.shown_cell(results, cell))
    folder.check(*files)
    remove_report(folder)
    folder.write(files)
    return folder.path / REPORT_PAGE


def report_files(results: xr.Dataset, fits: dict[str, xr.DataTree], shown: int) -> Files:
    """The page, the tables and the figures, by their paths in the run's folder."""
    cell = results.isel(cell=shown)
    pictures, files = render_plots(plots.of_results(results, shown), results.attrs["title"])
    files |= manuscript.files(results, cell, _tables(results, cell, rules.listed(cell)))
    files["tables/results.csv"] = tables.as_csv(results)

    _, checks_of_fits = statuses.of_examples(results)
    with drawing():
        sections = [FitSection.of(n, fits[n], found) for n, found in checks_of_fits.items()]
    for section in sections:
        for picture in section.pictures:
            if picture.png:
                files[f"figures/{section.name}_{_file_name(picture.title)}.png"] = picture.png

    files[REPORT_PAGE] = _page(results, shown, pictures, sections)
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
    if rules.compares_models(cell):
        found["wrong_model"] = tables.wrong_model(cell, rules.listed(cell))
    if shifts.known(cell):
        found["shifts"] = shifts.by_rule(cell, rules.scored(cell))
    if results.sizes["cell"] > 1:
        found |= {"cells": tables.by_cell(results), "gaps": tables.gaps(results)}
        if shifts.known(results):
            found["cell_shifts"] = shifts.by_cell(results)
        if sizes.over_sizes(results):
            found["slopes"] = sizes.slopes(results)
    return found


def _page(
    results: xr.Dataset, shown: int, pictures: dict[str, Picture], sections: list[FitSection]
) -> str:
    cell = results.isel(cell=shown)
    groups = rules.distinct(cell)
    scenario = json.loads(cell["scenario"].item())
    no_gap = digits.negligible(np.nan_to_num(rules.column(cell, "gap_to_bayes_pct")["patro"]))
    fitted, _ = statuses.of_examples(results)
    return fill(
        "run.html",
        title=results.attrs["title"],
        verdict=words.verdict(results),
        several=words.about_several(cell),
        recipes=rules.recipes(cell),
        checks=statuses.of_run(results),
        warnings=words.notes(results),
        remarks=words.remarks(results),
        featured=words.settings(cell) if results.sizes["cell"] > 1 else "",
        shown=shown,
        is_farthest=shown == featured_cell(results) and not no_gap,
        datasets=f"{int(cell['datasets']):,}" if is_drawn(cell) else "",
        engine=cell["engine"].item(),
        tables=_tables(results, cell, groups),
        sameness=rules.sameness(groups, rules.parameter_texts(cell)),
        pictures=pictures,
        rules=words.descriptions(cell, rules.listed(cell), rules.parameter_texts(cell)),
        shifts=shifts.lines(cell),
        theory=theory_words.lines(cell, in_full=True),
        checked=[
            (status, pictures.get(_file_name(status.check)), _evidence(status.check, cell))
            for status in statuses.of_cell(cell)
        ],
        solved=results.attrs.get("command") == "solve",
        tried_fits=fitted is not None,
        fits_of=words.settings(results.isel(cell=fitted)) if fitted not in (None, shown) else "",
        sections=sections,
        scenario={name: label(table) for name, table in scenario.items()},
        versions=json.loads(results.attrs["versions"]),
    )


def _file_name(check: str) -> str:
    return check.lower().replace(" ", "_")


def _evidence(check: str, cell: xr.Dataset) -> tables.TextTable | None:
    make = {"Batched engine": tables.methods, "NUTS audit": tables.audit}.get(check)
    return make(cell) if make else None
