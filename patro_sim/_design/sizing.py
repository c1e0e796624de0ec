"""The experiment size that earns most for each rule, as a Dataset."""

from collections.abc import Callable

import numpy as np

from patro_sim._design.gains import about_the_tail, error_of_drawn_prior, untested_gain
from patro_sim._design.planner import Planner
from patro_sim._design.request import Sizing
from patro_sim._design.search import SizeSearch
from patro_sim._results.dataset import Results
from patro_sim._scenario.schema import Cell

_ROUNDING = 1e-6  # relative


def size_experiment(
    cell: Cell, sizing: Sizing, title: str, report: Callable[[float], None]
) -> Results:
    planner = Planner(cell, sizing, report)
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
    notes += filter(None, [about_used_up_units(planner, gains.max())])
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
        "population": sizing.population,
        "perfect_information_gain": perfect,
        "untested_gain": untested,
        "value_of_perfect_information": perfect - untested,
        "warnings": "\n".join(notes),
    }
    if planner.drawn:
        errors = [outcome.error[rule] for rule, outcome in chosen.items()]
        of_prior = error_of_drawn_prior(planner.everyone)
        variables["expected_gain_mcse"] = "rule", np.hypot(errors, of_prior)
    attrs = {"title": title, "currency": cell.currency, "headline": "n expected_gain error_rate"}
    return Results(variables, {"rule": list(best), "size": np.array(sizes, dtype=float)}, attrs)


def about_used_up_units(planner: Planner, gain: float) -> str | None:
    if planner.sizing.test_length is not None:
        return None
    if gain <= planner.perfect_information_gain * (1 + _ROUNDING):
        return None
    return (
        "The test seems to gain more than knowing the effect would. That is because tested "
        "units are taken to be used up, as visitors are: the treated ones earn the whole "
        "horizon's gain, and pay none of the rollout's cost. If they remain, as stores do, add "
        "--test-length with the test's share of the horizon, such as 0.1."
    )
