"""One PyMC distribution, as a log density and a sampler on plain arrays."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from patro_sim._compiling import INTERPRETED, Sampler, compile_graph
from patro_sim._numerics.arrays import Array
from patro_sim._priors.corrected import CORRECTED

_WRAPS_PYTHON = ("Interpolated", "PolyaGamma")  # numba cannot compile their densities
_UNBOUNDED = 1e100  # a support that reaches this far has no end
_SECTIONS = 64  # into which each round of the search for an end cuts its bracket


@dataclass(frozen=True)
class Family:
    """A distribution's name and the parameters given for it: all that its graph depends on."""

    name: str
    parameters: tuple[str, ...]
    constants: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @property
    def distribution(self) -> Any:
        # Bounds are applied the same way for every family, so this one is a plain Normal.
        name = self.name.removeprefix("Truncated")
        return CORRECTED.get(name) or getattr(pm, name)

    def keywords(self, values: Any) -> dict[str, Any]:
        constants = {name: np.array(points, dtype=float) for name, points in self.constants}
        return dict(zip(self.parameters, values, strict=True)) | constants


@dataclass(frozen=True)
class Distribution:
    """A family with values for its parameters."""

    family: Family
    values: tuple[float, ...]

    @classmethod
    def named(cls, name: str, parameters: dict[str, Any]) -> "Distribution":
        items = sorted(parameters.items())
        scalars = {key: float(value) for key, value in items if not isinstance(value, list)}
        arrays = tuple((key, tuple(value)) for key, value in items if isinstance(value, list))
        return cls(Family(name, tuple(scalars), arrays), tuple(scalars.values()))

    @cached_property
    def normal(self) -> tuple[float, float] | None:
        """Mean and sd, if this is a normal."""
        if self.family.distribution is not pm.Normal:
            return None
        given = self.family.keywords(self.values)
        sd = given["tau"] ** -0.5 if "tau" in given else given.get("sigma", 1.0)
        return given.get("mu", 0.0), sd

    def log_density(self, points: Array) -> Array:
        if self.normal:  # spares the commonest prior a compilation
            return normal_log_density(np.asarray(points, dtype=float), *self.normal)
        flat = np.ascontiguousarray(points, dtype=float).ravel()
        with np.errstate(all="ignore"):
            values = _compiled(self.family).log_density(flat, *self.values)
        return np.fmax(values, -np.inf).reshape(np.shape(points))  # NaN becomes −inf

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return _compiled(self.family).sampler(rng, size, *self.values)[0]

    def kinks(self) -> list[float]:
        """Places where the density may have a corner."""
        given = self.family.keywords(self.values)
        return [*given.get("x_points", ()), *(given[key] for key in ("mu", "c") if key in given)]

    def support(self, inside: float) -> tuple[float, float]:
        """The interval around `inside` on which the log density is finite."""
        if self.family.name == "Interpolated":
            return min(self.kinks()), max(self.kinks())
        return self._edge(inside, -_UNBOUNDED), self._edge(inside, _UNBOUNDED)

    def _edge(self, inside: float, outside: float) -> float:
        """The last float on the way out at which the log density is finite."""
        if np.isfinite(self.log_density(np.array([outside]))[0]):
            return np.inf * outside
        near, far = _rank(inside), _rank(outside)
        while abs(far - near) > 1:
            ranks = [near + (far - near) * k // _SECTIONS for k in range(_SECTIONS + 1)]
            finite = np.isfinite(self.log_density(_unrank(ranks)))
            k = max(int(np.argmin(finite)), 1)
            near, far = ranks[k - 1], ranks[k]
        edge = float(_unrank([near])[0])
        return 0.0 if abs(edge) < 1 / _UNBOUNDED else edge


def normal_log_density(points: Array, mean: Array | float, sd: Array | float) -> Array:
    with np.errstate(over="ignore"):
        return -0.5 * ((points - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _rank(value: float) -> int:
    """A float's place among all floats, so that a search can end on the last bit."""
    return int(np.sign(value)) * int(np.float64(abs(value)).view(np.int64))


def _unrank(ranks: list[int]) -> Array:
    return np.sign(ranks) * np.abs(np.array(ranks, dtype=np.int64)).view(np.float64)


class _Compiled:
    """A family's graphs, with the parameters as inputs so that a sweep compiles each once."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._inputs = [pt.dscalar(name) for name in family.parameters]

    def _variable(self, size: Any = None) -> Any:
        variable = self._family.distribution.dist(**self._family.keywords(self._inputs), size=size)
        if unused := set(self._inputs) - set(ancestors([variable])):
            raise ValueError(f"{unused.pop().name} cannot be combined with the other parameters")
        return variable

    @cached_property
    def log_density(self) -> Any:
        points = pt.dvector("points")
        mode = INTERPRETED if self._family.name in _WRAPS_PYTHON else "NUMBA"
        return compile_graph([points, *self._inputs], pm.logp(self._variable(), points), mode)

    @cached_property
    def sampler(self) -> Sampler:
        size = pt.lscalar("size")
        return Sampler([size, *self._inputs], [self._variable((size,))])


_compiled = cache(_Compiled)
