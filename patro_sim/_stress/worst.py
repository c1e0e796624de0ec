"""A stress test from end to end: the search, and the solved scenario that bears it out."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import InputError
from patro_sim._evaluation.solution import Solution
from patro_sim._jobs import records
from patro_sim._jobs.one_study import solve_study
from patro_sim._payoffs.growth import SIDES, Growth
from patro_sim._priors.spec import PriorSpec
from patro_sim._results.dataset import Results, assemble
from patro_sim._rules.base import SmoothRule, tuned_keys
from patro_sim._rules.registry import STANDARD, entry_for
from patro_sim._scenario.editing import plain
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._stress import scenarios
from patro_sim._stress.among import Budget, Search
from patro_sim._stress.classes import CLASSES
from patro_sim._stress.contamination import Contamination
from patro_sim._stress.parting import by_estimate
from patro_sim._stress.request import Request
from patro_sim._stress.shortcuts import for_search
from patro_sim._study.study import Study

type Report = Callable[[float], None]

_HALVED = Budget(steps=20)  # where each step costs much more
_SHARES = 11  # on the curve of the gap by share
_NOISE = 5.0  # Monte Carlo errors of the confirmed gap; the search's own are about as large
_GRID_ERROR = 1e-3  # of the Bayes regret, in the search's reckoning of a gap
_SHORTFALL = 0.01  # of the gap, which a search may give up for a simpler prior
_AGREEMENT = 0.03  # between the search's grid and `solve`


@dataclass(frozen=True)
class Found:
    """What a search hands over to be solved."""

    cell: Cell
    gap: float  # by the search's own reckoning
    exact: bool
    variables: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


def find_worst(
    scenario: Scenario, request: Request, report: Report, budget: Budget | None = None
) -> Results:
    """One cell of `solve`'s results, under the worst prior, with what the search learned."""
    cell = scenarios.simplified(scenario.cells[0], keep_belief=request.share is not None)
    study = Study.of(cell)
    entry = STANDARD.get(request.rule) or entry_for(cell.rules[request.rule])
    if (entry.acts_on_estimate or entry.prior == "normal") and not study.firm.has_estimate:
        raise InputError(f"--rule: {request.rule} needs the experiment to define `estimate`.")
    if request.share is None:
        own, found = _among(cell, study, request, budget, lambda done: report(0.9 * done))
    else:
        own, found = _contaminated(cell, study, request, lambda done: report(0.9 * done))
    worst = _solved(found.cell, final=True)
    record = records.solved(worst)
    title = f"Worst case for {request.rule}: {scenario.title}"[:500]
    document = plain({"title": title, **found.cell.describe()})
    result = assemble(Scenario(title, document, [found.cell]), [record]).isel(cell=0)
    name = _name_in(worst, request.rule)
    gaps = _gaps("worst", worst, request.rule) | _gaps("own", own, request.rule)
    gap = gaps["worst_gap"]

    # A world of one point mass leaves Bayes no regret, which is no fault of the scenario.
    expected = records.about_settled(record) if request.share == 1 else []
    warnings = [*found.warnings, *(text for text in record["_warnings"] if text not in expected)]
    if scenario.cells[0].belief and request.share is None:
        warnings.append("[belief] is left out, since here the firm knows each prior that is tried.")
    noise = _NOISE * gaps.get("worst_gap_mcse", 0.0) + float(record["_floor"])
    regret = worst.regret.min()
    borne_out = abs(gap - found.gap) <= _AGREEMENT * gap + _GRID_ERROR * regret + noise
    if request.share is None and study.discrete:
        borne_out |= gap > found.gap  # the search gave near ties to the rule, and `solve` need not
    if not borne_out:
        warnings.append(
            f"The search put this prior's gap at {found.gap:.4g}, but solved in full it is "
            f"{gap:.4g}. The search may have been misled, or the rule be hard to tune here."
        )
    beaten = gaps["own_gap"] > (1 + _SHORTFALL) * gap + _GRID_ERROR / 10 * regret + noise
    if request.share is None and beaten:
        warnings.append(
            f"The scenario's own prior has a larger gap, {gaps['own_gap']:.4g}. It lies outside "
            "the class that was searched, or the search fell short of it."
        )
    variables = {
        "stressed_rule": request.rule,
        "scored_as": name,
        "exact": bool(found.exact and borne_out and not worst.drawn),
        "prior": json.dumps(document["prior"]),
        **gaps,
        "lower": request.bounds[0],
        "upper": request.bounds[1],
        "warnings": "\n".join(warnings),
        **found.variables,
        **scenarios.for_drawing(worst.study, study),
        **by_estimate(worst, name, found.cell.simulation.seed),
    }
    report(1.0)
    result = result.drop_vars("cell").assign(variables)
    return Results(result.data_vars, result.coords, result.attrs)


def _solved(cell: Cell, final: bool = False) -> Solution:
    """Any datasets that it draws are none of the search's, so the search cannot feed on noise."""
    return solve_study(Study.of(cell), Seeds(cell.simulation.seed, 0), final=final)


def _name_in(solution: Solution, rule: str) -> str:
    if rule in solution.unscored:
        raise InputError(f"The regret of {rule} {solution.unscored[rule]}.")
    if rule not in solution.lineup.entries and not solution.study.normal_moments:
        raise InputError(f"--rule: {rule} needs a prior with a finite variance above zero.")
    # Under a normal prior, the paper's recipe is PATRO itself.
    return rule if rule in solution.lineup.entries else "patro"


def _gaps(prefix: str, solution: Solution | None, rule: str) -> dict[str, float]:
    """In money and in percent, with their Monte Carlo errors if datasets were drawn."""
    if solution is None:
        return {f"{prefix}_gap": np.nan, f"{prefix}_gap_pct": np.nan}
    record = records.solved(solution)
    k = solution.lineup.names.index(_name_in(solution, rule))
    ends = ("", "_pct", "_mcse", "_pct_mcse") if solution.drawn else ("", "_pct")
    return {f"{prefix}_gap{end}": float(record[f"gap_to_bayes{end}"][k]) for end in ends}


def _among(
    cell: Cell, study: Study, request: Request, budget: Budget | None, report: Report
) -> tuple[Solution | None, Found]:
    mean, variance = _moments(study)
    lower, upper = request.bounds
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
                f"effects of any size. Bound the effect with {scenarios.BOUND[side]}."
            )
    own: Solution | None
    try:
        _name_in(own := _solved(cell), request.rule)
    except InputError:  # it is only for comparison, and may have no regret without the bounds
        own = None
    among = request.among or "bell"
    rule = request.rule
    sharp = own.study if own else study.sharpened()
    priors = CLASSES[among](for_search(sharp), mean, variance, lower, upper)
    entry = STANDARD.get(rule) or entry_for(cell.rules[rule])
    quick = isinstance(entry.rule, SmoothRule) or not tuned_keys(entry.rule)
    quick &= study.problem.has_closed_forms and (among == "any" or study.on_a_line)
    budget = budget or (Budget() if quick else _HALVED)
    best, ends = Search(priors, rule, entry, budget, priors.rough, cell.simulation.seed).run(report)
    variables = {"among": among, "mean": mean, "variance": variance, "start_gap": ("start", ends)}
    prior = PriorSpec.model_validate(priors.table(best.candidate))
    return own, Found(replace(cell, prior=prior), best.gap, False, variables)


def _moments(study: Study) -> tuple[float, float]:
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
    cell: Cell, study: Study, request: Request, report: Report
) -> tuple[Solution, Found]:
    assert request.share is not None and cell.prior is not None
    share = float(request.share)
    prior = cell.prior
    lower, upper = request.bounds

    def at(place: float) -> Cell:
        world = scenarios.mixed([(1 - share, prior), (share, scenarios.point_mass(place))])
        return replace(cell, prior=world, belief=cell.belief or prior)

    scenarios.check_strays(study, request.bounds)
    at(lower)  # a prior with no room for another part is better refused now
    own = _solved(cell)
    name = _name_in(own, request.rule)
    own_gap = _gaps("own", own, name)["own_gap"]
    entry = own.lineup.entries[name]
    search = Contamination(
        for_search(own.study), request.rule, entry, own_gap, lower, upper, cell.simulation.seed
    )
    places, scanned = search.scan(share, lambda done: report(0.7 * done))
    place, gap = search.worst(share, places, scanned)
    shares = np.union1d(np.linspace(0, min(2.5 * share, (1 + share) / 2), _SHARES), share)
    variables = {
        "share": share,
        "worst_place": place,
        "scan_place": ("place", places),
        "gap_by_place": ("place", scanned),
        "scan_share": ("step", shares),
        "gap_by_share": ("step", [search.gap(s, place) if s else own_gap for s in shares]),
    }
    doubts = []
    if not search.is_exhaustive:
        doubts.append(
            "The range is too many standard errors wide to scan in full, and your own rule may "
            "jump anywhere. Narrow --lower and --upper for an exact answer."
        )
    if not search.is_resolved(share, places, scanned):
        doubts.append(
            "The scan's gaps change on a finer grid of datasets, so another place may be worse."
        )
    return own, Found(at(place), gap, not doubts, variables, doubts)
