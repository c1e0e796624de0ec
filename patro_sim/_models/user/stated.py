"""A user's PyMC model with its shapes fixed, and the layout of its datasets and parameters."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph import ancestors

from patro_sim._compiling import (
    SHAPES_ONLY,
    BatchSampler,
    compiler_settings,
    first_line,
    parameter_shapes,
)
from patro_sim._errors import InputError
from patro_sim._models.base import DATASET
from patro_sim._models.user.feedback import feedback_in
from patro_sim._models.user.named_dimensions import has_named_dimensions, in_tensors
from patro_sim._numerics.arrays import Array, cut

_MOST_NUMBERS = 2**22  # in one array of a batch of draws


@dataclass(frozen=True)
class PriorDraws:
    """Joint draws from a model, along the first axis."""

    effect: Array
    data: Array
    points: Array  # the parameters, in unbounded coordinates


@dataclass(frozen=True)
class StatedModel:
    """A model, and the names of its effect and its outcomes.

    A dataset is the outcome's array; several outcomes are flattened and laid end to end. A point
    is the `parameters` in unbounded coordinates, flattened and laid end to end likewise.
    """

    model: Any
    effect_name: str
    outcomes: tuple[str, ...]
    effect_is_given: bool  # whether the caller supplies the effects, rather than the model's prior
    initial_values: dict[str, Any]
    obstacle: str | None  # why datasets cannot be drawn from it, where its graph shows that
    # The name under which each process keeps the compiled forms.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(
        cls, model: Any, effect_name: str, outcomes: Sequence[str], effect_is_given: bool = False
    ) -> "StatedModel":
        """From a copy of `model`. Fixed shapes let its density be batched."""
        _refuse_discrete_parameters(model, outcomes)
        initial = dict(model.rvs_to_initial_values)
        try:  # PyMC copies no model that has initial values
            model.rvs_to_initial_values.update(dict.fromkeys(initial))
            with compiler_settings():
                frozen = freeze_dims_and_data(model)
                if has_named_dimensions(frozen):
                    frozen = in_tensors(frozen)
        finally:
            model.rvs_to_initial_values.update(initial)
        constants = {
            variable.name: value
            for variable, value in initial.items()
            if value is not None and not hasattr(value, "owner") and variable.name not in outcomes
        }
        return cls(
            frozen, effect_name, tuple(outcomes), effect_is_given, constants, _obstacle(model)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "sampler"}

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Their names, each after those that it depends on. A given effect comes first."""
        names = [v.name for v in self.model.free_RVs if v.name not in self.outcomes]
        if self.effect_is_given:
            names.sort(key=lambda name: name != self.effect_name)
        return tuple(names)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each outcome."""
        return {name: _shape(self.model[name]) for name in self.outcomes}

    @property
    def observations(self) -> int:
        return max(sum(prod(shape) for shape in self.shapes.values()), 1)

    @cached_property
    def widest_array(self) -> int:
        shapes = (getattr(each.type, "shape", ()) for each in ancestors(self.model.basic_RVs))
        return max(self.observations, *(prod(n or 1 for n in shape) for shape in shapes))

    def pack(self, outcomes: Sequence[Array]) -> Array:
        """A batch of datasets, from a batch of each outcome."""
        return outcomes[0] if len(outcomes) == 1 else _side_by_side(outcomes)

    def unpack(self, dataset: Any) -> dict[str, Any]:
        """One dataset's outcomes by name. It may be an array or a PyTensor variable."""
        if len(self.outcomes) == 1:
            return {self.outcomes[0]: dataset}
        outcomes = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + prod(shape)
            places = np.arange(start, stop).reshape(shape)  # a reshape would not stay batchable
            outcomes[name] = dataset[places].astype(self.model[name].dtype)
            start = stop
        return outcomes

    @cached_property
    def coordinates(self) -> dict[str, tuple[int, ...]]:
        """The shapes that make up a point, by the names of PyMC's value variables."""
        values = [value.name for value in self.model.value_vars]
        shapes = dict(zip(values, parameter_shapes(self.model), strict=True))
        names = [self.model.rvs_to_values[self.model[name]].name for name in self.parameters]
        return {name: shapes[name] for name in names}

    def by_name(self, points: Array) -> dict[str, Array]:
        """Points, which lie along the first axis, cut into their `coordinates`."""
        return dict(zip(self.coordinates, cut(points, self.coordinates.values()), strict=True))

    def observing(self, dataset: Array) -> Any:
        """A copy of the model that observes `dataset`, which can be swapped under `DATASET`."""
        data = pytensor.shared(np.asarray(dataset), name=DATASET, shape=dataset.shape)
        with compiler_settings():
            return pm.observe(self.model, self.unpack(data))

    def arranged(self, copy: Any) -> Any:
        """A copy of the model, with its initial values and its parameters in the order of a point.

        PyMC reorders the parameters whenever it copies a model, so this must come last.
        """
        copy.free_RVs.sort(key=lambda variable: self.parameters.index(variable.name))
        for name, value in self.initial_values.items():
            copy.set_initval(copy[name], value)
        return copy

    @cached_property
    def sampler(self) -> BatchSampler:
        """Draws the effect, the outcomes, and then the parameters in unbounded coordinates."""
        model = self.model
        unbounded = []
        for name in self.parameters:
            variable = model[name]
            transform = model.rvs_to_transforms[variable]
            inputs = variable.owner.inputs
            unbounded.append(transform.forward(variable, *inputs) if transform else variable)
        named = [model[name] for name in (self.effect_name, *self.outcomes)]
        return BatchSampler([*named, *unbounded], given=named[0] if self.effect_is_given else None)

    def draw(self, rng: np.random.Generator, size: int, effect: Array | None = None) -> PriorDraws:
        """`effect` holds the effect of each draw, where that is given."""
        if self.obstacle:
            raise InputError(self.obstacle)
        question = "are its priors proper?"
        if effect is not None:
            question = f"is it valid for effects from {effect.min():.3g} to {effect.max():.3g}?"
        try:
            effects, *draws = self._in_batches(rng, size, effect)
        except Exception as error:
            raise InputError(
                f"Cannot draw from the model; {question} {first_line(error)}"
            ) from error
        count = len(self.outcomes)
        data = self.pack(draws[:count])
        if not np.isfinite(data).all():
            raise InputError(f"The model draws outcomes that are not finite; {question}")
        return PriorDraws(effects.astype(float), data, _side_by_side(draws[count:]))

    def _in_batches(self, rng: np.random.Generator, size: int, effect: Array | None) -> list[Array]:
        """Each draw of a Gaussian process has a covariance matrix of its own, which takes room."""
        if self.widest_array <= self.observations or size * self.widest_array <= _MOST_NUMBERS:
            return self.sampler(rng, size, effect)
        step = max(_MOST_NUMBERS // self.widest_array, 1)
        batches = [
            self.sampler(rng, min(step, size - k), None if effect is None else effect[k : k + step])
            for k in range(0, size, step)
        ]
        return [np.concatenate(pieces) for pieces in zip(*batches, strict=True)]


def _obstacle(model: Any) -> str | None:
    if model.potentials:
        return (
            f"Draws from the model would ignore {model.potentials[0].name}, a Potential that the "
            "posterior uses. State it as a prior, or as an observed variable: a pm.CustomDist "
            "that can be drawn from will do. `decide` needs no draws."
        )
    with compiler_settings():
        return feedback_in(model)


def _refuse_discrete_parameters(model: Any, outcomes: Sequence[str]) -> None:
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float") and variable.name not in outcomes:
            raise InputError(
                f"The parameter {variable.name!r} is discrete, and the engines need continuous "
                "ones. Marginalise it, or write it as a threshold on a Uniform variable."
            )


def _shape(variable: Any) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    with compiler_settings():
        return tuple(map(int, variable.shape.eval(mode=SHAPES_ONLY)))


def _side_by_side(batches: Sequence[Array]) -> Array:
    return np.hstack([values.reshape(len(values), -1) for values in batches], dtype=float)


def robust_sd(draws: Array) -> Array:
    """Half the width of the central 68% of the draws, which lie along the first axis."""
    low, high = np.nanquantile(draws, [0.16, 0.84], axis=0)
    return (high - low) / 2
