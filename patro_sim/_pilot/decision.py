"""Every rule's decision for one real experiment, with what is to be said about it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.single import Decisions, decide_dataset
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.learned import learned_keys
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.cautions import cells, conflicts, scales, signs
from patro_sim._pilot.cautions.refits import Answer, observed_likelihood, plain
from patro_sim._pilot.cautions.what_ifs import WhatIf
from patro_sim._pilot.data.reading import Data, refuse_impossible
from patro_sim._pilot.data.records import ARMS
from patro_sim._pilot.gain import gain_spread
from patro_sim._pilot.observation import (
    Observation,
    from_array,
    from_estimate,
    from_model,
    from_records,
)
from patro_sim._pilot.remarks import Remarks
from patro_sim._pilot.sites.decisions import decide_sites, negative_orders
from patro_sim._pilot.sites.reading import Sites
from patro_sim._pilot.tipping import tipping_points
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._results.dataset import Results
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.advice import Advice
from patro_sim._study.learning import quantity_name

_FARTHEST = 1e8  # standard errors from zero
_ROUNDING = 1e-13  # of the stakes
_OPEN_SIGN = 3  # Monte Carlo standard errors


@dataclass(frozen=True)
class Decision:
    cell: Cell
    observation: Observation
    found: Decisions
    bayes: Answer
    remarks: Remarks
    data: Data | None = None
    misfits: list[str] = field(default_factory=list)  # the warnings that the model does not fit

    @classmethod
    def of(
        cls, cell: Cell, observation: Observation, remarks: Remarks, tune: bool = False
    ) -> "Decision":
        study = observation.study
        if study.firm.exact and abs(observation.effect) > _FARTHEST * observation.se:
            raise InputError("The effect is over 1e8 standard errors from zero. Check the units.")
        found = decide_dataset(study, observation.data, cell.simulation.seed, tune)
        if not observation.losses_exist:
            found = replace(found, expected_loss=(np.nan, np.nan))
        bayes = Answer.of(study.problem, found.inference.believed)
        if abs(bayes.gain) < _ROUNDING * abs(study.problem.stake):  # a tie
            tied = np.abs(found.gain) < _ROUNDING * abs(study.problem.stake)
            rollout = found.rollout & (np.array(found.lineup.names) != "bayes")
            found = replace(found, gain=np.where(tied, 0.0, found.gain), rollout=rollout)
            bayes = replace(bayes, gain=0.0)
        remarks.notes += observation.notes
        remarks.warn(*study.cautions(), *found.cautions, conflicts.surprise(observation))
        if isinstance(cell.payoff, Newsvendor) and bayes.action < 0:
            remarks.warn(
                "The best order is negative: normal demand is a poor model this close to zero."
            )
        decision = cls(cell, observation, found, bayes, remarks)
        decision._note_sampling_error()
        return decision

    @cached_property
    def likelihood(self) -> Likelihood | None:
        return observed_likelihood(self.observation)

    @cached_property
    def learned(self) -> dict[str, tuple[float, float]]:
        """The posterior mean and sd of each learned key."""
        nodes, usual = self.found.inference.believed.nodes, self.observation.study.problem.payoff
        found = {key: learned_in(nodes, usual, key) for key in learned_keys(self.cell.payoff)}
        return {key: (float(mean[0]), float(sd[0])) for key, (mean, sd) in found.items()}

    def _note_sampling_error(self) -> None:
        posterior = self.found.inference.believed
        if not np.isfinite(draws := float(posterior.effective_draws[0])):
            return
        nodes = posterior.nodes
        net = self.observation.study.problem.net(
            np.array(self.bayes.action), nodes.effect, nodes.quantities
        )
        error = float(np.sqrt(nodes.expect((net - self.bayes.gain) ** 2)[0] / draws))
        too_close = abs(self.bayes.gain) < _OPEN_SIGN * error
        amount = f"{plain(error, 2)} {self.cell.currency}".strip()
        self.remarks.add(
            f"The posterior is sampled, with about {draws:,.0f} effective draws, so the expected "
            f"gain has a Monte Carlo standard error of about {amount}."
            + " That leaves its sign, and so the decision, open."
            * too_close,
            too_close,
        )


def learned_in(nodes: Nodes, usual: Payoff, key: str) -> tuple[Array, Array]:
    """The mean and sd of a learned key, under each posterior."""
    values = nodes.quantities.get(quantity_name(usual, key), np.array(vars(usual)[key]))
    mean = nodes.expect(values)
    return mean, np.sqrt(nodes.expect((values - nodes.spread(mean)) ** 2))


def enter_learned(
    learned: dict[str, tuple[float, float]], variables: dict[str, Any], coordinates: dict[str, Any]
) -> None:
    if learned:
        means, sds = np.array([*learned.values()]).T
        variables |= {"learned_mean": ("key", means), "learned_sd": ("key", sds)}
        coordinates["key"] = list(learned)


def on_estimate(
    cell: Cell, effect: float, se: float, df: float, lower_is_better: bool, remarks: Remarks
) -> Decision:
    def observe(cell: Cell, data: object = None) -> Observation:
        return from_estimate(cell, effect, se, df, lower_is_better)

    seen = observe(cell)
    decision = Decision.of(cell, seen, Remarks())
    scale = signs.about_scale(cell, None)
    remarks.warn(WhatIf(cell, None, observe, seen, decision.bayes).tell(scale))
    remarks.warn(scales_apart(cell, seen), None if df < np.inf else conflicts.given_se(cell, se))
    return _with_remarks(decision, remarks, scale)


def _with_remarks(decision: Decision, remarks: Remarks, scale: Advice | None) -> Decision:
    """With its own remarks last, less the scenario's briefer warning about that same scale."""
    own = decision.remarks
    remarks.warn(*(text for text in own.warnings if not (scale and text.startswith(scale.sign))))
    remarks.notes += own.notes
    return replace(decision, remarks=remarks)


def on_model(cell: Cell, model: Model, observed: Array, remarks: Remarks, tune: bool) -> Decision:
    return Decision.of(cell, from_model(cell, model, observed), remarks, tune)


def on_array(cell: Cell, observed: Any, units: int, remarks: Remarks, tune: bool) -> Decision:
    return Decision.of(cell, from_array(cell, observed, units), remarks, tune)


def on_data(cell: Cell, data: Data, remarks: Remarks, tune: bool) -> Decision:
    def observe(cell: Cell, data: Data) -> Observation:
        return from_records(cell, data.records, data.layout.lower_is_better)

    traits = cell.traits
    of_cells = signs.about_cells(data)
    of_rows = signs.about_rows(cell, data)
    scale = signs.about_scale(cell, data)
    try:
        refuse_impossible(data, traits)
        seen = observe(cell, data)
        decision = Decision.of(cell, seen, Remarks(), tune)
    except InputError as error:  # a likely mistake is then the likely cause
        likely = [advice.text(data.layout) for advice in (of_rows, scale, of_cells) if advice]
        if not likely:
            raise
        raise InputError(" ".join([*likely, str(error)])) from error

    pilot = WhatIf(cell, data, observe, seen, decision.bayes)
    of_balance = [] if of_rows else signs.about_balance(data)
    remarks.warn(*map(pilot.tell, [of_rows, scale, *of_balance]))
    remarks.add(pilot.tell(of_cells), serious=not traits.robust or not cells.wild_rows(data))
    remarks.add(pilot.tell(cells.hidden_rows(data)), serious=False)
    misfits = []
    if not (of_cells or of_rows):  # what follows would only echo those faults
        misfits = conflicts.misfits(seen, traits.link, decision.bayes)
        remarks.warn(None if scale else scales_apart(cell, seen), *misfits)
    remarks.warn(conflicts.few_events(seen))
    remarks.add(about_one_row(cell, data), serious=False)
    decision = _with_remarks(decision, remarks, scale)
    if not of_rows:
        conflicts.arm_ratio(cell.experiment, data.assigned, remarks)
    if traits.has_shortcut:
        remarks.warn(pilot.tell(cells.lower_is_better(data)))
    return replace(decision, data=data, misfits=misfits)


def about_one_row(cell: Cell, data: Data) -> str | None:
    """An effect in the outcome's units is not what a unit with several rows gains."""
    records, layout = data.records, data.layout
    if records.unit is None or layout.n or not cell.traits.has_shortcut or cell.traits.in_percent:
        return None
    if (rows := records.sizes.sum() / records.unit.count) == 1:
        return None
    return (
        f"The effect is on one row, of which a unit has {plain(rows, 3)} on average. "
        "For the effect on a unit's total, add --sum."
    )


def scales_apart(cell: Cell, seen: Observation) -> str | None:
    if cell.traits.link or not cell.traits.has_shortcut:  # the effect has a scale of its own
        return None
    prior = seen.study.firm.prior
    return scales.scales_apart(prior, seen.effect, seen.se, cell.traits.in_percent, seen.records)


def as_dataset(
    decision: Decision, title: str, sites: Sites | None, further_test: dict[str, Any]
) -> Results:
    found, payoff = decision.found, decision.cell.payoff
    problem = decision.observation.study.problem
    by_rule = {
        "rollout": found.rollout,
        "action": found.action if problem.action_name else np.full(len(found.action), np.nan),
        "expected_gain": found.gain,
        **found.lineup.describe(problem.action_name),
    }
    variables: dict[str, Any] = {name: ("rule", values) for name, values in by_rule.items()}
    coordinates = {"rule": found.lineup.names}
    if sites:
        by_site = decide_sites(sites, problem, found.inference.believed.nodes)
        if isinstance(payoff, Newsvendor):
            decision.remarks.warn(negative_orders(sites, by_site))
        variables |= {f"site_{name}": ("site", values) for name, values in by_site.items()}
        coordinates["site"] = sites.names
    enter_learned(decision.learned, variables, coordinates)
    variables |= {f"further_test_{name}": value for name, value in further_test.items()}
    variables |= about_the_arms(decision.data) | _scalars(decision) | decision.remarks.as_text()
    attrs = {
        "title": title,
        "currency": decision.cell.currency,
        "headline": "rollout action expected_gain",
    }
    return Results(variables, coordinates, attrs)


def _scalars(decision: Decision) -> dict[str, Any]:
    seen, found, bayes = decision.observation, decision.found, decision.bayes
    firm, problem = seen.study.firm, seen.study.problem
    traits = decision.cell.traits
    posterior = found.inference.believed
    given = posterior.nodes.plug_in
    break_even = found.inference.belief[1].break_even
    tipping = tipping_points(seen, decision.likelihood, posterior.nodes, bayes.gain)
    spread = gain_spread(seen, posterior, bayes.action)
    return {
        "effect": seen.effect,
        "se": seen.se,
        "df": seen.df if seen.df < np.inf else np.nan,
        "se_cr1": seen.own.se_cr1 if seen.own else np.nan,
        "method": seen.method,
        "scale": "percent_lift" if traits.in_percent else "difference",
        "sigma": seen.sigma
        if firm.exact and traits.normal_estimate
        else traits.known_sigma or np.nan,
        "rollout_units": problem.units,
        "rollout_cost": np.ravel(problem.cost(given))[0],
        "break_even": break_even[0],
        "status_quo_action": problem.action_today(given)[0] if problem.action_name else np.nan,
        "posterior_mean": bayes.mean,
        "posterior_sd": posterior.nodes.sd[0],
        "posterior_lower": bayes.lower,
        "posterior_upper": bayes.upper,
        "prob_positive": 1 - posterior.cdf(np.zeros(1))[0],
        "prob_pays": 1 - posterior.cdf(break_even)[0],
        "expected_loss_rollout": found.expected_loss[0],
        "expected_loss_hold": found.expected_loss[1],
        **{f"tipping_{name}": value for name, value in tipping.items()},
        **{f"gain_{name}": value for name, value in spread.items()},
        "has_prior": firm.prior is not None,
        "has_likelihood": decision.likelihood is not None,
        "action_name": problem.action_name or "",
    }


def about_the_arms(data: Data | None) -> dict[str, float]:
    found = {"rows_left_out": data.left_out if data else np.nan}
    for k, name in enumerate(ARMS):
        found[f"n_{name}"] = data.records.arms[k].units if data else np.nan
        found[f"missing_{name}"] = data.missing[k] if data else np.nan
        found[f"mean_{name}"] = data.records.arms[k].mean if data else np.nan
    return found
