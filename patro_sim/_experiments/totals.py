"""Joint models whose data are each arm's total of events, with the effect on a link scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from patro_sim._experiments.conditioned import Variables, with_prior
from patro_sim._experiments.deferred import component, pm
from patro_sim._experiments.joint import DATASET, Draws, Predictive
from patro_sim._experiments.two_arms import Guess, TwoArms
from patro_sim._numerics.arrays import Array, Estimate

_REACH = 6.5  # sd, past which a normal has a mass of 1e-10
_SKEW_ROOM = 8  # events more, since a small total has a longer tail than a normal
_BASELINE_LEVELS = [1e-9, 0.16, 0.5, 0.84, 1 - 1e-9]  # its extremes, its median, and 1 sd each side


@dataclass(frozen=True)
class Totals(TwoArms):
    """A dataset is the control total and then the treated total, however many the units."""

    sign: float = 1.0  # −1 where fewer events are better, so that the effect lowers the level

    discrete: ClassVar[bool] = True

    @property
    def totals(self) -> Totals:
        return self

    @property
    def plane(self) -> Totals:
        return self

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

    @property
    def most(self) -> Array:
        """The largest total in each arm."""
        raise NotImplementedError

    @property
    def constants(self) -> dict[str, Any]:
        return {"size": self.sizes, "sign": self.sign}

    @classmethod
    def observe(cls, given: Variables) -> list[Any]:
        level = given["baseline"] + given["sign"] * given["effect"] * np.array([0.0, 1.0])
        return [cls.total(level, given["size"], given.get(DATASET))]

    @classmethod
    def observe_units(cls, given: Variables) -> list[Any]:
        level = given["baseline"] + given["sign"] * given["effect"] * given["treated"]
        return [cls.total(level, 1, None)]

    def predictive(
        self, data: Array, outcomes: Array | None, draws: Draws, rng: np.random.Generator
    ) -> Predictive | None:
        """Of the units if they are at hand, and otherwise of the two totals."""
        if outcomes is not None:
            return super().predictive(data, outcomes, draws, rng)
        draws = self.with_known_values(draws)
        with pm.Model(model=None) as model:
            self.observe({name: pm.Flat(name) for name in draws} | self.constants)
        constants = {"treated": np.arange(2.0), "size": self.sizes}
        return Predictive(model, {"outcome": data[0]}, draws, constants, pointwise=False)

    def summarise(self, control: Array, treated: Array) -> Array:
        return np.stack([control.sum(axis=-1), treated.sum(axis=-1)], axis=-1)

    def classical(self, data: Array) -> Estimate:
        level, variance = self.levels(data, self.sizes)
        return Estimate(self.sign * (level[:, 1] - level[:, 0]), np.sqrt(variance.sum(axis=1)))

    def _baseline(self, control_total: Array) -> Guess:
        """From its prior and the controls alone."""
        part = self.parameters["baseline"]
        level, variance = self.levels(control_total, self.sizes[0])
        if isinstance(part, component.Component):
            return with_prior(level, np.sqrt(variance), part)
        return np.full_like(level, part), np.zeros_like(level)

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        """With each arm's estimated level taken as normal."""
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

    # As a plane: y is the control total, and x the treated total, signed to rise with the effect.

    def _limits(self, low: Array, high: Array, arm: int) -> tuple[Array, Array]:
        """The least and greatest totals that levels from `low` to `high` can give."""
        limits = []
        for side, level in (-1, low), (1, high):
            mean, variance = self.moments(level, self.sizes[arm])
            limit = mean + side * _REACH * np.sqrt(variance) + side * _SKEW_ROOM
            limits.append(np.clip(limit, 0, self.most[arm]))
        return limits[0], limits[1]

    def y_range(self) -> tuple[float, float, float, float]:
        part = self.parameters["baseline"]
        if isinstance(part, component.Component):
            level = part.quantile(_BASELINE_LEVELS)
        else:
            level = np.full(len(_BASELINE_LEVELS), part)
        mean, variance = self.moments(level, self.sizes[0])
        from_baseline = np.diff(mean[1:4]).min()
        spread = np.hypot(from_baseline, np.sqrt(variance[2]))
        low, high = self._limits(level[0], level[-1], 0)
        return float(low), float(high), mean[2], spread

    def x_given(self, y: Any, effect: Array) -> tuple[Array, Array, Array]:
        baseline, baseline_sd = self._baseline(np.clip(y, 0, self.most[0]))
        level = baseline + self.sign * effect
        low, high = self._limits(level - _REACH * baseline_sd, level + _REACH * baseline_sd, 1)
        if self.sign < 0:
            low, high = -high, -low
        # Under either link, a total's variance is also the slope of its mean in the level.
        _, variance = self.moments(level, self.sizes[1])
        return low, high, np.sqrt(variance + (variance * baseline_sd) ** 2)

    def datasets_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        data = np.column_stack([y, self.sign * x + 0.0])
        return data, np.where(((data >= 0) & (data <= self.most)).all(axis=1), 0, -np.inf)

    def locate(self, data: Array) -> tuple[Array, Array]:
        return self.sign * data[:, 1], data[:, 0]
