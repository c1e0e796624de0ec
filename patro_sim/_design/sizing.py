"""The experiment size that earns most for each rule, as a Dataset."""

from collections.abc import Callable

import numpy as np

from patro_sim import _limits as limits
from patro_sim._design.gains import about_the_tail, untested_gain
from patro_sim._design.planner import Planner
from patro_sim._design.search import SizeSearch
from patro_sim._errors import InputError, brief
from patro_sim._results.dataset import Results
from patro_sim._scenario.schema import Cell

_ROUNDING = 1e-6  # relative


def size_experiment(
    cell: Cell,
    population: int,
    unit_cost: float,
    test_length: float | None,
    title: str,
    report: Callable[[float], None],
) -> Results:
    gamma, least_treated = cell.experiment.gamma, cell.traits.least_treated
    if cell.analysis is not None:
        least_treated = max(least_treated, cell.analysis._traits().least_treated)
    least = int(np.ceil(max(1 + gamma, least_treated * (1 + gamma) / gamma) - 1e-9))
    whole = isinstance(population, int | float | np.integer) and float(population).is_integer()
    if not whole or not least + 2 <= population <= limits.UNITS:
        raise InputError(
            f"population: must be a whole number from {least + 2:,} to {limits.UNITS:,}, "
            f"not {brief(population)}."
        )
    if not (isinstance(unit_cost, int | float | np.number) and 0 <= unit_cost < 1e30):
        raise InputError(f"unit_cost: must be a finite number, at least 0, not {brief(unit_cost)}.")
    is_share = isinstance(test_length, int | float | np.number) and 0 <= test_length <= 1
    if test_length is not None and not is_share:
        raise InputError(
            "test_length: must be a share of the payoff's horizon, from 0 to 1, not "
            f"{brief(test_length)}. Four weeks of a year are 0.077."
        )
    planner = Planner(cell, int(population), unit_cost, least, report, test_length)
    perfect = planner.perfect_information_gain
    untested = untested_gain(planner.everyone)
    search = SizeSearch(planner)
    best = search.best_sizes()
    sizes = search.sizes
    notes = search.cautions(best["bayes"])
    # On the datasets that chose a size, its gain would look too good.
    chosen = {rule: planner.outcome(n, afresh=True) for rule, n in best.items()}
    gains = np.array([outcome.gain(rule) for rule, outcome in chosen.items()])

    # Other sizes may be absurd, so only the warnings on the sizes chosen are kept.
    notes += dict.fromkeys(note for outcome in chosen.values() for note in outcome.cautions)
    notes += about_the_tail(planner.everyone, perfect)
    if test_length is None and gains.max() > perfect * (1 + _ROUNDING):
        notes.append(
            "The test seems to gain more than knowing the effect would. That is because tested "
            "units are taken to be used up, as visitors are: the treated ones earn the whole "
            "horizon's gain, and pay none of the rollout's cost. If they remain, as stores do, add "
            "--test-length with the test's share of the horizon, such as 0.1."
        )
    if gains.max() < untested:
        worth = f"{untested:.6g} {cell.currency}".strip()
        notes.append(f"No test pays for itself: deciding on the prior alone is worth {worth}.")
    control, treated = np.array([planner.assigned(n) for n in best.values()]).T
    curves = [[planner.outcome(n).gain(rule) for rule in best] for n in sizes]
    variables = {
        "n": ("rule", control + treated),
        "n_control": ("rule", control),
        "n_treated": ("rule", treated),
        "expected_gain": ("rule", gains),
        "error_rate": ("rule", [outcome.error_rate[rule] for rule, outcome in chosen.items()]),
        "gain_curve": (("size", "rule"), np.array(curves)),
        "population": int(population),
        "perfect_information_gain": perfect,
        "untested_gain": untested,
        "value_of_perfect_information": perfect - untested,
        "warnings": "\n".join(notes),
    }
    if planner.drawn:
        errors = [outcome.error[rule] for rule, outcome in chosen.items()]
        variables["expected_gain_mcse"] = "rule", errors
    attrs = {"title": title, "currency": cell.currency, "headline": "n expected_gain error_rate"}
    return Results(variables, {"rule": list(best), "size": np.array(sizes, dtype=float)}, attrs)
