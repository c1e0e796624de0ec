"""A user's own PyMC model, in place of the built-in experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from patro_sim._compiling import Sampler
from patro_sim._errors import InputError, choices
from patro_sim._numerics.arrays import Array

OUTCOME_DATA = "patro_sim_outcome"


@dataclass(frozen=True)
class UserModel:
    """A model, the names of its effect and outcome, and optionally a classical estimator."""

    model: Any
    effect: str
    outcome: str
    estimate: Callable[[Array], tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, pm.Model):
            raise InputError(f"model must be a pymc.Model, not {type(self.model).__name__}.")
        hidden = [v.name for v in (*self.model.free_RVs, *self.model.deterministics)]
        random = [v.name for v in (*self.model.observed_RVs, *self.model.free_RVs)]
        for role, name, allowed in (
            ("effect", self.effect, hidden),
            ("outcome", self.outcome, random),
        ):
            if name not in allowed:
                raise InputError(f"{role}: the model has no {name!r}. {choices(name, allowed)}")
        if self.model[self.effect].ndim:
            raise InputError(f"effect: {self.effect!r} must be a scalar.")
        others = [*self.model.observed_RVs, *self.model.potentials]
        if extra := [variable.name for variable in others if variable.name != self.outcome]:
            raise InputError(
                f"Draws from the model would ignore {', '.join(extra)}, which the posterior uses. "
                "Put all the data in one outcome variable, and use no Potential."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sampler"}

    @cached_property
    def _sampler(self) -> Sampler:
        # A copy has random streams of its own, which leaves the user's untouched.
        model = self.model.copy()
        return Sampler([], [model[self.effect], model[self.outcome]])

    def draw(self, rng: np.random.Generator) -> tuple[float, Array]:
        """One true effect and its dataset."""
        try:
            effect, outcome = self._sampler(rng)
        except Exception as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"Cannot draw from the model; are its priors proper? {cause}"
            ) from error
        return float(effect), np.array(outcome)

    def with_swappable_outcome(self) -> Any:
        data = pytensor.shared(self.draw(np.random.default_rng(0))[1], name=OUTCOME_DATA)
        return pm.observe(self.model, {self.outcome: data})
