"""A fit whose log densities ArviZ can turn into Pareto-smoothed importance weights."""

import numpy as np
import xarray as xr

_JITTER = 1e-6  # in a log density: above rounding, and far below any weight that matters


def ready_to_reweight(fit: xr.DataTree) -> xr.DataTree:
    """A copy with no ties among its log densities.

    ArviZ refuses to fit a tail to equal weights. They arise under a flat prior, and for a unit
    that no parameter touches, such as a control whose mean is known.
    """
    rng = np.random.default_rng(0)
    ready = fit.copy()
    for group in "log_likelihood", "log_prior":
        if group in fit.children:
            logs = fit[group].to_dataset()
            ready[group] = logs.map(lambda values: values + _JITTER * rng.random(values.shape))
    return ready
