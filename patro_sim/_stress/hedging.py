"""A hedge from end to end: the search, and its figures found again on other datasets."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._datasets.listing import FINE, USUAL
from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.lineup import line_up
from patro_sim._jobs.one_study import solve_study
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior, build_prior, mixture_of, point_masses
from patro_sim._priors.spec import PriorSpec
from patro_sim._regret.reweighting import Reweighting
from patro_sim._results.dataset import Results
from patro_sim._scenario.editing import plain
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._stress import scenarios
from patro_sim._stress.judging import Amount, Judge
from patro_sim._stress.minimax import Belief, Minimax
from patro_sim._stress.request import OWN_PRIOR, Doubts, Request
from patro_sim._stress.shortcuts import for_search
from patro_sim._stress.worlds import Contaminated, Rivals, Worlds
from patro_sim._study.existence import check_regret
from patro_sim._study.study import Study

type Report = Callable[[float], None]

MET = 0.01  # bounds this close, as a share of the gap, have met
_STEP = 0.35  # standard errors between places, which a spline joins to within 1e-3 of the gap
_FEWEST_PLACES = 25
_AT_THE_CORNER = np.array([-0.6, -0.25, -0.08, 0, 0.08, 0.25, 0.6])  # steps from break-even
_WIDEST_RANGE = 400  # standard errors
_CHECKED_DATASETS = 2000  # drawn under the belief, for the checks of a run
_NO_GAP = 1e-6  # of the largest Bayes regret


def find_hedge(scenario: Scenario, doubts: Doubts, report: Report) -> Results:
    """The least favourable belief, its two bounds, and each rule's worst gap under it."""
    cell = scenarios.simplified(scenario.cells[0], keep_belief=False)
    study = Study.of(cell)
    check_regret(study)
    search_rng, confirm_rng = np.random.default_rng(cell.simulation.seed).spawn(2)
    if doubts.strays:
        worlds, proposal = _contaminated(study, doubts.strays, search_rng)
    else:
        worlds, proposal = _rivals(cell, study, doubts.rivals, search_rng)
    least = worlds.least_regrets(lambda done: report(0.05 + 0.15 * done))
    floor = _NO_GAP * least.max() + study.problem.least_regret
    search = Minimax(worlds, least, study.world.se if doubts.strays else None, floor)

    unhedged = worlds.regrets(worlds.datasets.under(study.world.prior).bayes) - least
    found = search.run(unhedged, search_rng, lambda done: report(0.2 + 0.4 * done))
    datasets = Reweighting.of(worlds.datasets.study, proposal, FINE, confirm_rng)
    judge = Judge(search, replace(worlds, datasets=datasets), found)  # type: ignore[type-var]
    report(0.7)

    assert cell.prior is not None
    belief = _table(cell, doubts, found)
    helps = judge.prefers(build_prior(belief), study.world.prior)
    if not helps:
        belief = scenarios.mixed([(1.0, cell.prior)])
    hedged = Study.of(replace(cell, prior=belief))
    seeds = Seeds(cell.simulation.seed, 0)
    checked = solve_study(hedged, seeds, _CHECKED_DATASETS) if hedged.drawn else None
    lineup = checked.lineup if checked else line_up(hedged, seeds)[1]
    report(0.8)
    figures, variables = judge.everything(study, hedged.world.prior, lineup, report)
    title = f"Hedged: {scenario.title}"[:500]
    document = plain({"title": title, **replace(cell, belief=belief).describe()})
    warnings = [*study.cautions(), *lineup.cautions(), *(checked.failed_checks if checked else ())]
    warnings += _cautions(figures, variables, search, study.drawn)
    warnings += datasets.cautions()
    if scenario.cells[0].belief:
        warnings.append("The scenario's [belief] is replaced: the hedge starts from its [prior].")

    variables |= {name: figure.value for name, figure in figures.items()}
    if study.drawn:
        variables |= {f"{name}_mcse": figure.error for name, figure in figures.items()}
    else:
        del variables["rule_gap_mcse"]
    described = lineup.describe(study.problem.action_name)
    variables |= {key: ("rule", described[key]) for key in ("description", "parameters", "recipe")}
    variables |= {
        "belief": json.dumps(document["belief"]),
        "bayes_regret": datasets.under(study.world.prior).least_regret,
        "no_gap": floor,
        "break_even": float(study.problem.break_even()),
        "action_name": study.problem.action_name or "",
        "warnings": "\n".join(warnings),
        **_about_worlds(doubts, found if helps else None),
        **scenarios.for_drawing(study, hedged),
    }
    report(1.0)
    result = xr.Dataset(variables, {"rule": lineup.names})
    attrs = {
        "title": title,
        "currency": cell.currency,
        "scenario": json.dumps(document),
        "headline": "rule_gap parameters",
    }
    return Results(result.data_vars, result.coords, attrs)


def _contaminated(study: Study, strays: Request, rng: np.random.Generator) -> tuple[Worlds, Prior]:
    """The worlds, on datasets to search with; and a prior that covers them all."""
    assert strays.share is not None
    scenarios.check_strays(study, strays.bounds)
    lower, upper = strays.bounds
    width = (upper - lower) / study.world.se
    if width > _WIDEST_RANGE:
        raise InputError(
            f"--lower and --upper are {width:.0f} standard errors apart, and a hedge can search "
            f"{_WIDEST_RANGE}. Narrow them: the data reveal an effect that is many standard "
            "errors from break-even, whatever the belief."
        )
    places = _places(study, lower, upper)
    strayed = point_masses(np.linspace(lower, upper, int(width) + 3))
    proposal = mixture_of([(0.4, study.world.prior), (0.6, strayed)])
    datasets = Reweighting.of(_quick(study, proposal), proposal, USUAL, rng)
    return Contaminated(datasets, places, study.world.prior, float(strays.share)), proposal


def _places(study: Study, lower: float, upper: float) -> Array:
    """Even steps, and shorter ones at break-even, where the Bayes payoff may have a corner."""
    count = max(int((upper - lower) / (_STEP * study.world.se)) + 2, _FEWEST_PLACES)
    even, step = np.linspace(lower, upper, count, retstep=True)
    break_even = float(study.problem.break_even())
    inner = np.append(even[np.abs(even - break_even) > step], break_even + step * _AT_THE_CORNER)
    room = 0.05 * step  # a spline would magnify the rounding between two nearer places
    return np.union1d(inner[(lower + room < inner) & (inner < upper - room)], [lower, upper])


def _rivals(
    cell: Cell, study: Study, rivals: dict[str, PriorSpec], rng: np.random.Generator
) -> tuple[Worlds, Prior]:
    for name, spec in rivals.items():
        try:
            check_regret(Study.of(replace(cell, prior=spec)))
        except InputError as error:
            raise InputError(f"In the world of {name}: {error}") from None
    priors = [build_prior(spec) for spec in rivals.values()]
    proposal = mixture_of((1 / len(priors), prior) for prior in priors)
    datasets = Reweighting.of(_quick(study, proposal), proposal, USUAL, rng)
    return Rivals(datasets, np.arange(float(len(priors))), priors), proposal


def _quick(study: Study, proposal: Prior) -> Study:
    return for_search(study.sharpened().with_prior(proposal))


def _table(cell: Cell, doubts: Doubts, found: Belief) -> PriorSpec:
    weights, labels = found.weights.tolist(), found.labels.tolist()
    if doubts.strays is None:
        specs = list(doubts.rivals.values())
        return scenarios.mixed(zip(weights, (specs[int(k)] for k in labels), strict=True))
    share = doubts.strays.share
    assert share is not None and cell.prior is not None
    strays = zip((share * w for w in weights), map(scenarios.point_mass, labels), strict=True)
    return scenarios.mixed([(1 - share, cell.prior), *strays])


def _about_worlds(doubts: Doubts, found: Belief | None) -> dict[str, Any]:
    if doubts.strays:
        lower, upper = doubts.strays.bounds
        return {"share": doubts.strays.share, "lower": lower, "upper": upper}
    weights = np.array([float(name == OWN_PRIOR and not found) for name in doubts.rivals])
    if found:
        weights[found.labels.astype(int)] = found.weights
    return {"world_name": ("world", list(doubts.rivals)), "world_weight": ("world", weights)}


def _cautions(
    figures: dict[str, Amount], variables: dict[str, Any], search: Minimax, drawn: bool
) -> list[str]:
    found = []
    upper, lower = figures["gap_to_bayes"].value, figures["lower_bound"].value
    if upper - lower > MET * upper + search.floor:
        if drawn:
            cause = "Datasets were drawn, so each bound has a Monte Carlo error."
        elif search.worlds.datasets.study.discrete:
            cause = "With counts, closing them can take a rule that decides some datasets by lot."
        else:
            cause = "The search stopped short, so a better belief may exist."
        found.append(
            f"The bounds do not meet within {MET:.0%}: the least worst gap is between "
            f"{lower:.4g} and {upper:.4g}. {cause}"
        )
    if np.isinf(variables["rule_gap"][1]).any() or np.isinf(figures["unhedged_gap_to_bayes"].value):
        found.append(
            "Where a worst gap is called infinite (null in JSON), the rule's regret in some "
            "world is infinite, or too heavy-tailed to compute."
        )
    return found
