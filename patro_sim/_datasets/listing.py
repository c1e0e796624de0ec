"""Datasets for a study: listed on a grid where that can be done, and otherwise drawn."""

from dataclasses import dataclass

import numpy as np

from patro_sim._datasets.base import Datasets
from patro_sim._datasets.grid import Grid
from patro_sim._datasets.sampling import EffectSampler
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Tiling
from patro_sim._posteriors.parts import COARSE, Plan
from patro_sim._study.study import Study

_MOST_OBSERVATIONS = 2_000_000  # in all the drawn datasets together
_FEWEST_DRAWS = 1000
_WIDEST = 1.4  # times a tile's typical width, since halving leaves tiles from half as wide to that
_EVEN_WITHIN = 4.0  # a feature's scales; further off, tiles widen in proportion to the distance
_MOST_PARTS = 6  # of a band, to follow a break-even effect or an error that moves with y


@dataclass(frozen=True, kw_only=True)
class Fineness:
    """How finely datasets are resolved."""

    line: float  # a tile's typical width in standard errors, where a dataset is one number
    plane: float  # and where it is two
    bands: int = 1  # parts of each band of the second number
    log_se: float = 0.3  # its change within a band; a rule's boundary moves with the standard error
    order: int  # datasets along each side of a tile
    parts: int = 8  # of each panel of a grid of counts
    draws: int  # where datasets cannot be listed
    curves: int  # of a dataset's likelihood, where it has several
    plan: Plan = COARSE  # of each posterior


USUAL = Fineness(line=0.2, plane=0.8, order=4, curves=6, draws=8_000)
FINE = Fineness(line=0.05, plane=0.5, bands=2, order=4, curves=8, parts=16, draws=32_000)


def lay_out(study: Study, fineness: Fineness, rng: np.random.Generator) -> Datasets:
    """Datasets for the world's prior."""
    if study.drawn:
        affordable = max(_MOST_OBSERVATIONS // study.observations, _FEWEST_DRAWS)
        count = min(fineness.draws, affordable)
        sample = EffectSampler.even(study).draw(rng, count)
        with np.errstate(divide="ignore"):
            return Datasets(sample.data, np.log(sample.weight / count), drawn=count)
    if study.discrete:
        grid = Grid.of(study)
        return grid.one_in_each(grid.cells(fineness.parts))[0]
    grid, tiling = tile(study, fineness)
    return Datasets(*grid.datasets_at(*tiling.points()), tiling)


def tile(study: Study, fineness: Fineness) -> tuple[Grid, Tiling]:
    """Tiles over one or two continuous statistics."""
    width = _WIDEST * (fineness.line if study.on_a_line else fineness.plane)
    grid = Grid.of(study, width, growth=width / _EVEN_WITHIN)
    bands = fineness.bands * _parts_of_bands(study, grid, fineness.log_se)
    return grid, grid.tiling(1, bands, fineness.order)


def _parts_of_bands(study: Study, grid: Grid, most_log_se: float) -> Array:
    """So that within one, neither the break-even effect nor the standard error moves far."""
    y = grid.y_edges
    break_even = grid.plane.break_even_given(study.needs.cut)(y)
    break_even, se, _ = np.broadcast_arrays(*grid.plane.x_given(y, break_even), y)
    shift = np.abs(np.diff(break_even)) / se[1:]
    stretch = np.abs(np.diff(np.log(se))) / most_log_se
    return np.clip(np.ceil(np.maximum(shift, stretch)), 1, _MOST_PARTS).astype(int)
