"""A batch of datasets with their posteriors, as the rules see them and as they are scored."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import NOISE_VARIANCE, Array, Estimate, Nodes, select
from patro_sim._payoffs.problem import Problem
from patro_sim._posteriors.base import Posterior
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._posteriors.effects import ONE, Effects
from patro_sim._rules import views
from patro_sim._rules.base import Entry
from patro_sim._rules.bayes import Bayes
from patro_sim._rules.calling import Choices, ask
from patro_sim._rules.views import DecisionProblem

type View = tuple[views.PosteriorView, DecisionProblem]


@dataclass(frozen=True)
class Inference:
    """Everything that is known of a batch of datasets, from which any rule can decide.

    A rule sees one of three views, as its `Entry` says: the firm's `belief`, the `truth`, or the
    `normal` model of the paper. Whichever it saw, it is scored by `scoring`.
    """

    problem: Problem
    firm_problem: Problem  # the same, unless the firm's model gives a learned key other values
    classical: Estimate
    believed: Posterior  # under the firm's prior and model
    true: Posterior  # under the world's; the same object unless the firm is wrong
    holdout: Posterior  # what decisions are scored on: `true`, or draws independent of it
    as_normal: Conjugate | None = None  # the paper's model, with the firm's mean and variance
    crosses_spike: bool = False
    effects: Effects = ONE  # with several, each is a row of the batch

    def held_out(self) -> "Inference":
        """With half of any draws set aside, since a rule would look too good on those it saw."""
        true, holdout = self.true.split()
        believed = true if self.believed is self.true else self.believed.split()[0]
        return replace(self, believed=believed, true=true, holdout=holdout)

    def noisier(self) -> "Inference | None":
        """With the rules seeing only half their draws; None if there are no draws."""
        halved = self.held_out()
        return None if halved.true is self.true else replace(halved, holdout=self.holdout)

    @cached_property
    def belief(self) -> View:
        problem = DecisionProblem(self.firm_problem, self.believed, self.crosses_spike)
        return views.PosteriorView(self.believed, self.classical), problem

    @cached_property
    def truth(self) -> View:
        if self.true is self.believed:
            return self.belief
        return views.PosteriorView(self.true, self.classical), DecisionProblem(
            self.problem, self.true
        )

    @cached_property
    def normal(self) -> View:
        assert self.as_normal is not None
        posterior = self.as_normal.fit(self.classical.value[:, None])
        # The paper's reader knows of no heterogeneity, but does plug in the keys that are learned.
        keys = {k: v for k, v in self.believed.nodes.plug_in.items() if k != NOISE_VARIANCE}
        problem = DecisionProblem(self.firm_problem, posterior, plug_in=keys)
        return views.PosteriorView(posterior, self.classical), problem

    @cached_property
    def scoring(self) -> DecisionProblem:
        if self.holdout is self.true:
            return self.truth[1]
        return DecisionProblem(self.problem, self.holdout)

    def decide(self, name: str, entry: Entry) -> Choices:
        if entry.uniform:
            return self._uniform(getattr(self, entry.prior)[1])
        return ask(name, entry.rule, *getattr(self, entry.prior))

    def chosen(self, entry: Entry, choices: Choices) -> Array:
        """By choice, the row that a rule takes; or where it takes none, its leading one."""
        posterior, problem = getattr(self, entry.prior)
        if entry.uniform:
            rank = choices.margin
        elif isinstance(entry.rule, Bayes):
            rank = problem.oracle_gain - np.add(*problem.costs(choices.action))
        else:
            rank = posterior.estimate if entry.acts_on_estimate else posterior.mean
        return self.effects.chosen(choices.margin, rank)

    def _uniform(self, view: DecisionProblem) -> Choices:
        """For each variant, the one action and the total gain of a rollout in every segment."""
        effects, nodes = self.effects, view.posterior.nodes
        rows = np.arange(nodes.size)
        whole = rows // effects.count * effects.variants + rows % effects.variants
        share = effects.by_row(np.ones(nodes.size // effects.count))
        order = np.argsort(whole[nodes.owner], kind="stable")
        weight = nodes.weight * nodes.spread(share)
        given = select(nodes.quantities, order)
        pooled = Nodes(nodes.effect[order], weight[order], whole[nodes.owner][order], given)
        with np.errstate(all="ignore"):
            action = view.problem.bayes_action(pooled)
            return Choices(view.problem.gain(action, pooled)[whole], action[whole])
