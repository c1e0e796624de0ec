"""The choice among variants, in each segment, as a Dataset."""

import json
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.decision import about_the_arms, enter_learned
from patro_sim._pilot.gain import gain_spread
from patro_sim._pilot.several.decision import SeveralDecision
from patro_sim._pilot.several.split import keys_of
from patro_sim._pilot.sites.decisions import decide_sites, negative_orders
from patro_sim._pilot.sites.reading import Sites
from patro_sim._posteriors.merged import Row
from patro_sim._regret.variants import Oracle
from patro_sim._results.dataset import Results

_DRAWN_QUANTILES = 200  # of each posterior, for the forest plot
_WHOLE = "effect", "se", "df", "break_even", "status_quo_action", "prob_positive", "prob_pays"
_POSTERIOR = tuple(f"posterior_{name}" for name in ("mean", "sd", "lower", "upper"))
_TIPPING = "effect", "treated_total", "prior_shift", "null_share", "rollout_cost"


def several_as_dataset(decision: SeveralDecision, title: str, sites: Sites | None) -> Results:
    found, split = decision.found, decision.split
    problem, effects = decision.observation.study.problem, found.inference.effects
    has_segments, has_variants = bool(decision.data.layout.segment), effects.variants > 1
    oracle = _oracle(decision)
    by_effect, best = _by_effect(decision, oracle), decision.chosen[0]
    acts = 1.0 if problem.action_name else np.nan
    rollout, action, gain = (
        np.take_along_axis(values, decision.chosen, axis=1)
        for values in (decision.rollout, acts * found.action, found.gain)
    )
    gain = gain * effects.shares
    names = np.array(split.variants, dtype=object)[decision.chosen % effects.variants]
    names = np.where(rollout, names, "")

    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {"rule": found.lineup.names}
    by_rule = {"rollout": rollout[:, 0], "action": action[:, 0], "expected_gain": gain[:, 0]}
    if has_segments:
        coordinates["segment"] = split.segments
        variables |= {f"segment_{k}": ("segment", x[best]) for k, x in by_effect.items()}
        variables["segment_n"] = "segment", split.units.sum(axis=1)
        variables["segment_share"] = "segment", np.array(effects.shares)
        each = {"rollout": rollout, "action": action, "expected_gain": gain}
        variables |= {f"rule_{name}": (("rule", "segment"), x) for name, x in each.items()}
        total = (rollout * gain).sum(axis=1)
        by_rule = {"rollout": rollout.any(axis=1), "action": np.nan * total, "expected_gain": total}
    if has_variants:
        coordinates["variant"] = list(split.variants)
        dims = ("segment",) * has_segments
        shape = (effects.segments,) * has_segments
        variables |= {
            f"variant_{name}": ((*dims, "variant"), values.reshape(*shape, -1))
            for name, values in by_effect.items()
        }
        variables["rule_variant"] = ("rule", *dims), names.reshape(-1, *shape)
    by_rule |= found.lineup.describe(problem.action_name)
    variables |= {name: ("rule", values) for name, values in by_rule.items()}
    if sites:
        coordinates["site"] = sites.names
        variables |= {f"site_{k}": ("site", x) for k, x in _at_sites(decision, sites).items()}
    enter_learned(decision.learned, variables, coordinates)
    variables |= about_the_arms(decision.data) | _shared(decision, oracle)
    variables |= _of_all(decision, by_effect) if has_segments else _of_best(decision, by_effect)
    levels = (np.arange(_DRAWN_QUANTILES) + 0.5) / _DRAWN_QUANTILES
    quantiles = np.transpose([found.inference.believed.quantile(level) for level in levels])
    link = decision.cell.traits.link
    attrs = {
        "title": title,
        "currency": decision.cell.currency,
        "headline": "rollout action expected_gain",
        "quantiles": json.dumps(quantiles.tolist()),
        "effect_unit": link.effect if link else "% lift" * decision.cell.traits.in_percent,
    }
    return Results(variables | decision.remarks.as_text(), coordinates, attrs)


def _oracle(decision: SeveralDecision) -> Oracle | None:
    inference = decision.found.inference
    joint = inference.believed.joint
    return None if joint is None else Oracle(inference.belief[1], inference.effects, joint)


def _by_effect(decision: SeveralDecision, oracle: Oracle | None) -> dict[str, Array]:
    """With the Bayes rule's action, and its gain were this effect rolled out in its segment."""
    found, inference = decision.found, decision.found.inference
    posterior, classical, (_, view) = inference.believed, inference.classical, inference.belief
    problem, nodes = view.problem, posterior.nodes
    acts = np.full(nodes.size, 1.0 if problem.action_name else np.nan)
    df = classical.degrees_of_freedom + np.zeros(nodes.size)
    summaries = nodes.mean, nodes.sd, posterior.quantile(0.025), posterior.quantile(0.975)
    return {
        "n": decision.split.units[:, 1:].ravel(),
        "mean": np.array([arm.mean for arms in decision.split.arms for arm in arms[1:]]),
        "effect": classical.value,
        "se": classical.se,
        "df": np.where(df < np.inf, df, np.nan),
        **dict(zip(_POSTERIOR, summaries, strict=True)),
        "prob_positive": 1 - posterior.cdf(np.zeros(nodes.size)),
        "prob_pays": 1 - posterior.cdf(view.break_even),
        **({"prob_best": oracle.prob_best} if oracle else {}),
        "break_even": view.break_even,
        "rollout": np.isin(np.arange(nodes.size), decision.chosen[0]) & decision.rollout[0],
        "status_quo_action": acts * problem.action_today(nodes.plug_in),
        "action": acts * found.action[0],
        "expected_gain": found.gain[0] * inference.effects.by_row(np.ones(1)),
    }


def _shared(decision: SeveralDecision, oracle: Oracle | None) -> dict[str, Any]:
    """What a decision on one effect has too. Those figures that need just one are NaN."""
    seen, traits = decision.observation, decision.cell.traits
    problem, inference = seen.study.problem, decision.found.inference
    best = decision.chosen[0]
    of_rollout, of_holding = (values[best] for values in decision.found.expected_loss)
    if oracle:  # who may choose another variant
        more = oracle.gain - of_holding
        of_rollout, of_holding = of_rollout + more, of_holding + more
    shares = inference.effects.shares
    cost = problem.cost(inference.believed.nodes.plug_in) + np.zeros(inference.believed.size)
    absent = *_WHOLE, *_POSTERIOR, "se_cr1", "gain_prob_loss", "gain_lower", "gain_upper"
    return dict.fromkeys([*absent, *(f"tipping_{name}" for name in _TIPPING)], np.nan) | {
        "method": seen.method,
        "scale": "percent_lift" if traits.in_percent else "difference",
        "sigma": seen.sigma if traits.normal_estimate else traits.known_sigma or np.nan,
        "rollout_units": problem.units,
        "rollout_cost": cost[best] @ shares,
        "expected_loss_rollout": of_rollout @ shares,
        "expected_loss_hold": of_holding @ shares,
        "has_prior": True,
        "has_likelihood": False,
        "action_name": problem.action_name or "",
    }


def _of_best(decision: SeveralDecision, by_effect: dict[str, Array]) -> dict[str, Any]:
    """Among variants alone, the figures of the Bayes rule's best."""
    best, seen = int(decision.chosen[0, 0]), decision.observation
    own = {name: values[best] for name, values in by_effect.items()}
    posterior = Row(decision.found.inference.believed, best)
    spread = gain_spread(seen, posterior, decision.found.action[0, best])
    cost = np.mean(seen.study.problem.cost(posterior.nodes.plug_in)) + own["expected_gain"]
    return {
        **{name: own[name] for name in (*_WHOLE, *_POSTERIOR)},
        **{f"gain_{name}": value for name, value in spread.items()},
        "n_treated": own["n"],
        "mean_treated": own["mean"],
        "tipping_rollout_cost": cost if cost >= 0 else np.nan,
    }


def _of_all(decision: SeveralDecision, by_effect: dict[str, Array]) -> dict[str, Any]:
    """Over the segments, by their shares, of each one's best variant."""
    shares = np.array(decision.found.inference.effects.shares)
    own = {name: values[decision.chosen[0]] for name, values in by_effect.items()}
    averaged = "effect", "posterior_mean", "break_even", "status_quo_action"
    return {name: own[name] @ shares for name in averaged} | {
        "se": np.linalg.norm(own["se"] * shares)
    }


def _at_sites(decision: SeveralDecision, sites: Sites) -> dict[str, Array]:
    """Each site takes its segment's posterior, of the variant that is best for that segment."""
    split, inference = decision.split, decision.found.inference
    segment = np.zeros(len(sites.names), dtype=int)
    if sites.segments:
        groups, keys, names = keys_of(sites.segments)
        for key, name, row in zip(keys, names, groups.firsts, strict=True):
            if key not in split.keys:
                raise InputError(
                    f"Row {sites.rows[row]} of the sites file ({brief(sites.names[row])}): the "
                    f"test has no segment {brief(name)}. {choices(name, split.segments, 'It has')}"
                )
        segment = np.array([split.keys.index(key) for key in keys])[groups.codes]
    found: dict[str, Array] = {}
    for k in np.unique(segment):
        own = segment == k
        kept = {x: list(compress(getattr(sites, x), own)) for x in ("names", "rows", "payoffs")}
        nodes = inference.believed.nodes.take(decision.chosen[0, [k]])
        for name, values in decide_sites(replace(sites, **kept), inference.problem, nodes).items():
            found.setdefault(name, np.zeros(len(own), values.dtype))[own] = values
    if isinstance(decision.cell.payoff, Newsvendor):
        decision.remarks.warn(negative_orders(sites, found))
    if len(split.variants) > 1:
        variant = decision.chosen[0, segment] % len(split.variants)
        found["variant"] = np.array(split.variants, dtype=object)[variant]
    return found
