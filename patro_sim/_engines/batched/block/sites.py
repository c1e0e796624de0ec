"""A dataset's sites: their true likelihoods, and the normal approximations to those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._engines.batched.block.finding import Block
from patro_sim._engines.batched.block.gaussian import Asked, Sites, Solved, solve
from patro_sim._engines.batched.block.moments import STENCIL, WALL, hermite_rule
from patro_sim._engines.batched.collapsed import Collapsed
from patro_sim._numerics.arrays import Array, distinct_rows
from patro_sim._posteriors.curves import VaguePrior

_EVEN = 0.2  # the share of a sample of sites that is spread evenly
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Rows:
    """Points of the scales, each with an effect. Every dataset has as many, one after another."""

    data: Array
    scales: Array  # by row and coordinate
    effect: Array

    def take(self, rows: Array) -> "Rows":
        if len(rows) == len(self.effect):
            return self
        each = len(self.effect) // len(self.data)
        return Rows(self.data[rows // each], self.scales[rows], self.effect[rows])

    @property
    def points(self) -> Array:
        """The scales and then the effect, by coordinate, dataset and point."""
        batch = len(self.data), len(self.effect) // len(self.data)
        return np.vstack([self.scales.T, self.effect]).reshape(-1, *batch).copy()

    def log_likelihoods(self, block: Block, mean: Array, sd: Array, nodes: int) -> Array:
        """Each site's, at the nodes of a normal distribution: by node, row and site."""
        predictors = mean + sd * hermite_rule(nodes)[0][:, None, None]
        points = self.points
        return block.terms(points, predictors.reshape(nodes, *points.shape[1:], 1, -1), self.data)


@dataclass(frozen=True)
class Reference:
    """Each dataset's normal sites, fitted at one point. They serve, roughly, at any other."""

    block: Block
    rows: Rows
    sites: Sites  # anchored at the predictors' means
    solved: Solved

    def near(self, datasets: Array, scales: Array, effect: Array) -> tuple[Sites, Array, Array]:
        """The sites at other points, the row of them that each takes, and their log height.

        They change only with what is direct, such as the noise. For normal outcomes they are exact.
        """
        height, slope, precision = self._own_parabolas
        direct = list(scales.T[self.block.direct])
        if not self.block.linear_effect:
            direct.append(effect)
        if not direct:
            return self.sites, datasets, height[datasets]
        first, which = distinct_rows(np.column_stack([datasets, *direct]))
        own = datasets[first]
        moved = Rows(self.rows.data[own], scales[first], effect[first])
        marginals = self.solved.mean[own], self.solved.sd[own]
        new_height, new_slope, new_precision = _parabolas(self.block, moved, *marginals)
        sites = self.sites.take(own)
        new_slope += sites.slope - slope[own]
        new_precision += sites.precision - precision[own]
        return (
            Sites(sites.anchor, new_slope, np.maximum(new_precision, 0)),
            which,
            new_height[which],
        )

    def solved_at(self, datasets: Array, scales: Array, effect: Array, asked: Asked) -> Solved:
        sites, which, height = self.near(datasets, scales, effect)
        solved = solve(self.block.prior, scales, effect, sites, which, asked)
        return solved._replace(log=solved.log + height)

    def log_integrals(self, datasets: Array, scales: Array, effects: Array) -> Array:
        """At each point of the scales, and a row of effects for each."""
        if self.block.linear_effect:
            effect = self.solved.effect[datasets]
            return self.solved_at(datasets, scales, effect, Asked()).at(effects)
        return np.transpose(
            [self.solved_at(datasets, scales, each, Asked()).log for each in effects.T]
        )

    def log_height(self, vague: VaguePrior) -> Array:
        """The log integral at the reference's own point, with the effect under `vague`."""
        effect = self.solved.effect
        solved = self.solved_at(np.arange(len(effect)), self.rows.scales, effect, Asked())
        return solved.log + vague.log_density(effect)

    @cached_property
    def _own_parabolas(self) -> tuple[Array, Array, Array]:
        return _parabolas(self.block, self.rows, self.solved.mean, self.solved.sd)

    def paired(self, count: int) -> tuple[Array, Array]:
        """A systematic sample of each dataset's sites, and the number that each stands for.

        A site's skewness goes as precision·sd³, so it is sampled about in proportion to that.
        """
        datasets, size = self.solved.sd.shape
        if count >= size:
            return np.tile(np.arange(size), (datasets, 1)), np.ones((datasets, size))
        share = np.nan_to_num(self.sites.precision * self.solved.sd**3) + 1e-300
        share = share / share.sum(axis=1, keepdims=True) * (1 - _EVEN) + _EVEN / size
        # Unequal steps, since equal ones could fall on the same week of every store.
        levels = (np.arange(count) + np.arange(count) * _GOLDEN % 1) / count
        chosen = (share.cumsum(axis=1)[:, None, :-1] < levels[:, None]).sum(axis=2)
        return chosen, 1 / (count * np.take_along_axis(share, chosen, axis=1))


def independent_sites(block: Block, rows: Rows) -> Sites:
    """A first fit: Laplace's, of each site as a unit of its own, under a wide prior."""
    centre, sd = block.site_centre, block.site_sd
    nodes = 0 if block.normal_outcomes else STENCIL
    units = Collapsed(block.terms, centre[None], sd[None], nodes, adds_prior=True)
    fits = units.modes(rows.points, rows.data)
    mode, width = fits.centre[:, 0], fits.root[:, 0, 0]
    return Sites(mode, (mode - centre) / sd**2, np.maximum(width**-2 - sd**-2, 0))


def _parabolas(block: Block, rows: Rows, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Through the likelihoods near `mean`: their total height, each slope and each precision."""
    below, middle, above = rows.log_likelihoods(block, mean, sd, STENCIL)
    step = sd * hermite_rule(STENCIL)[0][-1]
    with np.errstate(invalid="ignore"):
        rise, fall = np.nan_to_num([above - middle, below - middle], nan=WALL, neginf=WALL)
        return middle.sum(axis=1), (rise - fall) / (2 * step), -(rise + fall) / step**2
