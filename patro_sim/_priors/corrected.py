"""PyMC distributions whose own log density is not exact everywhere.

Each has a random variable type of its own, so that PyMC's are left as they are for users' models.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.dist_math import check_parameters, i0e


class _ExGaussianRV(continuous.ExGaussianRV):
    pass


class _SkewStudentTRV(continuous.SkewStudentTRV):
    pass


class _RiceRV(continuous.RiceRV):
    pass


class ExGaussian(pm.ExGaussian):
    """PyMC's is a plain normal where nu ≤ sigma/20."""

    rv_type = _ExGaussianRV
    rv_op = _ExGaussianRV.rv_op

    def logp(value: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        z, ratio = (value - mu) / sigma, sigma / nu
        t = (ratio - z) / np.sqrt(2)
        # Each form is stable on its own side of zero, and clipped so that its slope stays finite.
        bulk = pt.log(pt.erfcx(pt.maximum(t, 0))) - z**2 / 2
        tail = pt.log(pt.erfc(pt.minimum(t, 0))) + ratio * (ratio / 2 - z)
        return check_parameters(pt.switch(t > 0, bulk, tail) - pt.log(2 * nu), sigma > 0, nu > 0)


class SkewStudentT(pm.SkewStudentT):
    """PyMC's 1 ± x/√(a + b + x²) cancels to zero far out. It is 1 ± tanh u, for the u below."""

    rv_op = _SkewStudentTRV()

    def logp(value: Any, a: Any, b: Any, mu: Any, sigma: Any) -> Any:
        u = pt.arcsinh((value - mu) / (sigma * pt.sqrt(a + b)))
        kernel = -(a + 0.5) * pt.softplus(-2 * u) - (b + 0.5) * pt.softplus(2 * u)
        constant = pt.special.betaln(a, b) + pt.log(sigma * pt.sqrt(a + b) / 4)
        return check_parameters(kernel - constant, a > 0, b > 0, sigma > 0)


class Rice(pm.Rice):
    """PyMC's underflows 38 sigma from its centre, which would read as a bound."""

    rv_op = _RiceRV()

    def logp(value: Any, b: Any, sigma: Any) -> Any:
        x = value / sigma
        inside = pt.log(x / sigma) - (x - b) ** 2 / 2 + pt.log(i0e(x * b))
        return check_parameters(pt.switch(value > 0, inside, -np.inf), b >= 0, sigma > 0)


CORRECTED = {family.__name__: family for family in (ExGaussian, SkewStudentT, Rice)}
