"""A prior on the effect: continuous components and point masses, with weights."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.panels import Tilt
from patro_sim._priors.component import Component, Tail
from patro_sim._priors.family import Distribution
from patro_sim._priors.normal import NormalComponent, expect_each
from patro_sim._priors.spec import PriorSpec

type Part = Component | float
"""A continuous component, or the place of a point mass."""

_LEAST_LOG_WEIGHT = -700  # a lighter part would underflow
_MASS_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Prior:
    """A mixture of parts. `components` and `atoms` give each kind with its weights."""

    weights: tuple[float, ...]
    parts: tuple[Part, ...]

    @property
    def components(self) -> list[tuple[float, Component]]:
        pairs = zip(self.weights, self.parts, strict=True)
        return [(weight, part) for weight, part in pairs if isinstance(part, Component)]

    @property
    def atoms(self) -> list[tuple[float, float]]:
        pairs = zip(self.weights, self.parts, strict=True)
        return [(weight, part) for weight, part in pairs if not isinstance(part, Component)]

    @cached_property
    def normal(self) -> tuple[float, float] | None:
        """Mean and variance, if the prior is one untruncated normal."""
        part = self.parts[0]
        alone = len(self.parts) == 1
        return (part.mean, part.sd**2) if alone and isinstance(part, NormalComponent) else None

    @cached_property
    def normal_mixture(self) -> Array | None:
        """Rows of weights, means and variances, if every part is a normal or a point mass."""
        if not all(isinstance(part, NormalComponent) for _, part in self.components):
            return None
        moments = [
            (part.mean, part.sd**2) if isinstance(part, NormalComponent) else (part, 0.0)
            for part in self.parts
        ]
        return np.vstack([self.weights, np.array(moments).T])

    def tail(self, side: int) -> Tail:
        """The heaviest of the parts' tails, on the left (−1) or the right (1)."""
        return min((part.tails[side] for _, part in self.components), default=Tail())

    @cached_property
    def moments(self) -> tuple[float, float] | None:
        """Mean and variance, if both are finite."""
        if self.normal or not (self.tail(-1).has_variance and self.tail(1).has_variance):
            return self.normal
        if (table := self.normal_mixture) is not None:
            weights, means, variances = table
            mean = float(weights @ means)
            return mean, float(weights @ ((means - mean) ** 2 + variances))
        mean = self.expect(lambda effect: effect)
        return mean, self.expect(lambda effect: (effect - mean) ** 2)

    def expect(
        self,
        function: Callable[[Array], Array],
        tilts: Sequence[Tilt] = (),
        cuts: Sequence[float] = (),
    ) -> float:
        """E[function], which may grow as fast as the `tilts` and have corners at the `cuts`."""
        normals = [(w, part) for w, part in self.components if isinstance(part, NormalComponent)]
        others = [(w, part) for w, part in self.components if not isinstance(part, NormalComponent)]
        total = sum(w * part.expect(function, tilts, cuts) for w, part in others)
        if normals:
            weights, parts = zip(*normals, strict=True)
            total += np.dot(weights, expect_each(parts, function, tilts, cuts))
        if self.atoms:
            masses, places = np.array(self.atoms).T.copy()
            total += (masses * function(places)).sum()
        return float(total)

    def log_density(self, points: Array) -> Array:
        """The log density of the continuous parts, which carry only their share of the mass."""
        total = np.full(points.shape, -np.inf)
        for weight, part in self.components:
            inside = (part.lower <= points) & (points <= part.upper)
            term = np.where(inside, np.log(weight) + part.log_density(points), -np.inf)
            total = np.logaddexp(total, term)
        return total

    def cdf(self, points: Array, strict: bool = False) -> Array:
        """P(τ ≤ point), or P(τ < point) if `strict`."""
        total = sum(weight * part.cdf(points) for weight, part in self.components)
        within = np.less if strict else np.less_equal
        return np.asarray(total + sum(weight * within(at, points) for weight, at in self.atoms))

    def span(self, tail_mass: float) -> tuple[float, float]:
        """An interval that holds every part but for `tail_mass` at each end."""
        ends = [place for _, place in self.atoms]
        for _, part in self.components:
            ends += list(part.quantile([tail_mass, 1 - tail_mass]))
        return min(ends), max(ends)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Independent draws, grouped by part: shuffle them before taking a few."""
        counts = rng.multinomial(size, self.weights)
        return np.concatenate(
            [
                part.draw(rng, count) if isinstance(part, Component) else np.full(count, part)
                for part, count in zip(self.parts, counts, strict=True)
            ]
        )


def build_prior(spec: PriorSpec, table: str = "prior") -> Prior:
    """The prior that a scenario's table states. `table` is its name, for messages."""
    return _build(json.dumps(spec.model_dump(exclude_none=True)), table)


def normal_prior(mean: float, variance: float) -> Prior:
    return build_prior(
        PriorSpec.model_validate({"dist": "Normal", "mu": mean, "variance": variance})
    )


@lru_cache(maxsize=64)
def _build(document: str, table: str) -> Prior:
    log_weights, parts = zip(*_parts(PriorSpec(**json.loads(document)), table), strict=True)
    weights = np.exp(log_weights)
    return Prior(tuple(weights / weights.sum()), parts)


def _parts(spec: PriorSpec, table: str) -> list[tuple[float, Part]]:
    """Flatten a specification to parts with log weights that sum to one."""
    if spec.dist == "Mixture":
        pairs = enumerate(zip(spec.w or [], spec.components or [], strict=True))
        parts = [
            (np.log(weight) + log_weight, part)
            for index, (weight, inner) in pairs
            if weight > 0
            for log_weight, part in _parts(inner, f"{table}.components.{index}")
        ]
    elif spec.dist == "DiracDelta":
        parts = [(0.0, float(spec.parameters["c"]))]
    else:
        parts = _continuous(spec, table)
    parts = [_restrict(log_weight, part, *spec.bounds) for log_weight, part in parts]
    total = np.logaddexp.reduce([log_weight for log_weight, _ in parts])
    if not np.isfinite(total):
        raise InputError(f"{table}: there is no mass between lower and upper, {spec.bounds}.")
    return [(weight - total, part) for weight, part in parts if weight - total > _LEAST_LOG_WEIGHT]


def _restrict(log_weight: float, part: Part, lower: float, upper: float) -> tuple[float, Part]:
    """The part within bounds, with the log weight of what is left of it."""
    if not isinstance(part, Component):
        return (log_weight if lower <= part <= upper else -np.inf), part
    if lower <= part.lower and part.upper <= upper:
        return log_weight, part
    inner = part.restricted(lower, upper)
    return log_weight + inner.log_mass - part.log_mass, inner


def _continuous(spec: PriorSpec, table: str) -> list[tuple[float, Part]]:
    try:
        distribution = Distribution.named(spec.dist, spec.parameters)
        if distribution.normal:
            return [(0.0, NormalComponent.of(distribution, *distribution.normal))]
        whole = Component.survey(distribution)
    except Exception as error:  # PyMC, SciPy and NumPy each have their own way to object
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{table}: {spec.dist} with {spec.parameters}: {cause}") from error
    rest, slivers = whole.split_poles()
    parts: list[tuple[float, Part]] = [(rest.log_mass, rest), *slivers]
    mass = np.exp(np.logaddexp.reduce([log_weight for log_weight, _ in parts]))
    if not abs(mass - 1) < _MASS_TOLERANCE:
        raise InputError(
            f"{table}: {spec.dist} with {spec.parameters} is too extreme to integrate "
            f"(its density sums to {mass:.6g}). Use milder parameters."
        )
    return parts


def mixture_of(weighted: Iterable[tuple[float, Prior]]) -> Prior:
    """The mixture of these priors, without the parts that have no weight."""
    pairs: list[tuple[float, Part]] = [
        (share * weight, part)
        for share, prior in weighted
        for weight, part in zip(prior.weights, prior.parts, strict=True)
        if share * weight > 0
    ]
    weights, parts = zip(*pairs, strict=True)
    return Prior(weights, parts)


def point_masses(places: Array, weights: Array | None = None) -> Prior:
    """Equally likely, unless `weights` are given."""
    weights = np.full(len(places), 1 / len(places)) if weights is None else weights
    return Prior(tuple(weights.tolist()), tuple(places.tolist()))
