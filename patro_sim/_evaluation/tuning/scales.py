"""Each key's values as a function of a position, so that every search spans ±`WIDEST`."""

from collections.abc import Callable
from functools import cache
from math import ceil, floor
from typing import Annotated, Any

import numpy as np
from pydantic import TypeAdapter
from scipy.special import ndtr

from patro_sim._payoffs.base import LARGEST
from patro_sim._rules.base import Rule, SmoothRule, number_type

# A user's key has unknown units, so its positions must span many orders of magnitude: about 10⁻⁸ to
# 10⁸ from a bound, and 0.02 to 10⁶ either side of zero.
_E_FOLDS = 3  # for each unit of position
_LINEAR_WITHIN = 0.02


def scale_of(rule: Rule, key: str, posterior_sd: float) -> Callable[[float], Any]:
    """From a position to a value within the field's bounds. For a level it is Φ."""
    lower, upper = _bounds(type(rule), key)
    size = rule.typical_size(key, posterior_sd) if isinstance(rule, SmoothRule) else None

    def value(position: float) -> float:
        if lower > -LARGEST and upper < LARGEST:
            return lower + (upper - lower) * ndtr(position)
        if lower > -LARGEST or upper < LARGEST:
            room = (size or 1) * np.exp(_E_FOLDS * position)
            return lower + room if lower > -LARGEST else upper - room
        return size * np.sinh(position) if size else _LINEAR_WITHIN * np.sinh(_E_FOLDS * position)

    if number_type(type(rule), key) is int:
        return lambda position: round(value(position))
    return lambda position: float(value(position))


@cache
def _bounds(rule: type[Rule], key: str) -> tuple[float, float]:
    """From the field's JSON schema, which gathers them however they were declared."""
    declared = rule.model_fields[key]
    constrained: Any = Annotated[declared.annotation, *declared.metadata, None]
    schema = TypeAdapter(constrained).json_schema()
    schema = next((s for s in schema.get("anyOf", ()) if s.get("type") != "null"), {}) | schema
    above = schema.get("exclusiveMinimum", -LARGEST)
    below = schema.get("exclusiveMaximum", LARGEST)
    lower = schema.get("minimum", above)
    upper = schema.get("maximum", below)
    if number_type(rule, key) is int:
        lower = max(ceil(lower), floor(above) + 1.0)
        upper = min(floor(upper), ceil(below) - 1.0)
    return lower, upper
