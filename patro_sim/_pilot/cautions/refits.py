"""The Bayes decision had the data, or what is assumed of them, been a little different."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from patro_sim._engines.base import Posterior
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.batched.nested import Nested
from patro_sim._engines.exact.quadrature import assemble
from patro_sim._engines.posteriors.conditional import PRECISE, Likelihood, condition
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.panels import LogDensity
from patro_sim._payoffs.problem import Problem
from patro_sim._pilot.observation import Observation

_MANY_OUTCOMES = 200


@dataclass(frozen=True)
class Answer:
    """What the Bayes rule makes of one posterior. The gain is NaN where it does not exist."""

    mean: float
    lower: float
    upper: float
    action: float
    gain: float

    @classmethod
    def of(cls, problem: Problem, posterior: Posterior) -> "Answer":
        lower, upper = (float(posterior.quantile(level)[0]) for level in (0.025, 0.975))
        return cls(float(posterior.nodes.mean[0]), lower, upper, *best(problem, posterior.nodes))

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
        return (
            f"{interval}, and the expected gain {plain(self.gain)}, not {plain(usual.gain)}. "
            f"The decision {verdict}"
        )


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
    return Answer.of(study.problem, study.firm_engine.fit(observation.data))


def under_t(study: Study, effect: float, se: float, df: float) -> Answer:
    """With (effect − τ)/se as Student's t, which allows for se being an estimate."""

    def log(line: Array, points: Array) -> Array:
        return -(df + 1) / 2 * np.log1p(((points - effect) / se) ** 2 / df)

    found = Answer.of(study.problem, _posterior(study, log, effect, se))
    prior, growth = study.firm.prior, study.growth.fixed_action
    if any(growth[side].rate and prior.tail(side).rate <= growth[side].rate for side in growth):
        return replace(found, action=np.nan, gain=np.nan)  # t's tail cannot hold the payoff down
    return found


def log_likelihood(observation: Observation) -> Callable[[Array], Array]:
    """Of the effect, up to a constant; under heterogeneity, at the plug-in variance."""
    firm, engine, data = observation.study.firm, observation.study.firm_engine, observation.data
    if isinstance(firm, Normal):
        return lambda effect: -0.5 * ((effect - observation.effect) / observation.se) ** 2
    assert isinstance(engine, Batched)
    many = firm.observations > _MANY_OUTCOMES
    method = engine.methods[0 if many else 1]
    assert isinstance(method, Nested)

    def exact(effect: Array) -> Array:
        return method.log_likelihood(data, effect.reshape(1, -1)).reshape(effect.shape)

    if not many:
        return exact
    centre, width = _located(observation)
    knots = centre + width * np.sinh(np.linspace(-5, 5, 15))
    # Each value is dear, and the curve is near a parabola, which it is taken for past the knots.
    spline = CubicSpline(knots, exact(knots) + 0.5 * ((knots - centre) / width) ** 2)
    return lambda at: spline(np.clip(at, *knots[[0, -1]])) - 0.5 * ((at - centre) / width) ** 2


def _located(observation: Observation) -> tuple[float, float]:
    centre, width = observation.study.firm.guess(observation.data)["effect"]
    return float(centre[0]), float(width[0])


def shifter(observation: Observation) -> Callable[[float], Nodes]:
    """From a shift to the posterior, had the likelihood lain that much higher."""
    study, data = observation.study, observation.data
    if isinstance(study.firm, Normal):
        return lambda x: study.firm_engine.fit(replace(data, difference=data.difference + x)).nodes
    log, (centre, width) = log_likelihood(observation), _located(observation)
    return lambda x: _posterior(study, lambda _, at: log(at - x), centre + x, width).nodes


def _posterior(study: Study, log: LogDensity, centre: float, width: float) -> Posterior:
    likelihood = Likelihood(log, np.array([centre]), np.array([width]), normal_tails=False)
    cut = np.reshape(study.problem.break_even(), 1)
    lines = condition(study.firm.prior, likelihood, cut, study.integrand, PRECISE)
    sigma = np.array(study.problem.control_sigma)
    return assemble(lines, np.arange(1), sigma, np.ones(1), lines.log_evidence)
