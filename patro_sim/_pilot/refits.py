"""The Bayes decision had the data, or what is assumed of them, been a little different."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._engines.batched import Batched
from patro_sim._engines.conditional import PRECISE, Likelihood, condition
from patro_sim._engines.nested import Nested
from patro_sim._engines.quadrature import assemble
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.panels import LogDensity
from patro_sim._payoffs.problem import Problem
from patro_sim._pilot.observation import Observation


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

    def reverses(self, other: "Answer") -> bool:
        return bool(np.isfinite(self.gain)) and self.rollout != other.rollout

    def against(self, usual: "Answer") -> str:
        """How this answer differs from the one that is reported."""
        interval = (
            f"the 95% interval would be {plain(self.lower)} to {plain(self.upper)}, not "
            f"{plain(usual.lower)} to {plain(usual.upper)}"
        )
        if not np.isfinite(self.gain):
            return f"{interval}, and the expected gain would not be finite"
        choice = "roll out" if self.rollout else "do not roll out"
        verdict = f"would change to: {choice}" if self.reverses(usual) else f"stands: {choice}"
        return (
            f"{interval}, and the expected gain {plain(self.gain)}, not {plain(usual.gain)}. "
            f"The decision {verdict}"
        )


def plain(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"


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


def log_likelihood(observation: Observation, effect: Array) -> Array:
    """Of each effect, up to a constant; under heterogeneity, at the plug-in variance."""
    if isinstance(observation.study.firm, Normal):
        return -0.5 * ((effect - observation.effect) / observation.se) ** 2
    engine = observation.study.firm_engine
    assert isinstance(engine, Batched)
    # With many outcomes the likelihood is all but normal, and the coarsest grid serves.
    method = engine.methods[0 if observation.study.firm.observations > 200 else 1]
    assert isinstance(method, Nested)
    return method.log_likelihood(observation.data, effect.reshape(1, -1)).reshape(effect.shape)


def shifted(observation: Observation, shift: float) -> Nodes:
    """The posterior had the estimate been higher by `shift`, and as precise."""
    study, data = observation.study, observation.data
    if isinstance(study.firm, Normal):
        return study.firm_engine.fit(replace(data, difference=data.difference + shift)).nodes

    def log(line: Array, points: Array) -> Array:
        return log_likelihood(observation, points - shift)

    centre, width = (float(each[0]) for each in study.firm.guess(data)["effect"])
    return _posterior(study, log, centre + shift, width).nodes


def _posterior(study: Study, log: LogDensity, centre: float, width: float) -> Posterior:
    likelihood = Likelihood(log, np.array([centre]), np.array([width]), normal_tails=False)
    cut = np.reshape(study.problem.break_even(), 1)
    lines = condition(study.firm.prior, likelihood, cut, study.integrand, PRECISE)
    sigma = np.array(study.problem.control_sigma)
    return assemble(lines, np.arange(1), sigma, np.ones(1), lines.log_evidence)
