"""The `[prior]` and `[belief]` tables."""

import math
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, field_validator, model_validator

from patro_sim import _limits as limits
from patro_sim._errors import brief, choices
from patro_sim._payoffs.base import LARGEST
from patro_sim._priors.names import FAMILIES, family_named

_ARRAYS = ("x_points", "pdf_points")
_BOUNDS = ("lower", "upper")


class KeyProblem(ValueError):
    """A fault in one key of the table being validated."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class PriorSpec(BaseModel):
    """A PyMC distribution by name, with its parameters as further keys; or a mixture."""

    model_config = ConfigDict(frozen=True, extra="allow", strict=True)

    dist: str
    w: list[float] | None = None
    components: list["PriorSpec"] | None = None

    @field_validator("dist")
    @classmethod
    def _spell(cls, name: str) -> str:
        return family_named(name)

    @property
    def parameters(self) -> dict[str, Any]:
        """The keyword arguments for PyMC."""
        own = FAMILIES.get(self.dist, {})
        given = {k: v for k, v in (self.model_extra or {}).items() if k in own}
        if "variance" in given:
            given["sigma"] = math.sqrt(given.pop("variance"))
        return given

    @property
    def bounds(self) -> tuple[float, float]:
        given = self.model_extra or {}
        return given.get("lower", -math.inf), given.get("upper", math.inf)

    def _shape(self) -> tuple[int, int]:
        """Depth of nesting, and number of distributions at the bottom."""
        if not self.components:
            return 0, 1
        depths, counts = zip(*(part._shape() for part in self.components), strict=True)
        return 1 + max(depths), sum(counts)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dist != "Mixture" and self.dist not in FAMILIES:
            allowed = choices(self.dist, [*FAMILIES, "Mixture"])
            raise KeyProblem("dist", f"{brief(self.dist)} is not a usable distribution. {allowed}")
        own = FAMILIES.get(self.dist, {"w": True, "components": False})
        given = self.model_extra or {}
        for key in sorted(self.model_fields_set - {"dist"}):
            if key not in own and key not in _BOUNDS:
                allowed = choices(key, dict.fromkeys([*own, *_BOUNDS]))
                raise KeyProblem(key, f"unknown key for {self.dist}. {allowed}")
        for key, value in given.items():
            if key in _ARRAYS and not isinstance(value, list):
                raise KeyProblem(key, f"must be a list of numbers, not {brief(value)}.")
            for number in value if key in _ARRAYS else [value]:
                _check_number(key, number, own.get(key, False), key in _BOUNDS and key not in own)
        if len(spreads := [k for k in ("sigma", "variance", "tau") if k in given]) > 1:
            raise KeyProblem(spreads[1], f"give only one of {' and '.join(spreads)}.")
        if not self.bounds[0] < self.bounds[1]:
            raise KeyProblem("upper", f"must be above lower, but they are {self.bounds}.")
        if self.dist == "DiracDelta" and "c" not in given:
            raise KeyProblem("c", "missing; it is the place of the point mass.")
        if self.dist == "Mixture":
            self._check_mixture()
        return self

    def _check_mixture(self) -> None:
        if not self.components or not self.w or len(self.w) != len(self.components):
            raise KeyProblem("w", "a Mixture needs `components` and one weight in `w` for each.")
        if not all(weight >= 0 for weight in self.w) or abs(sum(self.w) - 1) > 1e-6:
            raise KeyProblem("w", f"must be at least 0 and sum to 1, not {brief(self.w)}.")
        depth, count = self._shape()
        if depth > limits.MIXTURE_NESTING or count > limits.MIXTURE_COMPONENTS:
            raise KeyProblem(
                "components",
                f"the limit is {limits.MIXTURE_COMPONENTS} components, "
                f"in mixtures nested {limits.MIXTURE_NESTING} deep.",
            )


def _check_number(key: str, value: object, positive: bool, may_be_infinite: bool) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise KeyProblem(key, f"must be a number, not {brief(value)}.")
    if not (abs(value) <= LARGEST or (may_be_infinite and abs(value) == math.inf)):
        raise KeyProblem(key, f"must be a finite number within ±{LARGEST:g}, not {brief(value)}.")
    if positive and value < 1 / LARGEST:
        least = "greater than 0" if value <= 0 else f"at least {1 / LARGEST:g}"
        raise KeyProblem(key, f"must be {least}, not {value}.")
