"""Decide now, or test more? The expected net benefit of sampling (Raiffa and Schlaifer, 1961).

It is `design` for the Bayes rule alone, with this experiment's posterior as the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim._datasets.listing import FINE, USUAL, lay_out
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._design.gains import untested_gain
from patro_sim._design.planner import Outcome, Planner
from patro_sim._design.request import Sizing
from patro_sim._design.search import SizeSearch
from patro_sim._design.sizing import about_used_up_units
from patro_sim._payoffs.base import shared_keys
from patro_sim._payoffs.learned import Learned, learned_keys, with_keys
from patro_sim._pilot.decision import Decision
from patro_sim._pilot.next_prior import ever_closer
from patro_sim._priors.prior import build_prior
from patro_sim._priors.spec import PriorSpec
from patro_sim._regret.population import OVERFLOW
from patro_sim._regret.scores import score_directly, total_regret
from patro_sim._rules.registry import STANDARD
from patro_sim._scenario.schema import Cell
from patro_sim._study.study import Study

_CLOSE, _WORTH_A_WARNING = 1e-3, 0.02  # relative errors, in what knowing the effect is worth
_ROUNDING = 1e-6  # of the gain of one who knows the effect
_CLEARLY = 2.0  # standard errors


@dataclass(frozen=True)
class _BayesPlanner(Planner):
    """No rule is tuned, so one sum over the datasets scores a size."""

    sign: float = 1.0  # −1 where fewer events are better

    def _study(self, n: float, rollout_units: float) -> Study:
        study = super()._study(n, rollout_units)
        if self.cell.traits.link:
            return study.of_model(replace(study.world, sign=self.sign))
        return study

    def _solve(self, n: float, afresh: bool) -> Outcome:
        study = self._study(n, self.rolled_out(n)).sharpened()
        rng = Seeds(self.cell.simulation.seed, int(afresh)).rng(Stream.SCORING)
        datasets = lay_out(study, FINE if study.on_a_line else USUAL, rng)
        scores, _ = score_directly(study, {"bayes": STANDARD["bayes"]}, datasets.data, rng)
        measure, margin = datasets.weights(scores.log_density), scores.margin[:, 0]
        acts = measure.weights(margin)
        holds = measure.weights(np.ones(len(margin))) - acts
        cost = np.fmin(scores.type_1 + scores.operational, OVERFLOW)
        terms = total_regret(acts, holds, cost[:, 0], scores.oracle_gain[:, 0])
        regret, error = {"bayes": float(terms.sum())}, {"bayes": datasets.standard_error(terms)}
        return Outcome(self._oracle(study, n), regret, error, {}, [])


def further_test(
    decision: Decision, sizing: Sizing, report: Callable[[float], None]
) -> dict[str, Any]:
    """The best size and what it adds to deciding now. Both are 0 if that is best."""
    cell = _with_noise(decision, _with_keys_settled(decision))
    cell = replace(cell, prior=_next_prior(decision), belief=None, rules={})
    cell = replace(cell, simulation=cell.simulation.model_copy(update={"engine": "auto"}))
    planner = _BayesPlanner(cell, sizing, report, sign=decision.observation.sign)
    search = SizeSearch(planner)
    best = search.best_sizes()["bayes"]
    outcome = planner.outcome(best, afresh=True)
    added, error = outcome.gain("bayes") - untested_gain(planner.everyone), outcome.error["bayes"]
    remarks = decision.remarks
    remarks.warn(*(f"For a further test: {text}" for text in search.cautions(best)))
    if abs(added) < _CLEARLY * error:
        remarks.warn(
            f"Whether to test more is too close to call: {best:,} more units would add "
            f"{added:.3g}, with a Monte Carlo standard error of {error:.2g}."
        )
    pays = added > _ROUNDING * planner.perfect_information_gain
    if pays:
        remarks.warn(about_used_up_units(planner, outcome.gain("bayes")))
    control, treated = planner.assigned(best) if pays else (0, 0)
    found = {"n": control + treated, "n_control": control, "n_treated": treated}
    found = {name: round(count) for name, count in found.items()}
    return found | {"added_gain": added if pays else 0.0, "added_gain_mcse": error * pays}


def _with_keys_settled(decision: Decision) -> Cell:
    """Drawn afresh from their prior, learned keys would forget what this experiment showed."""
    cell, means = decision.cell, decision.learned
    if not means:
        return cell
    keys = learned_keys(cell.payoff)
    decision.remarks.notes.append(
        f"The further test takes {' and '.join(f'payoff.{key}' for key in keys)} at the posterior "
        "mean, so it counts only what more would be learned of the effect."
    )
    settled = {key: Learned(means[key][0], None, each.status_quo) for key, each in keys.items()}
    return replace(cell, payoff=with_keys(cell.payoff, settled))


def _with_noise(decision: Decision, cell: Cell) -> Cell:
    """The scenario's, or else what gives the data's standard error with as many units."""
    seen, payoff = decision.observation, cell.payoff
    if not cell.traits.normal_estimate or cell.traits.known_sigma:
        return cell
    sigma = seen.sigma
    if seen.records and not cell.traits.heterogeneous:
        sigma = seen.se / np.sqrt(sum(1 / arm.units for arm in seen.records.arms))
    decision.remarks.notes.append(f"A further unit's noise is taken from the data, as {sigma:.4g}.")
    if "sigma" in shared_keys(type(payoff)):  # the payoff keeps the noise that it was decided with
        payoff = with_keys(payoff, {"sigma": seen.study.problem.sigma})
    return replace(cell, experiment=with_keys(cell.experiment, {"sigma": sigma}), payoff=payoff)


def _next_prior(decision: Decision) -> PriorSpec:
    """The first mixture that has the posterior's chances of gain and loss, to three digits."""
    posterior, study = decision.found.inference.believed, decision.observation.study
    break_even = float(decision.found.inference.belief[1].break_even[0])
    nodes = posterior.nodes
    side = 1 if nodes.mean[0] < break_even else -1

    def overshoot(effect: Any) -> Any:
        """Past break-even, on the side where deciding now is wrong."""
        return np.maximum(side * (effect - break_even), 0)

    wanted = float(nodes.expect(overshoot(nodes.effect))[0])
    scale = wanted + _CLOSE * float(nodes.sd[0]) or 1.0
    noise = float(posterior.effective_draws[0]) ** -0.5
    misses = {}
    for spec in ever_closer(posterior, study.firm.prior):
        miss = abs(build_prior(spec).expect(overshoot, cuts=[break_even]) - wanted) / scale
        if miss < _CLOSE + noise:
            return spec
        misses[miss] = spec
    if min(misses) > _WORTH_A_WARNING + noise:
        decision.remarks.warn(
            "The posterior is hard to carry over as the next test's prior, so what that test adds "
            f"may be off by {min(misses):.0%}."
        )
    return misses[min(misses)]
