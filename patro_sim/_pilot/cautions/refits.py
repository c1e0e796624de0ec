"""The Bayes decision had the data, or what is assumed of them, been a little different."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from patro_sim._engines.base import Posterior
from patro_sim._engines.batched.likelihood import log_likelihood
from patro_sim._engines.exact.quadrature import assemble
from patro_sim._engines.posteriors.conditional import PRECISE, Likelihood, condition
from patro_sim._errors import InputError
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._payoffs.problem import Problem
from patro_sim._pilot.observation import Observation
from patro_sim._pilot.student import with_finite_payoff, with_student_errors

_MANY_OUTCOMES = 200  # with more, each value of the likelihood is slow, so take fewer
_FEW_KNOTS = 15
_MANY_KNOTS = 81
_REACH = 5  # of the knots, as the inverse hyperbolic sine of standard errors: about 74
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
        gain = nodes.expect(problem.net(nodes.spread(action), nodes.effect, nodes.sigma))
    return float(action[0]), float(gain[0])


def answer(observation: Observation) -> Answer:
    study = observation.study
    return Answer.of(
        study.problem, study.firm_engine.fit(observation.data, np.random.default_rng(0))
    )


def under_t(study: Study, effect: float, se: float, df: float) -> Answer:
    """With (effect − τ)/se as Student's t, which allows for se being an estimate."""
    study = with_student_errors(study, se, df)
    data = Summaries(np.array([effect]))
    try:
        study = with_finite_payoff(study, effect).study
    except InputError:
        found = Answer.of(study.problem, study.firm_engine.fit(data))
        return replace(found, action=np.nan, gain=np.nan)
    return Answer.of(study.problem, study.firm_engine.fit(data))


@dataclass(frozen=True)
class Curve:
    """The log likelihood of the effect, up to a constant, and roughly where it lies."""

    log: Callable[[Array], Array]
    centre: float
    width: float


def likelihood_of(observation: Observation, posterior: Nodes) -> Curve | None:
    """Under heterogeneity it is at the plug-in variance. None where it cannot be had."""
    firm, data = observation.study.firm, observation.data
    if firm.prior is None:
        return None
    if formula := firm.closed_form:
        sigma = formula.classical(data).sigma
        variance = np.reshape(formula.sigma if sigma is None else sigma, 1) ** 2

        def log(effect: Array) -> Array:
            found = formula.log_likelihood(data.difference, effect.reshape(1, -1), variance)
            return found.reshape(effect.shape)

        return Curve(log, observation.effect, observation.se)
    if firm.guesses:
        centre, width = (float(each[0]) for each in firm.guesses.guess(data)["effect"])
    else:
        centre, width = float(posterior.mean[0]), firm.se
    try:
        return _interpolated(observation, centre, width)
    except InputError:  # only NUTS can fit this model
        return None


def _interpolated(observation: Observation, centre: float, width: float) -> Curve | None:
    firm = observation.study.firm
    count = _FEW_KNOTS if firm.guesses and firm.observations > _MANY_OUTCOMES else _MANY_KNOTS
    knots = centre + width * np.sinh(np.linspace(-_REACH, _REACH, count))
    (logs,), (errors,) = log_likelihood(firm, observation.data, knots, np.random.default_rng(0))
    # Keep the run of good values about the peak.
    top = int(np.where(errors < _ROUGHEST, logs, -np.inf).argmax())
    runs = np.cumsum(~((errors < _ROUGHEST) & (logs > logs[top] - 1e6)))
    kept = (runs == runs[top]) & (np.diff(runs, prepend=0) == 0)
    if kept.sum() < count / 3:
        return None
    spline = CubicSpline(knots[kept], logs[kept] - logs[top])
    ends = knots[kept][[0, -1]]

    def log(effect: Array) -> Array:
        """Past the last knots it falls in a straight line, or stays level."""
        inside = np.clip(effect, *ends)
        return spline(inside) + np.minimum(spline(inside, 1) * (effect - inside), 0)

    return Curve(log, float(knots[top]), width)


def shifter(observation: Observation, curve: Curve) -> Callable[[float], Nodes]:
    """From a shift to the posterior, had the likelihood lain that much higher."""
    study, data = observation.study, observation.data
    if study.firm.closed_form:
        return lambda x: study.firm_engine.fit(replace(data, difference=data.difference + x)).nodes
    cut = np.reshape(study.problem.break_even(), 1)
    sigma = np.array(study.problem.control_sigma)

    def shifted(shift: float) -> Nodes:
        likelihood = Likelihood(
            lambda _, effect: curve.log(effect - shift),
            np.array([curve.centre + shift]),
            np.array([curve.width]),
            normal_tails=False,
        )
        found = condition(study.firm.prior, likelihood, cut, study.integrand, PRECISE)
        return assemble(found, np.arange(1), sigma, np.ones(1), found.log_evidence).nodes

    return shifted
