"""What went into a decision, in sentences for a reader who has not seen the scenario file."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from patro_sim._payoffs.learned import learned_keys
from patro_sim._pilot.data.layout import Layout
from patro_sim._pilot.decision import Decision
from patro_sim._pilot.several.decision import SeveralDecision
from patro_sim._priors.prior import Prior
from patro_sim._report.common.digits import fixed, number, percent, places_for
from patro_sim._report.common.words import capitalised, joined
from patro_sim._study.refusals import uses_sigma

_MOST_LISTED = 6  # components of a mixture, or values of a list
_TAIL = 0.05  # of the prior, at each end of the range that is quoted

# Each key of a built-in payoff as a clause. A user's keys are spelled out as they are named.
_DEMAND = {
    "market_potential": "the market's potential is {}",
    "price_sensitivity": "demand's sensitivity to price is {}",
}
_CLAUSES = {
    "newsvendor": {
        "price": "each unit of demand earns {}",
        "underage_cost": "each unit short costs {}",
        "overage_cost": "each unit left over costs {}",
        "mean_demand": "demand now averages {}",
    },
    "service": {
        "price": "each customer served earns {}",
        "capacity_cost": "capacity has a cost factor of {}",
        "log_service_time": "the log of the service time now averages {}",
    },
    "linear_pricing": _DEMAND,
    "loglinear_pricing": _DEMAND,
    "plain": {"value": "an effect of 1 is worth {}"},
    "conversion": {"value": "a conversion is worth {}", "base_rate": "the rate of them now is {}"},
}
_AMOUNTS = "price", "underage_cost", "overage_cost", "value"  # those keys that are money
_EFFECT_SCALES = {
    "difference": "the effect is added to demand",
    "log": "the effect is the log of the factor by which demand changes",
    "percent": "the effect is a change in demand, in percent",
}
_OPERATORS = {"=": "is", "!=": "is not", ">": "is over", "<": "is under"}
_OPERATORS |= {">=": "is at least", "<=": "is at most"}
_SPELLED_OUT = {
    "mu": "centre",
    "sigma": "scale",
    "b": "scale",
    "nu": "degrees of freedom",
    "lower": "lower limit",
    "upper": "upper limit",
}


def inputs(decision: Decision | SeveralDecision) -> dict[str, str]:
    """What the decision rests on, under each heading."""
    seen, document = decision.observation, decision.cell.describe()
    found = {"The test": _test(decision.data.layout)} if decision.data else {}
    found["The estimate"] = _sentence(f"it is {seen.method}")
    if seen.sign < 0:
        found["The estimate"] += " Lower is better, so the effect is control less treated."
    if seen.df < np.inf and decision.cell.several:
        found["The estimate"] += " Each error is itself an estimate, which the decision allows for."
    elif seen.df < np.inf:
        found["The estimate"] += (
            f" That error is itself an estimate, on {number(seen.df, 3)} degrees of freedom, which "
            "the decision allows for."
        )
    if prior := seen.study.firm.prior:
        shape = _distribution(document.get("belief", document["prior"]))
        unit = "%" * decision.cell.traits.in_percent
        found["Before the test"] = f"{_belief(prior, unit)} This prior is {shape}."
    for table in decision.cell.several:
        found[table.capitalize()] = _several(table, document[table])
    found["The money"] = _money(decision, document["payoff"])
    if assumed := _assumptions(decision, document):
        found["Also assumed"] = assumed
    return found


def _several(table: str, keys: dict[str, Any]) -> str:
    how = "share one control arm, and at most one is rolled out"
    if table == "segments":
        how = "are decided apart, each with its share of the tested units, and so of the rollout"
    prior = "Their effects are independent draws from the prior."
    if "variance" in keys:
        prior = (
            "The prior is of their mean effect, about which they vary normally. Their variance is "
            f"{_value(keys['variance'])}."
        )
    return f"The {keys['count']:,} {table} {how}. {prior}"


def _sentence(text: str) -> str:
    return f"{capitalised(text)}."


def _quoted(*names: object) -> str:
    return joined([f"“{name}”" for name in names])


def _test(layout: Layout) -> str:
    measure = _quoted(layout.measure)
    if layout.sum:
        measure = f"each unit's total of {measure}"
    if layout.transform:
        measure = f"{'minus ' * (layout.transform == 'neg-log')}the log of {measure}"
    sentences = [f"it compares {measure} between the arms in {_quoted(layout.treatment)}"]
    if layout.n:
        sentences.append(f"each row sums up as many outcomes as {_quoted(layout.n)} says")
    if layout.frequency:
        sentences.append(f"each row stands for as many units as {_quoted(layout.frequency)} says")
    if layout.latest:
        sentences.append(
            f"the rows are running totals, so the last {_quoted(layout.latest)} counts"
        )
    if layout.period:
        sentences.append(
            f"the test began when {_quoted(layout.period)} was {layout.start}, and each unit's "
            "mean before then is allowed for"
        )
    if layout.unit or layout.stratum:
        what = f"each {_quoted(*layout.unit)}" if layout.unit else "each unit"
        within = f", within each {_quoted(*layout.stratum)}" if layout.stratum else ""
        sentences.append(f"{what} got its arm by lot{within}")
    if layout.covariate:
        sentences.append(f"differences in {_quoted(*layout.covariate)} are allowed for")
    if layout.where:
        sentences.append(f"only rows where {_conditions(layout)} are used")
    return " ".join(map(_sentence, sentences))


def _conditions(layout: Layout) -> str:
    values: dict[tuple[str, str], list[str]] = {}
    for column, operator, value in layout.where:
        values.setdefault((column, operator), []).append(str(value))
    return joined(
        [
            f"{_quoted(column)} {_OPERATORS[operator]} {' or '.join(each)}"
            for (column, operator), each in values.items()
        ]
    )


def _belief(prior: Prior, unit: str) -> str:
    def below(effect: float) -> float:
        return prior.expect(lambda points: 1.0 * (points <= effect), cuts=[effect])

    least, most = prior.span(_TAIL / 2)
    room = 0.01 * (most - least)
    if not room:
        return f"The effect was taken to be exactly {number(least)}{unit}."
    low, high = (
        brentq(lambda x, p=level: below(x) - p, least - room, most + room, xtol=1e-7 * room)
        for level in (_TAIL, 1 - _TAIL)
    )
    places = max(places_for(max(high - low, room), 3), 0)
    null = sum(weight for weight, place in prior.atoms if place == 0)
    return (
        f"Nine such changes in ten were expected to have an effect from {fixed(low, places)}{unit} "
        f"to {fixed(high, places)}{unit}. The chance of a positive effect was "
        f"{percent(1 - below(0.0))}" + f", and of none at all {percent(null)}" * bool(null) + "."
    )


def _money(decision: Decision | SeveralDecision, table: dict[str, Any]) -> str:
    problem = decision.observation.study.problem
    currency = f" {problem.currency}".rstrip()
    learned = {key: f"about {number(mean)}" for key, (mean, _) in decision.learned.items()}
    cost = problem.payoff.rollout_cost
    cost_text = learned.get("rollout_cost", number(cost, 6) if cost else "")
    sentences = [
        f"rolling out reaches {number(problem.units)} units, and costs "
        f"{f'{cost_text}{currency} in all' if cost_text else 'nothing'}"
    ]
    known = _CLAUSES.get(table["kind"], {})
    clauses = []
    for key, value in table.items():
        text = learned.get(key) or _value(value)
        if key in known:
            clauses.append(known[key].format(text + currency * (key in _AMOUNTS)))
        elif known and key == "effect_scale":
            clauses.append(_EFFECT_SCALES[value])
        elif key not in ("kind", "rollout_units", "rollout_cost", "sigma"):
            clauses.append(f"{_words(key)} is {text}")
    if uses_sigma(problem.payoff) and not decision.cell.traits.noise_affects_payoff:
        sd = learned.get("sigma") or number(problem.sigma)
        clauses.append(f"the outcome varies with an sd of {sd}")
    if clauses:
        sentences.append(f"per unit reached: {joined(clauses)}")
    for key, each in learned_keys(decision.cell.payoff).items():
        today = "" if each.status_quo is None else f", and is {_value(each.status_quo)} today"
        sentences.append(f"{_words(key)} is learned, as the model's {each.variable!r}{today}")
    return " ".join(map(_sentence, sentences))


def _assumptions(decision: Decision | SeveralDecision, document: dict[str, Any]) -> str:
    """What the experiment's keys add. Its size is the data's, and so is not repeated."""
    traits, seen = decision.cell.traits, decision.observation
    keys = document["experiment"]
    clauses = ["effects are lifts, in percent of the control mean"] * traits.in_percent
    if not (seen.records or seen.takes_own_model):  # only an estimate was given
        keys = {}
    if not traits.has_shortcut and keys:
        skipped = "kind", "n", "gamma"
        own = [f"{_words(k)} {_value(v)}" for k, v in keys.items() if k not in skipped]
        settings = f", with {joined(own)}" if own else ""
        return _sentence(f"the data follow your model {_quoted(keys['kind'])}{settings}")
    if traits.link and "baseline" in keys:
        clauses.append(f"the controls' {traits.link.baseline} is {_value(keys['baseline'])}")
    if "nu" in keys:
        clauses.append(f"outliers are expected, as on {_value(keys['nu'])} degrees of freedom")
    if "sigma" in keys and not seen.takes_own_se:
        clauses.append(f"the scale of one unit's noise is {_value(keys['sigma'])}")
    if table := document.get("heterogeneity"):
        shape = {key: table[key] for key in ("alpha", "beta", "upper") if key in table}
        clauses.append(
            f"units respond differently, and the {_words(table['on'])} is "
            + _distribution({"dist": "inverse-gamma", **shape})
        )
    return " ".join(map(_sentence, clauses))


def _words(key: str) -> str:
    return key.replace("_", " ")


def _value(value: Any) -> str:
    if isinstance(value, dict) and "dist" in value:
        return _distribution(value)
    if isinstance(value, list | tuple | np.ndarray) and np.size(value) > _MOST_LISTED:
        return f"a list of {np.size(value):,} values"
    return number(value, 6) if type(value) in (int, float) else str(value)


def _distribution(table: dict[str, Any]) -> str:
    if table["dist"] == "DiracDelta":
        return f"exactly {_value(table['c'])}"
    settings = [
        f"{_SPELLED_OUT.get(key, _words(key))} {_value(value)}"
        for key, value in table.items()
        if key not in ("dist", "w", "components")
    ]
    given = f" with {joined(settings)}" if settings else ""
    if table["dist"] != "Mixture":
        return f"{table['dist']}{given}"
    if len(table["w"]) > _MOST_LISTED:
        return f"a mixture of {len(table['w']):,} parts{given}"
    shares = 100 * np.divide(table["w"], sum(table["w"]))
    pairs = zip(shares, table["components"], strict=True)
    parts = "; ".join(f"{number(share, 3)}% {_distribution(part)}" for share, part in pairs)
    return f"a mixture{given} ({parts})"
