"""The Bayes decision had the data, or what is assumed of them, been a little different."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.likelihood import likelihood_of
from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Nodes
from patro_sim._payoffs.problem import Problem
from patro_sim._pilot.observation import Observation
from patro_sim._pilot.student import with_finite_payoff, with_student_errors
from patro_sim._posteriors.base import Posterior
from patro_sim._posteriors.likelihood import Likelihood
from patro_sim._study.study import Study

_MANY_OUTCOMES = 200  # with more, each value of the likelihood is slow, so take fewer
_LONG_STEP, _SHORT_STEP = 0.7, 0.25  # between the effects at which it is found, in sd
_CURVES = 24  # over any quantity beside the effect
_ROUGHEST = 0.05  # error of a log likelihood that is still of use


@dataclass(frozen=True)
class Answer:
    """What the Bayes rule makes of one posterior. The gain is NaN where it does not exist."""

    mean: float
    lower: float
    upper: float
    action: float
    gain: float
    currency: str = ""

    @classmethod
    def of(cls, problem: Problem, posterior: Posterior) -> "Answer":
        lower, upper = (float(posterior.quantile(level)[0]) for level in (0.025, 0.975))
        return cls(
            float(posterior.nodes.mean[0]),
            lower,
            upper,
            *best(problem, posterior.nodes),
            problem.currency,
        )

    @property
    def rollout(self) -> bool:
        return self.gain > 0

    @property
    def _interval(self) -> str:
        width = self.upper - self.lower
        if not 1e-6 < width < 1e15:
            return f"{plain(self.lower)} to {plain(self.upper)}"
        places = max(2 - int(np.floor(np.log10(width))), 0)
        return " to ".join(f"{end:z,.{places}f}" for end in (self.lower, self.upper))

    def reverses(self, other: "Answer") -> bool:
        return bool(np.isfinite(self.gain)) and self.rollout != other.rollout

    def against(self, usual: "Answer") -> str:
        """How this answer differs from the one that is reported."""
        interval = f"the 95% interval would be {self._interval}, not {usual._interval}"
        if not np.isfinite(self.gain):
            return f"{interval}, and the expected gain would not be finite"
        choice = "roll out" if self.rollout else "do not roll out"
        verdict = f"would change to: {choice}" if self.reverses(usual) else f"stands: {choice}"
        gain, reported = (f"{plain(each.gain)} {self.currency}".strip() for each in (self, usual))
        lead = f"{interval}, and the expected gain"
        if self._interval == usual._interval:
            lead = "the expected gain would be"
        return f"{lead} {gain}, not {reported}. The decision {verdict}"


def plain(value: float, digits: int = 4) -> str:
    if 1000 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    if 1e-9 < abs(value) < 1000:
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"{value:z.{digits}g}"


def best(problem: Problem, nodes: Nodes) -> tuple[float, float]:
    """The Bayes action, and the expected gain of rolling out with it."""
    with np.errstate(all="ignore"):
        action = problem.bayes_action(nodes)
        gain = problem.gain(action, nodes)
    return float(action[0]), float(gain[0])


def answer(observation: Observation) -> Answer:
    study = observation.study
    return Answer.of(
        study.problem, study.firm_engine.fit(observation.data, np.random.default_rng(0))
    )


def under_t(study: Study, effect: float, se: float, df: float) -> Answer:
    """With (effect − τ)/se as Student's t, which allows for se being an estimate."""
    study = with_student_errors(study, se, df)
    data = np.array([[effect]])
    try:
        study = with_finite_payoff(study, effect).study
    except InputError:
        found = Answer.of(study.problem, study.firm_engine.fit(data))
        return replace(found, action=np.nan, gain=np.nan)
    return Answer.of(study.problem, study.firm_engine.fit(data))


def observed_likelihood(observation: Observation) -> Likelihood | None:
    """None where it cannot be had."""
    firm, data = observation.study.firm, observation.data
    step = _LONG_STEP if firm.built_in and firm.observations > _MANY_OUTCOMES else _SHORT_STEP
    rng = np.random.default_rng(0)
    try:
        found = likelihood_of(firm, data, observation.study.needs, rng, _CURVES, step)
    except InputError:  # only NUTS can fit this model, or it states its own prior
        return None
    return found if found.error_near_peak[0] < _ROUGHEST else None
