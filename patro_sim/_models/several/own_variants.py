"""Variants of a user's `Experiment`, whose `effect` is then an array, with one for each unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from patro_sim._compiling import BatchSampler, compiler_settings, first_line
from patro_sim._errors import InputError
from patro_sim._models.base import Truth
from patro_sim._models.conditioned import Stated
from patro_sim._models.several.variants import Variants
from patro_sim._models.user.base import estimates
from patro_sim._models.user.observed import as_dataset
from patro_sim._models.user.own_prior import UserModel
from patro_sim._models.user.stated import StatedModel
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._priors.component import Component

EFFECTS = "patro_sim_effects"
_FIRST = "patro_sim_first_effect"


def arms_of(treated: Array, sizes: Array, in_turn: bool) -> Array:
    """Each unit's arm. Treated units go to the variants in blocks of these sizes, or in turn."""
    is_treated = (np.reshape(treated, (len(treated), -1)) != 0).any(axis=1)
    arms = np.zeros(len(treated), dtype=int)
    blocks = np.arange(1, len(sizes)).repeat(sizes[1:].astype(int))
    arms[is_treated] = 1 + np.arange(is_treated.sum()) % (len(sizes) - 1) if in_turn else blocks
    return arms


def with_vague_effects(pooled: Any, arms: Array, mean: float, variance: float) -> UserModel:
    """The whole model, with normal effects. `pooled` has all the treated units in one arm."""
    experiment = pooled.experiment
    with pm.Model(model=None) as model:
        effects = pm.Normal(EFFECTS, mean, np.sqrt(variance), shape=int(arms.max()))
        pm.Deterministic(_FIRST, effects[0])
        # A product with a constant matrix stays batchable, as indexing would not.
        by_unit = pt.dot(np.eye(arms.max() + 1)[arms, 1:], effects)
        try:
            experiment.model(by_unit[:, *[None] * (np.ndim(experiment.treated) - 1)])
            stated = StatedModel.of(model, _FIRST, pooled.outcomes)
            fault = None if stated.shapes == pooled.stated.shapes else "its outcomes change shape"
        except Exception as error:
            fault = first_line(error)
    if fault:
        raise InputError(
            f"variants: {type(experiment).__name__}.model must then take `effect` as an array with "
            f"the effect of each unit's arm, as `effect * self.treated` does, but {fault}."
        )
    stated.model.free_RVs.sort(key=lambda variable: variable.name != EFFECTS)  # first in a point
    for variable in pooled.learned.values():
        if stated.model[EFFECTS] in ancestors([stated.model[variable]]):
            raise InputError(
                f"variants: they share whatever the payoff learns, but {variable!r} depends on the "
                "effect. Work it out from `effect` in the payoff, and learn the rest."
            )
    return UserModel(stated, learned=pooled.learned)


@dataclass(frozen=True, eq=False)
class OwnVariants(Variants):
    """`pair` has all the treated units in one arm. A dataset is as the user's model returns it."""

    whole: UserModel
    arms: Array  # by unit
    estimators: tuple[Any, ...]  # by variant, for the controls and that arm alone; or none
    vague: tuple[float, float]  # the mean and variance of each effect in `whole`

    normal_levels: ClassVar[bool] = False

    @property
    def observations(self) -> int:
        return self.whole.observations

    @property
    def se(self) -> float:
        control, *treated = self.sizes
        ratio = (1 / control + 1 / np.mean(treated)) / (1 / control + 1 / np.sum(treated))
        return float(self.pair.se * np.sqrt(ratio))

    @property
    def treated(self) -> Array:
        return self.arms

    @property
    def has_estimate(self) -> bool:
        return bool(self.estimators)

    @cached_property
    def _sampler(self) -> BatchSampler:
        model = self.whole.model
        names = EFFECTS, *self.whole.outcomes, *self.quantity_variables
        return BatchSampler([model[name] for name in names], model[EFFECTS])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sampler"}

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return self.draw_with_truth(rng, truth)[0]

    def draw_with_truth(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        _, *drawn = self._sampler(rng, len(truth.effect), truth.effect)
        count = len(self.whole.outcomes)
        learned = dict(zip(self.quantity_variables, map(np.ravel, drawn[count:]), strict=True))
        return self.whole.stated.pack(drawn[:count]), Truth(truth.effect, learned)

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> dict[str, Array]:
        return self.pair.columns(*self.draw_with_truth(rng, truth))

    def dataset(self, observed: Any) -> Array:
        return as_dataset(self.whole.stated, observed, self.whole.survey.points)

    def classical(self, data: Array) -> Estimate:
        if not self.estimators:
            return estimates(None, data, len(data) * self.effects.variants)
        pairs = [(self.arms == 0) | (self.arms == k) for k in range(1, len(self.sizes))]

        def estimate(job: tuple[dict[str, Array], int]) -> tuple[float, float]:
            outcomes, k = job
            own = tuple(values[pairs[k]] for values in outcomes.values())
            return self.estimators[k](own if own[1:] else own[0])

        jobs = [(self.whole.unpack(dataset), k) for dataset in data for k in range(len(pairs))]
        return estimates(estimate, jobs, len(jobs))

    def stated_with(self, tests: Any, part: Component | float, data: Array) -> Stated | None:
        if len(tests) > 1:
            return None
        stated = self.whole.stated
        with compiler_settings(), pm.Model(model=None) as model:
            effect = self.state_effects(part, (1, self.effects.variants))[0]
            by_unit = pt.concatenate([[0.0], effect])[self.arms]
            experiment = self.pair.experiment
            experiment.model(by_unit[:, *[None] * (np.ndim(experiment.treated) - 1)])
        starts = {each.name: start for each, start in model.rvs_to_initial_values.items()}
        model.rvs_to_initial_values.update(dict.fromkeys(model.rvs_to_initial_values))  # to copy it
        with compiler_settings():
            observing = pm.observe(model, stated.unpack(data[0]))
        for variable in observing.free_RVs:
            observing.set_initval(variable, starts[variable.name])
        return Stated(observing)
