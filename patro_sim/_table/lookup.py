"""Drawing datasets and scoring them from the table.

Half come from the PyMC model. The rest come from where regret and the gaps between rules
arise, which plain draws can all but miss. Weights, never above 2, undo the difference.
"""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from patro_sim._datasets.sampling import BoxSampler, Seeds, Stream
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._numerics.lookup import Boxes, Interpolant
from patro_sim._numerics.tiling import X, Y
from patro_sim._regret.aiming import importance
from patro_sim._regret.scores import LOG_DENSITY, Scores
from patro_sim._regret.tally import EMPTY, Tally, add_up, blocks
from patro_sim._study.study import Study
from patro_sim._table.table import ScoreTable

_BLOCK = 2**16  # datasets drawn together
_SLICE = 2**12  # datasets scored together, which stay in the cache
_BOXES_A_TILE = 12  # along x
_LEAST_LOG, _LARGEST_LOG = -700.0, 50.0  # of a density, which is wild outside the table
# Where in a box its regret is probed, as shares of its width and height.
_PROBES = (0.2, 0.2), (0.5, 0.5), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2)


@dataclass(frozen=True)
class Simulator:
    """Draws datasets in the table's coordinates, and looks their scores up in it."""

    names: list[str]
    seeds: Seeds
    sampler: BoxSampler
    interpolant: Interpolant
    extent: Array  # (axis, side)
    chunk_size = 2**18

    @classmethod
    def of(cls, table: ScoreTable, study: Study, names: list[str], seeds: Seeds) -> "Simulator":
        tiling = table.tiling
        interpolant = Interpolant.of(tiling, table.scores.without_actions)
        boxes = Boxes.of(tiling, _BOXES_A_TILE, len(tiling.axes))
        boxes = boxes.cut(*_crossings(boxes, interpolant, len(names)))
        probes = []
        for across, up in _PROBES:
            scores = Scores(interpolant(boxes.tile, *boxes.at(slice(None), across, up)), len(names))
            density = np.exp(np.minimum(scores.log_density, _LARGEST_LOG))
            probes.append((boxes.area * density / len(_PROBES), scores))
        probability = importance(probes, names, study.problem.least_regret)
        sampler = BoxSampler(study.world, table.grid(), boxes, probability)
        extent = np.column_stack([tiling.bounds[..., 0].min(0), tiling.bounds[..., 1].max(0)])
        return cls(names, seeds, sampler, interpolant, extent)

    def draw_points(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        world: Any = self.sampler.model
        truth = world.draw_truth(rng, rng.binomial(size, 0.5), shuffle=False)
        return self.sampler.points(rng, truth, size)

    def holds(self, x: Array, y: Array) -> Array:
        """Whether each dataset lies within the table."""
        (left, right), (bottom, top) = self.extent.tolist()
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)

    def weigh(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The datasets' scores and importance weights, and whether each lies in the table."""
        return self._weigh(self.sampler.boxes.locate(x, y), x, y)

    def _weigh(self, box: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        values, inside = self.interpolant(self.sampler.boxes.tile[box], x, y), self.holds(x, y)
        return values, _weights(values[:, LOG_DENSITY], inside, box, self.sampler.density), inside

    def chunk(self, index: int, size: int) -> Tally:
        rng = self.seeds.rng(Stream.SCORING, index)
        tally = EMPTY
        for count in blocks(size, _BLOCK, small_first=index == 0):
            points = self.sampler.boxes.by_tile(*self.draw_points(rng, count))
            slices = ([each[i : i + _SLICE] for each in points] for i in range(0, count, _SLICE))
            sums = [add_up(*self._weigh(*part), self.names) for part in slices]
            tally += Tally(count, np.sum(sums, axis=0))
        return tally


@numba.njit(cache=True, error_model="numpy")
def _weights(log_density: Array, inside: Array, box: Array, box_density: Array) -> Array:
    """The model's density over the even mixture of it and the boxes'."""
    weight = np.empty(len(box))
    for i in range(len(box)):
        density = np.exp(min(max(log_density[i], _LEAST_LOG), _LARGEST_LOG))
        weight[i] = 2 * density / (density + inside[i] * box_density[box[i]])
    return weight


def _crossings(boxes: Boxes, interpolant: Interpolant, rules: int) -> tuple[Array, Array]:
    """The box and x of each change between rolling out and not, along the boxes' middles."""
    y = boxes.bounds[:, Y].mean(axis=1)

    def acts(box: Array | slice, x: Array) -> Array:
        return Scores(interpolant(boxes.tile[box], x.copy(), y[box]), rules).margin > 0

    left, right = boxes.bounds[:, X].T
    at_left = acts(slice(None), left)
    box, rule = np.nonzero(at_left != acts(slice(None), right))

    def changed(x: Array) -> Array:
        return acts(box, x)[np.arange(len(box)), rule] != at_left[box, rule]

    return box, first_true(changed, left[box], right[box])
