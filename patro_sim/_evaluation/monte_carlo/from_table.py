"""Drawing datasets and scoring them from the table.

Half come from the PyMC model. The rest come from where regret and the gaps between rules
arise, which plain draws can all but miss. Weights, never above 2, undo the difference.
"""

from dataclasses import dataclass, replace

import numba
import numpy as np

from patro_sim._evaluation.integration.coordinates import Coordinates
from patro_sim._evaluation.integration.solution import Solution
from patro_sim._evaluation.monte_carlo.sampling import Sample, Seeds, Stream
from patro_sim._evaluation.monte_carlo.tally import EMPTY, Tally, add_up, blocks, reference_of
from patro_sim._evaluation.scores import LOG_DENSITY, PARTS, Scores
from patro_sim._experiments.joint import Truth
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.bisection import first_true
from patro_sim._numerics.lookup import Boxes, Interpolant
from patro_sim._numerics.tiling import X, Y

_BLOCK = 2**16  # datasets drawn together
_SLICE = 2**12  # datasets scored together, which stay in the cache
_BOXES_A_TILE = 12  # along x
_LEAST_LOG, _LARGEST_LOG = -700.0, 50.0  # of a density, which is wild outside the table
# Where in a box its regret is probed, as shares of its width and height.
_PROBES = (0.2, 0.2), (0.5, 0.5), (0.8, 0.8), (0.2, 0.8), (0.8, 0.2)
# A part of regret, or a gap, under these shares of a rule's regret is not worth aiming at.
_LEAST_PART, _LEAST_GAP = 0.01, 1e-7
# How much each counts beside a whole regret. PATRO's gap is the headline.
_PART_EMPHASIS, _PATRO_EMPHASIS = 0.25, 4


@dataclass(frozen=True)
class Simulator:
    """Draws datasets in the table's coordinates, and looks their scores up in it."""

    names: list[str]
    seeds: Seeds
    coordinates: Coordinates
    interpolant: Interpolant
    boxes: Boxes
    probability: Array  # of each box, for the datasets that do not come from the model
    box_density: Array
    extent: Array  # (axis, side)
    chunk_size = 2**18

    @classmethod
    def of(cls, solution: Solution, seeds: Seeds) -> "Simulator":
        table, names = solution.table, solution.lineup.names
        assert table is not None
        tiling = table.tiling
        interpolant = _without_waste(
            Interpolant.of(tiling, table.scores.without_actions), len(names)
        )
        boxes = Boxes.of(tiling, _BOXES_A_TILE, len(tiling.axes))
        boxes = boxes.cut(*_crossings(boxes, interpolant, len(names)))
        area = np.diff(boxes.bounds, axis=2).prod(axis=(1, 2))
        probability = _importance(boxes, area, interpolant, names, table.regret_scale)
        extent = np.column_stack([tiling.bounds[..., 0].min(0), tiling.bounds[..., 1].max(0)])
        density = probability / area
        return cls(
            names, seeds, table.coordinates, interpolant, boxes, probability, density, extent
        )

    def draw(self, rng: np.random.Generator, size: int) -> Sample:
        x, y, truth = self.draw_points(rng, size)
        _, weight, inside = self.weigh(x, y)
        return Sample(self.coordinates.summaries(x, y), weight, inside, truth)

    def draw_points(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Truth]:
        """Datasets in the table's coordinates, and the truth of the first, from the model."""
        world = self.coordinates.experiment
        truth = world.draw_truth(rng, rng.binomial(size, 0.5), shuffle=False)
        x, y = self.coordinates.locate(world.draw_data(rng, truth))
        counts = rng.multinomial(size - len(x), self.probability)

        def within(axis: int) -> Array:
            low, high = self.boxes.bounds[:, axis].T
            return low.repeat(counts) + (high - low).repeat(counts) * rng.random(size - len(x))

        y = np.concatenate([y, within(Y)]) if world.variance else np.full(size, 0.5)
        return np.concatenate([x, within(X)]), y, truth

    def holds(self, x: Array, y: Array) -> Array:
        """Whether each dataset lies within the table."""
        (left, right), (bottom, top) = self.extent.tolist()
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)

    def weigh(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The datasets' scores and importance weights, and whether each lies in the table."""
        return self._weigh(self.boxes.locate(x, y), x, y)

    def _weigh(self, box: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        values, inside = self.interpolant(self.boxes.tile[box], x, y), self.holds(x, y)
        return values, _weights(values[:, LOG_DENSITY], inside, box, self.box_density), inside

    def chunk(self, index: int, size: int) -> Tally:
        rng = self.seeds.rng(Stream.SCORING, index)
        tally = EMPTY
        for count in blocks(size, _BLOCK, small_first=index == 0):
            x, y, _ = self.draw_points(rng, count)
            points = self.boxes.by_tile(x, y)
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


def _without_waste(interpolant: Interpolant, rules: int) -> Interpolant:
    """Zero the terms that cannot matter in a tile where a rule always rolls out, or never."""
    series = Scores(interpolant.series.copy(), rules)
    level = series.margin[:, :1, :1].copy()
    settled = 2 * np.abs(level) > np.abs(series.margin).sum(axis=(1, 2), keepdims=True)
    series.margin[...] *= ~settled
    series.margin[:, :1, :1] = level
    for costs in series.type_1, series.operational:
        costs *= ~settled | (level > 0)
    return replace(interpolant, series=series.values)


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


def _importance(
    boxes: Boxes, area: Array, interpolant: Interpolant, names: list[str], scale: Array
) -> Array:
    """Each box's share of every regret, part of a regret and gap, all added together.

    For one integral, the proposal of least variance is proportional to density·|integrand|. A sum
    of such proposals, each normalised, serves all the integrals at once: none has its variance
    raised by more than the number of terms.
    """
    parts = gaps = np.zeros(1)
    for across, up in _PROBES:
        x = boxes.bounds[:, X] @ [1 - across, across]
        y = boxes.bounds[:, Y] @ [1 - up, up]
        scores = Scores(interpolant(boxes.tile, x, y), len(names))
        density = np.exp(np.minimum(scores.log_density, _LARGEST_LOG))
        mass = (area * density)[:, None] / len(_PROBES)
        parts = parts + np.abs(mass[..., None] * scores.measures()[..., PARTS])
        gaps = gaps + np.abs(mass * (scores.regret - scores.regret[:, [reference_of(names)]]))
    shares = parts.sum(axis=2) / scale
    part_totals = np.maximum(parts.sum(axis=0), _LEAST_PART * scale[:, None])
    shares += _PART_EMPHASIS * (parts / part_totals).sum(axis=2)
    emphasis = np.where(np.array(names) == "patro", _PATRO_EMPHASIS, 1)
    shares += emphasis * gaps / np.maximum(gaps.sum(axis=0), _LEAST_GAP * scale)
    total = shares.sum(axis=1) + 1e-12 / len(area)
    return total / total.sum()
