"""A stress test from end to end: the search, and the solved scenario that bears it out."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import largest_effect
from patro_sim._evaluation.integration.solution import Solution, solve_study
from patro_sim._evaluation.monte_carlo.tally import reference_of
from patro_sim._evaluation.scores import score_directly
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal, Summaries
from patro_sim._jobs import records
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.growth import SIDES, Growth
from patro_sim._priors.spec import PriorSpec
from patro_sim._results.store import Tabular, assemble
from patro_sim._rules.base import SmoothRule, tuned_keys
from patro_sim._rules.registry import STANDARD, entry_for
from patro_sim._scenario.editing import plain
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._scenario.validation import validate_prior
from patro_sim._stress.among import Budget, Search
from patro_sim._stress.classes import CLASSES
from patro_sim._stress.contamination import Contamination
from patro_sim._stress.gaps import for_search
from patro_sim._stress.request import Request

type Report = Callable[[float], None]

_DEAR = Budget(starts=4, steps=20, finest=3)  # for a user's payoff, or their rule with keys to tune
_AGREEMENT = 0.03  # between the search's grid and `solve`
_BOUND = {-1: "--lower", 1: "--upper"}


@dataclass(frozen=True)
class Found:
    cell: Cell
    gap: float  # by the search's own reckoning
    exact: bool
    variables: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


def find_worst(
    scenario: Scenario, request: Request, report: Report, budget: Budget | None = None
) -> Tabular:
    """One cell of `solve`'s results, under the worst prior, with what the search learned."""
    cell = _simplified(scenario.cells[0], keep_belief=request.share is not None)
    study = Study.of(cell)
    if request.share is None:
        own, found = _among(cell, study, request, budget, lambda done: report(0.9 * done))
    else:
        own, found = _contaminated(cell, study, request, lambda done: report(0.9 * done))
    worst = solve_study(Study.of(found.cell))
    name, record = _name_in(worst, request.rule), records.solved(worst)
    title = f"Worst case for {request.rule}: {scenario.title}"[:500]
    document = plain({"title": title, **found.cell.describe()})
    result = assemble(Scenario("worst", title, document, [found.cell]), [record]).isel(cell=0)
    gap, share = (float(result[k].sel(rule=name)) for k in ("gap_to_bayes", "gap_to_bayes_pct"))

    warnings, exact = [*found.warnings, *record["_warnings"]], found.exact
    if scenario.cells[0].belief and request.share is None:
        warnings.append("[belief] is left out, since here the firm knows each prior that is tried.")
    if abs(gap - found.gap) > _AGREEMENT * gap + 1e-3 * worst.regret.min() + record["_floor"]:
        exact = False
        warnings.append(
            f"The search put this prior's gap at {found.gap:.4g}, but solved in full it is "
            f"{gap:.4g}. The search may have been misled, or the rule be hard to tune here."
        )
    own_gap, own_share = _gap(own, request.rule) if own else (np.nan, np.nan)
    if request.share is None and own_gap > 1.01 * gap + 1e-4 * worst.regret.min():
        warnings.append(
            f"The scenario's own prior has a larger gap, {own_gap:.4g}. It lies outside the class "
            "that was searched, or the search fell short of it."
        )
    variables = {
        "stressed_rule": request.rule,
        "scored_as": name,
        "worst_gap": gap,
        "worst_gap_pct": share,
        "exact": exact,
        "prior": json.dumps(document["prior"]),
        "own_gap": own_gap,
        "own_gap_pct": own_share,
        "lower": request.bounds[0],
        "upper": request.bounds[1],
        "warnings": "\n".join(warnings),
        **found.variables,
        **_priors(study, worst.study),
        **_by_dataset(worst, name),
    }
    report(1.0)
    result = result.drop_vars("cell").assign(variables)
    return Tabular(result.data_vars, result.coords, result.attrs)


def _simplified(cell: Cell, keep_belief: bool) -> Cell:
    """With no engine named, since "conjugate" would refuse a mixture."""
    simulation = cell.simulation.model_copy(update={"engine": "auto", "interpolate": None})
    return replace(
        cell, settings={}, simulation=simulation, belief=cell.belief if keep_belief else None
    )


def _name_in(solution: Solution, rule: str) -> str:
    if rule in solution.unscored:
        raise InputError(f"The regret of {rule} {solution.unscored[rule]}.")
    if rule not in solution.lineup.entries and not solution.study.normal_moments:
        raise InputError(f"--rule: {rule} needs a prior with a finite variance above zero.")
    # Under a normal prior, the paper's recipe is PATRO itself.
    return rule if rule in solution.lineup.entries else "patro"


def _gap(solution: Solution, rule: str) -> tuple[float, float]:
    """In money, and in percent."""
    record, k = records.solved(solution), solution.lineup.names.index(_name_in(solution, rule))
    return record["gap_to_bayes"][k], record["gap_to_bayes_pct"][k]


def _among(
    cell: Cell, study: Study[Normal], request: Request, budget: Budget | None, report: Report
) -> tuple[Solution | None, Found]:
    (mean, variance), (lower, upper) = _moments(study), request.bounds
    if not lower < mean < upper:
        raise InputError(
            f"--lower and --upper must lie either side of the prior's mean, {mean:.6g}, which "
            "every candidate shares."
        )
    for side, bound in zip(SIDES, request.bounds, strict=True):
        if np.isinf(bound) and (growth := study.growth.near_miss[side]) > Growth(degree=2):
            raise InputError(
                f"Regret is infinite in this class of priors: the stakes grow "
                f"{growth.describe('|τ|')}, and a limit on the variance leaves room for rare "
                f"effects of any size. Bound the effect with {_BOUND[side]}."
            )
    own: Solution | None
    try:
        _name_in(own := solve_study(study), request.rule)
    except InputError:  # it is only for comparison, and may have no regret without the bounds
        own = None
    among, rule = request.among or "bell", request.rule
    sharp = own.study if own else study.sharpened()
    priors = CLASSES[among](for_search(sharp), mean, variance, lower, upper)
    entry = STANDARD.get(rule) or entry_for(cell.rules[rule])
    quick = isinstance(entry.rule, SmoothRule) or not tuned_keys(entry.rule)
    budget = budget or (Budget() if quick and study.problem.has_closed_forms else _DEAR)
    best, ends = Search(priors, rule, entry, budget).run(cell.simulation.seed, report)
    variables = {"among": among, "mean": mean, "variance": variance, "start_gap": ("start", ends)}
    prior = PriorSpec.model_validate(priors.table(best.candidate))
    return own, Found(replace(cell, prior=prior), best.gap, False, variables)


def _moments(study: Study[Normal]) -> tuple[float, float]:
    needs = "--among searches priors with the mean of the scenario's and at most its variance"
    if not (moments := study.world.prior.moments):
        raise InputError(
            f"prior: it has no finite variance, and {needs}. Set prior.lower and prior.upper, or "
            "use --contaminate."
        )
    if not study.normal_moments:
        raise InputError(
            f"prior: it has no variance, or next to none, and {needs}. Give it a spread, or use "
            "--contaminate."
        )
    mean, variance = moments
    return (mean if abs(mean) > 1e-12 * variance**0.5 else 0.0), variance


def _contaminated(
    cell: Cell, study: Study[Normal], request: Request, report: Report
) -> tuple[Solution, Found]:
    assert request.share is not None and cell.prior is not None
    share, (lower, upper), table = float(request.share), request.bounds, cell.describe()["prior"]

    def at(place: float) -> Cell:
        weights, parts = [1.0], [table]
        if table.keys() == {"dist", "w", "components"}:
            weights, parts = table["w"], table["components"]
        mixed = {
            "dist": "Mixture",
            "w": [*((1 - share) * weight for weight in weights), share],
            "components": [*parts, {"dist": "DiracDelta", "c": place}],
        }
        return replace(cell, prior=validate_prior(mixed), belief=cell.belief or cell.prior)

    for side, bound in zip(SIDES, request.bounds, strict=True):
        if side * bound + 8 * study.world.se > min(
            largest_effect(study, side) / 2, 1e6 * study.world.se
        ):
            raise InputError(
                f"{_BOUND[side]}: an effect of {bound:g} is too extreme to compute with this "
                "payoff and sigma. Check that it is in the prior's units."
            )
    try:
        at(lower)
    except InputError as error:
        raise InputError(f"The prior has no room for the stray effects' part. {error}") from None
    own = solve_study(study)
    name = _name_in(own, request.rule)
    entry, own_gap = own.lineup.entries[name], _gap(own, name)[0]
    search = Contamination(for_search(own.study), request.rule, entry, own_gap, lower, upper)
    places, scanned = search.scan(share, lambda done: report(0.7 * done))
    place, gap = search.worst(share, places, scanned)
    shares = np.union1d(np.linspace(0, min(2.5 * share, (1 + share) / 2), 11), share)
    variables = {
        "share": share,
        "worst_place": place,
        "scan_place": ("place", places),
        "gap_by_place": ("place", scanned),
        "scan_share": ("step", shares),
        "gap_by_share": ("step", [search.gap(s, place) if s else own_gap for s in shares]),
    }
    sparse = (
        "The range is too many standard errors wide to scan in full, and your own rule may jump "
        "anywhere. Narrow --lower and --upper for an exact answer."
    )
    exact = search.is_exhaustive
    return own, Found(at(place), gap, exact, variables, [] if exact else [sparse])


def _priors(own: Study[Normal], worst: Study[Normal]) -> dict[str, Any]:
    """The worst prior as `prior`, and the scenario's as `belief`, on a grid for drawing."""
    record = records.priors(replace(worst, firm=own.world))
    dims = {"effect": "prior_point", "density": "prior_point"}
    return {
        name: (dims.get(name.partition("_")[2], name.rpartition("_")[0]), values)
        for name, values in record.items()
    }


def _by_dataset(solution: Solution, name: str) -> dict[str, Any]:
    """The decisions of the rule and of Bayes, over the data that make up nearly all the gap."""
    study, names = solution.study, solution.lineup.names
    pair = {"rule": solution.lineup.entries[name], "bayes": STANDARD[names[reference_of(names)]]}

    def on(difference: Array) -> tuple[Any, Array]:
        scores, _ = score_directly(study, pair, Summaries(difference))
        with np.errstate(all="ignore"):
            excess = np.exp(scores.log_density) * np.subtract(*scores.regret.T)
        return scores, np.maximum(np.nan_to_num(excess, posinf=0), 0)

    assert solution.table is not None
    table, se = solution.table, study.world.se
    everywhere = np.sort(
        table.coordinates.summaries(*table.tiling[~table.negligible].points()).difference
    )
    running = np.cumsum(on(everywhere)[1] * np.gradient(everywhere))
    ends = np.full(2, study.problem.break_even())
    if running[-1] > 1e-6 * solution.regret.min() + study.problem.least_regret:
        ends = np.interp([0.005, 0.995], running / running[-1], everywhere)
    room = max(0.1 * np.ptp(ends), 1.5 * se)
    inside = everywhere[(ends[0] < everywhere) & (everywhere < ends[1])]
    difference = np.union1d(np.linspace(ends[0] - room, ends[1] + room, 500), inside[::8])
    scores, excess = on(difference)
    return {
        "data_difference": ("dataset", difference),
        "data_rollout": (("dataset", "decider"), scores.margin > 0),
        "data_action": (("dataset", "decider"), scores.action),
        "gap_density": ("dataset", excess),
        "decider": ["rule", "bayes"],
    }
