"""Rules that use no prior."""

from typing import Annotated, ClassVar

from pydantic import Field

from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class Significance(SmoothRule):
    """Rolls out if significantly above break-even, and acts on the observed effect."""

    kind: ClassVar[str] = "significance"
    acts_on_estimate: ClassVar[bool] = True

    level: Annotated[float, Field(gt=0, le=1)] = 0.05  # two-sided

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        from scipy.special import stdtrit  # late, so that checking a scenario stays quick

        classical = posterior.classical
        critical = -stdtrit(classical.degrees_of_freedom, self.level / 2)
        break_even = problem.given(classical.quantities).break_even
        return classical.value - break_even - critical * classical.se

    def action(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return problem.given(posterior.classical.quantities).best_action(posterior.estimate)

    def recipe(self, action_name: str | None) -> str:
        test = f" significantly, at the two-sided level {self.level:.4g}" * (self.level < 1)
        return f"Roll out when the observed effect is above break-even{test}."


ENTRIES = {
    "naive": Entry(Significance(level=1.0), "the observed effect for both"),
    "significance": Entry(
        Significance(), "rolls out if significant at 5%, and acts on the observed effect"
    ),
}
