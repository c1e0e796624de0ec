"""Each rule's posterior expected regret on a batch of datasets, as the columns of one array."""

from dataclasses import dataclass

import numpy as np

from patro_sim._engines.base import Posterior
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Summaries, Truth
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.problem import Problem
from patro_sim._rules.base import Evidence, Rule

LOG_DENSITY, ORACLE_GAIN, ORACLE_ROLLOUT, SHARED = range(4)


@dataclass(frozen=True)
class Scores:
    """Three shared columns, then margins, type 1 costs, operational costs and actions by rule."""

    values: Array
    rules: int

    def _block(self, index: int) -> Array:
        return self.values[..., SHARED + index * self.rules : SHARED + (index + 1) * self.rules]

    @property
    def log_density(self) -> Array:
        return self.values[..., LOG_DENSITY]

    @property
    def oracle_gain(self) -> Array:
        return self.values[..., ORACLE_GAIN, None]

    @property
    def oracle_rollout(self) -> Array:
        return self.values[..., ORACLE_ROLLOUT, None]

    @property
    def margin(self) -> Array:
        return self._block(0)

    @property
    def type_1(self) -> Array:
        return self._block(1)

    @property
    def operational(self) -> Array:
        return self._block(2)

    @property
    def action(self) -> Array:
        return self._block(3)

    @property
    def without_actions(self) -> Array:
        return self.values[..., : SHARED + 3 * self.rules]

    def without_costs(self, chosen: Array) -> "Scores":
        """A copy in which no rule has any regret at the chosen entries of the first axis."""
        copy = Scores(self.values.copy(), self.rules)
        for costs in copy.oracle_gain, copy.type_1, copy.operational:
            costs[chosen] = 0
        return copy

    @property
    def gain(self) -> Array:
        """The expected net payoff of rolling out, whether or not the rule does."""
        return self.oracle_gain - self.type_1 - self.operational

    @property
    def regret(self) -> Array:
        return np.where(self.margin > 0, self.type_1 + self.operational, self.oracle_gain)

    def measures(self) -> Array:
        """Type 1, type 2 and operational regret, rollout and wrong choice, on a new last axis."""
        out = self.margin > 0
        wrong = np.where(out, 1 - self.oracle_rollout, self.oracle_rollout)
        parts = out * self.type_1, ~out * self.oracle_gain, out * self.operational
        return np.stack([*parts, out, wrong], axis=-1)


def score(evidence: Evidence, rules: dict[str, Rule], log_density: Array | float = 0.0) -> Scores:
    """Let each rule decide, and weigh its decision under the true posterior."""
    truth = evidence.true
    with np.errstate(over="ignore", invalid="ignore"):
        decisions = [rule.decide(evidence) for rule in rules.values()]
        type_1, operational = zip(*(truth.costs(d.action) for d in decisions), strict=True)
        shared = np.broadcast_arrays(log_density, truth.oracle_gain, truth.oracle_rollout)
    columns = [*shared, *(d.margin for d in decisions), *type_1, *operational]
    return Scores(np.column_stack([*columns, *(d.action for d in decisions)]), len(rules))


def solve_directly(study: Study, rules: dict[str, Rule], data: Summaries) -> tuple[Scores, Array]:
    """Scores by the exact engine, with its estimate of its own error on each dataset."""
    step = max((2048 if study.world.variance is None else 256) // study.resolution, 16)
    values, errors = [], []
    for start in range(0, len(data), step):
        evidence, posterior = study.fit(data[start : start + step])
        values.append(score(evidence, rules, posterior.log_evidence).values)
        errors.append(posterior.error)
    return Scores(np.concatenate(values), len(rules)), np.concatenate(errors)


def pit(posterior: Posterior, effect: Array, rng: np.random.Generator) -> Array:
    """Where each true effect falls in its posterior, spread at random over a point mass."""
    below, up_to = posterior.cdf(effect, strict=True), posterior.cdf(effect)
    return below + rng.random(len(effect)) * (up_to - below)


def realised_regret(problem: Problem, truth: Truth, acts: Array, action: Array) -> Array:
    """Regret by dataset and rule, at the effect that really held."""
    effect, sigma = truth.effect[:, None], np.sqrt(truth.treated_variance)
    sigma = sigma[:, None] if sigma.ndim else sigma
    with np.errstate(over="ignore", invalid="ignore"):
        best = problem.best_net(effect, sigma)
        loss = problem.loss(action, effect, sigma, best)
        return np.where(acts, loss - np.minimum(best, 0), np.maximum(best, 0))
