"""A built-in experiment's PyMC model, with its priors and one dataset attached."""

import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part

type Variables = dict[str, Any]
"""A model's parameters and data as PyTensor variables, by name."""


@dataclass(frozen=True)
class ConditionedBuiltIn:
    """Every number is a `pm.Data`, so that it can be swapped without compiling."""

    observe: Callable[[Variables], Any]  # adds the likelihood to the open model
    parameters: dict[str, Part | None]  # each with its prior or its known value; None is flat
    data: dict[str, Any]
    guesses: dict[str, tuple[float, float]]  # roughly, each parameter's posterior mean and sd

    @property
    def unknown(self) -> dict[str, Component | None]:
        pairs = self.parameters.items()
        return {name: part for name, part in pairs if part is None or isinstance(part, Component)}

    @property
    def structure(self) -> Hashable:
        shapes = [
            (name, part and (part.distribution.family, part.lower > -np.inf, part.upper < np.inf))
            for name, part in self.unknown.items()
        ]
        return self.observe, tuple(shapes), tuple(self.data)

    @property
    def values(self) -> dict[str, Array]:
        values = dict(self.data)
        for name, part in self.parameters.items():
            if isinstance(part, Component):
                values |= _values_of(name, part)
            elif part is not None:
                values[name] = part
        return {name: np.asarray(value, dtype=float) for name, value in values.items()}

    def model(self) -> Any:
        with pm.Model(model=None) as model:
            variables = {name: pm.Data(name, value) for name, value in self.values.items()}
            for name, part in self.unknown.items():
                variables[name] = _variable(name, part, variables)
            self.observe(variables)
        return model

    def starting_point(self, seed: int) -> Array:
        """Within two standard deviations of each guess, so that chains start apart."""
        rng = np.random.default_rng(seed)
        start = []
        for name, part in self.unknown.items():
            centre, width = with_prior(*self.guesses[name], part)
            start.append(unbounded(centre + width * rng.uniform(-2, 2), width, part)[0])
        return np.array(start)


@dataclass(frozen=True, eq=False)
class Stated:
    """A model that holds its own data, and is compiled for one fit."""

    whole: Any
    structure: str = field(default_factory=lambda: uuid.uuid4().hex)
    values: dict[str, Array] = field(default_factory=dict)
    starting_point = None

    def model(self) -> Any:
        return self.whole


def _values_of(name: str, part: Component) -> dict[str, float]:
    keys, given = part.distribution.family.parameters, part.distribution.values
    values = {f"{name}_{key}": value for key, value in zip(keys, given, strict=True)}
    return values | {f"{name}_least": part.lower, f"{name}_most": part.upper}


def variable_with(name: str, part: Part, shape: tuple[int, ...]) -> Any:
    """An array in the open model, whose entries are independent with this prior or value."""
    if not isinstance(part, Component):
        return pt.full(shape, float(part))
    start = unbounded(part.centre, part.spread, part)[0]
    return _variable(name, part, _values_of(name, part), shape=shape, initval=np.full(shape, start))


def with_prior(centre: Any, width: Any, part: Component | None) -> tuple[Any, Any]:
    """A rough likelihood and a prior, combined as if both were normal."""
    if part is None:
        return centre, width
    data_weight = part.spread**2 / (part.spread**2 + width**2)
    return part.centre + data_weight * (centre - part.centre), width * np.sqrt(data_weight)


def unbounded(value: Any, width: Any, part: Component | None) -> tuple[Any, Any]:
    """A value and a width about it, in the coordinates in which the model is sampled.

    Those are the log of the distance from a lone bound, and the logit between two.
    """
    if part is None or part.upper == -part.lower == np.inf:
        return value, width
    margin = np.minimum(width, part.upper - part.lower) / 20  # to stay off the bounds
    value = np.clip(value, part.lower + margin, part.upper - margin)
    above, below = value - part.lower, part.upper - value
    bounded_twice = part.upper - part.lower < np.inf
    place = np.log(above / below if bounded_twice else np.minimum(above, below))
    return place, np.minimum(width / above + width / below, 1.0)


def bounded(place: Array, part: Component | None) -> Array:
    """The value at such a coordinate."""
    if part is None or part.upper == -part.lower == np.inf:
        return place
    if part.upper - part.lower < np.inf:
        return part.lower + (part.upper - part.lower) * expit(place)
    with np.errstate(over="ignore"):
        return part.lower + np.exp(place) if part.lower > -np.inf else part.upper - np.exp(place)


def _variable(name: str, part: Component | None, data: Variables, **options: Any) -> Any:
    """Bounds act through a transform: truncation changes the density only by a constant."""
    if part is None:
        return pm.Flat(name)
    family = part.distribution.family
    keywords = family.keywords([data[f"{name}_{key}"] for key in family.parameters])
    if part.upper == -part.lower == np.inf:
        return family.distribution(name, **keywords, default_transform=None, **options)
    # PyMC lets a variable's own transform use only that variable's parameters, so apply it here.
    lower = data[f"{name}_least"] if part.lower > -np.inf else None
    upper = data[f"{name}_most"] if part.upper < np.inf else None
    transform = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (lower, upper))
    free = pm.Flat(f"{name}_unbounded", **options)
    value = pm.Deterministic(name, transform.backward(free))
    log_density = pm.logp(family.distribution.dist(**keywords), value)
    pm.Potential(f"{name}_prior", log_density + transform.log_jac_det(free))
    return value
