"""An estimate whose standard error was itself estimated, so that its error is Student's t."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

from patro_sim._models.built_in import BuiltInModel, column
from patro_sim._models.conditioned import Variables
from patro_sim._models.plane import Line, Plane
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._posteriors.base import Engine, Needs
from patro_sim._posteriors.likelihood import Likelihood, Quadrature
from patro_sim._posteriors.parts import LogCurves
from patro_sim._priors.component import Tail


@dataclass(frozen=True)
class StudentEstimate(BuiltInModel):
    """(d − τ)/se has `df` degrees of freedom. Nothing is stated about single outcomes."""

    se: float
    df: float
    # Standard errors below and above d, past which the likelihood falls as a normal one does.
    # They are finite only where an exponential payoff would otherwise have no expectation.
    reach: tuple[float, float] = (np.inf, np.inf)
    exact: ClassVar[bool] = True
    batch_size: ClassVar[int] = 2048
    lighter_noise: ClassVar[str] = "a known standard error"

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        keys = {"nu": given["df"], "mu": given["effect"], "sigma": given["se"]}
        return [pm.StudentT("difference", **keys, observed=column(given, 0))]

    @property
    def constants(self) -> dict[str, Any]:
        return {"se": self.se, "df": self.df}

    @property
    def can_hide_any_effect(self) -> bool:  # type: ignore[override]
        return min(self.reach) == np.inf

    @property
    def noise_tail(self) -> Tail:
        return Tail(rate=0.0, index=self.df)

    def classical(self, data: Array) -> Estimate:
        return Estimate(data[:, 0], np.full(len(data), self.se), self.df)

    @property
    def plane(self) -> Plane:
        return Line(self.se)

    def likelihood(self, data: Array, needs: Needs, nodes: int) -> Likelihood:
        constant = -special.betaln(0.5, self.df / 2) - np.log(np.sqrt(self.df) * self.se)

        def log(curve: Array, effect: Array) -> Array:
            t = (effect - data[curve]) / self.se
            beyond = t - np.clip(t, -self.reach[0], self.reach[1])
            return constant - (self.df + 1) / 2 * np.log1p(t**2 / self.df) - beyond**2 / 2

        return Likelihood.of(LogCurves(log, data[:, 0], np.full(len(data), self.se)))

    def exact_engine(self, needs: Needs, formulas: bool = True) -> Engine:
        return Quadrature(lambda data: self.likelihood(data, needs, 1).times(self.prior, needs))
