"""Simulation-based calibration: true effects should fall uniformly in their posteriors."""

import numpy as np
from arviz_stats.base import array_stats

from patro_sim._numerics.arrays import Array

CALIBRATION_DATASETS = 4000
FALSE_ALARM_RATE = 1e-4


def uniformity_p_value(values: Array) -> float:
    """ArviZ's pointwise test that PIT values are uniform; NaN if there are too few to tell."""
    values = values[np.isfinite(values)].astype(float)
    if len(values) < 5:
        return float("nan")
    return float(array_stats.uniformity_test(np.clip(values, 1e-12, 1 - 1e-12))[0])
