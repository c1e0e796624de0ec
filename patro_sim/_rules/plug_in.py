"""Rules that plug a posterior mean or a fixed posterior quantile into each decision."""

from dataclasses import dataclass

from scipy.special import ndtr

from patro_sim._engines.conjugate import Conjugate
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Decision, Evidence
from patro_sim._rules.outlook import Outlook


@dataclass(frozen=True)
class PlugIn:
    """PATRO with both levels set, PTO with neither. None stands for the posterior mean.

    Levels are kept as normal scores, q = Φ(z). Under a normal posterior the shift is z·√v.
    """

    rollout_score: float | None = None
    operations_score: float | None = None

    def margin(self, outlook: Outlook) -> Array:
        if self.rollout_score is None:
            return outlook.posterior.nodes.mean - outlook.break_even
        return outlook.quantile_margin(ndtr(self.rollout_score))

    def action(self, outlook: Outlook) -> Array:
        if self.operations_score is None:
            return outlook.act_as_if(outlook.posterior.nodes.mean)
        return outlook.act_as_if(outlook.posterior.quantile(ndtr(self.operations_score)))

    def decide(self, evidence: Evidence) -> Decision:
        return Decision(self.margin(evidence.believed), self.action(evidence.believed))


@dataclass(frozen=True)
class AsIfNormal:
    """PATRO as a reader of the paper would run it: a normal prior, and no heterogeneity."""

    engine: Conjugate
    rule: PlugIn

    def decide(self, evidence: Evidence) -> Decision:
        problem, posterior = evidence.believed.problem, self.engine.fit(evidence.data)
        rollout, operations = (
            posterior.mean + posterior.sd * (score or 0.0)
            for score in (self.rule.rollout_score, self.rule.operations_score)
        )
        return Decision(rollout - problem.break_even(), problem.best_action(operations))
