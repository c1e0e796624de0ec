"""One control arm and several treated arms, which share the baseline and the noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from patro_sim._models.base import DATASET, Model, Truth
from patro_sim._models.built_in import draw
from patro_sim._models.conditioned import Stated, Variables, variable_with, with_prior
from patro_sim._models.normal import Normal
from patro_sim._models.several.base import Several
from patro_sim._models.several.levels import Levels, Noise
from patro_sim._numerics.arrays import Array, Estimate, Quantities
from patro_sim._posteriors.base import Cut
from patro_sim._posteriors.conditional import WeightedPoints
from patro_sim._posteriors.effects import Effects
from patro_sim._priors.component import Component, Tail


@dataclass(frozen=True, eq=False)
class Variants(Several):
    """A dataset has a statistic for each arm, the controls first, and then any that they share."""

    pair: Any  # the model of two arms, whose parameters these arms share
    sizes: Array  # by arm

    table: ClassVar[str] = "variants"
    flat: ClassVar[tuple[str, ...]] = ("baseline",)

    @property
    def one(self) -> Model:
        return self.pair

    @property
    def learned(self) -> dict[str, str]:
        return self.pair.learned

    def prior_points(self, effects: Array) -> WeightedPoints:
        return self.pair.prior_points(effects)

    def crosses_spike(self, cut: Cut) -> bool:
        return self.variance is None and super().crosses_spike(cut)

    @property
    def effects(self) -> Effects:
        return Effects(variants=len(self.sizes) - 1)

    @property
    def observations(self) -> int:
        return len(self.sizes)

    @property
    def se(self) -> float:
        return self.pair.se

    @property
    def treated(self) -> Array:
        """Each unit's arm: 0 for a control, and then from 1."""
        return np.arange(len(self.sizes)).repeat(self.sizes.astype(int))

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        """The statement of some datasets, by row. `effect` is by arm, and 0 for the controls."""
        raise NotImplementedError

    @property
    def constants(self) -> dict[str, Any]:
        return self.pair.constants | {"size": self.sizes}

    def levels(self, data: Array) -> Levels:
        raise NotImplementedError

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        effects = self.draw_effects(rng, size, self.effects.variants)
        return replace(self.pair.draw_truth(rng, size), effect=effects)

    def _by_arm(self, truth: Truth) -> Truth:
        return replace(truth, effect=np.pad(truth.effect, ((0, 0), (1, 0))))

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return draw(self.statistics, rng, self._by_arm(truth), self.constants)

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array | dict[str, Array]:
        by_unit = replace(truth, effect=self._by_arm(truth).effect[:, self.treated])
        given = self.pair.constants | {"treated": self.treated > 0}
        return draw(self.pair.outcomes, rng, by_unit, given)

    def stated(self, part: Component | float, data: Array, curves: Any = None) -> Stated | None:
        return self.stated_with([self], part, data)

    def stated_with(
        self, tests: Sequence["Variants"], part: Component | float, data: Array
    ) -> Stated | None:
        """Of independent `tests` of this kind, each with its row of `data`."""
        rows = len(tests)
        given: Variables = {
            name: np.array([test.constants[name] for test in tests]).reshape(rows, -1)
            for name in self.constants
        }
        with pm.Model(model=None) as model:
            effect = self.state_effects(part, (rows, self.effects.variants))
            given["effect"] = pt.concatenate([np.zeros((rows, 1)), effect], axis=1)
            for name, prior in self.pair.parameters.items():
                if name not in self.flat:
                    given[name] = variable_with(name, prior, (rows,))[:, None]
            for name in self.flat:
                given[name] = data[:, :1] + pm.Flat(f"{name}_offset", shape=rows)[:, None]
            self.statistics(given | {DATASET: data})
        return Stated(model)


def _columns(given: Variables, which: slice) -> Any:
    return given[DATASET][:, which] if DATASET in given else None


@dataclass(frozen=True, eq=False)
class NormalVariants(Variants):
    """σ is known, so a dataset is the arms' means."""

    pair: Normal

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        se = given["sigma"] / pt.sqrt(given["size"])
        mean = given["baseline"] + given["effect"]
        return [pm.Normal("mean", mean, se, observed=_columns(given, slice(None)))]

    def _se(self, data: Array) -> Array:
        return np.tile(self.pair.sigma / np.sqrt(self.sizes), (len(data), 1))

    def levels(self, data: Array) -> Levels:
        se, count = self._se(data), len(self.sizes)
        return Levels(data[:, 1:count] - data[:, :1], se[:, 1:], np.zeros(len(data)), se[:, 0])

    def classical(self, data: Array) -> Estimate:
        levels = self.levels(data)
        return Estimate(
            levels.centre.ravel(), np.hypot(levels.se, levels.baseline_se[:, None]).ravel()
        )


@dataclass(frozen=True, eq=False)
class PooledVariants(NormalVariants):
    """σ has a prior, so the variance within the arms comes last."""

    pair: Any

    shares_noise: ClassVar[bool] = True

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        size, sigma = given["size"], given["sigma"]
        mean = given["baseline"] + given["effect"]
        shape = (size - 1).sum(axis=-1, keepdims=True) / 2
        return [
            pm.Normal("mean", mean, sigma / pt.sqrt(size), observed=_columns(given, slice(-1))),
            pm.Gamma(
                "sample_variance",
                shape,
                shape / sigma**2,
                observed=_columns(given, slice(-1, None)),
            ),
        ]

    @property
    def _degrees_of_freedom(self) -> float:
        return float((self.sizes - 1).sum())

    def _se(self, data: Array) -> Array:
        return np.tile(1 / np.sqrt(self.sizes), (len(data), 1))

    def levels(self, data: Array) -> Levels:
        noise = Noise(self.pair.parameters["sigma"], data[:, -1], self._degrees_of_freedom)

        def learned(log_sigma: Array) -> Quantities:
            return self.quantities_in({"sigma": np.exp(log_sigma)})

        return replace(super().levels(data), noise=noise, learned=learned if self.learned else None)

    def classical(self, data: Array) -> Estimate:
        per_sigma = super().classical(data)
        sigma = np.sqrt(data[:, -1]).repeat(self.effects.variants)
        return Estimate(per_sigma.value, sigma * per_sigma.se, self._degrees_of_freedom)


@dataclass(frozen=True, eq=False)
class StudentVariants(NormalVariants):
    """Each arm's part of the estimates has a standard error that was itself estimated.

    So its error is Student's t. A dataset is 0 for the controls, and then the estimates.
    """

    pair: Any
    errors: Array  # by arm
    df: Array

    normal_levels: ClassVar[bool] = False

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        keys = {"nu": given["df"], "mu": given["baseline"] + given["effect"], "sigma": given["se"]}
        return [pm.StudentT("mean", **keys, observed=_columns(given, slice(None)))]

    @property
    def constants(self) -> dict[str, Any]:
        return {"se": self.errors, "df": self.df, "baseline": 0.0}

    @property
    def noise_tail(self) -> Tail:
        return Tail(rate=0.0, index=float(self.df.min()))

    @property
    def large_sample_twin(self) -> Model:
        """Normal errors with as much Fisher information."""
        sizes = (self.df + 1) / (self.df + 3) / self.errors**2
        pair = Normal(self.prior, sizes[0], sizes[1], sigma=1.0)
        return NormalVariants(self.prior, self.variance, pair, sizes)

    def _se(self, data: Array) -> Array:
        return np.tile(self.errors, (len(data), 1))

    def levels(self, data: Array) -> Levels:
        normal = super().levels(data)

        def student(arm: Array, distance: Array) -> Array:
            df = self.df[arm, None]
            return -(df + 1) / 2 * np.log1p((distance / self.errors[arm, None]) ** 2 / df)

        def log(rows: Array, points: Array) -> Array:
            return student(1 + rows % normal.count, points - normal.centre.ravel()[rows, None])

        return replace(normal, log=log, log_baseline=lambda rows, points: student(0 * rows, points))

    def classical(self, data: Array) -> Estimate:
        return replace(super().classical(data), degrees_of_freedom=np.tile(self.df[1:], len(data)))


@dataclass(frozen=True, eq=False)
class TotalVariants(Variants):
    """A dataset is each arm's total of events."""

    flat: ClassVar[tuple[str, ...]] = ()
    normal_levels: ClassVar[bool] = False

    @property
    def statistics(self) -> Any:  # type: ignore[override]
        return self.pair.of_arms

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return super().draw_data(rng, self.pair.drawable(truth))

    def draw_units(self, rng: np.random.Generator, truth: Truth) -> Array | dict[str, Array]:
        return super().draw_units(rng, self.pair.drawable(truth))

    def levels(self, data: Array) -> Levels:
        """They carry the sign of the effect."""
        pair, count = self.pair, self.effects.variants
        sign, prior = pair.sign, pair.parameters["baseline"]
        level, variance = pair.levels(data, self.sizes)
        baseline, baseline_se = np.full(len(data), pair.typical("baseline")), np.zeros(len(data))
        if isinstance(prior, Component):
            baseline, baseline_se = with_prior(level[:, 0], np.sqrt(variance[:, 0]), prior)

        def of_arm(dataset: Array, arm: Array, points: Array) -> Array:
            total, size = data[dataset, arm, None], self.sizes[arm, None]
            return total * sign * points - size * pair.cumulant(sign * points)

        def log_baseline(rows: Array, points: Array) -> Array:
            inside = np.clip(sign * points, prior.lower, prior.upper)
            log_prior = np.where(inside == sign * points, prior.log_density(inside), -np.inf)
            return of_arm(rows, 0 * rows, points) + log_prior

        def learned(points: Array) -> Quantities:
            return self.quantities_in({"baseline": sign * points})

        return Levels(
            sign * level[:, 1:],
            np.sqrt(variance[:, 1:]),
            sign * baseline,
            baseline_se,
            lambda rows, points: of_arm(rows // count, 1 + rows % count, points),
            log_baseline,
            learned=learned if self.learned else None,
        )

    def classical(self, data: Array) -> Estimate:
        level, variance = self.pair.levels(data, self.sizes)
        effect = self.pair.sign * (level[:, 1:] - level[:, :1])
        return Estimate(effect.ravel(), np.sqrt(variance[:, 1:] + variance[:, :1]).ravel())
