"""A hedge from end to end: the search, and its figures found again on other datasets."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import check_regret, effect_range
from patro_sim._evaluation.monte_carlo.sampling import Seeds
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.lineup import Lineup, line_up
from patro_sim._evaluation.tuning.search import Population
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior, build_prior
from patro_sim._priors.spec import PriorSpec
from patro_sim._results.dataset import Results
from patro_sim._rules.calling import Choices
from patro_sim._scenario.editing import plain
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._stress import scenarios
from patro_sim._stress.minimax import Belief, Minimax
from patro_sim._stress.request import OWN_PRIOR, Doubts, Request
from patro_sim._stress.shortcuts import for_search
from patro_sim._stress.weighted.covering import (
    FINE,
    USUAL,
    covering,
    is_drawn,
    mixture,
    point_masses,
)
from patro_sim._stress.weighted.datasets import (
    WeightedDatasets,
    bayes_decision,
    least_regret,
    regret_terms,
    with_prior,
)
from patro_sim._stress.weighted.tiles import REACH
from patro_sim._stress.worlds import Contaminated, Rivals, Worlds

type Report = Callable[[float], None]

MET = 0.01  # bounds this close, as a share of the gap, have met
_STEP = 0.35  # standard errors between places, which a spline joins to within 1e-3 of the gap
_FEWEST_PLACES = 25
_AT_THE_CORNER = np.array([-0.6, -0.25, -0.08, 0, 0.08, 0.25, 0.6])  # steps from break-even
_WIDEST_RANGE = 400  # standard errors
_RIVAL_PEAK = 0.95  # a peak this high in the search may be the highest on the other datasets
_MOST_PEAKS = 4
_NO_GAP = 1e-6  # of the largest Bayes regret
_FAR_TAIL = 1e-5  # of a world's effects
_MOST_FROM_TAIL = 0.05  # of a gap; with more from the far tail, it has not converged
_UNHEDGED = "the unhedged Bayes rule"


@dataclass(frozen=True)
class Figure:
    value: float
    error: float = 0.0  # by Monte Carlo


def find_hedge(scenario: Scenario, doubts: Doubts, report: Report) -> Results:
    """The least favourable belief, its two bounds, and each rule's worst gap under it."""
    cell = scenarios.simplified(scenario.cells[0], keep_belief=False)
    study = Study.of(cell)
    check_regret(study)
    search_rng, confirm_rng = np.random.default_rng(cell.simulation.seed).spawn(2)
    if doubts.strays:
        worlds, cover = _contaminated(study, doubts.strays, search_rng)
    else:
        worlds, cover = _rivals(cell, study, doubts.rivals, search_rng)
    least = worlds.least_regrets(lambda done: report(0.05 + 0.15 * done))
    floor = _NO_GAP * least.max() + study.problem.least_regret
    search = Minimax(worlds, least, study.world.se if doubts.strays else None, floor)

    unhedged = worlds.regrets(bayes_decision(worlds.datasets.under(study.world.prior))) - least
    found = search.run(unhedged, search_rng, lambda done: report(0.2 + 0.4 * done))
    helps = found.upper < search.summits(unhedged, 1)[1].max() - floor
    belief = _table(cell, doubts, found) if helps else scenarios.mixed([(1.0, cell.prior)])
    hedged = Study.of(replace(cell, prior=belief))
    _, lineup = line_up(hedged, Seeds(cell.simulation.seed, 0))
    report(0.7)

    datasets = covering(worlds.datasets.study, cover, FINE, confirm_rng)
    judge = _Judge(search, replace(worlds, datasets=datasets), found)  # type: ignore[type-var]
    figures, variables = judge.everything(study, hedged.world.prior, lineup, report)
    title = f"Hedged: {scenario.title}"[:500]
    document = plain({"title": title, **replace(cell, belief=belief).describe()})
    warnings = [*study.cautions(), *lineup.cautions()]
    warnings += _cautions(figures, variables, search, is_drawn(study))
    if scenario.cells[0].belief:
        warnings.append("The scenario's [belief] is replaced: the hedge starts from its [prior].")

    variables |= {name: figure.value for name, figure in figures.items()}
    if is_drawn(study):
        variables |= {f"{name}_mcse": figure.error for name, figure in figures.items()}
    else:
        del variables["rule_gap_mcse"]
    described = lineup.describe(study.problem.payoff.action_name)
    variables |= {key: ("rule", described[key]) for key in ("description", "parameters", "recipe")}
    variables |= {
        "belief": json.dumps(document["belief"]),
        "bayes_regret": least_regret(datasets.under(study.world.prior)),
        "no_gap": floor,
        "break_even": float(study.problem.break_even()),
        "action_name": study.problem.payoff.action_name or "",
        "warnings": "\n".join(warnings),
        **_about_worlds(doubts, found if helps else None),
        **scenarios.for_drawing(study, hedged),
    }
    report(1.0)
    result = xr.Dataset(variables, {"rule": lineup.names})
    attrs = {"title": title, "scenario": json.dumps(document)}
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
    cover = mixture([(0.4, study.world.prior), (0.6, strayed)])
    datasets = covering(_quick(study, cover), cover, USUAL, rng)
    return Contaminated(datasets, places, study.world.prior, float(strays.share)), cover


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
    cover = mixture((1 / len(priors), prior) for prior in priors)
    datasets = covering(_quick(study, cover), cover, USUAL, rng)
    return Rivals(datasets, np.arange(float(len(priors))), priors), cover


def _quick(study: Study, cover: Prior) -> Study:
    return for_search(with_prior(study.sharpened(), cover))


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


class _Judge:
    """The search's datasets say in which worlds to look, and finer or fresh ones give the gaps."""

    def __init__(self, search: Minimax, worlds: Worlds, found: Belief) -> None:
        self.search = search
        self.worlds = worlds
        assert search.certificate is not None
        self.certificates = found, search.certificate

    def everything(
        self, study: Study, belief: Prior, lineup: Lineup, report: Report
    ) -> tuple[dict[str, Figure], dict[str, Any]]:
        """The headline figures, and the variables by rule and by world."""

        def decisions(datasets: WeightedDatasets) -> dict[str, Choices]:
            inference = datasets.under(belief).inference
            found = {name: inference.decide(name, entry) for name, entry in lineup.entries.items()}
            return found | {_UNHEDGED: bayes_decision(datasets.under(study.world.prior))}

        rough = decisions(self.search.worlds.datasets)
        curves = {n: self.search.worlds.regrets(d) - self.search.least for n, d in rough.items()}
        fine = decisions(self.worlds.datasets)
        report(0.8)
        gaps = self._gaps(fine, curves, lambda done: report(0.8 + 0.15 * done))
        worst = {name: max(each.values(), key=lambda f: f.value) for name, each in gaps.items()}
        if not np.isfinite(worst["bayes"].value):
            raise InputError(
                "Even the hedged rule's gap is infinite, or too heavy-tailed to compute, in some "
                "world. Set lower and upper in the priors that have heavy tails."
            )
        lower = max(map(self._lower_bound, self.certificates), key=lambda figure: figure.value)
        own = self.worlds.datasets.under(study.world.prior)
        figures = {
            "gap_to_bayes": worst["bayes"],
            "lower_bound": replace(lower, value=min(lower.value, worst["bayes"].value)),
            "unhedged_gap_to_bayes": worst[_UNHEDGED],
            "premium": self._gap(own, _least_terms(own), fine["bayes"]),
        }
        by_rule = [worst[name] for name in lineup.names]
        variables = {
            "rule_gap": ("rule", [figure.value for figure in by_rule]),
            "rule_gap_mcse": ("rule", [figure.error for figure in by_rule]),
        }
        for key, name in ("hedged_gap", "bayes"), ("unhedged_gap", _UNHEDGED):
            if self.search.scale:
                places, curve = self.search.between(curves[name])
                variables[key] = "world", np.maximum(curve, 0)
                variables["world_place"] = "world", places
            else:
                variables[key] = "world", [figure.value for figure in gaps[name].values()]
        return figures, variables

    def _gaps(
        self, decisions: dict[str, Choices], curves: dict[str, Array], report: Report
    ) -> dict[str, dict[float, Figure]]:
        """By rule, in the worlds where it may do worst. One world is held in memory at a time."""
        wanted = dict.fromkeys(decisions, self.worlds.labels)
        if self.search.scale:
            for name, curve in curves.items():
                wanted[name] = self.search.summits(curve, _RIVAL_PEAK)[0][:_MOST_PEAKS]
            wanted["bayes"] = self.search.summits(curves["bayes"], _RIVAL_PEAK)[0]
        labels = np.unique(np.concatenate(list(wanted.values()))).tolist()
        gaps: dict[str, dict[float, Figure]] = {name: {} for name in decisions}
        for done, label in enumerate(labels, 1):
            population = self.worlds.population(label)
            least = _least_terms(population)
            far = self._far_out(label)
            for name, decision in decisions.items():
                if label in wanted[name]:
                    gaps[name][label] = self._gap(population, least, decision, far)
            report(done / len(labels))
        return gaps

    def _far_out(self, label: float) -> Array:
        """The datasets that only a world's most extreme effects produce."""
        datasets = self.worlds.datasets
        prior = self.worlds.belief(np.ones(1), np.array([label]))
        low, high = effect_range(with_prior(datasets.study, prior), _FAR_TAIL)
        room = REACH * datasets.study.world.se
        centre = datasets.curves.centre
        below = (centre < low - room) & (prior.tail(-1).rate < np.inf)
        return below | ((centre > high + room) & (prior.tail(1).rate < np.inf))

    def _gap(
        self, population: Population, least: Array, decision: Choices, far: Array | None = None
    ) -> Figure:
        terms = regret_terms(population, decision) - least
        gap = float(terms.sum())
        tail = 0.0 if far is None else terms[far].sum()
        if not tail <= _MOST_FROM_TAIL * abs(gap) + self.search.floor:
            return Figure(np.inf)
        return Figure(gap * (gap > self.search.floor), self.worlds.datasets.standard_error(terms))

    def _lower_bound(self, belief: Belief) -> Figure:
        """Σ λ·gap is the mixture's Bayes regret, less the mean of the worlds' own."""
        worlds = self.worlds
        terms = _least_terms(worlds.datasets.under(worlds.belief(belief.weights, belief.labels)))
        for weight, label in zip(belief.weights, belief.labels, strict=True):
            terms -= weight * _least_terms(worlds.population(label))
        bound = float(terms.sum())
        return Figure(bound * (bound > self.search.floor), worlds.datasets.standard_error(terms))


def _least_terms(population: Population) -> Array:
    return regret_terms(population, bayes_decision(population))


def _cautions(
    figures: dict[str, Figure], variables: dict[str, Any], search: Minimax, drawn: bool
) -> list[str]:
    found = []
    upper, lower = figures["gap_to_bayes"].value, figures["lower_bound"].value
    if upper - lower > MET * upper + search.floor:
        plane = search.worlds.datasets.study.world.plane
        if drawn:
            cause = "Datasets were drawn, so each bound has a Monte Carlo error."
        elif plane and plane.discrete:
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
