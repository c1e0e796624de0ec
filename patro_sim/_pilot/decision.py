"""Every rule's decision for one real experiment, with what is to be said about it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.single import Decisions, decide_dataset
from patro_sim._experiments.normal import Normal
from patro_sim._experiments.user import UserModel
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.cautions import conflicts, mistakes, what_ifs
from patro_sim._pilot.cautions.refits import Answer, plain
from patro_sim._pilot.data.reading import Data, refuse_impossible
from patro_sim._pilot.data.records import ARMS, Records
from patro_sim._pilot.observation import Observation, from_estimate, from_model, from_records
from patro_sim._pilot.remarks import Remarks
from patro_sim._pilot.sites.decisions import decide_sites, negative_orders
from patro_sim._pilot.sites.reading import Sites
from patro_sim._pilot.tipping import tipping_points
from patro_sim._results.store import Tabular
from patro_sim._scenario.schema import Cell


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
    def of(cls, cell: Cell, observation: Observation, remarks: Remarks) -> "Decision":
        study = observation.study
        if isinstance(study.firm, Normal) and abs(observation.effect) > 1e8 * observation.se:
            raise InputError("The effect is over 1e8 standard errors from zero. Check the units.")
        found = decide_dataset(study, observation.data, cell.simulation.seed)
        bayes = Answer.of(study.problem, found.inference.believed)
        if abs(bayes.gain) < 1e-13 * abs(study.problem.stake):  # a tie, but for rounding
            tied = np.abs(found.gain) < 1e-13 * abs(study.problem.stake)
            rollout = found.rollout & (np.array(found.lineup.names) != "bayes")
            found = replace(found, gain=np.where(tied, 0.0, found.gain), rollout=rollout)
            bayes = replace(bayes, gain=0.0)
        remarks.notes += observation.notes
        remarks.warn(*study.cautions(), *found.cautions, conflicts.surprise(observation))
        if isinstance(cell.payoff, Newsvendor) and bayes.action < 0:
            remarks.warn(
                "The best order is negative: normal demand is a poor model this close to zero."
            )
        return cls(cell, observation, found, bayes, remarks)


def on_estimate(
    cell: Cell, effect: float, se: float, lower_is_better: bool, remarks: Remarks
) -> Decision:
    observation = from_estimate(cell, effect, se, lower_is_better)
    remarks.warn(
        _scales_apart(cell, observation),
        None if cell.heterogeneity else conflicts.given_se(cell.experiment, se),
    )
    return Decision.of(cell, observation, remarks)


def on_model(cell: Cell, model: UserModel, remarks: Remarks) -> Decision:
    decision = Decision.of(cell, from_model(cell, model), remarks)
    posterior, problem = decision.found.inference.believed, decision.observation.study.problem
    nodes, draws = posterior.nodes, float(posterior.effective_draws[0])
    net = problem.net(np.array(decision.bayes.action), nodes.effect)
    error = float(np.sqrt(nodes.expect((net - decision.bayes.gain) ** 2)[0] / draws))
    too_close = abs(decision.bayes.gain) < 3 * error
    remarks.add(
        f"The posterior is sampled, with about {draws:,.0f} effective draws, so the expected gain "
        f"has a Monte Carlo standard error of about {plain(error, 2)}."
        + " That leaves its sign, and so the decision, open."
        * too_close,
        too_close,
    )
    return decision


def on_data(cell: Cell, data: Data, lower_is_better: bool, remarks: Remarks) -> Decision:
    def observe(records: Records) -> Observation:
        return from_records(cell, records, lower_is_better)

    spec = cell.experiment
    refuse_impossible(data, spec.outcome)
    wild, tame = what_ifs.wild_rows(data)
    hints = [mistakes.like_summaries(data)]
    hints += [] if spec.on_link_scale else [mistakes.raw_outcomes(cell, data)]
    own = Remarks()
    try:
        seen = observe(data.records)
        decision = Decision.of(cell, seen, own)
    except InputError as error:  # a likely mistake is then the likely cause
        if not any([wild, *hints]):
            raise
        raise InputError(" ".join(filter(None, [*hints, wild, str(error)]))) from error

    usual, misfits = decision.bayes, []
    remarks.warn(*hints, what_ifs.repeated_units(data, observe, seen, usual))
    if wild:
        text = what_ifs.without_wild_rows(data, wild, tame, observe, seen, usual)
        remarks.add(text, spec.outcome != "student_t")  # which gives outliers little weight
    elif not any(hints):  # what follows would only echo those faults
        tests = conflicts.sigma_misfit, conflicts.nuisance_misfit, conflicts.overdispersion
        misfits = [found for test in tests if (found := test(seen, usual))]
        remarks.warn(_scales_apart(cell, seen), *misfits)
    remarks.warn(conflicts.few_units(seen, usual), conflicts.few_events(seen), *own.warnings)
    conflicts.arm_ratio(spec, data.assigned, remarks)
    remarks.notes += own.notes
    if not lower_is_better:
        remarks.warn(mistakes.reads_as_a_cost(data))
    return replace(decision, remarks=remarks, data=data, misfits=misfits)


def _scales_apart(cell: Cell, seen: Observation) -> str | None:
    if cell.experiment.on_link_scale:
        return None
    in_percent = cell.experiment.scale == "percent_lift"
    return mistakes.scales_apart(
        seen.study.firm.prior, seen.effect, seen.se, in_percent, seen.records
    )


def as_dataset(decision: Decision, title: str, sites: Sites | None) -> Tabular:
    observation, found, bayes = decision.observation, decision.found, decision.bayes
    study, posterior, payoff = observation.study, found.inference.believed, decision.cell.payoff
    acts = 1.0 if payoff.action_name else np.nan
    tipping = tipping_points(observation, posterior.nodes, bayes.gain)
    break_even = found.inference.belief[1].break_even
    known = isinstance(study.firm, Normal) and decision.cell.experiment.is_the_papers
    scalars = {
        **_about_the_arms(decision.data),
        "effect": observation.effect,
        "se": observation.se,
        "method": observation.method,
        "scale": decision.cell.experiment.scale or "difference",
        "sigma": study.firm.sigma if known else decision.cell.experiment.known_sigma or np.nan,
        "rollout_units": study.problem.units,
        "rollout_cost": payoff.rollout_cost,
        "break_even": break_even[0],
        "status_quo_action": acts * study.problem.status_quo_action[0],
        "posterior_mean": bayes.mean,
        "posterior_sd": posterior.nodes.sd[0],
        "posterior_lower": bayes.lower,
        "posterior_upper": bayes.upper,
        "prob_positive": 1 - posterior.cdf(np.zeros(1))[0],
        "prob_pays": 1 - posterior.cdf(break_even)[0],
        "expected_loss_rollout": found.expected_loss[0],
        "expected_loss_hold": found.expected_loss[1],
        **{f"tipping_{name}": value for name, value in tipping.items()},
        "has_prior": study.firm.prior is not None,
        "action_name": payoff.action_name or "",
    }
    by_rule = {"rollout": found.rollout, "action": acts * found.action, "expected_gain": found.gain}
    by_rule |= found.lineup.describe(payoff.action_name)
    variables: dict[str, Any] = {
        name: ("rule", values) for name, values in by_rule.items() if not name.startswith("delta_")
    }
    coordinates = {"rule": found.lineup.names}
    if sites:
        by_site = decide_sites(sites, study.problem, posterior.nodes)
        if isinstance(payoff, Newsvendor):
            decision.remarks.warn(negative_orders(sites, by_site))
        variables |= {f"site_{name}": ("site", values) for name, values in by_site.items()}
        coordinates["site"] = sites.names
    attrs = {"title": title, "headline": "rollout action expected_gain"}
    return Tabular(variables | scalars | decision.remarks.as_text(), coordinates, attrs)


def _about_the_arms(data: Data | None) -> dict[str, float]:
    found = {"rows_left_out": data.left_out if data else np.nan}
    for k, name in enumerate(ARMS):
        found[f"n_{name}"] = data.records.arms[k].units if data else np.nan
        found[f"missing_{name}"] = data.missing[k] if data else np.nan
        found[f"mean_{name}"] = data.records.arms[k].mean if data else np.nan
    return found
