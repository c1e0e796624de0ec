"""The report of a run, made from stored results alone."""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._checks.diagnostics import Status, diagnose
from patro_sim._checks.fits import fit_examples
from patro_sim._errors import InputError
from patro_sim._experiments.user import UserModel
from patro_sim._files import writable_folder, write
from patro_sim._jobs.folder import REPORT_FILES
from patro_sim._report import diagnostic_figures, figures, statuses, sweep_figures, tables, words
from patro_sim._report.pages import FitSection, Picture, fill
from patro_sim._report.style import drawing, plain_text, render
from patro_sim._results.store import label, write_results


def diagnose_and_report(
    path: Path, results: xr.Dataset, fits: dict[str, xr.DataTree], model: UserModel | None = None
) -> Path:
    """Write the report beside the results at `path`, first adding the fits if they lack them."""
    if "diagnostics" not in results.attrs:
        fits = _add_diagnostics(results, model)
        write_results(path, results, fits)
    files = _report_files(results, fits)
    write(path.parent / REPORT_FILES, "\n".join(files))
    for name, content in files.items():
        writable_folder((path.parent / name).parent)
        write(path.parent / name, content)
    return path.parent / "report.html"


def _add_diagnostics(results: xr.Dataset, model: UserModel | None) -> dict[str, xr.DataTree]:
    """Fit the featured cell's examples, and enter their statuses in `results`. Returns the fits."""
    index = words.featured_cell(results)
    try:
        fits, failures = fit_examples(results.isel(cell=index), model), []
    except (InputError, RuntimeError) as error:
        fits, failures = {}, [f"The NUTS diagnostics could not be run: {error}"]
    checked = {name: diagnose(fit) for name, fit in fits.items()}
    failures += [
        f"{status.check} check failed on the {name} dataset: {status.detail}."
        for name, found in checked.items()
        for status in found
        if status.state == "fail"
    ]
    texts = results["warnings"].values.astype(object)
    texts[index] = "\n".join([*texts[index].splitlines(), *failures])
    results["warnings"] = "cell", texts
    as_data = {name: [asdict(status) for status in found] for name, found in checked.items()}
    results.attrs["diagnostics"] = json.dumps({"cell": index, "fits": as_data})
    return fits


def _report_files(results: xr.Dataset, fits: dict[str, xr.DataTree]) -> dict[str, str | bytes]:
    cell = results.isel(cell=words.featured_cell(results))
    swept = results.sizes["cell"] > 1
    title = results.attrs["title"]
    shown = {"rules": tables.by_rule(cell), "parts": tables.parts(cell)}
    shown |= {"checks": tables.cross_checks(cell)} | (
        {"cells": tables.by_cell(results)} if swept else {}
    )
    files: dict[str, str | bytes] = {f"tables/{n}.tex": t.latex(title) for n, t in shown.items()}
    # Excel reads a CSV file as UTF-8 only if it has the mark.
    files["tables/results.csv"] = "\ufeff" * (not title.isascii()) + tables.as_csv(results)

    checked = json.loads(results.attrs["diagnostics"])["fits"]
    with drawing():
        pictures = {}
        for name, (heading, caption, draw) in _figures(results, cell).items():
            figure = draw()
            status = Status(**statuses.calibration(cell)) if name == "calibration" else None
            pictures[name] = Picture(heading, caption, render(figure), status)
            figure.suptitle(plain_text(title, 60, 2), size=10)
            for kind in ("png", "pdf"):
                files[f"figures/{name}.{kind}"] = render(figure, kind, 200)
        sections = [FitSection.of(n, fits[n], [Status(**s) for s in checked[n]]) for n in checked]
    for section in sections:
        for picture in section.pictures:
            name = picture.title.lower().replace(" ", "_")
            files[f"figures/{section.name}_{name}.png"] = picture.png

    files["report.html"] = fill(
        "run.html",
        title=title,
        verdict=words.verdict(results),
        advice=words.advice(cell),
        warnings=words.notes(results),
        featured=words.settings(cell) if swept else "",
        datasets=f"{int(cell['datasets']):,}",
        engine=cell["engine"].item(),
        tables=shown,
        pictures=pictures,
        rules={rule: words.RULES.get(rule, "") for rule in words.scored_rules(cell)},
        theory=words.theory(cell),
        sections=sections,
        scenario={
            name: label(table) for name, table in json.loads(cell["scenario"].item()).items()
        },
        versions=json.loads(results.attrs["versions"]),
    )
    return files


def _figures(
    results: xr.Dataset, cell: xr.Dataset
) -> dict[str, tuple[str, str, Callable[[], Figure]]]:
    """Name -> heading, how to read it, and how to draw it."""
    at_variance = " The treated sample variance is held at its usual value." * (
        "heterogeneity" in json.loads(cell["scenario"].item())
    )
    found: dict[str, tuple[str, str, Callable[[], Figure]]] = {
        "regret": (
            "Regret and its three parts",
            "Shorter is better. Whiskers are 95% intervals; gaps "
            "are known far better, being paired.",
            partial(figures.regret, cell),
        ),
        "prior": ("The prior", "How true effects are distributed.", partial(figures.prior, cell)),
        "settling": (
            "The estimate as datasets grow",
            "The intervals should narrow around one value, without late jumps.",
            partial(figures.settling, cell),
        ),
    }
    if "curve_difference" in cell:
        caption = "Each rule rolls out to the right of its mark." + at_variance
        found["thresholds"] = "Rollout thresholds", caption, partial(figures.thresholds, cell)
        if cell["action_name"].item():
            caption = "Where a line in the lower panel leaves zero, that rule parts from Bayes."
            found["actions"] = "Actions", caption + at_variance, partial(figures.actions, cell)
    if np.isfinite(cell["pit"]).sum() >= 5:
        found["calibration"] = (
            "Simulation-based calibration",
            "If the posteriors are right, true effects fall uniformly "
            "in them and the line stays near zero.",
            partial(
                diagnostic_figures.calibration, cell["pit"].values, float(cell["calibration_level"])
            ),
        )
    if results.sizes["cell"] > 1:
        for name, heading, caption in (
            ("gap_to_bayes", "Distance from Bayes", "Zero is the best possible."),
            ("improvement_over_pto", "Gain over PTO", "Below zero, PTO does better."),
        ):
            found[f"sweep_{name}"] = (
                heading,
                caption,
                partial(sweep_figures.sweep, results, f"{name}_pct"),
            )
    return found
