"""A smooth and slow function of one number, remembered as splines over fixed blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from patro_sim._numerics.arrays import Array

_WIDTH = 2  # of a block, on the asinh scale
_KNOTS = 48
_TOLERANCE = 1e-6  # midway between knots, relative to `scale` and to the function's range there


@dataclass(frozen=True)
class Splines:
    """The blocks are fixed, so no answer depends on an earlier question."""

    function: Callable[[Array], Array]
    unit: float  # of the argument: blocks are even below this size, and geometric above it
    scale: float  # a typical change in the function
    _blocks: dict[int, BSpline | None] = field(default_factory=dict)

    def __call__(self, values: Array) -> Array:
        places = np.arcsinh(values / self.unit)
        blocks = places // _WIDTH
        result = np.empty(values.shape)
        for block in np.unique(blocks):
            here = blocks == block
            if int(block) not in self._blocks:
                self._blocks[int(block)] = self._fitted(block)
            if (spline := self._blocks[int(block)]) is not None:
                result[here] = spline(places[here])
            else:
                distinct, back = np.unique(values[here], return_inverse=True)
                result[here] = self.function(distinct)[back]
        return result

    def _fitted(self, block: float) -> BSpline | None:
        """None if a spline does not follow the function, perhaps only where no one will ask."""
        places = _WIDTH * np.linspace(block, block + 1, 2 * _KNOTS - 1)
        try:
            values = self.function(self.unit * np.sinh(places))
            spline = make_interp_spline(places[::2], values[::2], k=5)
        except ValueError:
            return None
        error = np.abs(spline(places) - values).max()
        return spline if error <= _TOLERANCE * (self.scale + np.ptp(values)) else None
