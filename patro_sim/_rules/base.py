"""What a rule states, and how it is entered in a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from patro_sim._numerics.arrays import Array

if TYPE_CHECKING:
    from patro_sim._rules.views import DecisionProblem, PosteriorView

TUNE: Any = "tune"
Probability = Annotated[float, Field(gt=0, lt=1)]


class Rule(BaseModel):
    """A way to decide from an experiment. Subclass it to state your own.

    Declare parameters as annotated fields and write `decide`. The fields become keys of a
    scenario's `[rules.NAME]` table, and `kind` is the name that selects the class there. Any
    numeric field may be given as "tune", for the value with the least regret; bounds such as
    `pydantic.Field(gt=0, lt=1)` limit that search. A rule that raises or breaks the contract of
    `decide` is reported by name, as an `InputError`.

    Attributes:
        kind: The name for `rules.NAME.kind`; by default the class's own.

    Example:
        class Cautious(patro_sim.Rule):
            kind = "cautious"
            k: float

            def decide(self, posterior, problem):
                rollout = posterior.mean - self.k * posterior.sd > problem.break_even
                return rollout, problem.best_action(posterior.mean)

        patro_sim.solve("fat_tails", rules={"mine": Cautious(k=0.5)})
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: ClassVar[str] = ""

    def decide(self, posterior: PosteriorView, problem: DecisionProblem) -> tuple[Array, Array]:
        """Decide a batch of datasets, each from its own entries alone and without randomness.

        Args:
            posterior: Its `mean`, `sd`, `quantile(q)` and `cdf(x)`, and the classical `estimate`
                and `se`, are arrays with one value for each dataset.
            problem: Has `break_even`, `best_action(effect)` and `action_bounds`.

        Returns:
            Whether to roll out, as booleans, and the action if so. Either may jump anywhere.
        """
        raise NotImplementedError("a rule must define decide(posterior, problem)")

    @field_validator("*", mode="wrap")
    @classmethod
    def _allow_tuning(cls, value: Any, validate: Any, info: ValidationInfo) -> Any:
        tuned = isinstance(value, str) and value == TUNE and number_type(cls, info.field_name or "")
        return value if tuned else validate(value)


class SmoothRule(Rule):
    """A built-in rule. Its margin is smooth in the data, so a table can interpolate it."""

    acts_on_estimate: ClassVar[bool] = False  # then heavy-tailed noise can make regret infinite
    action_keys: ClassVar[tuple[str, ...]] = ()  # `action` reads only these; `margin`, the others

    def margin(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        """Positive where the rule rolls out."""
        raise NotImplementedError

    def action(self, posterior: PosteriorView, problem: DecisionProblem) -> Array:
        return problem.best_action(posterior.mean)

    def decide(self, posterior: PosteriorView, problem: DecisionProblem) -> tuple[Array, Array]:
        return self.margin(posterior, problem) > 0, self.action(posterior, problem)

    def recipe(self, action_name: str | None) -> str:
        """How to follow the rule by hand, as a sentence; empty if there is no short way."""
        return ""

    def typical_size(self, key: str, posterior_sd: float) -> float:
        """The order of magnitude of a key that has units, which is where tuning starts."""
        return 1.0


@dataclass(frozen=True)
class Entry:
    """A rule in a comparison."""

    rule: Rule
    description: str
    # Whose posterior it sees: the firm's, the true prior's, or that of the paper's normal model.
    prior: Literal["belief", "truth", "normal"] = "belief"
    required: bool = False  # if its regret is infinite, the comparison is refused
    uniform: bool = False  # whether it makes one choice, with one action, for all the segments

    @property
    def acts_on_estimate(self) -> bool:
        return isinstance(self.rule, SmoothRule) and self.rule.acts_on_estimate


def number_type(rule: type[Rule], key: str) -> type | None:
    """`float` or `int` for a numeric field, through any Optional or Annotated."""
    pending: list[Any] = [rule.model_fields[key].annotation]
    while pending:
        if (annotation := pending.pop(0)) in (float, int):
            return int if annotation is int else float
        if get_origin(annotation) not in (list, tuple, dict, set):
            pending += get_args(annotation)
    return None


def tuned_keys(rule: Rule) -> list[str]:
    """The keys whose values are still to be found."""
    marked = [key for key, value in rule if isinstance(value, str) and value == TUNE]
    return [key for key in marked if number_type(type(rule), key)]


def parameters(rule: Rule) -> dict[str, Any]:
    return {key: value for key, value in rule if value is not None}
