"""The words for a decision, whether on one effect or on several."""

import xarray as xr

from patro_sim._report.common.tables import TextTable
from patro_sim._report.decision import several, words


def explain(result: xr.Dataset) -> list[str]:
    """What to do, in a sentence; and then why."""
    return (several if several.has_several(result) else words).explain(result)


def decisions(result: xr.Dataset) -> TextTable:
    """A row for each rule."""
    return (several if several.has_several(result) else words).decisions(result)
