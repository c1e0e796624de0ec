"""Numbers as text, to the digits that they support."""

from typing import Any

import numpy as np
import xarray as xr

Z95 = 1.959964
NO_GAP_PCT = 1e-4


def number(value: Any, digits: int = 4) -> str:
    value = float(value)
    if np.isnan(value):
        return ""
    return (
        f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"
    )


def with_error(value: Any, error: Any = np.nan, unit: str = "") -> str:
    """A value and the half-width of its 95% interval, to the digits that the error supports."""
    value, half = float(value), Z95 * float(error)
    if np.isnan(value):
        return ""
    if not half > 0:
        return number(value) + unit
    places = 1 - int(np.floor(np.log10(half)))
    if not -6 < places < 8:
        return f"{value:.4g}{unit} ± {half:.1e}{unit}"
    value, half, places = round(value, places) + 0.0, round(half, places), max(places, 0)
    return f"{value:,.{places}f}{unit} ± {half:,.{places}f}{unit}"


def estimate(cell: xr.Dataset, name: str, rule: str, unit: str = "") -> str:
    """One estimate with its interval; a percentage that is only rounding is shown as 0."""
    value, error = (value_of(cell, key, rule) for key in (name, f"{name}_mcse"))
    if name.endswith("_pct") and abs(value) < NO_GAP_PCT and not error > NO_GAP_PCT:
        return "0" + unit
    return number(value, 2) if name.endswith("_error") else with_error(value, error, unit)


def value_of(cell: xr.Dataset, name: str, rule: str) -> float:
    return float(cell[name].sel(rule=rule)) if name in cell else np.nan


def percent(share: Any) -> str:
    """A probability, never rounded to certainty."""
    share = float(share)
    if np.isnan(share):
        return ""
    return "over 99.9%" if share > 0.999 else "under 0.1%" if share < 0.001 else f"{share:.1%}"
