"""Models whose data are each arm's total of events, with the effect on a link scale."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from patro_sim._models.base import DATASET, Level, Parameters, Predictive, Truth
from patro_sim._models.built_in import Guess
from patro_sim._models.conditioned import Variables, with_prior
from patro_sim._models.integration.nested import nested_levels
from patro_sim._models.plane import Plane
from patro_sim._models.two_arms import TwoArms
from patro_sim._numerics.arrays import Array, Estimate, Quantities
from patro_sim._priors.component import Component

_ARMS = np.array([0.0, 1.0])
_SKEW_ROOM = 8  # events more, since a small total has a longer tail than a normal
_BASELINE_LEVELS = [1e-9, 0.16, 0.5, 0.84, 1 - 1e-9]  # its extremes, its median, and 1 sd each side


@dataclass(frozen=True)
class Totals(TwoArms):
    """A dataset is the control total and then the treated total, however many the units."""

    sign: float = 1.0  # −1 where fewer events are better, so that the effect lowers the level
    offers: ClassVar[dict[str, str]] = {"base_rate": "baseline"}

    @property
    def plane(self) -> Plane:
        return _TotalsPlane(self)

    def integrators(self) -> list[Level]:
        return nested_levels(self)

    @staticmethod
    def total(level: Any, size: Any, observed: Any) -> Any:
        """The PyMC variable for the total of `size` units, at a level on the link scale."""
        raise NotImplementedError

    @staticmethod
    def moments(level: Array, size: Array) -> tuple[Array, Array]:
        """That total's mean and variance."""
        raise NotImplementedError

    @staticmethod
    def levels(total: Array, size: Array) -> tuple[Array, Array]:
        """The level estimated from a total with ½ added, and that estimate's variance."""
        raise NotImplementedError

    @staticmethod
    def cumulant(level: Array) -> Array:
        """A total's log likelihood is total·level − size·cumulant(level), and a constant."""
        raise NotImplementedError

    def drawable(self, truth: Truth) -> Truth:
        return truth

    @property
    def most(self) -> Array:
        """The largest total in each arm."""
        raise NotImplementedError

    @property
    def constants(self) -> dict[str, Any]:
        return {"size": self.sizes, "sign": self.sign}

    @classmethod
    def outcomes(cls, given: Variables, size: Any = 1) -> list[Any]:
        level = given["baseline"] + given["sign"] * given["effect"] * given["treated"]
        return [cls.total(level, size, given.get(DATASET))]

    @classmethod
    def statistics(cls, given: Variables) -> list[Any]:
        """An arm's total is the outcome of one unit as large as the arm."""
        return cls.outcomes(given | {"treated": _ARMS}, given["size"])

    @classmethod
    def of_arms(cls, given: Variables) -> list[Any]:
        """As `statistics`, where `effect` has an entry for each of any number of arms."""
        return cls.outcomes(given | {"treated": 1.0}, given["size"])

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Parameters, rng: np.random.Generator
    ) -> Predictive | None:
        """Of the units if they are at hand, and otherwise of the two totals."""
        if outcomes is not None:
            return super().predictive(data, outcomes, draws, rng)
        model = self._given_draws(self.statistics, draws, {})
        constants = {"treated": _ARMS, "size": self.sizes}
        return Predictive(model, {"outcome": data[0]}, draws, constants, pointwise=False)

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.stack([control.sum(axis=-1), treated.sum(axis=-1)], axis=-1)

    def classical(self, data: Array) -> Estimate:
        level, variance = self.levels(data, self.sizes)
        return Estimate(self.sign * (level[:, 1] - level[:, 0]), np.sqrt(variance.sum(axis=1)))

    def _baseline(self, control_total: Array) -> Guess:
        """Where the baseline lies, going by its prior and the controls alone."""
        part = self.parameters["baseline"]
        level, variance = self.levels(control_total, self.sizes[0])
        if isinstance(part, Component):
            return with_prior(level, np.sqrt(variance), part)
        return np.full_like(level, part), np.zeros_like(level)

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        """Roughly where each parameter lies, with each arm's estimated level taken as normal."""
        baseline, baseline_sd = self._baseline(data[:, 0])
        level, variance = self.levels(data[:, 1], self.sizes[1])
        total_variance = baseline_sd**2 + variance
        if effect is None:
            return {"effect": (self.sign * (level - baseline), np.sqrt(total_variance))}
        # Given the effect, the treated arm measures the baseline too.
        treated_weight = (baseline_sd**2 / total_variance)[:, None]
        surprise = (level - baseline)[:, None] - self.sign * effect
        centre = baseline[:, None] + treated_weight * surprise
        return {"baseline": (centre, np.sqrt(treated_weight * variance[:, None]))}

    @property
    def se(self) -> float:
        mean, _ = self.moments(np.array(self.typical("baseline")), self.sizes)
        return float(self.classical(mean[None]).se[0])


@dataclass(frozen=True)
class _TotalsPlane(Plane):
    """y is the control total, and x the treated total, signed to rise with the effect."""

    model: Totals
    discrete: ClassVar[bool] = True

    def _limits(self, levels: Array, arm: int) -> Array:
        """The least and greatest totals that a least and a greatest level can give."""
        mean, variance = self.model.moments(levels, self.model.sizes[arm])
        room = self.reach * np.sqrt(variance) + _SKEW_ROOM
        return np.clip(mean + room * np.array([-1, 1]), 0, self.model.most[arm])

    def _baseline(self, y: Any) -> Guess:
        return self.model._baseline(np.clip(y, 0, self.model.most[0]))

    def y_edges(self) -> Array:
        part = self.model.parameters["baseline"]
        if isinstance(part, Component):
            level = part.quantile(_BASELINE_LEVELS)
        else:
            level = np.full(len(_BASELINE_LEVELS), part)
        mean, variance = self.model.moments(level, self.model.sizes[0])
        from_baseline = np.diff(mean[1:4]).min()
        low, high = self._limits(level[[0, -1]], arm=0)
        return self._bands(low, high, mean[2], np.hypot(from_baseline, np.sqrt(variance[2])))

    def quantities_given(self, y: Any) -> Quantities:
        return self.model.quantities_in({"baseline": self._baseline(y)[0]})

    def x_given(self, y: Any, effect: Any) -> tuple[Any, Any]:
        model = self.model
        baseline, baseline_sd = self._baseline(y)
        mean, variance = model.moments(baseline + model.sign * effect, model.sizes[1])
        # Under either link, a total's variance is also the slope of its mean in the level.
        return model.sign * mean, np.sqrt(variance + (variance * baseline_sd) ** 2)

    def x_limits(self, y: float, effects: Array) -> Array:
        baseline, baseline_sd = self._baseline(y)
        levels = np.sort(baseline + self.model.sign * effects)
        levels += self.reach * baseline_sd * np.array([-1, 1])
        return np.sort(self.model.sign * self._limits(levels, arm=1))

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        data = np.column_stack([y, self.model.sign * x + 0.0])
        possible = ((data >= 0) & (data <= self.model.most)).all(axis=1)
        return data, np.where(possible, 0, -np.inf)

    def locate(self, data: Array) -> tuple[Array, Array]:
        return self.model.sign * data[:, 1], data[:, 0]
