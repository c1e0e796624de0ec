"""Every rule's decision for one real experiment."""

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.single import decide_dataset
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.observation import Observation
from patro_sim._results.store import Tabular


def decide_on(observation: Observation, title: str) -> Tabular:
    study, notes = observation.study, [*observation.notes, *observation.study.cautions()]
    if abs(observation.data.difference[0]) > 1e8 * observation.se:
        raise InputError("The effect is over 1e8 standard errors from zero. Check the units.")
    found = decide_dataset(study, observation.data)
    notes += found.cautions
    lineup, actions, gains = found.lineup, found.action, found.gain
    problem, (regret, forgone) = found.inference.belief[1], found.expected_loss
    notes += observation.surprise()
    payoff = study.problem.payoff
    if isinstance(payoff, Newsvendor) and actions[0] < 0:
        notes.append(
            "The best order is negative: normal demand is a poor model this close to zero."
        )

    arms, believed = observation.arms, found.inference.believed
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
        "break_even": problem.break_even[0],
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
    by_rule = {"rollout": found.rollout, "action": acts * actions, "expected_gain": gains}
    by_rule |= {
        name: q
        for name, q in lineup.describe(payoff.action_name).items()
        if not name.startswith("delta_")
    }
    variables = {name: ("rule", values) for name, values in by_rule.items()}
    attrs = {"title": title, "headline": "rollout action expected_gain"}
    return Tabular({**variables, **scalars}, {"rule": lineup.names}, attrs)
