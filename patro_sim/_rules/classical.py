"""Rules that use no prior."""

from dataclasses import dataclass

from scipy.special import ndtri

from patro_sim._rules.base import Decision, Evidence


@dataclass(frozen=True)
class Classical:
    """Act as if the effect were d, and roll out if d clears τ* by `standard_errors`."""

    standard_errors: float

    def decide(self, evidence: Evidence) -> Decision:
        problem, estimate = evidence.believed.problem, evidence.data.difference
        bar = problem.break_even(evidence.sample_sigma) + self.standard_errors * evidence.se
        return Decision(estimate - bar, problem.best_action(estimate, evidence.sample_sigma))


NAIVE = Classical(0.0)
SIGNIFICANCE = Classical(float(ndtri(0.975)))
