"""A continuous part of a prior, surveyed once: its bounds, bulk, tails and quadrature knots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._numerics.panels import Accuracy, Panels, Tilt, integrate
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._priors.family import Distribution

FINE = Accuracy(order=16, tolerance=1e-11, negligible=1e-300)
_COARSE = Accuracy(order=12, tolerance=1e-4, negligible=1e-12)
LADDER = 4.0 ** np.arange(51)  # first edges either side of the median, in interquartile ranges

_FINITE_VARIANCE = 2.001  # a tail's index must top 2, by more than the error of reading it
_SCORES = np.linspace(-8, 8, 4001)  # normal scores, between whose quantiles a cdf is interpolated
_SURVEY_DRAWS = 2001
_NO_MASS = 1e-18  # a panel with less cannot hold a quantile that floats can ask for
_KNOT_REACH = 40  # spreads; further out, the likelihood's own edges serve
_LEAST_KEPT = 0.1  # of PyMC's draws; with fewer within the bounds, the quantile function is quicker
_FAR = 1e40  # interquartile ranges, where only a density's leading term is left
_UNDERFLOW = 1e4  # widths of the bulk; a bound further out may be only where a density underflows
_SLIVER = 1e-8  # interquartile ranges next to a pole, over which the density is a power law


@dataclass(frozen=True, order=True)
class Tail:
    """A density that falls like exp(−rate·t), or like t**−(index + 1) where the rate is zero.

    The least tail is the heaviest. A bounded or normal tail has an infinite rate.
    """

    rate: float = np.inf
    index: float = np.inf

    @property
    def has_variance(self) -> bool:
        return self.index > _FINITE_VARIANCE

    def describe(self) -> str:
        if self.rate:
            return f"falls only like exp(−{self.rate:.3g}·|τ|)"
        if self.index > 50:
            return "falls more slowly than any exponential"
        return f"falls only like |τ|^−{self.index + 1:.3g}"


def check_spread(median: float, quartile_range: float) -> None:
    """Refuse a distribution across which floats would have under seven digits."""
    if quartile_range <= 1e-9 * abs(median):
        raise ValueError("its spread is too small beside its location; use DiracDelta")


def weighted(function: Callable[[Array], Array], mesh: Panels) -> Array:
    """Each panel's part of E[function]. Where there is no weight, the function may overflow."""
    values = np.zeros_like(mesh.weights)
    counts = mesh.weights > 0
    with np.errstate(all="ignore"):
        values[counts] = function(mesh.points[counts])
        values[~np.isfinite(values) & (mesh.weights < 1e-200)] = 0
    return (values * mesh.weights).sum(axis=1)


@dataclass(frozen=True)
class Component:
    """A PyMC distribution restricted to [lower, upper].

    The mass within the bounds comes from quadrature, not `pm.Truncated`, which needs a log CDF:
    PyMC 6.5 has none for six of the families, among them SkewNormal and AsymmetricLaplace.
    """

    distribution: Distribution
    lower: float
    upper: float
    anchor: float  # median and interquartile range of the unrestricted distribution
    unit: float

    @classmethod
    def survey(cls, distribution: Distribution) -> "Component":
        """Find the distribution's place and scale from its draws, and its support from there."""
        draws = distribution.draw(np.random.default_rng(0), _SURVEY_DRAWS)
        low, median, high = np.sort(draws)[_SURVEY_DRAWS // 4 * np.arange(1, 4)]
        if not (np.isfinite(distribution.log_density(median)) and high - low < np.inf):
            raise ValueError("these parameters give no valid density")
        check_spread(median, high - low)
        return cls(distribution, *distribution.support(median), median, high - low)

    def restricted(self, lower: float, upper: float) -> "Component":
        bounds = max(self.lower, lower), min(self.upper, upper)
        return Component(self.distribution, *bounds, self.anchor, self.unit)

    def _panels(
        self, accuracy: Accuracy, tilts: Sequence[Tilt] = (), cuts: Sequence[float] = ()
    ) -> Panels:
        ladder = self.unit * LADDER
        edges = [self.anchor, *self.anchor - ladder, *self.anchor + ladder]
        edges = np.clip([*edges, *self.distribution.kinks(), *cuts], self.lower, self.upper)
        return integrate(
            lambda _, points: self.distribution.log_density(points),
            np.unique(edges)[None],
            accuracy,
            tilts,
        )

    @cached_property
    def _mesh(self) -> Panels:
        return self._panels(FINE)

    @property
    def log_mass(self) -> float:
        """The log of the distribution's mass between the bounds."""
        return float(self._mesh.log_mass[0]) if self.lower < self.upper else -np.inf

    def log_density(self, points: Array) -> Array:
        """The normalised log density, for points within the bounds."""
        return self.distribution.log_density(points) - self.log_mass

    @cached_property
    def _piecewise(self) -> Piecewise:
        mesh = self._mesh
        heavy = mesh.weights.sum(axis=1) > _NO_MASS
        starts = np.array([0, heavy.sum()])
        return Piecewise(
            mesh.left[heavy],
            mesh.right[heavy],
            mesh.weights[heavy],
            starts,
            atoms=np.empty(0),
            atom_weight=np.empty((1, 0)),
        )

    def quantile(self, levels: Array | Sequence[float]) -> Array:
        return self._piecewise.quantile(np.asarray(levels), np.zeros(len(levels), dtype=np.int64))

    def cdf(self, points: Array) -> Array:
        """To some six digits."""
        return ndtr(np.interp(points, self._at_scores, _SCORES))

    @cached_property
    def _at_scores(self) -> Array:
        return self.quantile(ndtr(_SCORES))

    def nodes(self, cuts: Array) -> tuple[Array, Array]:
        """Points and weights that stand for it, on panels that end at the `cuts`."""
        mesh = self._panels(FINE, cuts=cuts.tolist())
        return mesh.points.ravel(), mesh.weights.ravel()

    @cached_property
    def bulk(self) -> Array:
        """The quantiles that lie 3 and 1 sd either side of a normal's centre, and the median."""
        return self.quantile([0.00135, 0.1586552539, 0.5, 0.8413447461, 0.99865])

    @property
    def centre(self) -> float:
        """The median."""
        return float(self.bulk[2])

    @property
    def spread(self) -> float:
        """A stand-in for the sd that always exists."""
        return float(self.bulk[3] - self.bulk[1]) / 2

    @cached_property
    def knots(self) -> Array:
        """Edges between which the density is smooth, and close to monotone."""
        coarse = self._panels(_COARSE)
        edges = np.union1d(coarse.left, coarse.right)
        return edges[np.abs(edges - self.centre) <= _KNOT_REACH * self.spread]

    @cached_property
    def tails(self) -> dict[int, Tail]:
        """The left (−1) and the right (1)."""
        return {-1: self._tail(-1, self.lower), 1: self._tail(1, self.upper)}

    def _tail(self, side: int, bound: float) -> Tail:
        """Read the tail off the log density's slope over two decades, very far out.

        A slope that steepens is a light tail, a steady one is exponential, and one that flattens
        is a power law, which falls by (index + 1)·log 10 a decade.
        """
        room = abs(bound - self.centre)
        # A density that merely underflows, far beyond its bulk, is not bounded.
        if np.isfinite(bound) and (
            room < _UNDERFLOW * np.ptp(self.bulk)
            or np.isfinite(self.distribution.log_density(np.array([bound + side * room]))[0])
        ):
            return Tail()
        distances = min(_FAR * self.unit, room / 100) * np.array([0.01, 0.1, 1])
        with np.errstate(invalid="ignore"):
            drops = -np.diff(self.distribution.log_density(self.centre + side * distances))
            rates = drops / np.diff(distances)
        if not rates[1] < 1.01 * rates[0]:
            return Tail()
        if rates[1] > 0.99 * rates[0]:
            return Tail(rate=float(rates[1]))
        return Tail(0.0, float(f"{drops[1] / np.log(10) - 1:.6g}"))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """PyMC's draws, with those out of bounds drawn again."""
        if self.log_mass < np.log(_LEAST_KEPT):
            return self.quantile(rng.uniform(1e-16, 1, size))
        draws = self.distribution.draw(rng, size)
        while len(outside := np.flatnonzero(~((self.lower <= draws) & (draws <= self.upper)))):
            needed = len(outside) / np.exp(self.log_mass)
            spare = self.distribution.draw(rng, int(1.2 * needed) + 8)  # mostly enough at once
            spare = spare[(self.lower <= spare) & (spare <= self.upper)][: len(outside)]
            draws[outside[: len(spare)]] = spare
        return draws

    def expect(
        self,
        function: Callable[[Array], Array],
        tilts: Sequence[Tilt] = (),
        cuts: Sequence[float] = (),
    ) -> float:
        """E[function], which the caller knows to exist. `cuts` are its corners."""
        mesh = self._panels(FINE, tilts, cuts) if len(tilts) or len(cuts) else self._mesh
        terms = weighted(function, mesh)
        total = terms.sum()
        # Under a power-law tail the ladder's terms go on as a geometric series.
        for bound, inward in (self.lower, terms), (self.upper, terms[::-1]):
            if np.isinf(bound) and len(inward) > 1 and 0 < abs(inward[0]) < abs(inward[1]):
                total += inward[0] ** 2 / (inward[1] - inward[0])
        return float(total)

    def log_scale_rule(self, order: int) -> tuple[Array, Array]:
        """Nodes and weights of a positive variable's own Gauss rule, on the log scale."""
        mesh = self._panels(Accuracy(order=16, tolerance=1e-9, negligible=1e-20))
        starts = np.array([0, len(mesh.owner)])
        nodes, polynomials = gauss_rules_of(np.log(mesh.points), mesh.weights, starts, order)
        return np.exp(nodes[0]), polynomials[0, 0] ** 2

    def split_poles(self) -> tuple["Component", list[tuple[float, float]]]:
        """Where the density is infinite at a bound, the last sliver becomes a point mass.

        A density f ∝ t**slope has the mass f(w)·w/(slope + 1) within w of its pole, with its mean
        at w·(slope + 1)/(slope + 2).

        Returns the rest, and each sliver's log mass and place.
        """
        rest = self
        slivers = []
        for side, bound in ((1, self.lower), (-1, self.upper)):
            if np.isinf(bound):
                continue
            width = max(_SLIVER * self.unit, 1e-10 * abs(bound))
            logs = self.distribution.log_density(bound + side * width * np.array([1, 2, 4]))
            with np.errstate(invalid="ignore"):
                slope, next_slope = np.diff(logs) / np.log(2)
            if -1 < slope < -1e-3 and abs(slope - next_slope) < 1e-4:
                place = bound + side * width * (slope + 1) / (slope + 2)
                slivers.append((logs[0] + np.log(width / (slope + 1)), place))
                inner = bound + side * width
                rest = rest.restricted(*((inner, np.inf) if side > 0 else (-np.inf, inner)))
        return rest, slivers
