"""The model that NUTS samples: one part of the prior, with the observed data attached."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval

from patro_sim._experiments import forms
from patro_sim._experiments.normal import Experiment, Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component
from patro_sim._priors.family import Family
from patro_sim._priors.prior import Part

type _Shape = tuple[Family, bool, bool]
"""A component's family, and whether it has a lower and an upper bound."""


@dataclass(frozen=True)
class Structure:
    """All that a model's graph depends on. Everything else is data, swapped without compiling."""

    effect: _Shape | None  # None for a point mass
    variance: _Shape | None
    unit_level: bool

    def model(self, values: dict[str, Any]) -> Any:
        with pm.Model(model=None) as model:
            data = {name: pm.Data(name, value) for name, value in values.items()}
            effect = _variable("effect", self.effect, data) if self.effect else data["place"]
            variance = data["sigma"] ** 2
            if self.variance:
                spread = _variable("inverse_gamma", self.variance, data)
                variance = pm.Deterministic("treated_variance", data["offset"] + spread)
            if self.unit_level:
                # Flat on the grand mean is flat on b, and is uncorrelated with the effect.
                baseline = pm.Flat("grand_mean") - data["treated"].mean() * effect
                baseline = pm.Deterministic("baseline", baseline)
                inputs = baseline, effect, variance, data["sigma"], data["treated"]
                forms.unit_outcomes(*inputs, observed=data["y"])
            else:
                arms = data["n_control"], data["n_treated"]
                forms.difference(effect, variance, data["sigma"], *arms, observed=data["d"])
                if self.variance:
                    forms.sample_variance(variance, arms[1], observed=data["s2"])
        return model


@dataclass(frozen=True)
class Observed:
    """One dataset under one part of the prior. Without `outcomes`, its summaries are used."""

    experiment: Experiment
    part: Part
    data: Summaries
    outcomes: Array | None

    @property
    def _components(self) -> dict[str, Component]:
        found = {"effect": self.part} if isinstance(self.part, Component) else {}
        variance = self.experiment.variance
        return found | ({"inverse_gamma": variance.component} if variance else {})

    @property
    def structure(self) -> Structure:
        shapes = {
            name: (part.distribution.family, part.lower > -np.inf, part.upper < np.inf)
            for name, part in self._components.items()
        }
        return Structure(
            shapes.get("effect"), shapes.get("inverse_gamma"), self.outcomes is not None
        )

    @property
    def values(self) -> dict[str, Any]:
        experiment = self.experiment
        values: dict[str, Any] = {"sigma": experiment.sigma}
        for name, part in self._components.items():
            pairs = zip(part.distribution.family.parameters, part.distribution.values, strict=True)
            values |= {f"{name}_{key}": value for key, value in pairs}
            values |= {f"{name}_least": part.lower, f"{name}_most": part.upper}
        if not isinstance(self.part, Component):
            values["place"] = self.part
        if self.outcomes is None:
            values |= {"n_control": experiment.n_control, "n_treated": experiment.n_treated}
            values["d"] = self.data.difference[0]
        else:
            values |= {"treated": experiment.treated, "y": self.outcomes}
        if experiment.variance and self.data.sample_variance is not None:
            values |= {"offset": experiment.variance.offset, "s2": self.data.sample_variance[0]}
        return {name: np.asarray(value, dtype=float) for name, value in values.items()}

    def starting_point(self, seed: int) -> Array:
        """A scattered start on the data's own scale, in the sampler's unbounded coordinates."""
        rng, experiment = np.random.default_rng(seed), self.experiment
        variance = experiment.plug_in_variance(self.data)[0]
        se = float(experiment.se_at(variance))
        start = []
        if isinstance(self.part, Component):
            shrink = self.part.spread**2 / (self.part.spread**2 + se**2)
            centre = self.part.centre + shrink * (self.data.difference[0] - self.part.centre)
            width = se * np.sqrt(shrink)
            start.append(_unbounded(centre + width * rng.uniform(-2, 2), width, self.part))
        if experiment.variance:
            part = experiment.variance.component
            guess = np.clip(variance - experiment.variance.offset, *part.bulk[[1, -1]])
            start.append(_unbounded(guess * rng.uniform(0.7, 1.4), part.spread, part))
        if self.outcomes is not None:
            start.append(self.outcomes.mean() + se * rng.uniform(-1, 1))
        return np.array(start)


def _variable(name: str, shape: _Shape, data: dict[str, Any]) -> Any:
    """Bounds act through a transform: truncation changes the density only by a constant."""
    family, has_lower, has_upper = shape
    keywords = family.keywords([data[f"{name}_{key}"] for key in family.parameters])
    if not (has_lower or has_upper):
        return family.distribution(name, **keywords, default_transform=None)
    # PyMC lets a variable's own transform use only that variable's parameters, so apply it here.
    lower = data[f"{name}_least"] if has_lower else None
    upper = data[f"{name}_most"] if has_upper else None
    transform, free = Interval(bounds_fn=lambda *_: (lower, upper)), pm.Flat(f"{name}_unbounded")
    value = pm.Deterministic(name, transform.backward(free))
    log_density = pm.logp(family.distribution.dist(**keywords), value)
    pm.Potential(f"{name}_prior", log_density + transform.log_jac_det(free))
    return value


def _unbounded(value: float, width: float, part: Component) -> float:
    margin = min(width, part.upper - part.lower) / 20
    value = np.clip(value, part.lower + margin, part.upper - margin)
    above, below = value - part.lower, part.upper - value
    if np.isinf(above) and np.isinf(below):
        return value
    return np.log(above / below if above + below < np.inf else min(above, below))
