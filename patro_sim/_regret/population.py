"""A rule's regret over all the datasets of an experiment, as a weighted sum."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from patro_sim._datasets.base import Datasets, Drawn, Weights
from patro_sim._numerics.arrays import Array
from patro_sim._regret.scores import total_regret
from patro_sim._rules.calling import Choices
from patro_sim._rules.registry import STANDARD
from patro_sim._rules.views import Memory
from patro_sim._study.inference import Inference
from patro_sim._study.study import Study

OVERFLOW = 1e280


@dataclass(frozen=True)
class Population:
    """Weighted datasets with their posteriors, on which many decisions will be tried.

    Posteriors are the costly part, and do not depend on the rule. So tuning, `stress` and `hedge`
    find them once, and each candidate rule then costs one weighted sum:

        regret = Σ_i weight_i · (cost_i if margin_i > 0 else oracle_gain_i)
    """

    inference: Inference
    measure: Weights
    _memory: Memory = field(default_factory=Memory, repr=False)

    @classmethod
    def of(cls, study: Study, datasets: Datasets) -> "Population":
        inference = study.infer(datasets.data, engine="grid")
        return cls(inference, datasets.weights(inference.true.log_evidence))

    def ranked_by_estimate(self) -> "Population":
        """For a rule that takes the variant with the highest estimate."""
        if not isinstance(self.measure, Drawn):
            return self
        return Population(self.inference, self.measure.ranked(self.inference.classical.value))

    @cached_property
    def everyone(self) -> Array:
        """The weights of a rule that always rolls out."""
        return self.measure.weights(np.ones(len(self.measure.mass)))

    @property
    def lost_mass(self) -> float:
        """How far the weights are from adding up to 1, with interpolation or without."""
        return max(abs(float(each.sum()) - 1) for each in (self.measure.mass, self.everyone))

    def sides(self, margin: Array, rough: bool = False) -> tuple[Array, Array]:
        """Each dataset's weight on rolling out, and on holding back. `rough` never interpolates."""
        mass = self.measure.mass
        rough = rough and not isinstance(self.measure, Drawn)  # which may choose among variants
        acts = mass * (margin > 0) if rough else self._memory(self.measure.weights, margin)
        return acts, (mass if rough else self.everyone) - acts

    def cost(self, action: Array) -> Array:
        """Each dataset's regret if it rolls out; finite, so that no weight times it is none."""
        with np.errstate(all="ignore"):
            return np.fmin(np.add(*self.inference.scoring.costs(action)), OVERFLOW)

    def terms(self, choices: Choices, rough: bool = False) -> Array:
        """Each dataset's part of the regret."""
        sides = self.sides(choices.margin, rough)
        return total_regret(*sides, self.cost(choices.action), self.inference.scoring.oracle_gain)

    def rollout(self, margin: Array, rough: bool = False) -> Callable[[Array], float]:
        """The regret of rolling out where the margin is positive, as a function of the `cost`."""
        acts, holds = self.sides(margin, rough)
        negative = np.maximum(-acts, 0)

        def regret(cost: Array) -> float:
            total = float(total_regret(acts, holds, cost, self.inference.scoring.oracle_gain).sum())
            # Wild costs could turn an interpolant's negative weights into any regret at all.
            if not rough and negative @ cost > total / 4:
                total = max(total, self.rollout(margin, rough=True)(cost))
            return total if abs(total) < OVERFLOW**0.5 else np.inf

        return regret

    def regret(self, choices: Choices, rough: bool = False) -> float:
        with np.errstate(all="ignore"):
            return self.rollout(choices.margin, rough)(self.cost(choices.action))

    @cached_property
    def bayes(self) -> Choices:
        return self.inference.decide("bayes_true", STANDARD["bayes_true"])

    @property
    def least_regret(self) -> float:
        return self.regret(self.bayes)
