"""Numbers as a person would print them: few digits, and no exponent unless it is unavoidable."""

import math
from typing import Any

from patro_sim._results.featured import NO_GAP_PCT

Z95 = 1.959964  # standard errors in half of a 95% interval
_MOST_PLACES = 9
_LARGEST = 1e15


def places_for(value: float, digits: int) -> int:
    """The decimal places that show `digits` significant digits of a value."""
    if not value or not math.isfinite(value):
        return 0
    return digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])


def fixed(value: Any, places: int) -> str:
    """To so many decimal places, which may be negative. NaN is blank, and nil is 0."""
    value = float(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinite"
    if not (value := round(value, places)):
        return "0"
    if places > _MOST_PLACES or abs(value) >= _LARGEST:
        return f"{value:.4g}"
    return f"{value:,.{max(places, 0)}f}"


def number(value: Any, digits: int = 4) -> str:
    """To so many significant digits, or to the unit if that is more, without trailing zeros."""
    text = fixed(value, max(places_for(float(value), digits), 0))
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def with_error(value: Any, error: Any = math.nan, unit: str = "", places: int | None = None) -> str:
    """A value and the half-width of its 95% interval, from its standard error.

    They get the digits that the error supports, and at most `places` decimals. A half-width
    that loses digits to that is rounded up.
    """
    value, half = float(value), Z95 * float(error)
    if not math.isfinite(value):
        return fixed(value, 0)
    if not 0 < half < math.inf:
        return (number(value) if places is None else fixed(value, places)) + unit
    supported = places_for(half, 2)
    if places is None or places >= supported:
        places = supported
    elif abs(value) + half < 0.5 * 10.0**-places:
        return "0" + unit
    else:
        half = math.ceil(half * 10.0**places) / 10.0**places
    middle = fixed(value, places)
    if middle == "0" and 0 < places <= _MOST_PLACES:
        middle = f"{0:.{places}f}"
    return f"{middle}{unit} ± {fixed(half, places)}{unit}"


def negligible(percentage: float, error: float = math.nan) -> bool:
    """Whether a difference in regret, with all its interval, is too small to matter."""
    return abs(percentage) < NO_GAP_PCT and not Z95 * error > NO_GAP_PCT


def percentage(value: Any, error: Any = math.nan, unit: str = "") -> str:
    """A difference in regret, in percent: three digits at most, and 0 if it is negligible."""
    value, error = float(value), float(error)
    if negligible(value, error):
        return "0" + unit
    return with_error(value, error, unit, min(places_for(value, 3), 3) if value else 3)


def percent(share: Any) -> str:
    """A probability, never rounded to certainty."""
    share = float(share)
    if math.isnan(share):
        return ""
    return "over 99.9%" if share > 0.999 else "under 0.1%" if share < 0.001 else f"{share:.1%}"


def parameter(value: Any) -> str:
    """A rule's constant. A probability never reads as 1."""
    if type(value) is not float:
        return str(value)
    return number(value, 2 + places_for(1 - value, 1) if 0.99 < value < 1 else 4)
