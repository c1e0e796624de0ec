"""Searching for the prior that hurts a rule most, and hedging against it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from patro_sim._api.shared import (
    Overrides,
    OwnExperiment,
    OwnPayoff,
    OwnRules,
    Progress,
    caution,
    reporter,
    shows_long_waits,
)
from patro_sim._output.folders import Folder, Output
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source
from patro_sim._scenario.schema import Cell
from patro_sim._scenario.writing import to_toml
from patro_sim._stress.request import Doubts, Request, rival_sources

if TYPE_CHECKING:
    import xarray as xr

_PAGE = "report.html"


@shows_long_waits("Searching")
def stress(
    scenario: Source,
    *,
    rule: str = "patro",
    among: Literal["bell", "any"] | None = None,
    contaminate: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
    experiment: OwnExperiment = None,
    analysis: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Find the prior under which a rule's regret is furthest above the Bayes rule's, in money.

    Args:
        scenario: A file, a bundled name or a dict, of one cell.
        rule: The name of a built-in rule, or of one in the scenario or in `rules`.
        among: Search priors with the scenario prior's mean and at most its variance, tuning the
            rule to each: "bell" (the default) for scale mixtures of normals, or "any".
        contaminate: Instead, keep the rule tuned to the scenario's prior, and put this share of
            the true effects wherever between `lower` and `upper` it hurts most. It may be 1.
        lower: The least effect allowed.
        upper: The greatest effect allowed.
        seed: In place of `simulation.seed`.
        out: A folder for `report.html`, `figures` and `worst.toml`, which has the worst prior.
        overwrite: Replace files in the folder that this command did not write.
        overrides: As in `run`, like `experiment`, `analysis`, `payoff`, `rules`, `plugin` and
            `progress`.

    Returns:
        `worst_gap` and `worst_gap_pct`; `exact`, which is false for a lower bound and where
        datasets are drawn (`worst_gap_mcse` is then the Monte Carlo error); `prior`, the
        worst prior as JSON; and every rule's figures under it, as in one cell of `solve`.

    Raises:
        InputError: For bad input, or a class of priors in which regret is infinite.

    Example:
        worst = patro_sim.stress("newsvendor", contaminate=0.1, lower=-3, upper=3)
        print(worst["worst_gap"].item(), worst["worst_place"].item())
    """
    study = loading.load(
        scenario, _seeded(overrides, seed), payoff, rules, plugin, experiment, analysis
    )
    cell = study.only_cell("stress")
    cell.refuse_several("stress")
    request = Request(rule, among, contaminate, lower, upper)
    request.check(cell)
    output = Output("stress", [scenario, payoff, plugin], overwrite)
    folder = _ready(cell, output, out, "worst.toml")

    from threadpoolctl import threadpool_limits

    from patro_sim._stress.worst import find_worst

    with threadpool_limits(1):  # threads only slow small products, and could change their rounding
        result = find_worst(study, request, reporter(progress))
    if folder:
        from patro_sim._report.stress.page import plots, stress_page

        _save(folder, "worst.toml", plots, stress_page, result)
    caution(result["warnings"].item().splitlines())
    return result


@shows_long_waits("Hedging")
def hedge(
    scenario: Source,
    *,
    contaminate: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    rival: Sequence[PathLike | Mapping[str, Any]] | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
    experiment: OwnExperiment = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Find the belief whose Bayes rule has the least worst gap, when the prior may be wrong.

    A rule's gap in a world is its regret less that of the world's own Bayes rule, in money.

    Args:
        scenario: A file, a bundled name or a dict, of one cell.
        contaminate: The share of effects, up to 1, that may lie anywhere between `lower` and
            `upper`, whatever the prior says.
        lower: The least stray effect.
        upper: The greatest stray effect.
        rival: Instead, other priors that may be the true one: TOML files with a `[prior]` table,
            or such tables. The scenario's own prior is always one more.
        seed: In place of `simulation.seed`.
        out: A folder for `report.html`, `figures` and `hedged.toml`, which has the `[belief]`.
        overwrite: Replace files in the folder that this command did not write.
        overrides: As in `run`, like `experiment`, `payoff`, `rules`, `plugin` and `progress`.

    Returns:
        `belief`, as JSON; `gap_to_bayes`, the worst gap of its Bayes rule; `lower_bound`, which
        no rule's worst gap is below; `unhedged_gap_to_bayes`, that of the Bayes rule of the
        scenario's prior; and `premium`, the hedged rule's gap if that prior is right. By rule,
        tuned to the belief: `parameters` and the worst gap, `rule_gap`. Where datasets are
        drawn, each figure has a Monte Carlo error, whose name ends in `_mcse`.

    Raises:
        InputError: For bad input, a rival without a prior, or a world with infinite regret.

    Example:
        hedged = patro_sim.hedge("newsvendor", contaminate=0.1, lower=-3, upper=3)
        print(hedged["unhedged_gap_to_bayes"].item(), hedged["gap_to_bayes"].item())
    """
    study = loading.load(scenario, _seeded(overrides, seed), payoff, rules, plugin, experiment)
    cell = study.only_cell("hedge")
    cell.refuse_several("hedge")
    cell.refuse_analysis("hedge", "Its belief is safest for a firm that has the right model.")
    cell.require("prior")
    doubts = Doubts.of(cell, Request("bayes", None, contaminate, lower, upper), rival)
    output = Output("hedge", [scenario, payoff, plugin, *rival_sources(rival)], overwrite)
    folder = _ready(cell, output, out, "hedged.toml")

    from threadpoolctl import threadpool_limits

    from patro_sim._stress.hedging import find_hedge

    with threadpool_limits(1):
        result = find_hedge(study, doubts, reporter(progress))
    if folder:
        from patro_sim._report.hedge.page import hedge_page, plots

        _save(folder, "hedged.toml", plots, hedge_page, result)
    caution(result["warnings"].item().splitlines())
    return result


def _seeded(overrides: Overrides, seed: int | None) -> dict[str, Any]:
    return {**(overrides or {}), **({} if seed is None else {"simulation.seed": seed})}


def _ready(cell: Cell, output: Output, out: PathLike | None, name: str) -> Folder | None:
    """The folder to write to, once all that would stop the work later has been refused."""
    cell.require("experiment.n", "experiment.sigma", "prior")
    if out is None:
        return None
    folder = output.folder(out, name, _PAGE)
    to_toml(cell.describe())  # a rule may have a key that no file can hold
    return folder


def _save(
    folder: Folder,
    name: str,
    plots: Callable[[xr.Dataset], Any],
    page: Callable[[xr.Dataset, Any], str],
    result: xr.Dataset,
) -> None:
    from patro_sim._report.pages import render_plots

    # The scenario goes first, so that it is kept even if the page cannot be drawn.
    folder.write({name: to_toml(json.loads(result.attrs["scenario"]))})
    pictures, files = render_plots(plots(result), result.attrs["title"])
    files[_PAGE] = page(result, pictures)
    folder.check(*files)
    folder.remove("figures/*")
    folder.write(files)
    result.attrs["written"] = f"{folder.path / _PAGE} and {folder.path / name}"
