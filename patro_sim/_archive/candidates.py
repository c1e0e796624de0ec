"""The priors that are fitted to an archive, each with its marginal likelihood and its table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from patro_sim._archive.curves import RowCurves
from patro_sim._archive.families import LAPLACE, NORMAL, STUDENT, LocationScale, Real
from patro_sim._numerics.arrays import Array

LEAST_NU = 0.5
MOST_NU = 100.0


@dataclass(frozen=True)
class CandidatePrior:
    """A prior with a location, a scale and, if it has `shapes` to start from, one shape."""

    family: LocationScale
    table: Callable[..., dict[str, Any]]  # (location, scale, *shape) -> a [prior] table
    shapes: tuple[float, ...] = ()
    shape_bounds: tuple[float, float] = (0, 0)

    def log_marginal(
        self, curves: RowCurves, location: Real, scale: float, *shape: float
    ) -> tuple[Array, ...]:
        """Each row's log likelihood, then its derivatives in location, log scale and any shape."""
        return curves.log_marginal(self.family, location, scale, *shape)


class _WithNulls(CandidatePrior):
    """The family, and a point mass at zero whose log odds are the shape."""

    def log_marginal(
        self, curves: RowCurves, location: Real, scale: float, *shape: float
    ) -> tuple[Array, ...]:
        (log_odds,) = shape
        slab, in_location, in_scale = curves.log_marginal(self.family, location, scale)
        slab = slab + log_expit(-log_odds)
        at_zero = curves.log_height + curves.log_relative(np.arange(len(slab)), np.zeros(1))
        log = np.logaddexp(at_zero + log_expit(log_odds), slab)
        share = np.exp(slab - log)  # the chance that the row's effect is not zero
        return log, share * in_location, share * in_scale, expit(-log_odds) - share


def _normal_table(mu: float, sigma: float) -> dict[str, Any]:
    return {"dist": "Normal", "mu": mu, "sigma": sigma}


def _student_table(mu: float, sigma: float, log_nu: float) -> dict[str, Any]:
    return {"dist": "StudentT", "nu": float(np.exp(log_nu)), "mu": mu, "sigma": sigma}


def _laplace_table(mu: float, b: float) -> dict[str, Any]:
    return {"dist": "Laplace", "mu": mu, "b": b}


def _mixture_table(mu: float, sigma: float, log_odds: float) -> dict[str, Any]:
    parts = [{"dist": "DiracDelta", "c": 0.0}, _normal_table(mu, sigma)]
    return {"dist": "Mixture", "w": expit([log_odds, -log_odds]).tolist(), "components": parts}


CANDIDATES = {
    "Normal": CandidatePrior(NORMAL, _normal_table),
    "StudentT": CandidatePrior(
        STUDENT,
        _student_table,
        shapes=(-0.6, 0.7, 3.0),  # ν of about 0.55, 2 and 20
        shape_bounds=(np.log(LEAST_NU), np.log(MOST_NU)),
    ),
    "Laplace": CandidatePrior(LAPLACE, _laplace_table),
    "Mixture": _WithNulls(
        NORMAL,
        _mixture_table,
        shapes=(-4, -2, -0.7, 0.5, 2, 3.5, 5, 7, 9, 11),  # from 2% nulls to all but 1 in 60,000
        shape_bounds=(-25, 25),
    ),
}
