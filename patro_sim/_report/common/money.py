"""Sums of money, in the scenario's currency if it names one."""

import json

import xarray as xr


def currency_of(result: xr.Dataset) -> str:
    """Empty if the scenario names none, or the cells of a sweep differ."""
    if "scenario" not in result:
        return result.attrs.get("currency", "")
    found = {json.loads(text).get("currency", "") for text in result["scenario"].values.ravel()}
    return found.pop() if len(found) == 1 else ""


def money(amount: str, result: xr.Dataset) -> str:
    """An amount that is already formatted, for a sentence."""
    currency = currency_of(result)
    return f"{amount} {currency}" if currency and amount[-1:].isdigit() else amount


def heading(title: str, result: xr.Dataset) -> str:
    """The title of a column or an axis of amounts."""
    currency = currency_of(result)
    return f"{title}, {currency}" if currency else title
