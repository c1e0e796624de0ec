"""Searching for the prior that hurts a rule most."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Literal

from patro_sim._api.shared import Overrides, OwnPayoff, OwnRules, Progress, caution, reporter
from patro_sim._files import writable_folder, write
from patro_sim._scenario import loading
from patro_sim._scenario.loading import PathLike, Source
from patro_sim._scenario.writing import to_toml
from patro_sim._stress.request import Request

if TYPE_CHECKING:
    import xarray as xr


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
    overrides: Overrides = None,
    payoff: OwnPayoff = None,
    rules: OwnRules = None,
    plugin: PathLike | None = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Find the prior under which a rule's regret is furthest above the Bayes rule's, in money.

    Args:
        scenario: One cell, with a normal outcome and a known sigma.
        rule: The name of a built-in rule, or of one in the scenario or in `rules`.
        among: Search priors with the scenario prior's mean and at most its variance, tuning the
            rule to each: "bell" (the default) for scale mixtures of normals, or "any".
        contaminate: Instead, keep the rule tuned to the scenario's prior, and put this share of
            the true effects wherever between `lower` and `upper` it hurts most.
        lower: The least effect allowed.
        upper: The greatest effect allowed.
        seed: In place of `simulation.seed`.
        out: A folder for `report.html` and `worst.toml`, the scenario with the worst prior.
        overrides: As in `run`, like `payoff`, `rules`, `plugin` and `progress`.

    Returns:
        `worst_gap` and `worst_gap_pct`; `exact`, which is false for a lower bound; `prior`, the
        worst prior as JSON; and every rule's figures under it, as in one cell of `solve`.

    Raises:
        InputError: For bad input, another kind of experiment, or a class of priors in which
            regret is infinite.

    Example:
        worst = patro_sim.stress("newsvendor", contaminate=0.1, lower=-3, upper=3)
        print(worst["worst_gap"].item(), worst["worst_place"].item())
    """
    changes = {**(overrides or {}), **({} if seed is None else {"simulation.seed": seed})}
    study = loading.load(scenario, changes, payoff, rules, plugin)
    cell, request = study.only_cell("stress"), Request(rule, among, contaminate, lower, upper)
    request.check(cell)
    cell.require("experiment.n", "experiment.sigma", "prior")
    if folder := None if out is None else writable_folder(out):
        to_toml(cell.describe())  # a rule's key that no file can hold is better known now

    from threadpoolctl import threadpool_limits

    from patro_sim._stress.worst import find_worst

    with threadpool_limits(1):  # threads only slow small products, and could change their rounding
        result = find_worst(study, request, reporter(progress))
    if folder:
        write(folder / "worst.toml", to_toml(json.loads(result.attrs["scenario"])))

        from patro_sim._report.stress.page import stress_page

        write(folder / "report.html", stress_page(result))
        result.attrs["written"] = f"{folder / 'report.html'} and {folder / 'worst.toml'}"
    caution(result["warnings"].item().splitlines())
    return result
