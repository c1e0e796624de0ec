"""Asking a rule for its decisions, and holding a user's rule to its contract."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Rule, SmoothRule
from patro_sim._rules.views import DecisionProblem, PosteriorView


class RuleError(InputError):
    """A user's rule broke its contract."""


@dataclass(frozen=True)
class Choices:
    """The rule rolls out where `margin` is positive, and then takes `action`."""

    margin: Array  # ±1 for a rule that states no margin
    action: Array


def ask(name: str, rule: Rule, posterior: PosteriorView, problem: DecisionProblem) -> Choices:
    """The rule's choices for a batch of datasets. `name` is for messages."""
    with np.errstate(all="ignore"):
        if isinstance(rule, SmoothRule):
            return Choices(rule.margin(posterior, problem), rule.action(posterior, problem))
        try:
            answer = rule.decide(posterior, problem)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise RuleError(f"The rule {name!r} raised {cause}") from error
    try:
        return _checked(answer, posterior, problem)
    except (TypeError, ValueError) as error:
        raise RuleError(f"The rule {name!r} {error}.") from None


def _checked(answer: Any, posterior: PosteriorView, problem: DecisionProblem) -> Choices:
    mean = posterior.mean
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"must return the pair (rollout, action), not {brief(answer)}")
    try:
        rollout, action = np.asarray(answer[0]), np.array(answer[1], dtype=float)
    except (TypeError, ValueError):
        raise TypeError("must return an array of booleans and an array of numbers") from None
    for part, values in ("rollout", rollout), ("action", action):
        if values.shape != mean.shape:
            raise ValueError(
                f"returned its {part} in the shape {values.shape}, but it needs one value for "
                f"each dataset: the shape {mean.shape}"
            )
    if rollout.dtype != bool:
        nan = " with NaN" if rollout.dtype.kind == "f" and np.isnan(rollout).any() else ""
        raise TypeError(f"must return its rollout as booleans, not as {rollout.dtype}{nan}")
    lower, upper = problem.action_bounds
    if (wrong := ~np.isfinite(action) | (action < lower) | (action > upper)).any():
        # So far out that the best action itself overflows, the rule is not to blame.
        wrong &= np.isfinite(problem.best_action(mean))
    if wrong.any():
        k = wrong.argmax()
        fault = "NaN as its action" if np.isnan(action[k]) else f"the action {action[k]:.6g}"
        bounds = f", out of the bounds [{lower:g}, {upper:g}]," * bool(np.isfinite(action[k]))
        raise ValueError(f"returned {fault}{bounds} where the posterior mean is {mean[k]:.4g}")
    return Choices(2.0 * rollout - 1, action)
