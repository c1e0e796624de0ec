"""The keys that the built-in experiments share, and their parameters other than the effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Discriminator, Tag, model_validator

from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms, Experiment
from patro_sim._experiments.deferred import component, pm, priors
from patro_sim._payoffs.base import Positive, Real
from patro_sim._priors.spec import KeyProblem, PriorSpec

if TYPE_CHECKING:
    from patro_sim._priors.prior import Part

# A density that is infinite at a bound has a sliver there as a point mass, lighter than this.
_SLIVER = 1e-3

MISSING_SIGMA = {"experiment.sigma": "the sd of one unit's noise"}


def _number_or_prior(value: object) -> str:
    return "[prior]" if isinstance(value, dict | PriorSpec) else "[number]"


_PRIOR = Annotated[PriorSpec, Tag("[prior]")]
_EITHER = Discriminator(_number_or_prior)
RealOrPrior = Annotated[Annotated[Real, Tag("[number]")] | _PRIOR, _EITHER]
PositiveOrPrior = Annotated[Annotated[Positive, Tag("[number]")] | _PRIOR, _EITHER]


class BuiltIn(Experiment):
    """An experiment with two arms of independent units, which `outcome` can select too."""

    # Keys that a scenario writes as tables of their own, beside `[experiment]`.
    own_tables: ClassVar[tuple[str, ...]] = ()

    outcome: str | None = None
    scale: Literal["difference", "percent_lift"] | None = None

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.scale == "percent_lift" and not self._traits().normal_estimate:
            raise KeyProblem(
                "scale",
                "percent_lift needs a normal outcome, with no prior on sigma. "
                "For a lift in a rate, leave out experiment.outcome too.",
            )
        return self

    def _tables(self) -> dict[str, Any]:
        keys = self.model_dump(exclude_none=True)
        own = {name: keys.pop(name) for name in self.own_tables}
        return {"experiment": keys, **own}


class FlatBaseline(BuiltIn):
    """The analysis gives the control mean a flat prior. `baseline` serves only to simulate."""

    baseline: Real = 0.0

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_prior(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and isinstance(keys.get("baseline"), dict):
            raise KeyProblem(
                "baseline", "must be a number, since this outcome's prior on it is flat."
            )
        return keys


def parameter(key: str, given: float | PriorSpec) -> Part:
    """The value or the continuous prior that a key of `[experiment]` states."""
    if not isinstance(given, PriorSpec):
        return given
    prior = priors.build_prior(given, f"experiment.{key}")
    pairs = zip(prior.weights, prior.parts, strict=True)
    heavy = [part for weight, part in pairs if weight > _SLIVER]
    if len(heavy) > 1 or (given.dist == "Mixture" and len(prior.parts) > 1):
        raise InputError(
            f"experiment.{key}: must be a number or one continuous distribution, not a mixture."
        )
    return heavy[0]


def noise_scale(given: float | PriorSpec | None, arms: Arms) -> Part:
    """σ, for an experiment whose test estimates it from the data."""
    assert given is not None
    sigma = parameter("sigma", given)
    if sigma.lower < 0 if isinstance(sigma, component.Component) else sigma <= 0:
        raise InputError("experiment.sigma: its prior must be on positive values. Add lower = 0.")
    if sum(arms) < 3:
        raise InputError("experiment.n: it takes at least 3 units to estimate the noise.")
    return sigma


def random_variable(name: str, part: Part) -> Any:
    """A parameter of the open PyMC model; a known value stays a number."""
    if not isinstance(part, component.Component):
        return part
    family = part.distribution.family
    keywords = family.keywords(part.distribution.values)
    if part.log_mass > -(_SLIVER**3):  # its bounds are the family's own
        return family.distribution(name, **keywords)
    return pm.CustomDist(
        name,
        logp=lambda value: pm.math.switch(
            (part.lower <= value) & (value <= part.upper),
            pm.logp(family.distribution.dist(**keywords), value) - part.log_mass,
            -np.inf,
        ),
        random=lambda rng, size: part.draw(rng, int(np.prod(size or 1))).reshape(size or ()),
    )
