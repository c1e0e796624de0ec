"""A user's `Experiment` under a prior of the effect."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval
from pymc.model.transform.conditioning import change_value_transforms
from pytensor.graph import ancestors

from patro_sim._compiling import BatchSampler, compiler_settings
from patro_sim._errors import InputError
from patro_sim._models.base import DATASET, Truth
from patro_sim._models.conditioned import unbounded
from patro_sim._models.user.base import Estimator, PyMCModel, estimates
from patro_sim._models.user.building import EFFECT
from patro_sim._models.user.observed import as_dataset
from patro_sim._models.user.precision import typical_se
from patro_sim._models.user.stated import PriorDraws, StatedModel, robust_sd
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._posteriors.conditional import WeightedPoints
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part, Prior

_STARTING_DRAWS = 32  # of the other parameters, enough to place their priors roughly
_SPECIMENS = 3
PRIOR_POINTS = 2**18  # of what a payoff learns, for gains that depend on no dataset


@dataclass(frozen=True)
class ExperimentModel(PyMCModel):
    """All that is compiled belongs to `stated`, so that replacing the prior costs nothing.

    The effect is the first coordinate of a point.
    """

    experiment: Any  # the `Experiment`, with its `n`
    prior: Prior
    estimate: Estimator | None

    generative = True

    @property
    def treated(self) -> Array:
        return self.experiment.treated

    @property
    def se(self) -> float:
        return typical_se(self.stated)

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        """The effects alone: the other parameters may depend on them, so come with the data."""
        return Truth(rng.permutation(self.prior.draw(rng, size)))

    def draw_given(self, rng: np.random.Generator, effect: Array) -> PriorDraws:
        """For each effect, the other parameters and a dataset."""
        return self.stated.draw(rng, len(effect), np.asarray(effect, dtype=float))

    def draw_jointly(self, rng: np.random.Generator, size: int) -> PriorDraws:
        return self.draw_given(rng, self.draw_truth(rng, size).effect)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return self.draw_given(rng, truth.effect).data

    def draw_with_truth(self, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        draws = self.draw_given(rng, truth.effect)
        return draws.data, Truth(truth.effect, self.variables_at(draws.points))

    def prior_points(self, effects: Array) -> WeightedPoints:
        """Draws, with the same seed at each effect so that they change smoothly."""
        effect, *variables = (self.model[name] for name in (EFFECT, *self.quantity_variables))
        effects = effects if effect in ancestors(variables) else effects[:1]
        sampler = BatchSampler([effect, *variables], effect)
        size = PRIOR_POINTS if sampler.vectorised else len(self.survey.effect)
        draws = [sampler(np.random.default_rng(0), size, np.full(size, x))[1:] for x in effects]
        by_name = zip(self.quantity_variables, np.swapaxes(draws, 0, 1)[:, None], strict=True)
        shares = np.full((1, len(effects), size), 1 / size)
        return WeightedPoints(self.quantities_in(dict(by_name)), shares)

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> dict[str, Array]:
        return self.columns(*self.draw_with_truth(rng, truth))

    def columns(self, data: Array, truth: Truth) -> dict[str, Array]:
        """Of a table, by dataset and unit.

        A lone number for each unit is `outcome`. Otherwise the columns are named after their
        variables, with a suffix for each further axis, as in `sales_0` to `sales_3`.
        """
        datasets = [self.unpack(dataset) for dataset in data]
        columns = {}
        for name, shape in self.stated.shapes.items():
            if shape[:1] != (self.experiment.n,):
                raise InputError(
                    f"A table needs a row for each unit, but the outcome {name!r} has the shape "
                    f"{shape}, whose first axis is not n = {self.experiment.n}."
                )
            values = np.array([dataset[name] for dataset in datasets])
            for index in np.ndindex(shape[1:]):
                columns["_".join(map(str, [name, *index]))] = values[:, :, *index]
        columns = columns if len(columns) > 1 else {"outcome": columns.popitem()[1]}
        return columns | {f"true_{name}": x[:, None] for name, x in truth.parameters.items()}

    @cached_property
    def specimens(self) -> list[Any]:
        """A few draws and their estimates, by which a folder knows the model."""
        draws = self.draw_jointly(np.random.default_rng(0), _SPECIMENS)
        found = self.classical(draws.data)
        return [draws.data.tolist(), found.value.tolist(), found.se.tolist()]

    def classical(self, data: Array) -> Estimate:
        """The user's `estimate` gets a dataset as `model` returned it: an array, or a tuple."""
        tuples = (tuple(self.unpack(dataset).values()) for dataset in data)
        datasets = data.copy() if len(self.outcomes) == 1 else tuples
        return estimates(self.estimate, datasets, len(data))

    def dataset(self, observed: Any) -> Array:
        """A batch of one, from a user's array for each outcome."""
        return as_dataset(self.stated, observed, self.survey.points)

    def conditioned(self, part: Part | None, data: Array, outcomes: object = None) -> "_UnderPart":
        return _UnderPart(self.stated, part, np.asarray(data[0]))


@dataclass(frozen=True)
class _UnderPart:
    """The model of one dataset, with the effect flat, under a continuous prior, or fixed."""

    stated: StatedModel
    part: Part | None
    dataset: Array

    @property
    def structure(self) -> Hashable:
        part = self.part
        if isinstance(part, Component):
            return self.stated.token, part.distribution.family, part.lower, part.upper
        return self.stated.token, "flat" if part is None else "fixed"

    @property
    def values(self) -> dict[str, Array]:
        return {DATASET: self.dataset} | self._of_the_part

    @property
    def _of_the_part(self) -> dict[str, Array]:
        if self.part is None:
            return {}
        if not isinstance(self.part, Component):
            return {EFFECT: np.array(self.part, dtype=float)}
        distribution = self.part.distribution
        pairs = zip(distribution.family.parameters, distribution.values, strict=True)
        return {f"patro_sim_prior_{key}": np.array(value, dtype=float) for key, value in pairs}

    def model(self) -> Any:
        model = self.stated.observing(self.dataset)
        with compiler_settings():
            if isinstance(self.part, Component):
                model = self._with_prior(model, self.part)
            elif self.part is not None:
                model = pm.do(model, self._of_the_part)
        return self.stated.arranged(model)

    def _with_prior(self, model: Any, part: Component) -> Any:
        """Bounds act through a transform: truncation changes the density only by a constant."""
        lower = part.lower if part.lower > -np.inf else None
        upper = part.upper if part.upper < np.inf else None
        if lower is not None or upper is not None:
            model = change_value_transforms(model, {EFFECT: Interval(lower, upper)})
            model.set_initval(model[EFFECT], part.centre)
        family = part.distribution.family
        with model:
            given = [pm.Data(name, value) for name, value in self._of_the_part.items()]
            prior = family.distribution.dist(**family.keywords(given))
            pm.Potential("patro_sim_prior", pm.logp(prior, model[EFFECT], warn_rvs=False))
        return model

    def starting_point(self, seed: int) -> Array:
        """Near the middle of each prior. PyMC's own start knows nothing of the effect's scale."""
        part = self.part
        if isinstance(part, Component):
            effect, width = part.centre, part.spread
        elif part is None:
            effect, width = 0.0, typical_se(self.stated)
        else:
            effect, width = part, 0.0
        rng = np.random.default_rng(seed)
        points = self.stated.draw(rng, _STARTING_DRAWS, np.full(_STARTING_DRAWS, effect)).points
        centre = np.nanmedian(points, axis=0)
        jitter = np.fmin(robust_sd(points), 1.0)  # PyMC's own is 1
        if isinstance(part, Component):
            effect, width = unbounded(effect, width, part)
        centre[0] = effect
        jitter[0] = min(width, 1.0)
        start = centre + jitter * rng.uniform(-1, 1, len(centre))
        return start if part is None or isinstance(part, Component) else start[1:]
