"""The (1+1) evolution strategy with covariance adaptation (Igel, Suttorp and Hansen, 2006).

It suits a function with corners and ridges, and asks only whether a point beats the best so far.
That can cost far less than its value, which SciPy's searches would need.
"""

import numpy as np

from patro_sim._numerics.arrays import Array

# The authors' settings, as are those below that depend on the dimension.
_TARGET_RATE = 2 / 11  # of successes
_RATE_MEMORY = 12  # steps over which that rate is averaged

_LARGEST_STEP = 2.0  # callers' coordinates are of order 1


class Steps:
    """Random steps that learn their size and shape from which of them succeed."""

    def __init__(self, dimensions: int, size: float, rng: np.random.Generator) -> None:
        self.size = size
        self._rng = rng
        self._rate = _TARGET_RATE
        self._covariance = np.eye(dimensions)
        self._path, self._last = np.zeros((2, dimensions))

    def propose(self) -> Array:
        """A step from N(0, size²·covariance)."""
        noise = self._rng.standard_normal(len(self._path))
        self._last = np.linalg.cholesky(self._covariance) @ noise
        return self.size * self._last

    def learn(self, succeeded: bool) -> None:
        """Take in whether the last step proposed beat the best so far."""
        n = len(self._path)
        self._rate += (succeeded - self._rate) / _RATE_MEMORY
        self.size *= np.exp((self._rate - _TARGET_RATE) / (1 - _TARGET_RATE) / (1 + n / 2))
        self.size = min(self.size, _LARGEST_STEP)
        if succeeded:
            memory = 2 / (n + 2)
            pace = 2 / (n**2 + 6)
            self._path = (1 - memory) * self._path + np.sqrt(memory * (2 - memory)) * self._last
            self._covariance += pace * (np.outer(self._path, self._path) - self._covariance)
