"""Where the data contradict the scenario, or are too few for the normal approximation."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import betaincc, chdtr, chdtrc, ndtr, pdtr, stdtr

from patro_sim._experiments.base import Experiment, Link, has_own_assignment
from patro_sim._models.totals import Totals
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions.refits import Answer, plain, under_t
from patro_sim._pilot.estimation.estimate import satterthwaite
from patro_sim._pilot.observation import Observation
from patro_sim._pilot.remarks import Remarks
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part
from patro_sim._scenario.schema import Cell

_RARE = 1e-3  # in either tail
_MATTERS = 1.1  # a ratio of standard errors
_FAR_FROM_PLAN = 1.25  # likewise, for a given standard error, which may be an estimate
_MORE_VARIED = 1.5  # a ratio of the arms' variances that suggests heterogeneous effects
_FEW_EVENTS = 10  # in an arm: the usual limit of the normal approximation
# Distances of the arms' ratio from gamma, in logs.
_MEANT_EVEN = 0.2
_OFF_PLAN = 0.02


def surprise(observation: Observation) -> str | None:
    """A warning if the prior all but rules the observed effect out."""
    prior, effect, se = observation.study.firm.prior, observation.effect, observation.se
    if prior is None or not se > 0:
        return None
    cuts = [effect + k * se for k in (-8, -3, 0, 3, 8)]
    above = prior.expect(lambda points: stdtr(observation.df, (points - effect) / se), cuts=cuts)
    if min(above, 1 - above) > _RARE / 2:
        return None
    return (
        f"The prior all but rules out an observed effect as extreme as {plain(effect)} "
        "(under 1 in 1,000), so it may pull the answer far from the data. Check the units, "
        "or use a prior with fatter tails."
    )


def given_se(cell: Cell, se: float) -> str | None:
    n, gamma, traits = cell.experiment.n, cell.experiment.gamma, cell.traits
    if not (n and traits.known_sigma and traits.normal_estimate) or traits.heterogeneous:
        return None
    planned = traits.known_sigma * (1 + gamma) / np.sqrt(gamma * n)
    if 1 / _FAR_FROM_PLAN < planned / se < _FAR_FROM_PLAN:
        return None
    return (
        f"se = {plain(se)} is far from the {plain(planned)} that the scenario's sigma and n "
        "give. The given se was used."
    )


def by_own_se(observation: Observation) -> Answer | None:
    """The answer from the data's own standard error, with its uncertainty allowed for."""
    own, firm = observation.own, observation.study.firm
    df = firm.classical(observation.data).degrees_of_freedom
    if not firm.exact and df < np.inf and observation.se:
        return under_t(observation.study, observation.effect, observation.se, df)
    if own is None or not own.se or observation.study.mixes_curves:
        return None
    return under_t(observation.study, own.effect, own.se, own.df)


def misfits(observation: Observation, link: Link | None, usual: Answer) -> list[str]:
    """Warnings that the data are not as the experiment's model has them."""
    found = (
        _sigma_misfit(observation, usual),
        _nuisance_misfit(observation, link, usual),
        _overdispersion(observation, link, usual),
    )
    return list(filter(None, found))


def _sigma_misfit(observation: Observation, usual: Answer) -> str | None:
    """A warning if sigma gives another standard error than the data do."""
    own, records = observation.own, observation.records
    if own is None or records is None or observation.takes_own_se:
        return None
    ratio = own.se / observation.se
    control, treated = records.arms
    parts = np.array([arm.variance / arm.size for arm in records.arms])
    df = satterthwaite(parts, control, treated)
    below = chdtr(df, df * ratio**2)
    if min(below, 1 - below) > _RARE or 1 / _MATTERS < ratio < _MATTERS:
        return None
    varies_more = treated.variance > _MORE_VARIED * control.variance and observation.study.on_a_line
    other = by_own_se(observation)
    return (
        f"The data's own standard error is {plain(own.se)}, "
        f"but sigma = {plain(observation.sigma)} gives "
        f"{plain(observation.se)}, so the posterior is too {'narrow' if ratio > 1 else 'wide'}. "
        + (f"With the data's, {other.against(usual)}. " if other else "")
        + "Correct experiment.sigma, or leave it out"
        + (
            "; the treated arm varies more, which [heterogeneity] allows for."
            if varies_more
            else "."
        )
    )


def few_events(observation: Observation) -> str | None:
    records = observation.records
    if not (records and observation.study.firm.exact and records.binary):
        return None
    fewest = min(round(arm.size * min(arm.mean, 1 - arm.mean)) for arm in records.arms)
    if fewest >= _FEW_EVENTS:
        return None
    return (
        f"The outcome is 0 or 1, and one arm has only {fewest} of the rarer value, so the normal "
        'approximation is rough. experiment.outcome = "binary" is exact, but needs a baseline, '
        "and a prior and payoff for the log odds ratio."
    )


def arm_ratio(spec: Experiment, sizes: tuple[int, int], remarks: Remarks) -> None:
    """It is a warning only if the arms are both surely and materially off a known plan."""
    if has_own_assignment(spec):  # then the table has been matched with it, unit by unit
        return
    total = sum(sizes)
    share = spec.gamma / (1 + spec.gamma)
    z_score = abs(sizes[1] - total * share) / np.sqrt(total * share * (1 - share))
    if 2 * ndtr(-z_score) > _RARE:
        return
    off = abs(np.log(sizes[1] / sizes[0] / spec.gamma))
    # Where no plan is stated, arms near even were meant to be even, and others were not.
    planned = spec.n is not None or "gamma" in spec.model_fields_set or off < _MEANT_EVEN
    remarks.add(
        f"The arms have {sizes[0]:,} control and {sizes[1]:,} treated units, further from a "
        f"treated share of {share:.1%} (gamma = {spec.gamma:g}) than chance would put them. "
        "These sizes were used; if that arm ratio was not planned, check the randomisation.",
        planned and off > _OFF_PLAN,
    )


def _nuisance_misfit(observation: Observation, link: Link | None, usual: Answer) -> str | None:
    """A warning if the baseline or sigma, as a number or a prior, all but rules the data out."""
    firm, data = observation.study.firm, observation.data
    if link:
        level, variance = (float(each[0]) for each in firm.levels(data[:, 0], firm.sizes[0]))
        if _expected(firm.parameters["baseline"], partial(_below, firm, link, data[0, 0]), level):
            return None
        return (
            f"The controls' {link.baseline} is {level:.3g} (standard error {variance**0.5:.2g}), "
            "which experiment.baseline all but rules out. That biases the effect, so correct it or "
            f"give it a wider prior. {_by_estimate(observation, usual)}"
        )
    if not (noise := firm.noise_scale(data)):
        return None
    scale, df = noise
    part = firm.parameters["sigma"]
    close = not isinstance(part, Component) and 1 / _MATTERS < scale / part < _MATTERS
    if close or _expected(part, lambda sigma: chdtr(df, df * (scale / sigma) ** 2), scale):
        return None
    return (
        f"The data put the noise's scale near {plain(scale)}, which experiment.sigma "
        f"(near {plain(firm.typical('sigma'))}) all but rules out, so the posterior is too "
        f"{'narrow' if scale > firm.typical('sigma') else 'wide'}. Correct it, or widen its prior. "
        + _by_estimate(observation, usual)
    )


def _by_estimate(observation: Observation, usual: Answer) -> str:
    """The answer from the classical estimate, which uses neither baseline nor sigma."""
    df = observation.study.firm.classical(observation.data).degrees_of_freedom
    if not observation.se:
        return ""
    other = under_t(observation.study, observation.effect, observation.se, min(df, 1e9))
    return f"By the estimate and its standard error alone, {other.against(usual)}."


def _below(firm: Totals, link: Link, total: float, baseline: Array) -> Array:
    """The chance of a lower control total, with half of the chance of this one."""
    size = firm.sizes[0]
    mean, _ = firm.moments(baseline, size)

    def up_to(k: float) -> Array:
        return betaincc(k + 1, size - k, mean / size) if link.at_most_one else pdtr(k, mean)

    lower = up_to(total - 1) if total else np.zeros_like(mean)
    return (lower + (up_to(total) if total < firm.most[0] else 1)) / 2


def _expected(part: Part, below: Callable[[Array], Array], cut: float) -> bool:
    """Whether the data lie within the prior predictive; `below` is their place given a value."""
    place = part.expect(below, cuts=[cut]) if isinstance(part, Component) else below(np.array(part))
    return bool(min(place, 1 - place) > _RARE / 2)


def _overdispersion(observation: Observation, link: Link | None, usual: Answer) -> str | None:
    """A warning if counts vary more than Poisson's do."""
    records = observation.records
    if not (records and link and not link.at_most_one):
        return None
    arms = [arm for arm in records.arms if arm.mean]
    df = sum(arm.size - 1 for arm in arms)
    ratio = sum((arm.size - 1) * arm.variance / arm.mean for arm in arms) / max(df, 1)
    if ratio < _MATTERS**2 or chdtrc(df, df * ratio) > _RARE:
        return None
    se = observation.se * ratio**0.5
    other = under_t(observation.study, observation.effect, se, df)
    return (
        f"The counts vary {ratio:.3g} times as much as Poisson counts would, so the posterior is "
        f"too narrow. With a standard error of {plain(se)} in place of {plain(observation.se)}, "
        f"{other.against(usual)}."
    )
