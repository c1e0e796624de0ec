"""Every rule's decision for one real experiment."""

from dataclasses import replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import check_posterior_expectations, check_regret
from patro_sim._evaluation.lineup import Lineup
from patro_sim._evaluation.study import Study
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.observation import Observation
from patro_sim._results.store import Tabular
from patro_sim._rules.bayes import Bayes

_RESOLUTION = 64  # one dataset can afford far more nodes than a table can


def decide_on(observation: Observation, title: str) -> Tabular:
    study, notes = observation.study, [*observation.notes, *observation.study.cautions()]
    check_posterior_expectations(study)
    if abs(observation.data.difference[0]) > 1e8 * observation.se:
        raise InputError("The effect is over 1e8 standard errors from zero. Check the units.")
    losses_exist = True
    try:
        check_regret(study.as_believed())
        lineup = Lineup.of(study.sharpened())
    except InputError as error:
        notes.append(f"PATRO's quantiles cannot be tuned, so its rules are left out. {error}")
        lineup = Lineup.of(study, tuned=False)
        if study.firm.variance and not study.firm.variance.bounded:
            study, losses_exist = _for_payoff_only(study), False

    parts = _RESOLUTION // (4 if study.firm.variance else 1)
    evidence, posterior = replace(study, resolution=parts).fit(observation.data)
    outlook, rows = evidence.believed, []
    with np.errstate(all="ignore"):
        for name, rule in lineup.rules.items():
            decision = rule.decide(evidence)
            gain = (evidence.true if name == "bayes_true" else outlook).gain(decision.action)
            margin = gain if isinstance(rule, Bayes) else decision.margin
            rows.append((margin[0], decision.action[0], gain[0]))
        forgone = outlook.oracle_gain[0] if losses_exist else np.nan
        regret = np.add(*outlook.costs(np.array([rows[0][1]])))[0] if losses_exist else np.nan
    margins, actions, gains = np.array(rows).T
    if not np.isfinite(rows).all():
        raise InputError(
            f"The payoff overflows at an effect of {observation.data.difference[0]:.4g}. If it "
            "works on the log scale, so must the outcome: see --transform."
        )
    notes += observation.surprise() + lineup.cautions()
    if posterior.error[0] > 1e-6:
        notes.append(
            f"The posterior is hard to integrate: its error is about {posterior.error[0]:.0e}."
        )
    payoff = study.problem.payoff
    if isinstance(payoff, Newsvendor) and actions[0] < 0:
        notes.append(
            "The best order is negative: normal demand is a poor model this close to zero."
        )

    arms, believed = observation.arms, outlook.posterior
    acts = 1.0 if payoff.action_name else np.nan
    scalars = {
        "n_control": len(arms.control) if arms else np.nan,
        "n_treated": len(arms.treated) if arms else np.nan,
        "missing_control": arms.missing[0] if arms else np.nan,
        "missing_treated": arms.missing[1] if arms else np.nan,
        "effect": observation.data.difference[0],
        "se": observation.se,
        "sigma": study.firm.sigma,
        "rollout_units": study.problem.units,
        "break_even": outlook.break_even[0],
        "status_quo_action": acts * study.problem.status_quo_action[0],
        "posterior_mean": believed.nodes.mean[0],
        "posterior_sd": believed.nodes.sd[0],
        "posterior_lower": believed.quantile(0.025)[0],
        "posterior_upper": believed.quantile(0.975)[0],
        "prob_positive": 1 - believed.cdf(np.zeros(1))[0],
        "expected_loss_rollout": regret,
        "expected_loss_hold": forgone,
        "action_name": payoff.action_name or "",
        "warnings": "\n".join(notes),
    }
    by_rule = {"rollout": margins > 0, "action": acts * actions, "expected_gain": gains}
    by_rule |= {name: q for name, q in lineup.quantiles().items() if name.startswith("q_")}
    variables = {name: ("rule", values) for name, values in by_rule.items()}
    attrs = {"title": title, "headline": "rollout action expected_gain"}
    return Tabular({**variables, **scalars}, {"rule": list(lineup.rules)}, attrs)


def _for_payoff_only(study: Study) -> Study:
    """Aim the nodes at the payoff of a fixed action, whose mean exists, not at the oracle's."""
    fixed = study.growth.fixed_action
    return replace(study, growth=replace(study.growth, stakes=fixed, near_miss=fixed))
