"""Which figures the results of `run` or `solve` have, and how to read each."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._checks.calibration import LEAST_VALUES
from patro_sim._errors import InputError, brief
from patro_sim._report.common import rules, shifts, sizes, statuses, words
from patro_sim._report.pages import Plot
from patro_sim._report.run import engine_figures, figures, size_figures, sweep_figures
from patro_sim._results.dataset import is_drawn, label
from patro_sim._results.featured import featured_cell

type _Plot = tuple[str, str, Callable[[], Figure]]

_OF_CALIBRATION = (
    "If the posteriors are right, true effects fall uniformly in them and the line stays near "
    "zero. The plot shows ArviZ's pointwise test. The verdict is by a test of their mean, spread "
    "and shape, which raises far fewer false alarms."
)
_OF_A_WRONG_MODEL = (
    "Where true effects fall in the firm's posteriors. The line would stay near zero if its model "
    "were right. A line above zero on the left and below it on the right shows intervals that are "
    "too narrow."
)
_WHISKERS = " Whiskers are 95% intervals; paired gaps are known far better."
_ACROSS_A_SWEEP = {
    "gap_to_bayes": ("Distance from Bayes", "Zero is the best possible."),
    "improvement_over_pto": ("Gain over PTO", "Below zero, PTO does better."),
}


def shown_cell(results: xr.Dataset, chosen: int | None = None) -> int:
    """The cell to show in detail: the user's choice, or else the one that has the NUTS fits."""
    if chosen is None:
        fitted, _ = statuses.of_examples(results)
        labels = results["cell"].values.tolist()  # a user may have selected some cells
        return labels.index(fitted) if fitted in labels else featured_cell(results)
    count = results.sizes["cell"]
    if not isinstance(chosen, int | np.integer) or not 0 <= chosen < count:
        offered = "only cell 0" if count == 1 else f"cells 0 to {count - 1}"
        raise InputError(f"--cell: these results have {offered}, not {brief(chosen)}.")
    cell = results.isel(cell=chosen)
    if error := cell["error"].item():
        raise InputError(f"--cell: cell {chosen} ({words.settings(cell)}) failed: {error}")
    return int(chosen)


def of_results(results: xr.Dataset, shown: int) -> dict[str, Plot]:
    """By file name. A figure named after a check is shown with it."""
    found = _of_cell(results.isel(cell=shown))
    if results.sizes["cell"] > 1:
        found |= _of_sweep(results) | _of_sizes(results, shown)
    return {name: Plot(*each) for name, each in found.items()}


def _of_sweep(results: xr.Dataset) -> dict[str, _Plot]:
    found: dict[str, _Plot] = {}
    for name, texts in _ACROSS_A_SWEEP.items():
        found[f"sweep_{name}"] = *texts, partial(sweep_figures.sweep, results, f"{name}_pct")
        if len(sweep_figures.varying(results)) > 1:
            draw = partial(sweep_figures.lines, results, f"{name}_pct")
            found[f"sweep_{name}_lines"] = *texts, draw
    return found


def _of_sizes(results: xr.Dataset, shown: int) -> dict[str, _Plot]:
    """Along the sizes whose other settings are those of the cell that is shown."""
    series = next((each for each in sizes.over_sizes(results) if shown in each.cells), None)
    if series is None:
        return {}
    settings = ", ".join(f"{key} = {label(value)}" for key, value in series.settings.items())
    caption = "The paper has slopes of −1, as the grey line does."
    caption += f" These are for {settings}." * bool(settings)
    found: dict[str, _Plot] = {}
    if shifts.known(results.isel(cell=series.cells)):
        draw = partial(size_figures.shifts, results, series)
        found["shifts_by_size"] = "PATRO's shifts against n", caption, draw
    draw = partial(size_figures.savings, results, series)
    return found | {"saving_by_size": ("The regret saved against n", caption, draw)}


def _calibration(cell: xr.Dataset, by_effect: bool = False) -> Figure:
    from patro_sim._report.common import arviz_figures  # slow to import

    if by_effect:
        return arviz_figures.calibration_by_effect(cell["effect_pit"].values)
    return arviz_figures.calibration(cell["pit"].values)


def _has(cell: xr.Dataset, name: str, least: int = 1) -> bool:
    return name in cell and np.isfinite(cell[name].values).sum() >= least


def _of_cell(cell: xr.Dataset) -> dict[str, _Plot]:
    found: dict[str, _Plot] = {
        "regret": (
            "Regret and its parts",
            "Shorter is better." + _WHISKERS * is_drawn(cell),
            partial(figures.regret, cell),
        ),
    }
    if _has(cell, "trace_datasets"):
        found["settling"] = (
            "The estimate as datasets grow",
            "The intervals should narrow around one value, without late jumps.",
            partial(figures.settling, cell),
        )
    if _has(cell, "prior_effect"):
        caption = "How true effects are distributed."
        if any("variance" in keys for keys in rules.several(cell).values()):
            caption = "How the mean of an experiment's effects is distributed."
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
            _OF_A_WRONG_MODEL if rules.wrong_model(cell) else _OF_CALIBRATION,
            partial(_calibration, cell),
        )
    if _has(cell, "effect_pit", LEAST_VALUES):
        found["calibration_by_effect"] = (
            "Calibration of each effect",
            "The test covers every effect. Of more than eight, these look least uniform.",
            partial(_calibration, cell, by_effect=True),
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
    return found
