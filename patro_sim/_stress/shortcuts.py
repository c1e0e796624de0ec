"""A study with the short cuts that a search needs, and can afford."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._payoffs.problem import Problem
from patro_sim._study.study import Study

_TABLE_REACH = 10.0  # the inverse hyperbolic sine of a distance in standard errors
_TABLE_SIZE = 8001
_FINEST_RESOLUTION = 2


@dataclass(frozen=True)
class _Tabulated(Problem):
    """With a user's best actions interpolated. The payoff is flat at its top, and so forgives."""

    @cached_property
    def _spline(self) -> PchipInterpolator:
        x = np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE)
        with np.errstate(all="ignore"):
            actions = super().best_action(self.break_even() + self.scale * np.sinh(x))
        usable = np.abs(actions) < 1e150
        return PchipInterpolator(x[usable], actions[usable], extrapolate=False)

    def best_action(self, effect: Array, given: Quantities | None = None) -> Array:
        actions = self._spline(np.arcsinh((effect - self.break_even()) / self.scale))
        if (missing := np.isnan(actions)).any():
            actions[missing] = super().best_action(effect[missing])
        return actions

    def _best_payoff(self, effect: Array, given: Quantities | None) -> Array:
        return self.unit_payoff(self.best_action(effect), effect)


def for_search(study: Study) -> Study:
    problem = study.problem
    if not (problem.has_closed_forms or study.world.quantity_variables or problem.before):
        problem = _Tabulated(**{f.name: getattr(problem, f.name) for f in fields(problem)})
    return replace(study, problem=problem, resolution=min(study.resolution, _FINEST_RESOLUTION))
