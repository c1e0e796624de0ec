"""Which cell of a sweep gets the NUTS fits, and the detail of the report."""

import numpy as np
import xarray as xr

NO_GAP_PCT = 0.005  # a smaller difference in regret is called none


def featured_cell(results: xr.Dataset) -> int:
    """Where PATRO is farthest from Bayes; the first of equals.

    A cell whose gap is undefined comes after those, and one that failed comes last.
    """
    gap = results["gap_to_bayes_pct"].sel(rule="patro").values
    succeeded = results["error"].values == ""

    def interest(cell: int) -> tuple[bool, bool, float]:
        return succeeded[cell], not np.isnan(gap[cell]), gap[cell] if gap[cell] >= NO_GAP_PCT else 0

    return max(range(len(gap)), key=interest)
